"""Image files as cameras and people save them."""

import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError
from torch import Tensor

from ttpc.storage import StrPath

_EXTENSIONS = {".bmp", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"}
_DECODING_ERRORS = (OSError, ValueError, SyntaxError, EOFError, Image.DecompressionBombError, cv2.error)
_WHITE_IS_ZERO, _PLANES = 0, 2  # values of TIFF tags

Paths = StrPath | Iterable[StrPath]


class UnreadableImageError(ValueError):
    """A file that cannot be scored. The message names it."""


def find_images(paths: Paths) -> list[Path]:
    """Each named file, and the images below each named folder, in order. Hidden files are passed over."""
    found: list[Path] = []
    for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths):
        if not path.is_dir():
            found.append(path)
            continue
        files = [
            file
            for file in sorted(path.rglob("*"))
            if file.suffix.lower() in _EXTENSIONS
            and not file.is_dir()
            and not any(part.startswith(".") for part in file.relative_to(path).parts)
        ]
        if not files:
            raise ValueError(f"{path} holds no images ({', '.join(sorted(_EXTENSIONS))}). Check the path.")
        found += files
    if not found:
        raise ValueError("No images were given. Name at least one file or folder.")
    return list(dict.fromkeys(found))


def check_bit_depth(bit_depth: int) -> None:
    if bit_depth not in range(8, 17):
        raise ValueError(f"bit_depth must be a whole number from 8 to 16, got {bit_depth!r}.")


@contextmanager
def open_image(path: StrPath) -> Iterator[Image.Image]:
    """Given a name, Pillow maps an uncompressed file into memory, and then scrambles a TIFF that is to be turned."""
    with Path(path).open("rb") as file:
        try:
            image = Image.open(file)
        except UnidentifiedImageError:
            raise OSError("it is no image, or of a kind that Pillow cannot open") from None
        yield image


def read_image(path: StrPath, bit_depth: int = 16) -> Tensor:
    """`[3, height, width]` in [0, 1], upright. `bit_depth` is how many bits of a 16-bit file the camera fills."""
    check_bit_depth(bit_depth)
    try:
        with open_image(path) as image:
            if _is_deep(image):
                pixels = _scaled(_deep_pixels(image, path), bit_depth)
                if _tiff_tag(image, ExifTags.Base.PhotometricInterpretation) == _WHITE_IS_ZERO:
                    pixels = 1 - pixels  # Pillow does this for 8 bits only
            else:
                pixels = np.asarray(ImageOps.exif_transpose(image).convert("RGB"), np.float32) * np.float32(1 / 255)
    except _DECODING_ERRORS as error:
        reason = error if isinstance(error, UnreadableImageError) else f"{error}. Replace or remove the file."
        raise UnreadableImageError(f"Cannot read {path}: {reason}") from error
    return torch.from_numpy(np.ascontiguousarray(pixels.transpose(2, 0, 1)))


def needs_care(path: StrPath) -> bool:
    """Whether anomalib's reader gets this file wrong: it clips more than 8 bits, and ignores EXIF rotation."""
    with Image.open(path) as image:
        return _is_deep(image) or _orientation(image) in range(2, 9)


def _orientation(image: Image.Image) -> int | None:
    if image.format == "PNG" and not _may_hold_exif(image):  # asking would decode the whole image
        return None
    return image.getexif().get(ExifTags.Base.Orientation)


def _may_hold_exif(png: Any) -> bool:
    """Whether a PNG has a chunk for EXIF, or for text, where some programs put it. Either may follow the pixels."""
    position = png.fp.tell()
    png.fp.seek(8)  # past the signature; each chunk then has its length, its kind, its data and a checksum
    while len(header := png.fp.read(8)) == 8 and header[4:] not in (b"eXIf", b"tEXt", b"zTXt", b"iTXt"):
        png.fp.seek(int.from_bytes(header[:4]) + 4, os.SEEK_CUR)
    png.fp.seek(position)
    return len(header) == 8


def _tiff_tag(image: Image.Image, tag: int) -> Any:
    return image.getexif().get(tag) if image.format == "TIFF" else None


def _is_deep(image: Image.Image) -> bool:
    # Pillow opens 16-bit colour as 8-bit RGB, so there only the decoder's arguments or the TIFF tags tell.
    arguments = image.tile[0][3] if getattr(image, "tile", None) else ""  # type: ignore[attr-defined]
    if image.format == "TIFF":
        return np.max(_tiff_tag(image, ExifTags.Base.BitsPerSample) or 8) > 8
    sign = {"PNG": ";16", "PPM": "65535"}.get(image.format or "")
    return image.mode.startswith(("I", "F")) or (sign is not None and sign in str(arguments))


def _deep_pixels(image: Image.Image, path: StrPath) -> np.ndarray:
    """[height, width, 3], as stored."""
    if image.mode.startswith(("I", "F")):
        return np.repeat(np.asarray(ImageOps.exif_transpose(image))[..., None], 3, 2)
    if image.mode == "CMYK" or _tiff_tag(image, ExifTags.Base.PlanarConfiguration) == _PLANES:  # OpenCV mixes planes up
        raise UnreadableImageError("it has 16 bits in CMYK or in separate planes. Save it as interleaved RGB, or PNG.")
    flags = cv2.IMREAD_COLOR | cv2.IMREAD_ANYDEPTH  # applies EXIF rotation too
    if (pixels := cv2.imdecode(np.fromfile(path, np.uint8), flags)) is None:
        raise OSError("its data is damaged")
    return pixels[..., ::-1]


def _scaled(pixels: np.ndarray, bit_depth: int) -> np.ndarray:
    floating = pixels.dtype.kind == "f"
    white, low, high = 1 if floating else (1 << bit_depth) - 1, pixels.min(), pixels.max()
    if not (low >= 0 and high <= white):
        cure = (
            "Raise bit_depth." if not floating and low >= 0 and high < 1 << 16 else "Save it as 8 or 16 bits, unsigned."
        )
        raise UnreadableImageError(f"its values run from {low} to {high}, outside 0 to {white}. {cure}")
    if not floating and 0 < high <= white >> 4:
        warnings.warn(
            f"Some images use under a sixteenth of the range of bit_depth={bit_depth}, so they are read as nearly "
            "black. For a 10- or 12-bit camera, set bit_depth to that.",
            stacklevel=1,
        )
    return pixels.astype(np.float32) / np.float32(white)
