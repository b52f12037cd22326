"""A photo and its heat map as pictures, in the photo's own shape."""

import base64
import hashlib
import io
import os
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import torch
from PIL import Image, PngImagePlugin
from torch import Tensor

from tt_patchcore.images.finding import HEAT_MAP_KEY
from tt_patchcore.images.geometry import place, to_photo
from tt_patchcore.images.steps import stretch_of
from tt_patchcore.learning.photos import Model
from ttpc.storage import atomic_path

_LONGEST_SIDE = 2048  # four times what a model usually sees; a larger file takes longer to write than to score
_OUTLINE_STEPS = 500  # an outline may be off by the photo's longer side over this

# Heat, then red, green, blue and opacity. What is normal stays clear, and the threshold is where blue turns yellow.
PALETTE = (
    (0.0, 40, 90, 220, 0),
    (0.3, 40, 90, 220, 0),
    (0.44, 60, 170, 240, 90),
    (0.5, 255, 225, 40, 135),
    (0.7, 245, 70, 20, 150),
    (1.0, 170, 0, 70, 165),
)
_LEVELS = 255  # the level after these stands for a pixel that was not inspected
_stops = np.array(PALETTE).T
_COLOURS = np.array([np.interp(np.linspace(0, 1, _LEVELS), _stops[0], channel) for channel in _stops[1:]]).T
_COLOURS = np.vstack([_COLOURS.round(), (20, 20, 24, 170)]).astype(np.uint8)


class Picture(NamedTuple):
    """`photo` [height, width, 3] and `levels` [height, width] of heat, both uint8 and at most 2,048 pixels long."""

    photo: np.ndarray
    levels: np.ndarray

    @classmethod
    def of(cls, model: Model, image: Tensor, heat: np.ndarray) -> "Picture":
        """`image` as it was read, and `heat` from 0 to 1 in its pixels. What `model` does not look at is dimmed."""
        planes = stretch_of(model.pre_processor)(image).numpy()
        photo = np.dstack([cv2.convertScaleAbs(within(plane, _LONGEST_SIDE), alpha=255) for plane in planes])
        levels = cv2.convertScaleAbs(within(heat, _LONGEST_SIDE).clip(0, 1), alpha=_LEVELS - 1)
        size, roi = place(model.pre_processor, image.shape[-2:]).size, model.model.roi
        inside = torch.ones(size, dtype=torch.bool) if roi is None else roi.pixels(size, torch.device("cpu"))
        levels[~to_photo(inside, model.pre_processor, image.shape[-2:], levels.shape).numpy()] = _LEVELS
        return cls(photo, levels)

    def save(self, path: Path) -> None:
        """A PNG of the photo beside itself under the heat, marked so that it is never taken for a photo."""
        photo = Image.fromarray(self.photo)
        overlay = Image.alpha_composite(photo.convert("RGBA"), _coloured(self.levels)).convert("RGB")
        text = PngImagePlugin.PngInfo()
        text.add_text(HEAT_MAP_KEY, mark_for(path))
        with atomic_path(path) as scratch:
            Image.fromarray(np.hstack([self.photo, np.asarray(overlay)])).save(scratch, compress_level=1, pnginfo=text)

    def embedded(self, photo_side: int, heat_side: int, quality: int) -> dict[str, str]:
        """The photo, and the heat to lay over it, as addresses for a page. Heat is smooth, and needs few pixels."""
        heat = _coloured(within(self.levels, heat_side, cv2.INTER_NEAREST_EXACT))
        photo = Image.fromarray(within(self.photo, photo_side))
        return {"photo": address(photo, quality), "heat": address(heat, quality)}


def mark_for(path: Path) -> str:
    """What a heat map holds of the name that it was written under."""
    return hashlib.sha256(os.fsencode(f"{path.parent.name}/{path.name}")).hexdigest()[:16]


def stretched(values: np.ndarray) -> np.ndarray:
    """A map that has no scale, from its lowest inspected value at 0 to its peak at 1."""
    high = float(values.max())
    low = float(values.min(initial=high, where=values > 0))
    return (values - low) / max(high - low, 1e-12)


def outline(mask: np.ndarray) -> str:
    """The borders of `mask` as an SVG path, in its own pixels."""
    borders = cv2.findContours(mask.view(np.uint8), cv2.RETR_LIST, cv2.CHAIN_APPROX_SIMPLE)[0]
    slack = max(0.7, max(mask.shape) / _OUTLINE_STEPS)
    corners = (cv2.approxPolyDP(border, slack, closed=True) for border in borders)
    return "".join(f"M{' '.join(map(str, points.ravel()))}Z" for points in corners)


def _coloured(levels: np.ndarray) -> Image.Image:
    indexed = Image.fromarray(levels)
    indexed.putpalette(_COLOURS.tobytes(), "RGBA")
    return indexed.convert("RGBA")


def within(pixels: np.ndarray, side: int, interpolation: int = cv2.INTER_AREA) -> np.ndarray:
    """`pixels`, shrunk if they are longer than `side`."""
    height, width = pixels.shape[:2]
    if (scale := side / max(height, width)) >= 1:
        return pixels
    size = (max(1, round(width * scale)), max(1, round(height * scale)))
    return cv2.resize(pixels, size, interpolation=interpolation)


def address(image: Image.Image, quality: int) -> str:
    data = io.BytesIO()
    image.save(data, "WEBP", quality=quality, alpha_quality=quality, method=1)  # higher methods are slow
    return f"data:image/webp;base64,{base64.b64encode(data.getvalue()).decode()}"
