"""One ALS sweep: with every point assigned to a cell, solve each core in turn from summed statistics.

Each solve is for a core's change, in float64. It is damped as if every point of the cloud were also, lightly, asked
to stay where it is: cells without data then keep their place, and no system is singular.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ttpc import contraction
from ttpc.support.blocks import by_blocks, groups, spans, sum_by, unravel, weighted_sums
from ttpc.support.group import Group
from ttpc.support.tiles import Tiles

_DAMPING = 0.01  # weight of staying put, as a share of a slice's mean weight
_CG_STEPS = 6


def sweep(cores: Sequence[Tensor], points: Tensor, weights: Tensor, cells: Tensor, group: Group) -> list[Tensor]:
    """Cores that lower `sum(weights * |points - cloud[cells]|^2)`."""
    cores = contraction.balance(cores)
    weights = weights.double() / group.sum(weights.sum())
    first = FirstCore(cores, points, weights, cells, group)
    cores[0] = first.slices.permute(2, 0, 1)
    return cores if len(cores) == 1 else _solve_later_cores(cores, first.grams, first.pulls(), weights, cells, group)


class FirstCore:
    """The first core, solved for the present codes and for `weights` that add up to 1."""

    slices: Tensor  # [flats, rank, dim]
    grams: Tensor  # [flats, rank, rank]: of those slices
    inverse_moments: Tensor  # [flats, rank, rank]: of the codes that each flat's points use, damped

    def __init__(self, cores: Sequence[Tensor], points: Tensor, weights: Tensor, cells: Tensor, group: Group) -> None:
        old, num_codes = cores[0].permute(1, 2, 0), math.prod(contraction.sizes(cores[1:]))
        codes = contraction.select(cores[1:], cells % num_codes) if len(cores) > 1 else weights.new_ones(len(cells), 1)
        self._points, self._codes = points, codes.to(points.dtype)
        self._tiles = tiles = Tiles(cells // num_codes, len(old))
        self._narrow = old.to(points.dtype, memory_format=torch.contiguous_format, copy=True)
        padded_weights = tiles.pad(weights)

        def statistics(span: slice) -> tuple[Tensor, Tensor]:
            own = tiles.take(codes, span)
            weighted = (own * padded_weights[span, :, None]).mT
            return weighted @ own, weighted.to(points.dtype) @ self._errors(span, tiles.own(self._narrow, span))

        moments, targets = map(group.sum, tiles.sum(statistics, points.shape[1]))
        self.inverse_moments = torch.linalg.inv_ex(moments + _identity(codes) * _DAMPING / len(old))[0]
        self.slices = old.new_empty(old.shape)

        def solve(span: slice) -> tuple[Tensor]:
            new = torch.baddbmm(old[span], self.inverse_moments[span], targets[span].double(), out=self.slices[span])
            self._narrow[span] = new
            return (new @ new.mT,)

        (self.grams,) = by_blocks(solve, len(old), old[0].numel(), points.device)

    def _errors(self, span: slice, slices: Tensor) -> Tensor:
        return self._tiles.take(self._points, span).baddbmm_(self._tiles.take(self._codes, span), slices, alpha=-1)

    def pulls(self) -> Tensor:
        """[n, rank]: each point's error along its flat's slice. The later cores need no more of it."""

        def project(span: slice) -> tuple[Tensor]:
            slices = self._tiles.own(self._narrow, span)
            return (self._errors(span, slices) @ slices.mT,)

        return self._tiles.unpad(*self._tiles.map(project, self._points.shape[1])).double()


def _solve_later_cores(
    cores: list[Tensor], grams: Tensor, pulls: Tensor, weights: Tensor, cells: Tensor, group: Group
) -> list[Tensor]:
    """With L the product of the cores so far, `grams` is each occupied parent's `L^T L`, `pulls` each `L^T error`."""
    shape = contraction.sizes(cores)
    digits = unravel(cells, shape)
    mean_gram, parents = grams.mean(0), digits[0]

    for level in range(1, len(cores)):
        core, digit, size = cores[level], digits[level], shape[level]
        # The ridge follows each diagonal entry, since far from the origin one of them dwarfs the rest.
        metric = mean_gram + torch.diag(1e-10 * mean_gram.diagonal() + 1e-20 * mean_gram.trace() + 1e-280)
        if level == len(cores) - 1:
            systems = group.sum(weighted_sums(digit, weights, grams.flatten(1), parents, size))
            systems = systems.view(size, *metric.shape) + metric * _DAMPING / size
            change = torch.linalg.solve_ex(systems, group.sum(sum_by(digit, pulls * weights[:, None], size)))[0]
            cores[level] = core + change.T[..., None]
            break

        suffixes = contraction.select(cores[level + 1 :], cells % math.prod(shape[level + 1 :]))
        nodes, node = (parents * size + digit).unique(return_inverse=True)
        node_grams, node_digits = grams[nodes // size], nodes % size
        weighted = suffixes * weights[:, None]
        moments = _outer_sums(node, weighted, suffixes, len(nodes))
        target = group.sum(_outer_sums(digit, pulls, weighted, size))
        change = _solve_middle(node_grams, moments, node_digits, target, metric, group)
        cores[level] = core + change.transpose(0, 1)

        pulls = pulls - contraction.apply_slices((node_grams @ change[node_digits]).transpose(0, 1), node, suffixes)
        pulls = contraction.apply_slices(cores[level].permute(2, 1, 0), digit, pulls)
        slices = cores[level].transpose(0, 1)
        grams, parents = slices[node_digits].mT @ node_grams @ slices[node_digits], node
        mean_gram = (slices.mT @ mean_gram @ slices).mean(0)
    return cores


def _solve_middle(
    grams: Tensor, moments: Tensor, digits: Tensor, target: Tensor, metric: Tensor, group: Group
) -> Tensor:
    """For each slice X, solve `sum over its nodes of gram @ X @ moment = target`, damped.

    Written out, the system has rank^4 entries a slice. Conjugate gradients need only its products, and converge in a
    few steps when preconditioned by the same system with all grams equal.
    """
    size = len(target)
    damping = _DAMPING / size
    left = torch.linalg.inv(metric)
    right = torch.linalg.inv(group.sum(sum_by(digits, moments, size)) + damping * _identity(moments))
    solution, residual = torch.zeros_like(target), target
    direction = left @ residual @ right
    energy = (residual * direction).sum((1, 2), keepdim=True)
    for _ in range(_CG_STEPS):
        image = group.sum(sum_by(digits, grams @ direction[digits] @ moments, size)) + damping * metric @ direction
        step = _ratio(energy, (direction * image).sum((1, 2), keepdim=True))
        solution, residual = solution + step * direction, residual - step * image
        preconditioned = left @ residual @ right
        previous, energy = energy, (residual * preconditioned).sum((1, 2), keepdim=True)
        direction = preconditioned + _ratio(energy, previous) * direction
    return solution


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    return torch.where(bottom > 0, top / bottom, 0)


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def _outer_sums(labels: Tensor, left: Tensor, right: Tensor, count: int) -> Tensor:
    """[count, a, b]: for each label, the sum of its rows' outer products."""
    if 0 < 8192 * count < left.numel() * right.shape[1]:  # few large groups: a matrix product for each
        return torch.stack([left[rows].T @ right[rows] for rows in groups(labels, count)])
    sums = left.new_zeros(count, left.shape[1], right.shape[1])
    for span in spans(len(labels), left.shape[1] * right.shape[1]):
        sums.index_add_(0, labels[span], left[span, :, None] * right[span, None])
    return sums
