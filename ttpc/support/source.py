"""Rows read in blocks, from memory or from disk."""

import mmap
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ttpc.support.blocks import BLOCK, spans
from ttpc.support.checks import as_tensor, check_finite, check_matrix, working_dtype


class Source:
    """Wraps anything with a `shape` of [n, dim] whose slices are arrays or tensors. One block is resident at a time."""

    def __init__(self, rows: Any, name: str, device: torch.device | str | None = None, dim: int | None = None) -> None:
        self._rows = rows if hasattr(rows, "shape") else as_tensor(rows, name)
        self._name = name
        check_matrix(tuple(self._rows.shape), name, dim)
        self.count, self.dim = (int(size) for size in self._rows.shape)
        first = as_tensor(self._rows[:1], name)
        self.device = torch.device(device) if device is not None else first.device
        self.dtype = working_dtype(first.dtype)

    def blocks(self, limit: int = 2 * BLOCK) -> Iterator[tuple[slice, Tensor]]:
        """Consecutive blocks of about `limit` elements, each checked for NaN."""
        for span in spans(self.count, self.dim, limit):
            block = as_tensor(self._rows[span], self._name).detach().to(self.device, self.dtype)
            check_finite(block, self._name, span.start)
            yield span, block
            _release(self._rows)

    def take(self, indices: Tensor) -> Tensor:
        """The rows at sorted `indices`, in one pass."""
        taken = torch.empty(len(indices), self.dim, dtype=self.dtype, device=self.device)
        done = 0
        for span, block in self.blocks():
            end = int(torch.searchsorted(indices, span.stop))
            torch.index_select(block, 0, indices[done:end] - span.start, out=taken[done:end])
            done = end
        largest = max(map(abs, map(float, taken.aminmax()))) if taken.numel() else 0
        if largest and not torch.finfo(self.dtype).tiny ** 0.5 < largest < torch.finfo(self.dtype).max ** 0.5 / 1e4:
            raise ValueError(f"{self._name} reach {largest:.3g}, whose squares {self.dtype} cannot sum. Rescale them.")
        return taken


def _release(rows: Any) -> None:
    """Hand a memory map's pages back, or a pass over the file would leave all of it resident."""
    if isinstance(rows, np.memmap) and rows.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):
        base: Any = rows
        while isinstance(base, np.ndarray):
            base = base.base
        if isinstance(base, mmap.mmap):
            base.madvise(mmap.MADV_DONTNEED)
