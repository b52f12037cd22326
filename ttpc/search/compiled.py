"""The exact search on x86 processors, in compiled kernels, with int8 products where the processor has them.

Rounding a query and a centre to int8 moves them by lengths that are measured, and a distance changes by no more than
their sum. Between the rounded two, a flat's bound needs only the length of `z = Q^T (q - centre)`, and falls as that
grows; rounding the axes `Q` by `E` changes it by at most `|E|_2 |q|`. So the bound that allows for all three holds.
Every flat that it lets through is searched in float32: int8 changes the time, and never the answer.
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
        self._outline = _outline(flats, int8 and len(flats.origin) <= _MAX_INT8_DIM)
        codes, norms = flats.table
        axes = flats.basis[: -flats.count].unflatten(0, (flats.count, -1))
        slopes = padded(-2 * axes.mT @ flats.factors, 1, 4, simd.NARROW).unflatten(2, (-1, simd.NARROW))
        self._contents = kernels.Contents(
            as_array(flats.basis[-flats.count :]),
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
        most = max(1, _BOUNDS // simd.WIDE // len(self._outline.radii))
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
        """Bounds [count, n]; each query's most promising flat; its squared distance from the origin. `n` is padded."""
        width, centres = -(-len(queries) // simd.WIDE) * simd.WIDE, self._outline.centres
        tile = zeros(centres.shape[1], simd.WIDE).view(centres.dtype)
        results = empty(len(self._outline.radii), width), empty(width), empty(width)
        kernels.bound_flats(queries, self._origin, self._outline, tile, *results)
        return results

    def _search_block(self, queries: np.ndarray, squares: np.ndarray, indices: np.ndarray, sizes: np.ndarray) -> None:
        bounds, firsts, owns = self.bound(queries)
        outline, contents = self._outline, self._contents
        room = zeros(simd.ROWS, contents.slopes.shape[2]), zeros(simd.ROWS, contents.codes.shape[1])
        kernels.open_flats(queries, self._origin, outline, contents, room, bounds, firsts, squares, indices, sizes)
        # Subtracting the origin rounds the query itself. That error grows with its length, not with the square.
        with np.errstate(over="ignore"):
            sizes += owns[: len(queries)] / 300


def _outline(flats: Flats, int8: bool) -> kernels.Outline:
    axes, centres = flats.basis[: -flats.count].unflatten(0, (flats.count, -1)).double(), flats.basis[-flats.count :]
    centre_words, centre_readings, rounded = _words(-2 * centres.double(), int8)
    rounded, centre_errors = rounded / -2, (centres + rounded / 2).norm(dim=1)
    axis_words, readings, rounded_axes = _words(axes, int8)
    lost = axes - rounded_axes
    axis_errors = torch.linalg.eigvalsh(lost @ lost.mT)[:, -1].clamp_min(0).sqrt()
    centre_readings[:, 2] = (1 - flats.rounding) * rounded.square().sum(1)
    readings[..., 2] = -(axes @ rounded[..., None])[..., 0]
    return kernels.Outline(
        as_array(padded(centre_words, simd.ROWS, 1)),
        as_array(centre_readings),
        as_array(padded(axis_words, 1, simd.ROWS, 1)),
        as_array(padded(readings, 1, simd.ROWS, 1)),
        as_array(flats.radii * (1 + flats.rounding)),
        as_array(centre_errors.float()),
        as_array(axis_errors.float() + flats.rounding),
        np.float32(flats.rounding),
    )


def _words(vectors: Tensor, int8: bool) -> tuple[Tensor, Tensor, Tensor]:
    """`vectors` [..., dim] as the kernels multiply them; their readings, without the offset; what they have become."""
    readings = vectors.new_zeros(*vectors.shape[:-1], 3, dtype=torch.float32)
    whole = [1] * (vectors.dim() - 1)
    if not int8:
        readings[..., 0] = 1
        return padded(vectors.float(), *whole, 4), readings, vectors
    steps = (vectors.abs().amax(-1, keepdim=True) / simd.TOP_LEVEL).float()
    levels = (vectors / steps).nan_to_num_().round_().clamp_(-simd.TOP_LEVEL, simd.TOP_LEVEL)
    readings[..., :1], readings[..., 1:2] = steps, 128 * steps * levels.sum(-1, keepdim=True)
    return padded(levels.to(torch.int8), *whole, 4).contiguous().view(torch.int32), readings, levels * steps
