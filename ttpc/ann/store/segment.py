"""A run of vectors in bucket order, whose bytes never change.

`data` holds one bucket after another: all its codes, then all its labels. A label is the id in 4 or 8 bytes, and then
the original's check byte if the codec loses anything. `starts` has each bucket's first row. A segment with few vectors
lists only the buckets in `keys`, so that making it costs nothing for the others.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ttpc.ann.store.mapped import Mapped
from ttpc.kernels.rows import copy_rows
from ttpc.kernels.simd import empty
from ttpc.support.blocks import spans
from ttpc.support.lazy import Once

NO_MARKS, NO_KEYS = np.zeros(0, bool), np.zeros(0, np.int64)
_MERGED_BYTES = 1 << 25  # about how much of a merge is in memory at once


class Rows(NamedTuple):
    buckets: np.ndarray  # [n] int64
    codes: np.ndarray  # [n, code bytes] uint8
    ids: np.ndarray  # [n] int64
    checks: np.ndarray  # [n, 0 or 1] uint8


class Layout(NamedTuple):
    code_bytes: int
    id_bytes: int
    check_bytes: int

    @property
    def label_bytes(self) -> int:
        return self.id_bytes + self.check_bytes

    @property
    def row_bytes(self) -> int:
        return self.code_bytes + self.id_bytes + self.check_bytes


def widest(segments: Sequence["Segment"]) -> Layout:
    return max(segment.layout for segment in segments)


class Segment:
    def __init__(self, layout: Layout, data: np.ndarray, keys: np.ndarray, starts: np.ndarray, mapped: bool) -> None:
        self.layout, self.data, self.keys, self.starts, self.mapped = layout, data, keys, starts, mapped
        self.count = self.live = int(starts[-1])
        self.file: Mapped | None = None  # that `data` lies in
        self.removed = NO_MARKS  # a mark for each row, once any is removed

    @classmethod
    def from_sizes(cls, layout: Layout, data: np.ndarray, sizes: np.ndarray, mapped: bool) -> "Segment":
        return cls(layout, data, NO_KEYS, _starts(sizes), mapped)

    @classmethod
    def pack(cls, parts: Sequence[Rows], layout: Layout | None = None) -> "Segment":
        """Within a bucket, rows keep the order in which they are given."""
        if layout is None:
            wide = any(part.ids.max(initial=0) >> 32 for part in parts)
            layout = Layout(parts[0].codes.shape[1], 8 if wide else 4, parts[0].checks.shape[1])
        buckets = np.concatenate([part.buckets for part in parts])
        order = buckets.argsort(kind="stable")
        keys, sizes = np.unique(buckets[order], return_counts=True)
        segment = cls(layout, empty(len(buckets) * layout.row_bytes, dtype=np.uint8), keys, _starts(sizes), False)
        places = np.empty((2, len(order)), np.int64)
        places[:, order] = segment._places(np.arange(len(order)))[1:]
        done = 0
        for part in parts:
            ids = part.ids.astype(f"<u{layout.id_bytes}").view(np.uint8).reshape(-1, layout.id_bytes)
            for values, own in zip((part.codes, np.hstack([ids, part.checks])), places, strict=True):
                steps = np.arange(len(ids)) * values.shape[1]
                copy_rows(values.reshape(-1), steps, segment.data, own[done : done + len(ids)], values.shape[1])
            done += len(ids)
        return segment

    def indexed(self, buckets: int) -> "Segment":
        """With an entry for each of the `buckets`, which spares searches a bisection, if that is cheap for its size."""
        if len(self.keys) and 8 * self.count >= buckets:
            sizes = np.zeros(buckets, np.int64)
            sizes[self.keys] = np.diff(self.starts)
            self.keys, self.starts = NO_KEYS, _starts(sizes)
        return self

    @property
    def nbytes(self) -> int:
        return len(self.data)

    def _places(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows' buckets, and where in `data` their codes and labels are."""
        slots = self.starts.searchsorted(rows, "right") - 1
        firsts, layout = self.starts[slots], self.layout
        codes = firsts * layout.label_bytes + rows * layout.code_bytes
        labels = self.starts[slots + 1] * layout.code_bytes + rows * layout.label_bytes
        return self.keys[slots] if len(self.keys) else slots, codes, labels

    def _bytes_at(self, places: np.ndarray, width: int) -> np.ndarray:
        values = np.empty((len(places), width), np.uint8)
        copy_rows(self.data, places, values.reshape(-1), np.arange(len(places)) * width, width)
        return values

    def _ids_at(self, labels: np.ndarray) -> np.ndarray:
        return self._bytes_at(labels, self.layout.id_bytes).view(f"<u{self.layout.id_bytes}")[:, 0].astype(np.int64)

    def buckets_of(self, rows: np.ndarray) -> np.ndarray:
        return self._places(rows)[0]

    def read(self, rows: np.ndarray) -> Rows:
        buckets, codes, labels = self._places(rows)
        checks = self._bytes_at(labels + self.layout.id_bytes, self.layout.check_bytes)
        return Rows(buckets, self._bytes_at(codes, self.layout.code_bytes), self._ids_at(labels), checks)

    def read_buckets(self, first: int, stop: int) -> Rows:
        """What is left in the buckets from `first` up to `stop`."""
        slots = (
            self.keys.searchsorted((first, stop)) if len(self.keys) else np.minimum((first, stop), len(self.starts) - 1)
        )
        rows = np.arange(*self.starts[slots])
        return self.read(rows[~self.removed[rows]] if len(self.removed) else rows)

    @Once
    def _by_id(self) -> tuple[np.ndarray, np.ndarray]:
        """The ids in order, and their rows. Made when an id is first asked for."""
        ids = np.empty(self.count, np.int64)
        for span in spans(self.count, 8):
            ids[span] = self._ids_at(self._places(np.arange(span.start, span.stop))[2])
        rows = ids.argsort()
        ids.sort()
        return ids, rows

    @property
    def largest_id(self) -> int:
        return int(self._by_id[0][-1])

    def find(self, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every row that has one of `ids` and is not removed: its id's place in `ids`, and the row."""
        own, rows = self._by_id
        firsts = own.searchsorted(ids)
        counts = own.searchsorted(ids, "right") - firsts
        which = np.repeat(np.arange(len(ids)), counts)
        rows = rows[np.repeat(firsts - _starts(counts)[:-1], counts) + np.arange(len(which))]
        kept = ~self.removed[rows] if len(self.removed) else slice(None)
        return which[kept], rows[kept]

    def remove(self, rows: np.ndarray) -> None:
        if not len(self.removed):
            self.removed = np.zeros(self.count, bool)
        self.removed[rows] = True
        self.live -= len(rows)


def _starts(sizes: np.ndarray) -> np.ndarray:
    starts = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=starts[1:])
    return starts


def merged_pieces(segments: Sequence[Segment]) -> Iterator[Segment]:
    """All that is left in `segments`, as pieces that hold consecutive buckets."""
    layout = widest(segments)
    marks_a_piece = 16
    step = max(1, _MERGED_BYTES // layout.row_bytes // marks_a_piece)
    marks = np.sort(np.concatenate([each.buckets_of(np.arange(step, each.count, step)) for each in segments]))
    cuts = [0, *np.unique(marks[marks_a_piece::marks_a_piece]).tolist(), np.iinfo(np.int64).max]
    for first, stop in pairwise(cuts):
        yield Segment.pack([segment.read_buckets(first, stop) for segment in segments], layout)
