"""Exact nearest neighbours: the fastest float32 search that the device has, and float64 where float32 cannot tell."""

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ttpc import contraction
from ttpc.search import paths
from ttpc.search.bulk import BulkSearch
from ttpc.search.flats import Flats, Found
from ttpc.search.precision import float64_device
from ttpc.support.blocks import spans

# The expanded square loses about log10(magnitude / distance^2) of float32's seven digits.
_MAX_CANCELLATION = 300.0
_SMALLEST, _LARGEST = 1e-30, 1e30  # squares between these are far from float32's underflow and overflow

_COMPILED_LEAST_SIZE = 1 << 13  # numbers in the flats' axes: a smaller cloud does not repay importing numba
_COMPILED_LEAST_RANK = 4  # the kernels pad a flat to 16 axes
_COMPILED_MOST_K = 64  # they keep the k best by insertion


class ExactSearch:
    """Prepares what it needs on first use. Call it inside `full_precision`, from any number of threads."""

    def __init__(self, cores: Sequence[Tensor]) -> None:
        self._cores = [core.detach() for core in cores]
        self._host = float64_device(cores[0].device)

    def __call__(self, queries: Tensor, k: int) -> tuple[Tensor, Tensor]:
        """Distances and flat indices, both [n, k]."""
        if queries.dtype == torch.float64 or not len(queries) or not self._fits_float32:
            points = queries.to(self._host).double()
            distances, indices = self._measure(points, self._precise.search(points, k)[1])
            return distances.to(queries.dtype).to(queries.device), indices.to(queries.device)

        squares, indices, magnitudes = (self._search if k <= _COMPILED_MOST_K else self._in_torch)(queries, k)
        # Rounding that blurs the first distance but not the last leaves the choice of points right.
        least = magnitudes.clamp_min(_SMALLEST).div_(_MAX_CANCELLATION)
        sharp = (least.unsqueeze(1) < squares) & (squares < _LARGEST / _MAX_CANCELLATION)
        distances = squares.sqrt_()
        if len(rows := (~sharp.all(1)).nonzero().view(-1)):
            points, chosen, lost = (part[rows].to(self._host) for part in (queries, indices, ~sharp[:, -1]))
            points = points.double()
            if lost.any():
                chosen[lost] = self._precise.search(points[lost], k)[1]
            again, chosen = self._measure(points, chosen)
            distances[rows], indices[rows] = again.float().to(rows.device), chosen.to(rows.device)
        return distances, indices

    def _measure(self, queries: Tensor, indices: Tensor) -> tuple[Tensor, Tensor]:
        """The distances in float64 and by subtraction, so that a match is 0; and `indices` in their order."""
        n, k = indices.shape
        distances = queries.new_empty(n, k)
        for span in spans(n, k * queries.shape[1]):
            points = contraction.select(self._precise_cores, indices[span].flatten()).unflatten(0, (-1, k))
            distances[span] = (points - queries[span, None]).norm(dim=2)
        distances, order = distances.sort(dim=1, stable=True)
        return distances, indices.gather(1, order)

    @functools.cached_property
    def _flats(self) -> Flats:
        return Flats(self._cores, torch.float32)

    @functools.cached_property
    def _fits_float32(self) -> bool:
        return bool(self._flats.extent.max() < _LARGEST)

    @functools.cached_property
    def _precise_cores(self) -> list[Tensor]:
        """Each slice lies together in memory, since points are built slice by slice."""
        return [core.to(self._host).transpose(0, 1).contiguous().double().transpose(0, 1) for core in self._cores]

    @functools.cached_property
    def _precise(self) -> Flats:
        return Flats(self._precise_cores, torch.float64)

    @functools.cached_property
    def _in_torch(self) -> Callable[[Tensor, int], Found]:
        flats = self._flats
        return BulkSearch(flats) if flats.table is not None and paths.in_bulk(flats.device) else flats.find

    @functools.cached_property
    def _search(self) -> Callable[[Tensor, int], Found]:
        flats = self._flats
        suits = flats.table is not None and flats.rank >= _COMPILED_LEAST_RANK
        suits &= flats.basis.numel() >= _COMPILED_LEAST_SIZE
        if suits and (way := paths.search_path(flats.device)) in ("int8", "float32"):
            from ttpc.search.compiled import CompiledSearch  # imports numba

            return CompiledSearch(flats, int8=way == "int8")
        return self._in_torch
