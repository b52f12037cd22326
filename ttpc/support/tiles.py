"""Rows grouped by label into tiles of one height, so that one batched product serves every label's own matrix."""

from collections.abc import Callable

import torch
from torch import Tensor

from ttpc.support.blocks import by_blocks, order_by, sum_by

_LEAST_HEIGHT, _MOST_HEIGHT = 4, 256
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

    def sum(self, values: Tensor) -> Tensor:
        """[count, ...]: for each label, the sum of its tiles' `values`."""
        return sum_by(self.labels, values, self.count)
