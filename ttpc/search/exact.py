"""Exact nearest neighbours: the fastest float32 search that the device has, and float64 where float32 cannot tell."""

import weakref
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ttpc import quantize
from ttpc.search import paths
from ttpc.search.flats import Flats, Found
from ttpc.search.precision import float64_device
from ttpc.support.blocks import spans

# The expanded square loses about log10(magnitude / distance^2) of float32's seven digits.
_MAX_CANCELLATION = 300.0
_SMALLEST, _LARGEST = 1e-30, 1e30  # squares between these are far from float32's underflow and overflow

_COMPILED_LEAST_SIZE = 1 << 13  # numbers in the flats' axes: a smaller cloud does not repay importing numba
_COMPILED_LEAST_RANK = 4  # the kernels pad a flat to 16 axes
_COMPILED_MOST_K = 64  # they keep the k best by insertion

# Flats for a rare need are several times a cloud's size, and a server holds many clouds. So only the last one's stay.
_spare: "weakref.WeakKeyDictionary[ExactSearch, dict[torch.dtype, Flats]]" = weakref.WeakKeyDictionary()


class ExactSearch:
    """Call it inside `full_precision`, from any number of threads. Int8 `cores` come with their `scales`."""

    def __init__(self, cores: Sequence[Tensor], scales: Sequence[Tensor], dtype: torch.dtype) -> None:
        self._cores, self._scales, self._host = cores, scales, float64_device(cores[0].device)
        flats = self._flats(dtype)
        if dtype == torch.float32 and not flats.extent.max() < _LARGEST:
            flats = self._flats(torch.float64)
        self._dtype, self._compiled = flats.dtype, _suits_kernels(flats)
        self._find: Callable[[Tensor, int], Found] = flats.find
        if self._compiled:
            from ttpc.search.compiled import CompiledSearch  # imports numba

            self._find = CompiledSearch(flats, cores, scales).find

    def _flats(self, dtype: torch.dtype) -> Flats:
        cores = quantize.scaled(self._cores, self._scales)
        return Flats([core.to(self._host) for core in cores] if dtype == torch.float64 else cores, dtype)

    def _spare_flats(self, dtype: torch.dtype) -> Flats:
        if dtype not in (own := _spare.get(self, {})):
            _spare.clear()
            own = _spare[self] = own | {dtype: self._flats(dtype)}
        return own[dtype]

    def __call__(self, queries: Tensor, k: int) -> tuple[Tensor, Tensor]:
        """Distances and flat indices, both [n, k]."""
        if self._dtype == torch.float64:
            points = queries.to(self._host).double()
            distances, indices = self._measure(points, self._find(points, k).indices)
            return distances.to(queries.dtype).to(queries.device), indices.to(queries.device)

        find = self._spare_flats(torch.float32).find if self._compiled and k > _COMPILED_MOST_K else self._find
        squares, indices, magnitudes = find(queries, k)
        # Rounding that blurs the first distance but not the last leaves the choice of points right.
        least = magnitudes.clamp_min(_SMALLEST).div_(_MAX_CANCELLATION)
        sharp = (least.unsqueeze(1) < squares) & (squares < _LARGEST / _MAX_CANCELLATION)
        distances = squares.sqrt_()
        if not sharp.all():
            rows = (~sharp.all(1)).nonzero().view(-1)
            points, chosen, lost = (part[rows].to(self._host) for part in (queries, indices, ~sharp[:, -1]))
            points = points.double()
            if lost.any():
                chosen[lost] = self._spare_flats(torch.float64).find(points[lost], k).indices
            again, chosen = self._measure(points, chosen)
            distances[rows], indices[rows] = again.float().to(rows.device), chosen.to(rows.device)
        return distances, indices

    def _measure(self, queries: Tensor, indices: Tensor) -> tuple[Tensor, Tensor]:
        """The distances in float64 and by subtraction, so that a match is 0; and `indices` in their order."""
        n, k = indices.shape
        distances = queries.new_empty(n, k)
        for span in spans(n, k * queries.shape[1]):
            points = quantize.select(self._cores, self._scales, indices[span].flatten(), torch.float64)
            distances[span] = (points.unflatten(0, (-1, k)) - queries[span, None]).norm(dim=2)
        distances, order = distances.sort(dim=1, stable=True)
        return distances, indices.gather(1, order)


def _suits_kernels(flats: Flats) -> bool:
    large = flats.rank >= _COMPILED_LEAST_RANK and flats.axes.numel() >= _COMPILED_LEAST_SIZE
    bounded = flats.table is not None and len(flats.origin) <= paths.MOST_INT8_DIM
    return large and bounded and flats.dtype == torch.float32 and paths.search_path(flats.device) == "int8"
