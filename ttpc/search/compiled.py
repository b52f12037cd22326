"""The exact search on x86 processors, in compiled kernels, with int8 products where the processor has them.

A flat's bound needs only the length of `z = Q^T (q - centre)`, and falls as that grows. With the query rounded by `e`
and the orthonormal axes `Q` by `E`, z moves by at most

    |e| + |E|_2 (|q| + |e|),

so the length found in int8, plus that, still gives a true bound. Both errors are measured, not estimated. Every flat
that the bound lets through is searched in float32, so int8 changes the time and never the answer.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from ttpc.search import kernels
from ttpc.search.flats import Flats, Found
from ttpc.support import simd
from ttpc.support.simd import as_array, empty, padded, zeros

_BOUNDS = 1 << 21  # held at once by a thread: they stay in the last-level cache, and each flat still has many queries
_MAX_INT8_DIM = (1 << 31) // (255 * 127)  # beyond, a sum could overflow


class CompiledSearch:
    """`flats`, which must be float32 on the CPU and have a table, laid out for the kernels. Calls share no state."""

    def __init__(self, flats: Flats, int8: bool) -> None:
        assert flats.table is not None
        self._origin = flats.origin.numpy()
        self._int8 = int8 and len(flats.origin) <= _MAX_INT8_DIM
        self._outline = _outline(flats, self._int8)
        codes, norms = flats.table
        axes = flats.basis[: -flats.count].unflatten(0, (flats.count, -1))
        slopes = padded(-2 * axes.mT @ flats.factors, 1, 4, simd.NARROW).unflatten(2, (-1, simd.NARROW))
        self._contents = kernels.Contents(
            as_array(slopes.transpose(1, 2)),
            as_array(padded(codes, simd.NARROW, simd.WIDE).unflatten(1, (-1, simd.WIDE)).transpose(0, 1)),
            as_array(padded(norms, 1, simd.WIDE, value=torch.nan).unflatten(1, (-1, simd.WIDE))),
            as_array(norms.mean(1)),
            flats.num_codes,
        )

    def __call__(self, queries: Tensor, k: int) -> Found:
        points, n = queries.contiguous().numpy(), len(queries)
        squares, indices = np.full((n, k), np.inf, np.float32), np.zeros((n, k), np.int64)
        magnitudes = np.zeros(n, np.float32)
        threads, tiles = torch.get_num_threads(), -(-n // simd.WIDE)
        most = max(1, _BOUNDS // simd.WIDE // max(self._outline.centres.shape))
        step = simd.WIDE * max(1, -(-tiles // (threads * max(1, -(-tiles // (threads * most))))))  # equal shares

        def search(start: int) -> None:
            self._search_block(*(array[start : start + step] for array in (points, squares, indices, magnitudes)))

        if threads == 1 or n <= step:
            list(map(search, range(0, n, step)))
        else:  # not numba's own threads, which by default survive neither a second caller nor a fork
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(search, range(0, n, step)))
        return Found(*map(torch.from_numpy, (squares, indices, magnitudes)))

    def bound(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Bounds [count, n]; each query's most promising flat; its distance from the origin. `n` is padded."""
        width, dim = -(-len(queries) // simd.WIDE) * simd.WIDE, self._outline.centres.shape[1]
        tile = zeros(dim, simd.WIDE)
        columns = zeros(dim // 4, simd.WIDE).view(np.int32) if self._int8 else tile
        results = empty(len(self._outline.radii), width), empty(width), empty(width)
        kernels.bound_flats(queries, self._origin, self._outline, tile, columns, *results)
        return results

    def _search_block(self, queries: np.ndarray, squares: np.ndarray, indices: np.ndarray, sizes: np.ndarray) -> None:
        bounds, firsts, lengths = self.bound(queries)
        outline, contents = self._outline, self._contents
        room = zeros(simd.ROWS, outline.centres.shape[1]), zeros(simd.ROWS, contents.codes.shape[1])
        kernels.open_flats(queries, self._origin, outline, contents, room, bounds, firsts, squares, indices, sizes)
        # Subtracting the origin rounds the query itself. That error grows with its length, not with the square.
        with np.errstate(over="ignore"):
            sizes += lengths[: len(queries)] ** 2 / 300


def _outline(flats: Flats, int8: bool) -> kernels.Outline:
    rounding, centres = flats.rounding, flats.basis[-flats.count :]
    axes = padded(flats.basis[: -flats.count].unflatten(0, (flats.count, -1)), 1, simd.ROWS, 4)
    offsets = padded(flats.offsets[: -flats.count].view(flats.count, -1), 1, simd.ROWS)
    steps, excess, errors = torch.ones_like(offsets), torch.zeros_like(offsets), torch.zeros_like(flats.radii)
    if int8:
        steps = axes.abs().amax(2) / 127
        levels = (axes / steps[..., None]).nan_to_num_().round_()
        lost = (axes - levels * steps[..., None]).double()
        errors = torch.linalg.eigvalsh(lost @ lost.mT)[:, -1].clamp_min(0).sqrt().float()
        axes, excess = levels.to(torch.int8).view(torch.int32), 128 * levels.sum(2) * steps
    return kernels.Outline(
        as_array(padded(centres, simd.ROWS, 4)),
        as_array((1 - rounding) * centres.square().sum(1) - rounding * flats.radii.square()),
        as_array(flats.radii),
        as_array(axes),
        as_array(torch.stack([steps, excess, offsets], 2)),
        as_array(errors + rounding * flats.rank**0.5),
        np.float32(rounding),
    )
