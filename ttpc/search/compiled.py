"""The exact search on x86 processors, in compiled kernels, with int8 products.

Rounding a query and a centre to int8 moves them by lengths that are measured, and a distance changes by no more than
their sum. Between the rounded two, a flat's bound needs only the length of `z = Q^T (q - centre)`, and falls as that
grows; rounding the axes `Q` by `E` changes it by at most `|E|_2 |q|`. So the bound that allows for all three holds.
Every flat that it lets through is searched in float32: int8 changes the time, and never the answer.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ttpc import contraction, quantize
from ttpc.kernels import flats as kernels
from ttpc.kernels.centres import empty_tile, in_words, rounded_centres
from ttpc.kernels.compiling import in_parallel
from ttpc.kernels.simd import NARROW, ROWS, WIDE, empty, padded, panels, zeros
from ttpc.search.flats import PROMISE, Flats, Found

_BOUNDS = 1 << 21  # held at once by a thread: they stay in the last-level cache, and each flat still has many queries
_MOST_SKEW = 4  # up to this ratio of a flat's squared terms to its squared spread, little cancels between them


class CompiledSearch:
    """`flats`, which must be float32 on the CPU and have a table, laid out for the kernels. Calls share no state.

    Given the cores' `levels` and `scales`, it reads the flats from those, in a quarter of the memory.
    """

    def __init__(self, flats: Flats, levels: Sequence[Tensor] = (), scales: Sequence[Tensor] = ()) -> None:
        assert flats.table is not None
        self._outline, (codes, norms) = _outline(flats), flats.table
        slopes, stored = empty(0, 0, 0, 0), empty(0, 0, 0, 0, dtype=np.int8)
        if scales:
            first, *rest = quantize.scaled(levels, scales)
            own = contraction.contract([core.double() for core in rest])
            own -= own.mean(1, keepdim=True)
            terms = first.square_().sum(0).double() @ own.square().mean(1)
        if scales and (terms <= _MOST_SKEW * norms.mean(1)).all():
            stored, factors, codes = panels(levels[0].transpose(0, 1)), scales[0][0], own.float()
        else:
            slopes, factors = panels(flats.axes.mT @ flats.factors), torch.ones_like(flats.factors[:, 0])
        tables = padded(-2 * factors, NARROW), panels(padded(codes, NARROW, 1), WIDE), padded(norms, WIDE, value=np.nan)
        self._contents = kernels.Contents(
            padded(flats.centres), slopes, stored, *tables, padded(norms.mean(1)), flats.num_codes
        )

    def find(self, queries: Tensor, k: int) -> Found:
        points, n = queries.contiguous().numpy(), len(queries)
        found = np.full((n, k), np.inf, np.float32), np.zeros((n, k), np.int64), np.zeros(n, np.float32)
        step = WIDE * max(1, _BOUNDS // WIDE // len(self._outline.radii))

        def search(share: slice) -> None:
            for start in range(share.start, share.stop, step):
                self._search_block(*(array[start : min(start + step, share.stop)] for array in (points, *found)))

        in_parallel(search, n)
        return Found(*map(torch.from_numpy, found))

    def bound(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Bounds [count, n]; each query's most promising flat; its squared distance from the origin. `n` is padded."""
        room = empty(len(self._outline.radii) + 2, len(queries) + -len(queries) % WIDE)
        results = room[2:], room[0], room[1]
        kernels.bound_flats(queries, self._outline, empty_tile(self._outline.centres), *results)
        return results

    def _search_block(self, queries: np.ndarray, squares: np.ndarray, indices: np.ndarray, sizes: np.ndarray) -> None:
        bounds, firsts, owns = self.bound(queries)
        room = zeros(ROWS, queries.shape[1])
        kernels.open_flats(queries, self._outline, self._contents, room, bounds, firsts, squares, indices, sizes)
        # Subtracting the origin rounds the query itself. That error grows with its length, not with the square.
        with np.errstate(over="ignore"):
            sizes += owns[: len(queries)] / 300


def _outline(flats: Flats) -> kernels.Outline:
    axes = flats.axes.double()
    centres, rounded = rounded_centres(flats.origin, flats.centres.double(), flats.rounding)
    axis_words, readings, rounded_axes = in_words(axes)
    lost = axes - rounded_axes
    axis_errors = torch.linalg.eigvalsh(lost @ lost.mT)[:, -1].clamp_min(0).sqrt()
    readings[..., 2] = -(axes @ rounded[..., None])[..., 0]
    return kernels.Outline(
        centres,
        axis_words,
        padded(readings, ROWS, 1),
        padded(flats.radii * (1 + flats.rounding)),
        padded(axis_errors.float() + flats.rounding),
        np.float32(PROMISE),
    )
