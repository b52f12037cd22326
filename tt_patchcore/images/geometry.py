"""Where a photo's pixels go in pre-processing, and the way back.

Coordinates are (x, y, 1), measured from an image's top left corner, so that the first pixel's centre is (0.5, 0.5).
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import cv2
import numpy as np
import torch
from anomalib.data.transforms import ExportableCenterCrop, SquarePad
from torch import Tensor, nn
from torchvision.transforms import v2

from tt_patchcore.images.steps import Size, Stretch, steps_of
from tt_patchcore.images.stripes import measure

_IN_PLACE = (
    *(v2.Normalize, v2.Grayscale, v2.RGB, v2.GaussianBlur, v2.ColorJitter, v2.Identity, Stretch),
    *(v2.ToDtype, v2.ConvertImageDtype, v2.ToImage, v2.ToPureTensor),
    *(v2.RandomAutocontrast, v2.RandomEqualize, v2.RandomInvert, v2.RandomGrayscale),
    *(v2.RandomAdjustSharpness, v2.RandomPosterize, v2.RandomSolarize),
)
_REMEMBERED_SIZES = 64  # a camera has one; a folder of odd photos must not fill the memory


@dataclass(frozen=True)
class Placement:
    """How photos of one size lie in the pre-processed image."""

    photo: Size
    size: Size  # of the pre-processed image
    matrix: np.ndarray  # [3, 3], from the photo to the pre-processed image
    kept: np.ndarray  # [2, 2]: the top left and bottom right corners of what no crop cuts from the photo

    def to_photo(self, values: np.ndarray, size: Size, fill: float) -> np.ndarray:
        """`values`, which span the pre-processed image, over the whole photo at `size`."""
        shrink = scaling(self.photo, size)
        matrix = scaling(self.size, values.shape) @ self.matrix @ np.linalg.inv(shrink)
        result = _sample(values, matrix, size)
        (left, top), (right, bottom) = _moved(self.kept, shrink).round().astype(int)
        result[:top] = result[bottom:] = result[:, :left] = result[:, right:] = fill
        if np.count_nonzero(np.abs(self.matrix[:, :2]) > 1e-9) > 2:  # slanted, so `kept` is only a box around it
            result[_sample(np.ones_like(values), matrix, size, border=cv2.BORDER_CONSTANT) < 0.5] = fill
        return result

    def in_photo(self, points: np.ndarray) -> np.ndarray:
        """Points, [n, 2], from shares of the pre-processed image to the photo's pixels."""
        return _moved(points * self.size[::-1], np.linalg.inv(self.matrix))

    def from_photo(self, values: np.ndarray) -> np.ndarray:
        """`values`, which span the photo at any resolution, as the pre-processing moves them. Padding is 0."""
        fine = (2 * self.size[0], 2 * self.size[1])  # so that a pixel which an edge crosses gets a share
        matrix = scaling(self.size, fine) @ self.matrix
        columns, rows = np.linalg.norm(matrix[:2, :2], axis=0) * self.photo[::-1]
        size = (min(values.shape[0], max(1, round(rows))), min(values.shape[1], max(1, round(columns))))
        values = cv2.resize(values, size[::-1], interpolation=cv2.INTER_AREA)  # averages, where a warp would skip
        moved = _sample(values, scaling(self.photo, size) @ np.linalg.inv(matrix), fine, cv2.INTER_NEAREST)
        centres = np.stack(np.meshgrid(np.arange(self.size[1]), np.arange(self.size[0])), -1) + 0.5
        origins = _moved(centres, np.linalg.inv(self.matrix))
        kept = ((origins >= self.kept[0]) & (origins <= self.kept[1])).all(-1)
        return cv2.resize(moved, self.size[::-1], interpolation=cv2.INTER_AREA) * kept


_placements: WeakKeyDictionary[nn.Module, dict[Size, tuple[list[Any], Placement]]] = WeakKeyDictionary()
_lock = threading.Lock()


def to_photo(
    maps: Tensor, pre_processor: nn.Module | None, photo_size: Sequence[int], size: Size | None = None, fill: float = 0
) -> Tensor:
    """Anomaly maps, [..., height, width], in the pixels of an upright photo whose (height, width) is `photo_size`.

    What the pre-processing cut off is `fill`. With `size`, the result spans the photo at that resolution.
    Masks of booleans stay boolean.
    """
    placement = place(pre_processor, photo_size)
    size = size or placement.photo
    planes = maps.detach().as_subclass(Tensor).reshape(-1, *maps.shape[-2:]).float().cpu().numpy()
    moved = [torch.from_numpy(placement.to_photo(plane, size, fill)) for plane in planes]
    result = (moved[0] if len(moved) == 1 else torch.stack(moved)).reshape(*maps.shape[:-2], *size).to(maps.device)
    return result > 0.5 if maps.dtype == torch.bool else result


