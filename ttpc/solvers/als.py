"""The default solver: a structured start, alternating least squares, and reweighting toward the worst-fitted points."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass

import torch
from torch import Tensor

from ttpc import contraction
from ttpc.cloud import TTCloud
from ttpc.solvers.assign import Assignment, assign_all, assigner, reassign
from ttpc.solvers.layout import Layout
from ttpc.solvers.least_squares import sweep
from ttpc.solvers.rounding import round_to_four_bits
from ttpc.solvers.start import structured_start
from ttpc.support.blocks import groups, nearest_rows
from ttpc.support.checks import check_range, positive_int
from ttpc.support.group import Group
from ttpc.support.source import Source
from ttpc.support.workers import block_workers

_RESTARTS = 3  # the first rounds start afresh, since sweeps alone cannot move a flat to where the weight has gone
_UNIFORM_WEIGHT = 0.05  # what every point starts with, where each round adds 1 on average
_MAX_WEIGHT = 2000.0  # times the mean, so that a few outliers cannot take the whole cloud
_EXACT_PAIRS = 1 << 27  # up to this many (cell, point) pairs, the inverse loss tries them all


@dataclass(frozen=True)
class ALS:
    """Choose this solver unless you are reproducing the paper: it takes seconds and needs no step size.

    Each round draws a sample by weight and sweeps over it; between rounds, every point's error adds to its weight.

    Attributes:
        rounds: Number of samples drawn.
        sweeps: Sweeps over each sample.
        sample: Points in a sample. By default 24 for each vector of the first core, and at least 40,000 (past 512
            dimensions, 16 and 16,000).
        tail_power: A point's weight grows by its distance to this power. High values fit rare points, which decide an
            anomaly score; 0 leaves the plain mean squared distance.
        alpha: Weight of the nearest-neighbour loss. The inverse loss has `1 - alpha`, and draws unused cells to
            the data.
    """

    rounds: int = 7
    sweeps: int = 3
    sample: int | None = None
    tail_power: float = 6.0
    alpha: float = 1.0

    def __post_init__(self) -> None:
        positive_int(self.rounds, "rounds")
        positive_int(self.sweeps, "sweeps")
        if self.sample is not None:
            positive_int(self.sample, "sample")
        check_range(self.tail_power, "tail_power", 0, 16)
        check_range(self.alpha, "alpha", 0, 1)

    @property
    def total_steps(self) -> int:
        return self.rounds * self.sweeps

    def sample_size(self, layout: Layout, dim: int) -> int:
        least, each = (40_000, 24) if dim <= 512 else (16_000, 16)
        return max(64, self.sample or max(least, each * math.prod(layout.core_shapes(1)[0])))

    def solve(
        self, source: Source, layout: Layout, start: list[Tensor] | None, group: Group, advance: Callable[..., None]
    ) -> list[Tensor]:
        with self._workers(source, layout):
            return contraction.balance(self._rounds(source, layout, start, group, advance)[0])

    def solve_in_four_bits(
        self, source: Source, layout: Layout, start: list[Tensor] | None, group: Group, advance: Callable[..., None]
    ) -> TTCloud:
        with self._workers(source, layout):
            return round_to_four_bits(*self._rounds(source, layout, start, group, advance), group)

    def _workers(self, source: Source, layout: Layout) -> AbstractContextManager[None]:
        # Middle cores and the inverse loss are not worked in blocks, so they are better off with torch's own threads.
        return block_workers(source.device.type == "cpu" and len(layout.shape) <= 2 and self.alpha == 1)

    def _rounds(
        self, source: Source, layout: Layout, start: list[Tensor] | None, group: Group, advance: Callable[..., None]
    ) -> tuple[list[Tensor], Tensor, Tensor, Tensor]:
        """The cores, and the last sample: its points, their weights and their nearby flats."""
        size = self.sample_size(layout, source.dim)
        restarts = 0 if start else _RESTARTS if self.tail_power else 1
        weights = torch.full((source.count,), _UNIFORM_WEIGHT, device=source.device)
        cores, known = start or [], None
        for number in range(self.rounds):
            if number and self.tail_power:
                if known is None or number == restarts:
                    known = assign_all(cores, source)
                else:
                    reassign(cores, source, known, _due(known.squares, number), afresh=number < restarts)
                weights += error_weights(known.squares, self.tail_power, group)
            # A cloud that is about to be replaced only has to show where the errors are.
            passing = number + 1 < min(restarts, self.rounds)
            chosen, chosen_weights = group.draw(weights, size // 2 if passing else size)
            points = source.take(chosen)
            if number < restarts:
                cores = structured_start(points, chosen_weights, layout.shape, layout.ranks, group)
            nearby = None if known is None or number < restarts else known.flats[chosen]
            found = assigner(cores, points.dtype)(points, nearby)
            sweeps = 1 if passing else self.sweeps
            cores, found = self._sweeps(cores, points, chosen_weights, found, sweeps, group, advance)
            advance(self.sweeps - sweeps)
            if number + 1 < self.rounds:
                del points
        return cores, points, chosen_weights, found.flats

    def _sweeps(
        self,
        cores: list[Tensor],
        points: Tensor,
        weights: Tensor,
        found: Assignment,
        count: int,
        group: Group,
        advance: Callable[..., None],
    ) -> tuple[list[Tensor], Assignment]:
        """Alternate `count` times, or until a sweep makes the loss on this sample worse."""
        weights = weights / group.sum(weights.sum())
        probed = _probed_cells(cores, group.total(len(points)), group) if self.alpha < 1 else None
        best, least = (cores, found), math.inf
        for done in range(count + 1):
            if done:
                found = assigner(cores, points.dtype)(points, found.flats)
            squares, cells, _ = found
            terms = [points, self.alpha * weights, cells]
            loss = (terms[1] * squares).sum()
            if probed is not None and len(points):
                squares, nearest = _nearest_points(cores, probed, points, cells)
                share = ((1 - self.alpha) * weights.sum() / len(probed)).expand(len(probed))
                terms = [torch.cat(pair) for pair in zip(terms, (points[nearest], share, probed), strict=True)]
                loss += (share * squares).sum()
            if not (total := group.total(loss)) < least:
                advance(count - done)
                break
            best, least = (cores, found), total
            if done < count:
                cores = sweep(cores, terms[0], terms[1], terms[2], group)
                advance()
        return best


def _due(squares: Tensor, number: int) -> Tensor:
    """The rows to measure again: the worst quarter, which hold nearly all the weight, and in turn a quarter of all."""
    rows = torch.arange(len(squares), device=squares.device)
    if not len(rows):
        return rows
    some = squares[:: 1 + len(rows) // 10_000].sort().values
    return ((squares >= some[len(some) * 3 // 4]) | (rows % 4 == number % 4)).nonzero()[:, 0]


def error_weights(squares: Tensor, power: float, group: Group) -> Tensor:
    """[n]: each point's distance to the cloud, to a power. Their mean is 1, unless the fit is exact."""
    count, tiny = group.total(len(squares)), torch.finfo(torch.float64).tiny
    errors = squares.to(torch.float64, copy=True)
    errors.div_(group.sum(errors.sum()) / count + tiny).pow_(power / 2)
    for _ in range(8):
        errors.div_(group.sum(errors.sum()) / count + tiny).clamp_max_(_MAX_WEIGHT)
    return errors.float()


