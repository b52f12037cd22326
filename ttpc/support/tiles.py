"""Rows grouped by label into tiles of one height, so that one batched product serves every label's own matrix."""

from collections.abc import Callable

import torch
from torch import Tensor

from ttpc.support.blocks import CACHED, DEVICE_BLOCK, by_blocks, order_by, spans, sum_by
from ttpc.support.workers import each

_LEAST_HEIGHT, _MOST_HEIGHT = 4, 256
_STRETCHES = 16  # of tiles that workers add up apart; a fixed number, so that sums do not depend on the threads
_TILES_A_LABEL = 3  # a label's last tile is half empty on average, so this wastes about a sixth of the rows


class Tiles:
    """`rows` [tiles, height] lists each label's rows, and `labels` [tiles] says whose each tile is.

    The spare places of a label's last tile name row 0. `pad` puts zeros there, and `unpad` drops them.
    """

    def __init__(self, labels: Tensor, count: int) -> None:
        n, self.count = len(labels), count
        height = min(_MOST_HEIGHT, max(_LEAST_HEIGHT, n // (_TILES_A_LABEL * count) // 4 * 4))
        sizes = sum_by(labels, torch.ones_like(labels), count)
        spare = -sizes % height
        ends = (sizes + spare).cumsum(0)
        # Asking a GPU for the true number would make the host wait.
        total = int(ends[-1]) // height if labels.is_cpu or not n else n // height + count
        order = order_by(labels, count)
        places = (spare.cumsum(0) - spare).take(labels.take(order))
        places += torch.arange(n, device=labels.device)
        self._places = torch.empty_like(order).scatter_(0, order, places)
        self.rows = order.new_zeros(total * height).scatter_(0, places, order).view(total, height)
        starts = torch.arange(0, total * height, height, device=labels.device)
        self.labels = torch.searchsorted(ends, starts, right=True).clamp_max_(count - 1)

    def take(self, values: Tensor, span: slice = slice(None)) -> Tensor:
        """[tiles, height, ...]: a copy of the rows of `values` for a span of the tiles."""
        rows = self.rows[span]
        return values.index_select(0, rows.flatten()).unflatten(0, rows.shape)

    def own(self, table: Tensor, span: slice = slice(None)) -> Tensor:
        """[tiles, ...]: each tile's entry in a `table` that has one for each label."""
        return table.index_select(0, self.labels[span])

    def pad(self, values: Tensor) -> Tensor:
        """[tiles, height]: one value a row, and zero in the spare places."""
        return values.new_zeros(self.rows.numel()).scatter_(0, self._places, values).view_as(self.rows)

    def unpad(self, tiled: Tensor) -> Tensor:
        """[n, ...]: the rows back in their first order."""
        return tiled.take(self._places) if tiled.ndim == 2 else tiled.flatten(0, 1).index_select(0, self._places)

    def map(self, work: Callable[[slice], tuple[Tensor, ...]], width: int) -> tuple[Tensor, ...]:
        """Joins what `work` gives for spans of the tiles. `width` is that of the rows that it takes."""
        return by_blocks(work, len(self.rows), self.rows.shape[1] * width, self.rows.device)

    def sum(self, work: Callable[[slice], tuple[Tensor, ...]], width: int) -> list[Tensor]:
        """Like `map`, but adds up each label's tiles: every result is [count, ...]."""
        total, on_cpu = len(self.rows), self.rows.is_cpu

        def add_up(stretch: slice) -> tuple[slice, list[Tensor]]:
            labels = self.labels[stretch]
            own = slice(int(labels[0]), int(labels[-1]) + 1) if on_cpu else slice(0, self.count)
            sums = [part.new_zeros(own.stop - own.start, *part.shape[1:]) for part in nothing]
            for span in spans(len(labels), self.rows.shape[1] * width, CACHED if on_cpu else DEVICE_BLOCK):
                parts = work(slice(stretch.start + span.start, stretch.start + span.stop))
                for running, part in zip(sums, parts, strict=True):
                    running.index_add_(0, labels[span] - own.start, part)
            return own, sums

        nothing = work(slice(0, 0))
        totals = [part.new_zeros(self.count, *part.shape[1:]) for part in nothing]
        for own, sums in each(add_up, spans(total, 1, -(-total // _STRETCHES) if on_cpu else total)):
            for running, part in zip(totals, sums, strict=True):
                running[own] += part
        return totals
