"""Which files below a folder are photos, which may be, and which we drew ourselves."""

import functools
import os
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

from PIL import Image

from ttpc.storage import StrPath

Paths = StrPath | Iterable[StrPath]

HEAT_MAP_KEY = "tt-patchcore heat map"  # of a text chunk, the first after a heat map's PNG header


def _suffixes(names: str) -> frozenset[str]:
    return frozenset(f".{name}" for name in names.split())


VIDEOS = _suffixes(
    "264 265 3gp asf avi flv h264 h265 hevc m2ts m4v mjpeg mjpg mkv mov mp4 mpeg mpg mts ogv ts webm wmv"
)
CAMERA_RAW = _suffixes("3fr arw cr2 cr3 dng erf iiq nef nrw orf pef raf rw2 sr2 srw")  # Pillow would give the preview
_OTHER_PHOTOS = VIDEOS | CAMERA_RAW | _suffixes("avif dcm exr hdr heic heif jxl jxr raw yuv")
_NO_PHOTOS = _suffixes("ckpt db doc docx lnk ods odt onnx pdf pptx pt pth pyc safetensors ttindex xls xlsx")
_NOT_DECODED = ("BUFR", "EPS", "GRIB", "HDF5", "MPEG", "WMF")  # Pillow only recognises these
_DRAWN_IN = {  # a path, and what lies in the folder in brackets if it is one of our results
    r"(.*/)heat_maps/.+\.\w+\.png": "predictions.csv",
    r"(.*/TTPatchcore/(?:.+/)?)(?:v\d+|latest)/images/.+": "latest",
}
_UTF16_MARKS = (b"\xff\xfe", b"\xfe\xff")


def find_images(paths: Paths, *, doubtful: bool = False) -> list[Path]:
    """Each named file, and the photos below each named folder, in order. Our heat maps and hidden files are left out.

    Other files that may be photos are named in a warning. With `doubtful` they are among the results, for a caller
    that gives each file a result or an error of its own.
    """
    found: list[Path] = []
    for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths):
        if not path.is_dir():
            found.append(path)
            continue
        kinds = {file: _is_photo(file) for file in _walk(path, set(path.resolve().parents))}
        files = [file for file, is_photo in kinds.items() if is_photo or (is_photo is None and doubtful)]
        if not doubtful and (unsure := [file for file, is_photo in kinds.items() if is_photo is None]):
            names = "".join(f"\n  {file}" for file in unsure)
            warnings.warn(
                f"These may be photos, but cannot be read and are left out. Convert them:{names}", stacklevel=2
            )
        if not files:
            raise ValueError(f"{path} holds no images that can be read. Check the path.")
        found += files
    if not found:
        raise ValueError("No images were given. Name at least one file or folder.")
    photos = [file for file in dict.fromkeys(found) if not is_drawn(file)]
    if not photos:
        raise ValueError(f"{found[0]} and all the other images are heat maps of an earlier run. Give the photos.")
    return photos


def _walk(folder: Path, seen: set[Path]) -> Iterator[Path]:
    """Follows links, and enters each folder once. A link to a folder above would bring in all that lies beside."""
    seen.add(real := folder.resolve())
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):
            continue
        if not (os.path.isdir(path) and os.access(path, os.R_OK | os.X_OK)):  # noqa: PTH112
            yield path
        elif path.resolve() not in seen and not real.is_relative_to(path.resolve()):
            yield from _walk(path, seen)


def _is_photo(file: Path) -> bool | None:
    """None if it may be or hold one that Pillow cannot read, like a camera's own format, an archive or a dead link."""
    suffix = file.suffix.lower()
    if not os.path.isfile(file):  # noqa: PTH113
        return False if os.path.exists(file) and not file.is_dir() else None  # noqa: PTH110
    if suffix in _readable_suffixes():
        return True
    if suffix in _OTHER_PHOTOS and not (suffix in (".ts", ".mts") and file.stat().st_size):  # or TypeScript
        return None
    if suffix in _NO_PHOTOS:
        return False
    try:
        with file.open("rb") as stream:
            if not re.search(rb"[\x00-\x08\x0e-\x1a]", start := stream.read(4096)) or start[:2] in _UTF16_MARKS:
                return False  # text
            return Image.open(stream).format not in _NOT_DECODED or None
    except (OSError, ValueError, Image.DecompressionBombError):
        return None


@functools.cache
def _readable_suffixes() -> set[str]:
    known = Image.registered_extensions()
    return {suffix for suffix, kind in known.items() if kind in Image.OPEN and kind not in _NOT_DECODED} | {".mpo"}


def heat_map_mark(file: Path) -> bytes | None:
    """The text that we left in this file, if it is one of our heat maps."""
    if file.suffix.lower() != ".png" or not os.path.isfile(file) or not os.access(file, os.R_OK):  # noqa: PTH113
        return None
    with file.open("rb") as stream:
        found = re.search(rb"tEXt%b\0(\w{16})" % HEAT_MAP_KEY.encode(), stream.read(128))
    return found[1] if found else None


def is_drawn(file: Path) -> bool:
    """Whether this is a heat map of ours. Those from anomalib's commands or earlier releases have only their place."""
    place = file.absolute().as_posix()
    for pattern, neighbour in _DRAWN_IN.items():
        if (found := re.fullmatch(pattern, place)) and os.path.lexists(found[1] + neighbour):
            return True
    return heat_map_mark(file) is not None
