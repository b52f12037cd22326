"""A cloud's shape and ranks, from a budget of parameters."""

from collections.abc import Sequence
from typing import NamedTuple

MAX_RANK = 16
_MAX_CODES = 1024
_CODE_SHARE = 0.15  # of the budget, for the cores after the first
_MIN_FLATS = 4  # below this, a lower rank fits better


class Layout(NamedTuple):
    shape: tuple[int, ...]
    ranks: tuple[int, ...]

    def core_shapes(self, dim: int) -> list[tuple[int, int, int]]:
        return list(zip((dim, *self.ranks), self.shape, (*self.ranks, 1), strict=True))

    def num_parameters(self, dim: int) -> int:
        return sum(a * b * c for a, b, c in self.core_shapes(dim))


def uniform(shape: Sequence[int], rank: int) -> Layout:
    return Layout(tuple(shape), (rank,) * (len(shape) - 1))


def verbatim(count: int, num_cores: int) -> Layout:
    """Room for the points themselves."""
    return uniform([count] + [1] * (num_cores - 1), 1)


def plan(budget: int, count: int, dim: int, num_cores: int, rank: int | None = None) -> Layout:
    """A layout of at most `budget` parameters for `count` points."""
    least = uniform([1] * num_cores, rank or 1).num_parameters(dim)
    if budget < least:
        raise ValueError(f"budget={budget} is too small: a cloud of {dim}-d points needs at least {least} parameters.")
    if rank is None and verbatim(count, num_cores).num_parameters(dim) <= budget:
        return verbatim(count, num_cores)
    if num_cores == 1:
        return uniform([min(count, budget // dim)], 1)
    if rank is None:
        rank = max(1, min(MAX_RANK, dim + 1, int(budget * (1 - _CODE_SHARE)) // (_MIN_FLATS * dim)))
        while rank > 1 and uniform([1] * num_cores, rank).num_parameters(dim) > budget:
            rank -= 1

    middles = num_cores - 2
    spare = min(int(budget * _CODE_SHARE), budget - dim * rank)
    middle = max(1, min(round(16 ** (1 / middles)), spare // (2 * middles * rank * rank))) if middles else 1
    budget -= middles * middle * rank * rank
    codes = max(1, min(_MAX_CODES // (4 if middles else 1), spare // rank - middles * middle * rank))
    flats = min(count, (budget - codes * rank) // (dim * rank))
    codes = min(_MAX_CODES // (4 if middles else 1), budget // rank - flats * dim)  # with what rounding left over
    if codes >= 96:
        codes -= codes % 32  # the search is fastest on whole groups of 32
    return uniform([flats, *[middle] * middles, codes if rank > 1 else 1], rank)
