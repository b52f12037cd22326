"""Copies of a good photo as the camera might take it on another day, for a bank to learn beside the photo itself."""

import math
import random
from collections.abc import Iterable, Sequence

import cv2
import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

EVERYDAY = ("light", "jpeg", "focus", "tilt")
_KINDS = (*EVERYDAY, "rotation")

_CHANCES = {"light": 0.25, "jpeg": 0.25, "focus": 0.25, "tilt": 0.7}  # a tilt changes patches in the most ways
_GAINS = (0.72, 1.3)  # alike in all channels, so that a wrong colour stays a defect
_QUALITIES = (60, 92)
_BLURS, _BLURRED_SIDE = (0.5, 1.3), 512  # a Gaussian's deviation in pixels, which grows with photos past that side
_LONG = 2  # times as long as wide
_TILTS = (1.5, 6.5)  # degrees, either way
# Copies: of each photo, and of all together at least, but of one photo at most
_COPIES, _TURNED_COPIES = (0.5, 32, 4), (1, 96, 24)
_BORDERS = (cv2.BORDER_REFLECT, cv2.BORDER_REPLICATE)
_GOLDEN = (math.sqrt(5) - 1) / 2  # steps of this share of a turn leave no large gap, however many are taken


def parse_tolerate(kinds: str | Iterable[str]) -> list[str]:
    kinds = [kinds] if isinstance(kinds, str) else list(kinds)
    if unknown := [kind for kind in kinds if kind not in (*_KINDS, "none")]:
        raise ValueError(f"tolerate has no {unknown[0]!r}. Choose from {', '.join(_KINDS)}, or none.")
    return [kind for kind in _KINDS if kind in kinds]


def copy_numbers(place: int, photos: float, kinds: Sequence[str]) -> range:
    """The copies to make of the photo at `place` among so many, numbered through all photos."""
    if not kinds:
        return range(0)
    usual, least, most = _TURNED_COPIES if "rotation" in kinds else _COPIES
    each = min(most, max(usual, least / photos))
    return range(math.ceil(place * each), math.ceil((place + 1) * each))


def alter(
    photo: Tensor,
    kinds: Sequence[str],
    number: int,
    seed: int,
    inside: np.ndarray | None = None,
    by_shape: bool = False,
) -> Tensor:
    """Copy `number` of a photo, [3, height, width] in [0, 1]. Nothing of it comes from outside the mask `inside`.

    The copies take turns at having each kind of change, and have each other kind now and then. What a turn brings into
    view continues the photo, mirrored or repeated: a blank border would be learned as normal. `by_shape`
    tilts a long photo less, whose ends would leave the frame.
    """
    rng, others = random.Random(f"{seed} {number}"), [kind for kind in kinds if kind != "rotation"]
    due = others[number % len(others)] if others else None
    chosen = {kind for kind in others if kind == due or rng.random() < _CHANCES[kind]}
    pixels = np.ascontiguousarray(photo.permute(1, 2, 0).float().cpu().numpy())
    height, width = pixels.shape[:2]
    middle = ((height - 1) / 2, (width - 1) / 2)
    if inside is not None:
        pixels, middle = _extended(pixels, inside)

    angle, border = rng.choice([-1, 1]) * rng.uniform(*_TILTS) * ("tilt" in chosen), rng.choice(_BORDERS)
    angle *= min(1, _LONG * min(height, width) / max(height, width)) if by_shape else 1
    if "rotation" in kinds:  # a repeated edge would fill whole corners with streaks
        angle, border = 360 * _GOLDEN * (number + 1), cv2.BORDER_REFLECT
    if angle:
        turn = cv2.getRotationMatrix2D(middle[::-1], angle, 1)
        pixels = cv2.warpAffine(pixels, turn, (width, height), flags=cv2.INTER_CUBIC, borderMode=border)
    if "focus" in chosen:
        pixels = cv2.GaussianBlur(pixels, (0, 0), rng.uniform(*_BLURS) * max(1, min(height, width) / _BLURRED_SIDE))
    pixels = (pixels * (rng.uniform(*_GAINS) if "light" in chosen else 1)).clip(0, 1)
    if "jpeg" in chosen:
        in_bytes = cv2.convertScaleAbs(pixels[..., ::-1], alpha=255)
        data = cv2.imencode(".jpg", in_bytes, [cv2.IMWRITE_JPEG_QUALITY, rng.randint(*_QUALITIES)])[1]
        pixels = np.asarray(cv2.imdecode(data, cv2.IMREAD_COLOR))[..., ::-1] * np.float32(1 / 255)
    return torch.from_numpy(np.ascontiguousarray(pixels.transpose(2, 0, 1)))


def _extended(pixels: np.ndarray, inside: np.ndarray) -> tuple[np.ndarray, tuple[float, float]]:
    """With each pixel outside the mask replaced by the nearest inside; and the mask's middle, as (row, column)."""
    share = cv2.resize(inside.astype(np.float32), pixels.shape[1::-1], interpolation=cv2.INTER_AREA)
    known = share > 0.98 * share.max()
    rows, columns = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return pixels[rows, columns], ndimage.center_of_mass(known)
