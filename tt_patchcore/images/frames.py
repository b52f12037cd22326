"""A camera's frames, in whatever form its driver hands them over, as the tensor that `read_image` gives for a file."""

import os
from collections.abc import Sequence

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from tt_patchcore.images.reading import UnreadableImageError, check_pixel_count, from_pil, from_pixels, read_image
from ttpc.storage import StrPath

Frame = StrPath | Image.Image | np.ndarray | Tensor

_ROUNDING = 1e-3  # by so much a resized float image may leave the range from 0 to 1


def read_frame(frame: Frame, bit_depth: int, bgr: bool = False) -> Tensor:
    """`[3, height, width]`, RGB, in [0, 1]. `bgr` is the order of an array or a tensor; files know their own."""
    if isinstance(frame, str | os.PathLike):
        return read_image(frame, bit_depth)
    if isinstance(frame, Image.Image):
        return from_pil(frame, bit_depth)
    try:
        if isinstance(frame, np.ndarray):
            image = _from_array(frame, bit_depth)
        elif isinstance(frame, Tensor):
            image = _from_tensor(frame.detach().as_subclass(Tensor), bit_depth)
        else:
            raise UnreadableImageError(
                f"it is of type {type(frame).__name__}. Give a path, a PIL image, a NumPy array or a tensor."
            )
    except UnreadableImageError as error:
        raise UnreadableImageError(f"Cannot inspect the frame: {error}") from error
    return image.flip(0) if bgr else image


def _from_array(frame: np.ndarray, bit_depth: int) -> Tensor:
    if frame.dtype.kind != "u" or frame.dtype.itemsize > 2:
        flaw = " and holds NaN or infinity" if frame.dtype.kind == "f" and not np.isfinite(frame).all() else ""
        raise UnreadableImageError(
            f"the array is of {frame.dtype}{flaw}. Give uint8 or uint16, or a float tensor that runs from 0 to 1."
        )
    pixels = frame[..., None] if frame.ndim == 2 else frame
    if pixels.ndim != 3 or pixels.shape[2] not in (1, 3, 4) or _too_thin(pixels.shape[:2]):
        raise UnreadableImageError(
            f"the array has shape {list(frame.shape)}. Give one image as [height, width] or [height, width, channels], "
            "with 1, 3 or 4 channels."
        )
    check_pixel_count(pixels.shape[1], pixels.shape[0])
    return from_pixels(pixels[..., :3], bit_depth)


def _from_tensor(frame: Tensor, bit_depth: int) -> Tensor:
    planes = frame[None] if frame.ndim == 2 else frame[0] if frame.ndim == 4 and len(frame) == 1 else frame
    if planes.ndim != 3 or len(planes) not in (1, 3) or _too_thin(planes.shape[1:]):
        raise UnreadableImageError(
            f"the tensor has shape {list(frame.shape)}. Give one image as [height, width] or "
            "[channels, height, width], with 1 or 3 channels."
        )
    check_pixel_count(planes.shape[2], planes.shape[1])
    if planes.dtype in (torch.uint8, torch.uint16):
        return from_pixels(planes.cpu().numpy().transpose(1, 2, 0), bit_depth)
    if not planes.is_floating_point():
        raise UnreadableImageError(f"the tensor is of {planes.dtype}. Give uint8, uint16, or floats from 0 to 1.")
    if not planes.isfinite().all():
        raise UnreadableImageError("the tensor holds NaN or infinity. Take the frame again.")
    low, high = map(float, planes.aminmax())
    if low < -_ROUNDING or high > 1 + _ROUNDING:
        raise UnreadableImageError(
            f"the tensor runs from {low:g} to {high:g}, outside 0 to 1. Scale it so, and do not normalise it."
        )
    return planes.float().expand(3, -1, -1)


def _too_thin(size: Sequence[int]) -> bool:
    """A side that could be a count of channels means that the axes are in another order, or the frame is empty."""
    return min(size) <= 4
