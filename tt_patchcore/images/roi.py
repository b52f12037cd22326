"""The region of interest: the part of a photo that is inspected."""

import math
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import cv2
import numpy as np
import torch
from torch import Tensor, nn

from tt_patchcore.images.geometry import Placement, place, scaling
from tt_patchcore.images.masks import read_mask
from tt_patchcore.images.steps import Size
from ttpc.storage import StrPath

_SLACK = 0.01  # of a side: how far a mask or a photo may be off, through rounding, and still lie in the same place
_WHOLE = 0.98  # of a pixel counts as all of it


class Layout(NamedTuple):
    """The region on a grid of patches."""

    patches: Tensor  # [n]: the patches that touch it, as indices in reading order
    slots: Tensor  # [rows * columns]: each patch's place among those, or n if it lies outside


class Roi:
    """A mask drawn on a photo, and its place in the pre-processed image, which the first photo settles.

    It keeps arrays, not buffers: an export takes them as constants, and a cast of the model leaves them alone.
    """

    def __init__(self, mask: np.ndarray, name: str) -> None:
        self.name = name
        self.shape: Size = (mask.shape[0], mask.shape[1])
        self._packed = zlib.compress(np.packbits(mask).tobytes())
        self._placement: Placement | None = None
        self._inside = np.ones((1, 1), bool)
        self._tensors: dict[tuple[Any, ...], Tensor] = {}

    @classmethod
    def read(cls, path: StrPath) -> "Roi":
        return cls(read_mask(path), str(path))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_tensors": {}}

    @property
    def mask(self) -> np.ndarray:
        """[height, width] booleans, as drawn."""
        bits = np.unpackbits(np.frombuffer(zlib.decompress(self._packed), np.uint8), count=math.prod(self.shape))
        return bits.reshape(self.shape).astype(bool)

    def state(self) -> dict[str, Any]:
        """For a checkpoint."""
        packed = torch.frombuffer(bytearray(self._packed), dtype=torch.uint8)
        photo = self._placement and self._placement.photo
        return {"name": self.name, "shape": self.shape, "mask": packed, "photo_size": photo}

    @classmethod
    def from_state(cls, state: dict[str, Any], pre_processor: nn.Module | None) -> "Roi":
        roi = cls(np.ones((1, 1), bool), state["name"])
        roi.shape, roi._packed = tuple(state["shape"]), state["mask"].cpu().numpy().tobytes()
        if state["photo_size"]:
            roi.meet(state["photo_size"], pre_processor)
        return roi

    def forget_photos(self) -> None:
        """Let the next photo settle the place anew."""
        self._placement, self._tensors = None, {}

    def meet(self, photo_size: Sequence[int], pre_processor: nn.Module | None, photo: str = "The photo") -> None:
        """Place the mask for photos of this (height, width), or refuse them if it does not fit."""
        if self._placement is not None and tuple(photo_size) == self._placement.photo:
            return
        (height, width), (rows, columns) = photo_size, self.shape
        rounding = 0.5 / min(rows, height) + 0.5 / min(columns, width)
        if abs(math.log(height * columns / (width * rows))) > _SLACK + rounding:
            raise ValueError(
                f"{photo} is {width} x {height} pixels and the mask {self.name} is {columns} x {rows}, which is "
                "another aspect ratio. Draw the mask on a whole photo from this camera."
            )
        placement = place(pre_processor, photo_size)
        if self._placement is None:
            self._inside = self._move(placement)
            self._placement = placement
        elif np.abs(_in_shares(placement) - _in_shares(self._placement)).max() > _SLACK:
            first = self._placement.photo
            raise ValueError(
                f"{photo} is {width} x {height} pixels, so the pre-processing crops or pads it otherwise than the "
                f"photos of {first[1]} x {first[0]} for which the mask {self.name} was placed. Use that size."
            )

    def _move(self, placement: Placement) -> np.ndarray:
        """The pre-processed pixels that owe nothing to the outside."""
        whole = placement.from_photo(self.mask.astype(np.float32)) > _WHOLE
        reach = max(1, round(np.linalg.norm(placement.matrix[:2, :2], 2)))  # of a resize's filter, in new pixels
        inside = cv2.erode(whole.astype(np.uint8), np.ones((2 * reach + 1,) * 2, np.uint8)) > 0
        if not inside.any():
            raise ValueError(
                f"Nothing of the mask {self.name} is left after pre-processing: it lies outside the crop, or is too "
                "thin for the image size. Draw it larger, crop less, or raise image_size."
            )
        return inside

    def pixels(self, size: Sequence[int], device: torch.device) -> Tensor:
        """[height, width] booleans: the region in a pre-processed image."""
        return self._tensor("pixels", size, device)

    def touched(self, size: Sequence[int]) -> np.ndarray:
        """[height, width] booleans: the pixels that it reaches into."""
        return cv2.resize(self._inside.astype(np.float32), (size[1], size[0]), interpolation=cv2.INTER_AREA) > 0

    def layout(self, grid: Sequence[int], device: torch.device) -> Layout:
        return Layout(self._tensor("patches", grid, device), self._tensor("slots", grid, device))

    def _tensor(self, kind: str, size: Sequence[int], device: torch.device) -> Tensor:
        if self._placement is None:
            raise ValueError(f"The mask {self.name} has met no photo yet. Pass one through model.pre_processor first.")
        key = (kind, int(size[0]), int(size[1]), device)
        if (tensor := self._tensors.get(key)) is None:
            covered = cv2.resize(self._inside.astype(np.float32), (key[2], key[1]), interpolation=cv2.INTER_AREA)
            touched = covered.ravel() > 0
            arrays = {
                "pixels": covered > _WHOLE,
                "patches": np.flatnonzero(touched),
                "slots": np.where(touched, touched.cumsum() - 1, touched.sum()),
            }
            with torch.inference_mode(False):  # a later export may not use a tensor made in that mode
                tensor = torch.from_numpy(arrays[kind]).to(device)
            if not torch.compiler.is_compiling():  # then it is a stand-in without values
                self._tensors[key] = tensor
        return tensor


def _in_shares(placement: Placement) -> np.ndarray:
    """The placement's matrix between images whose sides count as 1."""
    return scaling(placement.size, (1, 1)) @ placement.matrix @ scaling((1, 1), placement.photo)
