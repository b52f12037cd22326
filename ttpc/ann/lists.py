"""The buckets' vectors and ids, held and scanned by faiss.

Lists grow in memory up to a limit; past it they move to an unnamed file and are mapped from there. A search reads all
such segments as one.
"""

import errno
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ttpc.ann.extra import require
from ttpc.storage import StrPath

_MEMORY_LIMIT = 1 << 30  # bytes of vectors in the one segment that is not on disk


class Lists:
    def __init__(self, count: int, dim: int) -> None:
        self.count, self.dim = count, dim
        self.sizes = np.zeros(count, np.int64)
        self._faiss = require("faiss")
        self._mapped: list[Any] = []  # each a faiss index that owns one segment
        self._growing: Any = None
        self._scanner: Any = None

    @property
    def row_bytes(self) -> int:
        return 4 * self.dim + 8

    def _new_index(self) -> Any:
        """An IVF index with an empty quantiser: we always say which lists to use."""
        index = self._faiss.IndexIVFFlat(self._faiss.IndexFlatL2(self.dim), self.dim, self.count)
        index.is_trained = True
        return index

    def _segments(self) -> list[Any]:
        return self._mapped + ([self._growing] if self._growing is not None else [])

    def append(self, vectors: np.ndarray, ids: np.ndarray, buckets: np.ndarray, spill_dir: StrPath | None) -> None:
        """Add contiguous float32 `vectors` with int64 `ids` to their `buckets`."""
        if self._growing is None:
            self._growing = self._new_index()
        self._growing.add_core(len(vectors), *map(self._faiss.swig_ptr, (vectors, ids, buckets)))
        np.add.at(self.sizes, buckets, 1)
        self._scanner = None
        self.spill(spill_dir)

    def spill(self, spill_dir: StrPath | None) -> None:
        """Move the growing segment to disk if it is past the limit."""
        if self._growing is not None and self._growing.ntotal * self.row_bytes > _MEMORY_LIMIT:
            with tempfile.TemporaryDirectory(dir=spill_dir) as folder:
                self._mapped.append(self._merged([self._growing], Path(folder) / "lists"))
            self._growing = self._scanner = None

    def absorb(self, other: "Lists") -> None:
        """Take over everything in `other`."""
        self._mapped += other._mapped
        if other._growing is not None:
            if self._growing is None:
                self._growing = other._growing
            else:
                self._growing.invlists.merge_from(other._growing.invlists, 0)
                self._growing.ntotal += other._growing.ntotal
        self.sizes = self.sizes + other.sizes
        self._scanner = None

    def scan(self, queries: np.ndarray, buckets: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Squared distances and ids of the `k` nearest in each query's `buckets`, where -1 is no bucket."""
        if self._scanner is None:
            segments = self._segments() or [self._new_index()]
            self._scanner = segments[0]
            if len(segments) > 1:
                pointers = self._pointers(segments)
                stacked = self._faiss.HStackInvertedLists(len(segments), pointers.data())
                self._scanner = self._new_index()
                self._scanner.replace_invlists(stacked, False)
                self._scanner.referenced_objects.append(stacked)
        squares, ids = np.empty((len(queries), k), np.float32), np.empty((len(queries), k), np.int64)
        unused = np.zeros(buckets.shape, np.float32)  # distances to the buckets, which flat lists do not need
        arrays = [self._faiss.swig_ptr(array) for array in (queries, buckets, unused, squares, ids)]
        options = self._faiss.SearchParametersIVF(nprobe=buckets.shape[1])
        self._scanner.search_preassigned_c(len(queries), arrays[0], k, *arrays[1:], False, options)
        return squares, ids

    def _pointers(self, segments: Sequence[Any]) -> Any:
        pointers = self._faiss.InvertedListsPtrVector()
        for segment in segments:
            pointers.push_back(segment.invlists)
        return pointers

    def _merged(self, segments: Sequence[Any], path: Path) -> Any:
        """One index whose lists, each its vectors and then its ids, fill the file at `path`."""
        needed = sum(segment.ntotal for segment in segments) * self.row_bytes
        if needed > (free := shutil.disk_usage(path.parent).free):  # a full disk under a memory map kills the process
            raise OSError(
                errno.ENOSPC,
                f"The index's lists need {needed:,} bytes, but the disk of {path.parent} has {free:,}. "
                "Free some, or use another folder.",
            )
        merged = self._faiss.OnDiskInvertedLists(self.count, 4 * self.dim, str(path))
        pointers = self._pointers(segments)
        index = self._new_index()
        index.ntotal = merged.merge_from_multiple(pointers.data(), len(segments))
        merged.filename = ""
        merged.this.disown()
        index.replace_invlists(merged, True)
        return index

    def write(self, path: Path) -> np.ndarray:
        """Write the lists to a new file. Returns faiss's table of where each lies, for `map`."""
        path.touch()
        if not self.sizes.any():
            return np.zeros(0, np.uint8)
        return self._faiss.serialize_index(self._merged(self._segments(), path))

    def map(self, path: StrPath, table: np.ndarray, sizes: np.ndarray) -> None:
        """Take on the lists at the start of a file, without reading them."""
        self.sizes = sizes
        if len(table):
            index = self._faiss.deserialize_index(table, self._faiss.IO_FLAG_SKIP_IVF_DATA)
            lists = self._faiss.downcast_InvertedLists(index.invlists)
            lists.filename, lists.read_only = str(path), True
            lists.do_mmap()
            self._mapped.append(index)
