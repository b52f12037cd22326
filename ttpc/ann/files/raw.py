"""The headerless layouts, all little-endian.

`*vecs`: each row is an int32 dimension, then its values. `*bin`: uint32 n, uint32 dim, then the rows; big-ann's
ground truth is an ibin followed by as many float32 distances.
"""

import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

_DTYPES = {"fvecs": "<f4", "ivecs": "<i4", "bvecs": "u1", "fbin": "<f4", "ibin": "<i4", "u8bin": "u1", "i8bin": "i1"}
_PIECE = re.compile(r"(.*_)(\d\d)")

Opened = tuple[tuple[int, int], np.dtype, Callable[[int, int], np.ndarray], Callable[[], np.ndarray] | None]


class _Stream:
    """Files read as if joined."""

    def __init__(self, paths: Sequence[Path], name: str) -> None:
        self.name = name
        self._pieces = [(path.absolute(), path.stat().st_size) for path in paths]
        self.size, self.whole = sum(size for _, size in self._pieces), len(paths) == 1

    def read(self, offset: int, count: int, dtype: str | np.dtype) -> np.ndarray:
        """Up to `count` values from a byte offset."""
        itemsize = np.dtype(dtype).itemsize
        data = np.empty(max(0, min(count, (self.size - offset) // itemsize)) * itemsize, np.uint8)
        done = 0
        for path, size in self._pieces:
            if offset < size and (wanted := min(len(data) - done, size - offset)):
                with path.open("rb") as file:
                    file.seek(offset)
                    if file.readinto(data[done : done + wanted].data) != wanted:
                        raise OSError(f"{path} has shrunk since it was opened. Open it again.")
                done += wanted
            offset = max(0, offset - size)
        return data.view(dtype)

    def map(self, offset: int, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        """Of a stream in one piece."""
        return np.memmap(self._pieces[0][0], dtype, "r", offset, shape)


def open_raw(paths: Sequence[Path], name: str, format: str | None) -> Opened:
    stream = _Stream(paths, name)
    if stream.size < 5:
        raise ValueError(f"{name} is empty or cut short ({stream.size} bytes). Download or write it again.")
    if format is not None and format not in _DTYPES:
        raise ValueError(f"format must be one of {', '.join(_DTYPES)}, got {format!r}.")
    pieces = [_PIECE.fullmatch(path.name) for path in paths]
    numbers = [int(piece[2]) for piece in pieces if piece]
    if numbers and numbers != list(range(numbers[0], numbers[0] + len(paths))):
        raise ValueError(f"The pieces {name} have a gap or are out of order. Give all of them, from the first on.")
    hint = (
        f" If it is one piece of a stream, give them all from the first on, as '{pieces[0][1]}*'." if pieces[0] else ""
    )

    named = [suffix[1:] for suffix in map(str.lower, paths[0].suffixes) if suffix[1:] in _DTYPES]
    format = format or (named[-1] if named else _guess(stream, hint))
    if format.endswith("vecs"):
        return _open_vecs(stream, format, hint)
    if len(paths) > 1:
        raise ValueError(
            f"{name} are several {format} files, but only pieces of one fvecs stream join. Give one at a time."
        )
    return _open_bin(stream, format)


def _guess(stream: _Stream, hint: str) -> str:
    count, dim = [*stream.read(0, 2, "<u4").tolist(), 0][:2]
    if count and dim and stream.size - 8 in (4 * count * dim, 8 * count * dim):
        return "ibin" if _look_like_ids(stream.read(8, min(count * dim, 4096), "<i4")) else "fbin"
    if count and stream.size - 8 == count * dim:
        raise ValueError(f"{stream.name} has one byte a value, which may be signed or not. Name it .u8bin or .i8bin.")
    for format, width in (("fvecs", 4 * count), ("bvecs", count)):
        repeats = [stream.read(row * (4 + width), 1, "<u4").tolist() for row in range(1, 8)]
        if count and (repeats[0] or stream.size == 4 + width) and all(value in ([], [count]) for value in repeats):
            return "ivecs" if format == "fvecs" and _look_like_ids(stream.read(4, 4096, "<i4")) else format
    raise ValueError(
        f"{stream.name} is in no layout that its contents show: its size fits neither fvecs nor an fbin header. "
        f"If it was cropped, add the extension of its format ({', '.join(_DTYPES)}).{hint}"
    )


def _look_like_ids(words: np.ndarray) -> bool:
    """Read as floats, ids are nearly all below 1e-10, and none is negative but the padding."""
    return bool((words >= -1).all() and (words > 0).any() and np.median(words[words > 0].view("<f4")) < 1e-10)


def _open_vecs(stream: _Stream, format: str, hint: str) -> Opened:
    dim, dtype = int(stream.read(0, 1, "<i4")[0]), np.dtype(_DTYPES[format])
    width = 4 + dim * dtype.itemsize
    if dim < 1 or width > stream.size or stream.read(width, 1, "<i4").tolist() not in ([], [dim]):
        raise ValueError(
            f"{stream.name} is not {format}: its rows do not start with one dimension. Check its extension.{hint}"
        )
    if spare := stream.size % width:
        raise ValueError(
            f"{stream.name} ends in the middle of a row: it is truncated. Download it again, or keep its "
            f"{stream.size // width} whole rows with `head -c {stream.size - spare}`.{hint}"
        )

    count, row = stream.size // width, np.dtype([("dim", "<i4"), ("values", dtype, (dim,))])

    def read(start: int, stop: int) -> np.ndarray:
        rows = stream.read(start * width, stop - start, row)
        if (wrong := np.flatnonzero(rows["dim"] != dim)).size:
            raise ValueError(
                f"{stream.name} is damaged at row {start + wrong[0]}, whose dimension is not {dim}. Download it again."
            )
        return rows["values"]

    read(count - 1, count)
    return (count, dim), dtype, read, (lambda: stream.map(0, (count,), row)["values"]) if stream.whole else None


def _open_bin(stream: _Stream, format: str) -> Opened:
    count, dim = [*stream.read(0, 2, "<u4").tolist(), 0][:2]
    dtype = np.dtype(_DTYPES[format])
    width, body = dim * dtype.itemsize, stream.size - 8
    doubled = format == "ibin" and count > 0 and body == 2 * count * width
    if not dim or (body > count * width and not doubled):
        raise ValueError(
            f"{stream.name} is not {format}: its header says {count} x {dim}, which does not fit its "
            f"{stream.size} bytes. Check its extension."
        )
    if doubled:  # distances follow the ids, unless every second word is the empty half of an int64
        halves = stream.read(8, 4096, "<i4")[1::2]
        dtype = np.dtype("<i8") if np.isin(halves, (0, -1)).all() else dtype
    elif body < count * width:
        if body % width or not body:
            raise ValueError(
                f"{stream.name} is truncated or not {format}: its header says {count} x {dim}, but it ends after "
                f"{body // width} whole rows. Download it again, or keep those with "
                f"`head -c {8 + body - body % width}`."
            )
        if not stream.name.endswith(f".crop_nb_{body // width}"):
            warnings.warn(
                f"{stream.name} is cropped: its header says {count} rows, and the {body // width} it has are read.",
                stacklevel=4,
            )
        count = body // width

    def read(start: int, stop: int) -> np.ndarray:
        return stream.read(8 + start * dim * dtype.itemsize, (stop - start) * dim, dtype).reshape(-1, dim)

    return (count, dim), dtype, read, lambda: stream.map(8, (count, dim), dtype)
