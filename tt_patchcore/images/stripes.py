"""Measures how a step of unknown code moves pixels, by showing it stripes, as a structured-light scanner does.

Each set of stripes spells one bit of a pixel's column or row, in Gray code. Only the sign of the difference to the
inverse stripes is read, so a change of brightness, contrast or colour does not matter.
"""

from collections.abc import Callable

import cv2
import numpy as np
import torch
from torch import Tensor, nn
from torchvision.tv_tensors import Image

from tt_patchcore.images.steps import Size

_DARK, _BRIGHT = 0.25, 0.75  # clear of 0 and 1, where a step may clip
_POINTS = 20_000  # enough to fit to a small fraction of a pixel
_LEAST_SHARE = 0.4  # of the points must fit; mirrored padding gives points that do not
_SNAP = 0.25  # pixels


def measure(step: Callable[[Tensor], Tensor], size: Size) -> tuple[np.ndarray, Size]:
    """The 3 x 3 matrix that takes (x, y, 1) from an image of `size` to what `step` makes of it, and the new size."""
    held = [*step.parameters(), *step.buffers()] if isinstance(step, nn.Module) else []
    device = held[0].device if held else "cpu"

    run = getattr(step, "forward", step)  # past a module's hooks, one of which may be waiting for this answer

    def show(bright: Tensor) -> Tensor:
        image = (_DARK + (_BRIGHT - _DARK) * bright.to(device)).expand(1, 3, *size).clone()
        with torch.no_grad():
            return run(Image(image)).as_subclass(Tensor)[0].float().mean(0).cpu()

    (x, x_seen), (y, y_seen) = _decode(show, size[1], (1, -1)), _decode(show, size[0], (-1, 1))
    new = (x.shape[0], x.shape[1])
    rows, columns = np.nonzero(x_seen & y_seen)
    chosen = np.random.default_rng(0).permutation(len(rows))[:_POINTS]
    rows, columns = rows[chosen], columns[chosen]
    after = np.stack([columns, rows], 1) + 0.5
    origins = np.stack([x[rows, columns], y[rows, columns]], 1) + 0.5
    tolerance = 1.5 * max(1, size[0] / new[0], size[1] / new[1])
    # A step that turns bright into dark inverts every bit, which in Gray code inverts every other bit of the number.
    inverted = np.array([_from_gray((1 << _bits(side)) - 1) for side in size[::-1]])
    for before in (origins, (origins.astype(int) ^ inverted) + 0.5):
        if (back := _fit(after, before, size, tolerance)) is not None:
            return np.linalg.inv(back), new
    raise ValueError(
        f"Cannot tell where the pre-processing step {type(step).__name__} takes a photo's pixels. It must do the same "
        "each time, and only crop, pad, flip, turn, resize or correct perspective. Apply it to the photos beforehand."
    )


def _bits(length: int) -> int:
    return max(1, (length - 1).bit_length())


def _from_gray(code: np.ndarray | int) -> np.ndarray | int:
    for shift in (1, 2, 4, 8, 16):
        code = code ^ (code >> shift)
    return code


def _decode(show: Callable[[Tensor], Tensor], length: int, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """For each new pixel: the old position along one axis, and whether the stripes reached it at all."""
    positions = torch.arange(length, device="cpu").view(shape)
    gray = positions ^ (positions >> 1)
    code, contrast = np.zeros((), np.int64), np.zeros((), np.float32)
    for bit in range(_bits(length)):
        stripes = (gray >> bit & 1).float()
        difference = (show(stripes) - show(1 - stripes)).nan_to_num().numpy()
        code, contrast = code | (difference > 0).astype(np.int64) << bit, np.maximum(contrast, np.abs(difference))
    return np.asarray(_from_gray(np.asarray(code))), np.asarray(contrast > contrast.max() / 4)


def _fit(after: np.ndarray, before: np.ndarray, size: Size, tolerance: float) -> np.ndarray | None:
    """The simplest matrix that takes most of `after` to `before`, if there is one."""
    if len(after) < 4 or ((before > size[::-1]).any(1)).mean() > 1 - _LEAST_SHARE:
        return None
    general, fits = cv2.findHomography(after, before, cv2.RANSAC, tolerance)
    if general is None or fits.mean() < _LEAST_SHARE or abs(np.linalg.det(general)) < 1e-9:
        return None
    after, before = after[fits.ravel() > 0], before[fits.ravel() > 0]
    expected = cv2.perspectiveTransform(after[None], general)[0]
    upright = np.eye(3)
    for axis in (0, 1):
        upright[axis, [axis, 2]] = np.polyfit(after[:, axis], before[:, axis], 1)
    for matrix in (np.round(upright), upright):  # a crop or a flip is in whole pixels
        if np.abs(cv2.perspectiveTransform(after[None], matrix)[0] - expected).max() < _SNAP:
            return matrix
    return general
