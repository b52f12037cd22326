"""A folder in MVTec's layout, as patch embeddings, labels and masks."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import Tensor
from torchvision import tv_tensors

from tt_patchcore.bank.whitening import with_positions
from tt_patchcore.features.backbones import Recipe
from tt_patchcore.images.finding import find_images
from tt_patchcore.images.masks import read_defects
from tt_patchcore.inspection.inference import evaluating, load_batches
from tt_patchcore.lightning_model import TTPatchcore


@dataclass
class Features:
    train: Tensor  # [n, dim]
    test: Tensor  # [images, rows, columns, dim]
    labels: Tensor  # [images]
    masks: Tensor | None  # [images, height, width]
    recipe: Recipe = field(default_factory=Recipe)


def find_categories(root: Path, wanted: Sequence[str] | None) -> list[str]:
    present = sorted(path.parents[1].name for path in root.glob("*/train/good"))
    if not present:
        raise ValueError(f"{root} has no <category>/train/good folder. Give the folder that holds the categories.")
    if missing := [name for name in wanted or () if name not in present]:
        raise ValueError(f"{root} has no category {', '.join(missing)}. It has {', '.join(present)}.")
    return list(dict.fromkeys(wanted or present))


def extract(model: TTPatchcore, folder: Path, positions: bool = False) -> Features:
    def embed(files: Sequence[Path], part: str) -> Tensor:
        batches = load_batches(model, files, f"{folder.name}: {part} features")
        grids = (
            model.model.embed(part).permute(0, 2, 3, 1) for batch in batches for part in model.model.in_parts(batch)
        )
        return torch.cat([with_positions(grid) if positions else grid for grid in grids])

    if not (folder / "test").is_dir():
        raise ValueError(f"{folder} has no test folder. Add test/good and a folder for each kind of defect.")
    files = find_images(folder / "test")
    labels = [file.relative_to(folder / "test").parts[0] != "good" for file in files]
    masks = None
    if (folder / "ground_truth").is_dir():
        blank = torch.zeros(*model.input_size, dtype=torch.bool)
        masks = torch.stack(
            [_read_mask(model, folder, file) if bad else blank for file, bad in zip(files, labels, strict=True)]
        )
    with evaluating(model):
        train = embed(find_images(folder / "train" / "good"), "training").flatten(0, 2)
        return Features(train, embed(files, "test"), torch.tensor(labels), masks, model.model.recipe)


def _read_mask(model: TTPatchcore, folder: Path, image: Path) -> Tensor:
    masks = folder / "ground_truth" / image.parent.relative_to(folder / "test")
    path = next((path for path in sorted(masks.glob("*")) if path.stem in (f"{image.stem}_mask", image.stem)), None)
    if path is None:
        raise FileNotFoundError(f"{image} has no mask. Add {masks / image.stem}_mask.png.")
    mask = tv_tensors.Mask(read_defects(path), dtype=torch.uint8)
    return model.pre_processor.transform(mask).as_subclass(Tensor).bool()
