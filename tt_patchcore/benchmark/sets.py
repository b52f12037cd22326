"""A folder with `train/good` and `test/*`, and with or without MVTec's `ground_truth`."""

import random
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional

from tt_patchcore.images.finding import find_images
from tt_patchcore.images.masks import read_defects


def find_categories(root: Path, wanted: Sequence[str] | None) -> dict[str, Path]:
    """`root` is one such folder, or holds several."""
    found = [root] if (root / "train/good").is_dir() else sorted(path.parents[1] for path in root.glob("*/train/good"))
    if not (present := {folder.absolute().name: folder for folder in found}):
        raise ValueError(f"{root} has no train/good folder. Give a folder with one, or the folder that holds several.")
    if missing := [name for name in wanted or () if name not in present]:
        raise ValueError(f"{root} has no category {', '.join(missing)}. It has {', '.join(present)}.")
    return {name: present[name] for name in wanted or present}


class PhotoSet:
    def __init__(self, folder: Path, most: int | None = None) -> None:
        if not (folder / "test").is_dir():
            raise ValueError(f"{folder} has no test folder. Add test/good and a folder for each kind of defect.")
        self.folder, self._most, self.test = folder, most, find_images(folder / "test")
        self.kinds = [file.relative_to(folder / "test").parts[0] for file in self.test]
        self.labels = torch.tensor([kind != "good" for kind in self.kinds])
        self._masks = None
        if (folder / "ground_truth").is_dir():
            self._masks = [
                self._mask_of(file) if bad else None for file, bad in zip(self.test, self.labels, strict=True)
            ]

    def train(self, seed: int) -> list[Path]:
        """All, or a draw of the most that were asked for."""
        files = find_images(self.folder / "train/good")
        return sorted(random.Random(seed).sample(files, min(self._most or len(files), len(files))))

    def _mask_of(self, image: Path) -> Path:
        masks = self.folder / "ground_truth" / image.parent.relative_to(self.folder / "test")
        path = next((path for path in sorted(masks.glob("*")) if path.stem in (f"{image.stem}_mask", image.stem)), None)
        if path is None:
            raise FileNotFoundError(f"{image} has no mask. Add {masks / image.stem}_mask.png.")
        return path

    def masks(self, size: Sequence[int]) -> Tensor | None:
        """[photos, *size], each over its whole photo."""
        if self._masks is None:
            return None
        masks = (torch.zeros(1, 1) if path is None else torch.from_numpy(read_defects(path)) for path in self._masks)
        return torch.cat([functional.interpolate(mask[None, None].float(), size)[0].bool() for mask in masks])
