"""Joining segments, in memory or on disk.

An addition is a segment of its own. It is joined with those before it only when they are not much larger, so a search
meets few segments, and over time a vector is copied only a logarithmic number of times.
"""

import errno
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import IO

import numpy as np

from ttpc.ann.store.mapped import Mapped
from ttpc.ann.store.segment import Rows, Segment, merged_pieces, widest
from ttpc.kernels.simd import empty
from ttpc.storage import StrPath

MEMORY_LIMIT = 1 << 30  # bytes in the segments that are not on disk
_GROWTH = 8  # a segment in memory is at least this many times the next


def packed(blocks: Iterable[Rows], buckets: int, spill_dir: StrPath | None) -> list[Segment]:
    """The blocks as segments, all but the last of them on disk."""
    segments, waiting, nbytes = [], [], 0
    for block in blocks:
        waiting.append(block)
        if (nbytes := nbytes + sum(array.nbytes for array in block)) > MEMORY_LIMIT:
            segments.append(_on_disk([Segment.pack(waiting)], buckets, spill_dir))
            waiting, nbytes = [], 0
    return [*segments, Segment.pack(waiting).indexed(buckets)] if waiting else segments


def tidied(segments: Sequence[Segment], buckets: int, spill_dir: StrPath | None) -> tuple[Segment, ...]:
    """The same vectors in few segments, within the limit on memory. `segments` are left as they are."""
    mapped = [segment for segment in segments if segment.mapped and segment.live]
    held = [segment for segment in segments if not segment.mapped and segment.live]
    if sum(segment.nbytes for segment in held) > MEMORY_LIMIT:
        return (*mapped, _on_disk(held, buckets, spill_dir))
    joined = held[-1:]
    del held[-1:]
    while held and held[-1].live < _GROWTH * sum(segment.live for segment in joined):
        joined.insert(0, held.pop())
    return (*mapped, *held, *([_in_memory(joined, buckets)] if len(joined) > 1 else joined))


def merged_bytes(segments: Sequence[Segment]) -> int:
    return sum(segment.live for segment in segments) * widest(segments).row_bytes if segments else 0


def _merge(segments: Sequence[Segment], write: Callable[[np.ndarray], object]) -> tuple[np.ndarray, np.ndarray]:
    """Hand the joined data to `write`, piece by piece. Returns its keys and starts."""
    keys, starts = [], [np.zeros(1, np.int64)]
    for piece in merged_pieces(segments):
        if piece.count:
            write(piece.data)
            keys.append(piece.keys)
            starts.append(piece.starts[1:] + starts[-1][-1])
    return np.concatenate(keys), np.concatenate(starts)


def _in_memory(segments: Sequence[Segment], buckets: int) -> Segment:
    data, done = empty(merged_bytes(segments), dtype=np.uint8), 0

    def write(piece: np.ndarray) -> None:
        nonlocal done
        data[done : done + len(piece)] = piece
        done += len(piece)

    return Segment(widest(segments), data, *_merge(segments, write), mapped=False).indexed(buckets)


def write_merged(segments: Sequence[Segment], file: IO[bytes]) -> tuple[np.ndarray, np.ndarray, int]:
    """Returns the keys, the starts and the data's CRC-32. What comes from another file is checked once it is copied."""
    checksum = 0

    def write(piece: np.ndarray) -> None:
        nonlocal checksum
        checksum = zlib.crc32(piece.data, checksum)
        file.write(piece.data)

    if len(segments) == 1 and segments[0].live == segments[0].count:
        write(segments[0].data)
        keys, starts = segments[0].keys, segments[0].starts
    else:
        keys, starts = _merge(segments, write)
    for segment in segments:
        if segment.file and segment.file.checksum is not None:
            segment.file.verify()
    return keys, starts, checksum


def _on_disk(segments: Sequence[Segment], buckets: int, folder: StrPath | None) -> Segment:
    """In a file with no name and no folder of its own, which the system frees with the last map of it."""
    check_room(Path(tempfile.gettempdir() if folder is None else folder), nbytes := merged_bytes(segments))
    with tempfile.TemporaryFile(dir=folder) as file:
        keys, starts, checksum = write_merged(segments, file)
        segment = Segment(widest(segments), np.zeros(0, np.uint8), keys, starts, mapped=True)
        # Its table follows it: with millions of buckets, dozens of these would fill the memory.
        table_at = nbytes + file.write(bytes(-nbytes % 8))
        file.write(segment.indexed(buckets).starts.data)
        file.flush()
        segment.file = whole = Mapped(file, "A temporary file of the index")
    whole.expect(nbytes, checksum)
    segment.data, segment.starts = whole.bytes[:nbytes], whole.bytes[table_at:].view(np.int64)
    return segment


def check_room(folder: Path, needed: int) -> None:
    if needed > (free := shutil.disk_usage(folder).free):
        raise OSError(
            errno.ENOSPC,
            f"The index's lists need {needed:,} bytes, but the disk of {folder} has {free:,}. "
            "Free some, or use another folder.",
        )
