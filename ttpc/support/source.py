"""Rows read in blocks, from memory or from disk."""

import copy
import itertools
import mmap
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ttpc.support.blocks import BLOCK, DEVICE_BLOCK, spans
from ttpc.support.checks import as_tensor, check_finite, check_matrix, working_dtype
from ttpc.support.workers import each


class Source:
    """Wraps anything with a `shape` of [n, dim] whose slices are arrays or tensors. A worker holds one block at a time.

    `transform` maps rows to as many rows of the same width. It is applied only to those that are asked for.
    """

    def __init__(
        self,
        rows: Any,
        name: str,
        device: torch.device | str | None = None,
        dim: int | None = None,
        transform: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self._rows = rows if hasattr(rows, "shape") else as_tensor(rows, name)
        self._name, self._transform = name, transform or (lambda block: block)
        self._reading = threading.Lock()  # a file has one position
        self._checked = False  # whether a whole pass has found every row finite
        check_matrix(tuple(self._rows.shape), name, dim)
        self.count, self.dim = (int(size) for size in self._rows.shape)
        first = as_tensor(self._rows[:1], name)
        self.device = torch.device(device) if device is not None else first.device
        self.dtype = working_dtype(first.dtype)

    def on(self, device: torch.device) -> "Source":
        """The same rows, read onto another device."""
        moved = copy.copy(self)
        moved.device = device
        return moved

    def _read(self, span: slice, rows: Tensor | None = None) -> Tensor:
        with self._reading:
            block = as_tensor(self._rows[span], self._name).detach()
        if not self._checked:
            check_finite(block := block.to(self.dtype), self._name, span.start)
        if rows is not None:
            block = block.index_select(0, rows.to(block.device) - span.start)
        return self._transform(block.to(self.device, self.dtype)).to(self.dtype)

    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        """Consecutive blocks, each checked for NaN."""
        for span in spans(self.count, self.dim, 2 * BLOCK):
            yield span, self._read(span)
            _release(self._rows)

    def visit(self, work: Callable[[slice, Tensor], object], indices: Tensor | None = None) -> None:
        """One pass by the workers. `work` gets a span of the rows, or of the sorted `indices`, and those rows."""
        limit = 2 * BLOCK if self.device.type == "cpu" else DEVICE_BLOCK
        whole = list(spans(self.count, self.dim, limit))
        parts = whole
        if indices is not None:
            ends = torch.searchsorted(indices, indices.new_tensor([span.stop for span in whole])).tolist()
            parts = [slice(*pair) for pair in itertools.pairwise([0, *ends])]

        def step(pair: tuple[slice, slice]) -> None:
            span, part = pair
            work(part, self._read(span, None if indices is None else indices[part]))
            _release(self._rows)

        each(step, zip(whole, parts, strict=True))
        self._checked = True

    def take(self, indices: Tensor) -> Tensor:
        """The rows at sorted `indices`, in one pass."""
        taken = torch.empty(len(indices), self.dim, dtype=self.dtype, device=self.device)
        self.visit(taken.__setitem__, indices)  # a small tensor kept for each block would pin the heap
        largest = float(torch.stack(taken.aminmax()).abs().max()) if len(taken) else 0.0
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
            with suppress(OSError):  # locked pages, which their owner wants to stay
                base.madvise(mmap.MADV_DONTNEED)
