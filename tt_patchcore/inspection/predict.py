"""Scoring image files into a table and heat maps."""

import os
import sys
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from PIL import Image
from torch import Tensor
from torchvision.transforms.v2 import Compose, Normalize

from tt_patchcore.images.reading import UnreadableImageError, read_image
from tt_patchcore.inspection.inference import evaluating, pre_process
from tt_patchcore.lightning_model import TTPatchcore
from tt_patchcore.thresholds import has_threshold
from ttpc.storage import atomic_path
from ttpc.support.progress import progress_bar
from ttpc.support.tables import write_csv


def predict_files(
    model: TTPatchcore, files: Sequence[Path], output: Path, heat_maps: bool = True
) -> list[dict[str, Any]]:
    """Write `predictions.csv` and `heat_maps/` under `output`, and return the rows. A bad file's verdict is `error`."""
    rows: list[dict[str, Any]] = []
    with evaluating(model), progress_bar("Scoring", len(files)) as advance:
        for file, name in zip(files, _map_names(files), strict=True):
            rows.append(
                {"file": str(file), **_predict(model, file, output / "heat_maps" / name if heat_maps else None)}
            )
            advance()
    write_csv(output / "predictions.csv", ("file", "score", "verdict"), rows)
    return rows


def _predict(model: TTPatchcore, file: Path, heat_map: Path | None) -> dict[str, Any]:
    try:
        image = read_image(file, model.bit_depth)
    except UnreadableImageError as error:
        print(error, file=sys.stderr)
        return {"verdict": "error"}
    result = model.model(pre_process(model, image))
    post = model.post_processor
    result = result if post is None else post(result)
    if heat_map is not None:
        heat = result.anomaly_map[0, 0].float().cpu()
        if not (has_threshold(post) and post.enable_normalization):
            heat = (heat - heat.min()) / (heat.max() - heat.min()).clamp_min(1e-12)
        save_heat_map(_as_seen(model, image), heat, heat_map)
    verdict = "uncalibrated" if result.pred_label is None else "defective" if result.pred_label else "good"
    return {"score": float(f"{float(result.pred_score):.7g}"), "verdict": verdict}


def _as_seen(model: TTPatchcore, image: Tensor) -> Tensor:
    """The image resized and cropped as for the backbone, so that the map lies over the right pixels."""
    transform = getattr(model.pre_processor, "transform", None)
    for step in transform.transforms if isinstance(transform, Compose) else [transform]:
        if step is not None and not isinstance(step, Normalize):
            image = step(image)
    return image


def save_heat_map(image: Tensor, heat: Tensor, path: Path) -> None:
    """`image` [3, height, width] beside itself under `heat` [height, width]; both run from 0 to 1."""
    picture = image.clamp(0, 1).permute(1, 2, 0).numpy()
    overlay = 0.5 * picture + 0.5 * colormaps["turbo"](heat.numpy())[..., :3]
    with atomic_path(path) as scratch:
        Image.fromarray((np.hstack([picture, overlay]) * 255).round().astype(np.uint8)).save(scratch)


def _map_names(files: Sequence[Path]) -> list[Path]:
    """The files' paths below their common folder. The old extension stays, so `a.jpg` and `a.png` do not collide."""
    paths = [Path(os.path.abspath(file)) for file in files]  # noqa: PTH100
    levels = zip(*(path.parent.parts for path in paths), strict=False)
    depth = len(list(takewhile(lambda names: len(set(names)) == 1, levels)))
    return [Path(*(part.strip(":\\/") for part in path.parts[depth:-1]), f"{path.name}.png") for path in paths]