def place(pre_processor: nn.Module | None, photo_size: Sequence[int]) -> Placement:
    """Follow a photo through the pre-processing: torchvision's steps by their rules, any other by measuring it."""
    photo = (int(photo_size[0]), int(photo_size[1]))
    if pre_processor is None:
        return follow([], photo)
    steps = steps_of(pre_processor)
    identities = list(map(id, steps))  # not the steps: one may be the key, which must be free to go
    with _lock:
        known = _placements.setdefault(pre_processor, {})
        if photo not in known or known[photo][0] != identities:
            if len(known) >= _REMEMBERED_SIZES:
                known.clear()
            known[photo] = identities, follow(steps, photo)
        return known[photo][1]


def follow(steps: list[Any], photo: Size) -> Placement:
    """`place` for a list of steps, without its memory."""
    matrix, size, kept = np.eye(3), photo, np.array([[0.0, 0.0], photo[::-1]])
    for step in steps:
        move, size = _move(step, size)
        matrix = move @ matrix
        corners = _moved(np.array([[0, 0], [size[1], 0], [0, size[0]], size[::-1]]), np.linalg.inv(matrix))
        kept = np.array([np.maximum(kept[0], corners.min(0)), np.minimum(kept[1], corners.max(0))])
    return Placement(photo, size, matrix, kept)


def _move(step: Callable[[Tensor], Tensor], size: Size) -> tuple[np.ndarray, Size]:
    """The matrix of one step, and the size after it."""
    kind, (height, width) = type(step), size
    if kind in _IN_PLACE:
        return np.eye(3), size
    if kind in (v2.RandomHorizontalFlip, v2.RandomVerticalFlip) and step.p in (0, 1):  # type: ignore[attr-defined]
        across = kind is v2.RandomHorizontalFlip
        flip = _shift(width, 0) @ np.diag([-1, 1, 1]) if across else _shift(0, height) @ np.diag([1, -1, 1])
        return (flip if step.p else np.eye(3)), size  # type: ignore[attr-defined]
    if kind not in (v2.Resize, v2.CenterCrop, ExportableCenterCrop, v2.Pad, SquarePad):
        return measure(step, size)

    rows, columns = step(torch.empty(0, 1, *size, device="cpu")).shape[-2:]  # no images, so no work
    if kind is v2.Resize:
        return scaling(size, (rows, columns)), (rows, columns)
    if kind is v2.Pad:
        padding = np.atleast_1d(step.padding)  # type: ignore[attr-defined]
        return _shift(padding[0], padding[min(1, len(padding) - 1)]), (rows, columns)
    return _shift(_centring(width, columns), _centring(height, rows)), (rows, columns)


def _centring(old: int, new: int) -> int:
    """Where an edge goes when an image is cropped or padded evenly, rounded as torchvision does."""
    return (new - old) // 2 if new > old else -round((old - new) / 2)


def scaling(old: Sequence[int], new: Sequence[int]) -> np.ndarray:
    return np.diag([new[1] / old[1], new[0] / old[0], 1])


def _shift(x: float, y: float) -> np.ndarray:
    return np.array([[1.0, 0, x], [0, 1, y], [0, 0, 1]])


def _moved(points: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`points`, [..., 2], through `matrix`."""
    moved = points @ matrix[:, :2].T + matrix[:, 2]
    return moved[..., :2] / moved[..., 2:]


def _sample(
    values: np.ndarray,
    matrix: np.ndarray,
    size: Size,
    method: int = cv2.INTER_LINEAR,
    border: int = cv2.BORDER_REPLICATE,
) -> np.ndarray:
    """An image of `size`, each pixel read from where `matrix` takes it in `values`."""
    matrix = _shift(-0.5, -0.5) @ matrix @ _shift(0.5, 0.5)  # OpenCV counts from the first pixel's centre
    flags = method | cv2.WARP_INVERSE_MAP
    return cv2.warpPerspective(values, matrix, size[::-1], flags=flags, borderMode=border)
