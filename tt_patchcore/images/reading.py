"""Image files as cameras and people save them."""

import io
import itertools
import os
import struct
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import cv2
import numpy as np
import torch
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError
from torch import Tensor

from tt_patchcore.images.finding import CAMERA_RAW, VIDEOS
from ttpc.storage import StrPath

_DECODING_ERRORS = (OSError, ValueError, SyntaxError, EOFError, cv2.error)
# `Image.open` turns most of these into one error, and `seek` does not.
_PAGE_ERRORS = (*_DECODING_ERRORS, TypeError, LookupError, RuntimeError, struct.error, Image.DecompressionBombError)
_WHITE_IS_ZERO, _PLANES = 0, 2  # values of TIFF tags
_REDUCED_OR_MASK = 0b101  # bits of a TIFF page's NewSubfileType
_SEVERAL = "it holds several pictures. Save each by itself, or give the file to predict, which inspects them all."

MAX_PIXELS = 8192 * 8192  # 67 million, which takes in a 65-megapixel camera; such a photo needs 0.8 GB as floats


class UnreadableImageError(ValueError):
    """A file that cannot be scored. The message names it."""


def check_bit_depth(bit_depth: int) -> None:
    if bit_depth not in range(8, 17):
        raise ValueError(f"bit_depth must be a whole number from 8 to 16, got {bit_depth!r}.")


def check_pixel_count(width: int, height: int) -> None:
    if width * height > MAX_PIXELS:
        raise _too_large(f"{width} x {height}")


def _too_large(count: str) -> UnreadableImageError:
    return UnreadableImageError(f"it has {count} pixels, and the limit is {MAX_PIXELS:,}. Reduce or crop it.")


@contextmanager
def open_image(path: StrPath) -> Iterator[Image.Image]:
    """A file's only picture, not yet decoded."""
    with naming(path), _open_file(path) as file:
        yield _only_page(_open(file))


def _open_file(path: StrPath) -> IO[bytes]:
    """Given a name, Pillow maps an uncompressed file into memory, and then scrambles a TIFF that is to be turned."""
    if (suffix := Path(path).suffix.lower()) in CAMERA_RAW | VIDEOS:
        kind = "a video, which only predict takes" if suffix in VIDEOS else "a camera's raw file"
        raise UnreadableImageError(f"it is {kind}. Save its pictures as PNG or TIFF.")
    return Path(path).open("rb")


def _open(file: IO[bytes]) -> Image.Image:
    """Reads the header only."""
    try:
        image = Image.open(file)
    except UnidentifiedImageError:
        raise OSError("it is no image, or of a kind that Pillow cannot open") from None
    except (Image.DecompressionBombError, Image.DecompressionBombWarning):  # Pillow's own limit, which is higher
        raise _too_large(f"over {Image.MAX_IMAGE_PIXELS:,}") from None
    check_pixel_count(*image.size)
    return image


def _pages(image: Any) -> Sequence[int]:
    """Where a newly opened file has pictures, and not previews or layers. The last place may be a damaged one."""
    if image.format == "MPO":
        kinds = [entry["Attribute"]["MPType"] for entry in image.mpinfo[0xB002]]
        return [page for page, kind in enumerate(kinds) if not page or kind.startswith("Multi-Frame")]
    if image.format != "TIFF":
        return [image.tell()] if image.format == "PSD" else range(getattr(image, "n_frames", 1))
    pages = []
    for page in itertools.count():  # `n_frames` would raise for a damaged page, and so lose those before it
        before = image.tag_v2.offset
        with suppress(*_PAGE_ERRORS):  # which comes again if the page is read
            image.seek(page)
        stuck = page and image.tag_v2.offset == before
        if stuck or not image.tag_v2.get(ExifTags.Base.NewSubfileType, 0) & _REDUCED_OR_MASK:
            pages.append(page)
        if stuck or not image.tag_v2.next:
            break
    image.seek(0)
    return pages or [0]


def _turn_to(image: Image.Image, page: int) -> Image.Image:
    try:
        image.seek(page)
    except _PAGE_ERRORS as error:
        raise OSError(f"a page is damaged, or of a kind that Pillow cannot open ({error})") from error
    check_pixel_count(*image.size)
    return image


def _only_page(image: Image.Image) -> Image.Image:
    first, *others = _pages(image)
    if others:
        _turn_to(image, others[0])  # if it is damaged, that is the cause to give
        raise UnreadableImageError(_SEVERAL)
    return _turn_to(image, first)


@contextmanager
def naming(source: object) -> Iterator[None]:
    try:
        yield
    except _DECODING_ERRORS as error:
        reason = error if isinstance(error, UnreadableImageError) else f"{error}. Replace or remove the file."
        raise UnreadableImageError(f"Cannot read {source}: {reason}") from error


def read_image(path: StrPath, bit_depth: int = 16) -> Tensor:
    """`[3, height, width]` in [0, 1], upright. `bit_depth` is how many bits of a 16-bit file the camera fills.

    A photo of more than `MAX_PIXELS` is refused before it is decoded, and so is a file with several pictures.
    """
    check_bit_depth(bit_depth)
    with open_image(path) as image:
        return _decode(image, bit_depth)