def _probed_cells(cores: Sequence[Tensor], limit: float, group: Group) -> Tensor:
    """The cells over which the inverse loss is averaged: all, or as many as the sample has points."""
    count, limit = math.prod(contraction.sizes(cores)), max(limit, 1 << 16)
    return torch.arange(count, device=group.device) if count <= limit else group.integers(count, int(limit))


def _nearest_points(cores: Sequence[Tensor], probed: Tensor, points: Tensor, cells: Tensor) -> tuple[Tensor, Tensor]:
    """Each probed cell's squared distance to the nearest point, and that point's row.

    In a large problem a cell looks only among the points assigned to its own flat, which bounds the loss from above.
    """
    cores = [core.to(points.dtype) for core in cores]
    parts = 1 if len(probed) * len(points) <= _EXACT_PAIRS else cores[0].shape[1]
    width = math.prod(contraction.sizes(cores)) // parts
    squares, nearest = points.new_empty(len(probed)), torch.empty_like(probed)
    for own, rows in zip(groups(probed // width, parts), groups(cells // width, parts), strict=True):
        if not len(rows):
            rows = torch.arange(0, len(points), parts, device=points.device)
        found, position = nearest_rows(contraction.select(cores, probed[own]), points[rows])
        squares[own], nearest[own] = found[:, 0], rows[position[:, 0]]
    return squares, nearest
