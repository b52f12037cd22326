"""The default solver: a structured start, alternating least squares, and reweighting toward the worst-fitted points."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ttpc import contraction
from ttpc.solvers.assign import Assigner
from ttpc.solvers.layout import Layout
from ttpc.solvers.least_squares import sweep
from ttpc.solvers.start import structured_start
from ttpc.support.blocks import groups, nearest_rows
from ttpc.support.checks import check_range, positive_int
from ttpc.support.group import Group
from ttpc.support.source import Source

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
        size = self.sample_size(layout, source.dim)
        restarts = 0 if start else _RESTARTS if self.tail_power else 1
        weights = torch.full((source.count,), _UNIFORM_WEIGHT, device=source.device)
        cores = start or []
        for number in range(self.rounds):
            if number and self.tail_power:
                weights += error_weights(cores, source, self.tail_power, group)
            chosen, chosen_weights = group.draw(weights, size)
            points = source.take(chosen)
            if number < restarts:
                cores = structured_start(points, chosen_weights, layout.shape, layout.ranks, group)
            # A cloud that is about to be replaced only has to show where the errors are.
            sweeps = 1 if number + 1 < min(restarts, self.rounds) else self.sweeps
            cores = self._sweeps(cores, points, chosen_weights, sweeps, group, advance)
            advance(self.sweeps - sweeps)
            del points
        return contraction.balance(cores)

    def _sweeps(
        self,
        cores: list[Tensor],
        points: Tensor,
        weights: Tensor,
        count: int,
        group: Group,
        advance: Callable[..., None],
    ) -> list[Tensor]:
        """Alternate `count` times, or until a sweep makes the loss on this sample worse."""
        weights = weights / group.total(weights.sum())
        probed = _probed_cells(cores, group.total(len(points)), group) if self.alpha < 1 else None
        best, least, cells = cores, math.inf, None
        for done in range(count + 1):
            squares, cells = Assigner(cores, points.dtype)(points, cells)
            terms = [points, self.alpha * weights, cells]
            loss = (terms[1] * squares).sum()
            if probed is not None and len(points):
                squares, nearest = _nearest_points(cores, probed, points, cells)
                share = weights.new_full((len(probed),), (1 - self.alpha) * float(weights.sum()) / len(probed))
                terms = [torch.cat(pair) for pair in zip(terms, (points[nearest], share, probed), strict=True)]
                loss += (share * squares).sum()
            if not (total := group.total(loss)) < least:
                advance(count - done)
                break
            best, least = cores, total
            if done < count:
                cores = sweep(cores, terms[0], terms[1], terms[2], group)
                advance()
        return best


def error_weights(cores: Sequence[Tensor], source: Source, power: float, group: Group) -> Tensor:
    """[n]: each point's distance to the cloud, to a power. Their mean is 1, unless the fit is exact."""
    assign = Assigner(cores, source.dtype)
    errors = torch.empty(source.count, dtype=torch.float64, device=source.device)
    for span, block in source.blocks():
        errors[span] = assign(block)[0]
    count = group.total(source.count)
    errors.div_(group.total(errors.sum()) / count or 1).pow_(power / 2)
    for _ in range(8):
        errors.div_(group.total(errors.sum()) / count or 1).clamp_max_(_MAX_WEIGHT)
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