def read_pages(path: StrPath, bit_depth: int) -> Iterator[tuple[int | None, Tensor]]:
    """Each picture in a file after its number, which is None for an only one."""
    with ExitStack() as stack:
        with naming(path):
            pages = _pages(image := _open(stack.enter_context(_open_file(path))))
        for number, page in enumerate(pages):
            with naming(f"{path} from frame {number} on" if number else path):
                yield number if len(pages) > 1 else None, _decode(_turn_to(image, page), bit_depth)


def from_pil(image: Any, bit_depth: int) -> Tensor:
    """As `read_image`. Pillow misreads some files, so an image that it has not decoded yet is read from its stream.

    Never from its path, where another picture may lie by now. Pillow's own `load` would map that into memory.
    """
    with naming(f"the PIL image {getattr(image, 'filename', '')}".strip()):
        check_pixel_count(*image.size)
        if not (image.width and image.height):
            raise UnreadableImageError("it is empty. Take the frame again.")
        if getattr(image, "tile", None):
            if image.fp is None or getattr(image.fp, "closed", False):
                raise UnreadableImageError("it was closed before it was decoded. Keep it open, or call load() on it.")
            image.fp.seek(0)
            page, image = image.tell(), _open(io.BytesIO(image.fp.read()))
            return _decode(_only_page(image) if page == image.tell() else _turn_to(image, page), bit_depth)
        if getattr(image, "is_animated", False) and not image.tell() and image.format != "MPO":
            raise UnreadableImageError(f"{_SEVERAL} For this one alone, give its copy().")
        deep = image.mode.startswith(("I", "F"))
        return _decode(image, bit_depth) if deep else from_pixels(_plain_pixels(image), bit_depth)


def from_pixels(pixels: np.ndarray, bit_depth: int) -> Tensor:
    """`[3, height, width]` in [0, 1] from `[height, width, 1 or 3]`: bytes, deeper whole numbers, or floats."""
    planes = np.empty((3, *pixels.shape[:2]), np.float32)  # the only copy in floats, as photos may be large
    if pixels.dtype == np.uint8:
        np.multiply(pixels.transpose(2, 0, 1), np.float32(1 / 255), out=planes)
    else:
        np.divide(pixels.transpose(2, 0, 1), _white(pixels, bit_depth), out=planes, dtype=np.float32)
    return torch.from_numpy(planes)


def _decode(image: Image.Image, bit_depth: int) -> Tensor:
    if not is_deep(image):
        return from_pixels(_plain_pixels(image), bit_depth)
    planes = from_pixels(_deep_pixels(image), bit_depth)
    if _tiff_tag(image, ExifTags.Base.PhotometricInterpretation) == _WHITE_IS_ZERO:
        return 1 - planes  # Pillow does this for 8 bits only
    return planes


def _plain_pixels(image: Image.Image) -> np.ndarray:
    """[height, width, 3] bytes, upright."""
    upright = ImageOps.exif_transpose(image)
    return np.asarray(upright if upright.mode == "RGB" else upright.convert("RGB"))


def needs_care(path: StrPath) -> bool:
    """Whether anomalib's reader gets this file wrong: it clips more than 8 bits, and ignores EXIF rotation.

    It also takes the first of several pictures, so such a file is refused.
    """
    with naming(path), Image.open(path) as image:
        first = image.tell()
        return _only_page(image).tell() != first or is_deep(image) or _orientation(image) in range(2, 9)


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


def is_deep(image: Image.Image) -> bool:
    # Pillow opens 16-bit colour as 8-bit RGB, so there only the decoder's arguments or the TIFF tags tell.
    arguments = image.tile[0][3] if getattr(image, "tile", None) else ""  # type: ignore[attr-defined]
    if image.format == "TIFF":
        return np.max(_tiff_tag(image, ExifTags.Base.BitsPerSample) or 8) > 8
    sign = {"PNG": ";16", "PPM": "65535"}.get(image.format or "")
    return image.mode.startswith(("I", "F")) or (sign is not None and sign in str(arguments))


def _deep_pixels(image: Any) -> np.ndarray:
    """[height, width, 1 or 3], as stored. Colour is read from the image's open file."""
    if image.mode.startswith(("I", "F")):
        return np.asarray(ImageOps.exif_transpose(image))[..., None]
    if image.mode == "CMYK" or _tiff_tag(image, ExifTags.Base.PlanarConfiguration) == _PLANES:  # OpenCV mixes planes up
        raise UnreadableImageError("it has 16 bits in CMYK or in separate planes. Save it as interleaved RGB, or PNG.")
    if image.format == "PNG" and image.is_animated:
        raise UnreadableImageError("it is an animation in 16-bit colour. Save it as TIFF.")
    flags = cv2.IMREAD_COLOR | cv2.IMREAD_ANYDEPTH  # applies EXIF rotation too
    image.fp.seek(0)
    data, page = np.frombuffer(image.fp.read(), np.uint8), image.tell()
    decoded = cv2.imdecodemulti(data, flags, range=(page, page + 1))[1] if page else [cv2.imdecode(data, flags)]
    if not decoded or decoded[0] is None:
        raise OSError("its data is damaged")
    return decoded[0][..., ::-1]


def _white(pixels: np.ndarray, bit_depth: int) -> np.float32:
    """The value that stands for white, which none of `pixels` may pass."""
    floating = pixels.dtype.kind == "f"
    white, low, high = 1 if floating else (1 << bit_depth) - 1, pixels.min(), pixels.max()
    if np.isnan(high):
        raise UnreadableImageError("it holds NaN. Take the photo again.")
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
    return np.float32(white)
