"""Reading the mask of a roi or of a defect, however an image editor saved it."""

import warnings
from pathlib import Path

import cv2
import numpy as np
from PIL import Image, ImageOps

from tt_patchcore.images.reading import UnreadableImageError, needs_care, open_image, read_image
from ttpc.storage import StrPath

_GREY = (0.15, 0.85)  # of the brightest value: between these, a pixel is neither black nor white
_MOST_GREY = 0.3  # of the pixels: soft edges have less, a photo more
_PAINTED = 0.8  # the rest may be soft edges
_LOSSY = ("AVIF", "JPEG", "JPEG2000", "MPO", "WEBP")
_FAINTEST = 32  # of 255: a fainter mask drowns in the ripples of its compression
_REPAINT = "Save it as a PNG with white defects on black."
_PATCH = np.ones((5, 5), np.uint8)  # an even grey of this size is a third colour, not an edge


def read_mask(path: StrPath) -> np.ndarray:
    """[height, width] booleans, upright: true where the mask is white, or the only colour that is not black."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"roi={str(path)!r} is not a file. Give an image that is white where to inspect.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Some images use under")  # 16 bits with values of 0 and 1 are a fine mask
        brightness = read_image(path).mean(0).numpy()
    with open_image(path) as image:
        opaque = _opaque(image)

    if opaque is None or opaque.all():
        mask = _two_tones(brightness)
        if mask is None:
            raise ValueError(
                f"The mask {path} has more tones than black and white. Paint what to inspect white and all else "
                "black, or erase all else."
            )
    elif not _is_painted(brightness[opaque]):
        mask = opaque  # a photo from which the rest was erased
    elif (mask := _two_tones(brightness * opaque)) is None:
        raise ValueError(f"The mask {path} is painted in several colours. Paint what to inspect white, and no more.")
    elif not mask.any():  # only black shows
        mask = _two_tones(brightness)
        if mask is None or not mask.any():
            raise ValueError(
                f"The mask {path} is black on a transparent ground, which could mean either part. Paint what to "
                "inspect white."
            )
    if not mask.any():
        raise ValueError(f"The mask {path} is empty: nothing in it is white. Paint what to inspect white.")
    return mask


def read_defects(path: StrPath) -> np.ndarray:
    """[height, width] booleans, upright: true where a ground-truth mask is not black. Its values may number classes."""
    with open_image(path) as image:
        lossy, opaque = _is_lossy(image), _opaque(image)
        upright = ImageOps.exif_transpose(image)
        values = np.asarray(upright.convert("L") if upright.mode[0] in "IF" else upright.convert("RGBA"))
        values = values[..., :3].max(2) if values.ndim == 3 else values
        if opaque is not None and opaque.any() and not opaque.all():
            if values.min() == values.max() or not values[opaque].any():  # only the alpha channel shows anything
                if opaque.mean() > 0.5 and opaque[:: len(opaque) - 1 or 1, :: opaque.shape[1] - 1 or 1].all():
                    raise UnreadableImageError("it is a sheet with holes, which could mean either part. " + _REPAINT)
                return opaque
            values = values * opaque
        if not lossy or not values.any():
            return values > 0
        if values.max() < _FAINTEST or (mask := _two_tones(values.astype(np.float32))) is None:
            raise UnreadableImageError("it is compressed with loss, and not plainly black and white. " + _REPAINT)
        return mask


def defects_need_care(path: StrPath) -> bool:
    """Whether anomalib may misread this mask: it drops the alpha channel, and takes a JPEG's ripples for defects."""
    with open_image(path) as image:
        return image.has_transparency_data or _is_lossy(image) or needs_care(path)


def _is_lossy(image: Image.Image) -> bool:
    return image.format in _LOSSY or "jpeg" in str(image.info.get("compression"))


def _opaque(image: Image.Image) -> np.ndarray | None:
    if not image.has_transparency_data:
        return None
    alpha = np.asarray(ImageOps.exif_transpose(image).convert("RGBA"))[..., 3]
    return alpha > alpha.max() / 2  # a brush may be half transparent itself


def _is_painted(brightness: np.ndarray) -> bool:
    """Whether nearly all of these pixels have one of two values, which no camera's noise allows."""
    counts = np.sort(np.unique(brightness, return_counts=True)[1])
    return len(brightness) > 0 and counts[-2:].sum() >= _PAINTED * len(brightness)


def _two_tones(brightness: np.ndarray) -> np.ndarray | None:
    """Where the brighter of two tones is. None if there are more."""
    brightness = brightness / max(brightness.max(), np.finfo(np.float32).tiny)
    grey = (brightness > _GREY[0]) & (brightness < _GREY[1])
    even = cv2.dilate(brightness, _PATCH) == cv2.erode(brightness, _PATCH)
    broad = cv2.erode(grey.astype(np.uint8), _PATCH).sum() > (brightness >= _GREY[1]).sum()  # a dim part on black
    if grey.mean() > _MOST_GREY or broad or (grey & even).any():
        return None
    return brightness > 0.5
