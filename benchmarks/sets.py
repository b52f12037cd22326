"""What the scripts for `train`'s defaults and their rivals share: real sets, trained models, and three metrics."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

import tt_patchcore
from tt_patchcore import TTPatchcore
from tt_patchcore.features.bfloat16 import is_fast
from tt_patchcore.images.finding import find_images
from tt_patchcore.images.masks import read_defects
from tt_patchcore.inspection.inference import load_model
from tt_patchcore.metrics.ranking import Curve

SIDE = 256  # at which all maps are judged


def test_files(folder: Path) -> tuple[list[Path], list[Path]]:
    """The good ones and the defective ones."""
    files = find_images(folder / "test")
    good = [file for file in files if file.parent.name == "good"]
    return good, [file for file in files if file not in good]


def mask_of(file: Path) -> np.ndarray:
    return read_defects(file.parents[2] / "ground_truth" / file.parent.name / f"{file.stem}_mask.png")


def trained(folder: Path, models: str, **options: Any) -> TTPatchcore:
    """What `train` makes of a set. The checkpoint is kept in `models`, for the next script."""
    file = Path(models, "-".join([folder.name, *(f"{name}={value}" for name, value in options.items())]) + ".ckpt")
    if not file.exists():
        tt_patchcore.train(folder / "train", file, audit=False, **options)
    return load_model(file, "cpu")


def small(maps: Tensor, mode: str = "area") -> Tensor:
    return functional.interpolate(maps.float().view(-1, 1, *maps.shape[-2:]), (SIDE, SIDE), mode=mode)[:, 0]


def accuracy(folder: Path, scores: Sequence[float], maps: Sequence[Tensor]) -> str:
    """Image AUROC / pixel AUROC / pixel AUPRC, from raw scores and `small` maps in the order of `test_files`."""
    good, bad = test_files(folder)
    masks = [torch.zeros(len(good), SIDE, SIDE), *(small(torch.tensor(mask_of(file)), "nearest") for file in bad)]
    image = Curve.from_scores(torch.tensor(scores), torch.arange(len(scores)) >= len(good))
    pixel = Curve.from_scores(torch.cat(list(maps)), torch.cat(masks).bool())
    return f"{image.roc_area():.4f} / {pixel.roc_area():.4f} / {pixel.average_precision():.4f}"


def brute_force(bank: Tensor) -> Callable[[Tensor], Tensor]:
    """Each query's distance to its nearest row. In bfloat16 where that is fast, which moves one by about 0.2%.

    The squared lengths ride in the product, in two parts each, so that only the small result is rounded.
    """
    centre, dtype = bank.mean(0), torch.bfloat16 if is_fast(bank.device) else torch.float32

    def widened(rows: Tensor, factor: int) -> Tensor:
        rows = (rows - centre).to(dtype)
        squares = rows.float().square().sum(1, keepdim=True)
        parts = [high := squares.to(dtype), (squares - high).to(dtype), torch.ones_like(high), torch.ones_like(high)]
        wide = torch.cat([factor * rows, *(parts if factor == 1 else parts[::-1])], 1)
        return functional.pad(wide, (0, -wide.shape[1] % 32))  # whole registers

    blocks = [widened(block, -2) for block in bank.split(2048)]

    def distances(queries: Tensor) -> Tensor:
        queries = widened(queries, 1)
        return torch.stack([(queries @ block.T).amin(1) for block in blocks]).amin(0).float().clamp_min(0).sqrt()

    return distances
