"""One ALS sweep: with every point assigned to a cell, solve each core in turn from summed statistics.

Each solve is for a core's change, in float64. It is damped as if every point of the cloud were also, lightly, asked
to stay where it is: cells without data then keep their place, and no system is singular.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ttpc import contraction
from ttpc.support.blocks import groups, spans, sparse, sum_by, unravel
from ttpc.support.group import Group

_DAMPING = 0.01  # weight of staying put, as a share of a slice's mean weight
_CG_STEPS = 6


def sweep(cores: Sequence[Tensor], points: Tensor, weights: Tensor, cells: Tensor, group: Group) -> list[Tensor]:
    """Cores that lower `sum(weights * |points - cloud[cells]|^2)`."""
    cores = contraction.balance(cores)
    shape = contraction.sizes(cores)
    weights = weights.double() / group.total(weights.sum())
    num_codes = math.prod(shape[1:])
    flats = cells // num_codes
    members = groups(flats, shape[0])
    codes = contraction.select(cores[1:], cells % num_codes) if len(cores) > 1 else weights.new_ones(len(cells), 1)

    slices = cores[0].transpose(0, 1)
    grams, pulls = [], []
    for rows, matrix in zip(members, slices.to(points.dtype), strict=True):
        code = codes[rows]
        weighted = code * weights[rows, None]
        errors = points.index_select(0, rows).addmm_(code.to(points.dtype), matrix.T, alpha=-1)
        grams.append(weighted.T @ code)
        pulls.append(weighted.T.to(points.dtype) @ errors)
    damping = _identity(codes) * _DAMPING / shape[0]
    change = torch.linalg.solve(group.sum(torch.stack(grams)) + damping, group.sum(torch.stack(pulls).double()))
    slices = slices + change.mT
    cores[0] = slices.transpose(0, 1)
    if len(cores) == 1:
        return cores

    # From here on only the part of each error inside its flat matters: `rank` numbers a point, not `dim`.
    bases, factors = torch.linalg.qr(slices)
    errors = codes.new_empty(len(points), bases.shape[2])
    for rows, matrix, basis in zip(members, slices.to(points.dtype), bases.to(points.dtype), strict=True):
        error = points.index_select(0, rows).addmm_(codes[rows].to(points.dtype), matrix.T, alpha=-1)
        errors[rows] = (error @ basis).double()
    cores[1:] = _solve_later_cores([factors.transpose(0, 1), *cores[1:]], errors, weights, cells, group)
    return cores


def _solve_later_cores(
    cores: list[Tensor], errors: Tensor, weights: Tensor, cells: Tensor, group: Group
) -> list[Tensor]:
    shape = contraction.sizes(cores)
    digits = unravel(cells, shape)
    slices = cores[0].transpose(0, 1)
    grams = slices.mT @ slices  # L^T L of each occupied parent, where L is the product of the cores so far
    mean_gram = grams.mean(0)
    parents = digits[0]
    pulls = contraction.apply_slices(cores[0].permute(2, 1, 0), parents, errors)  # L^T error of each point

    for level in range(1, len(cores)):
        core, digit, size = cores[level], digits[level], shape[level]
        # The ridge follows each diagonal entry, since far from the origin one of them dwarfs the rest.
        metric = mean_gram + torch.diag(1e-10 * mean_gram.diagonal() + 1e-20 * mean_gram.trace() + 1e-280)
        if level == len(cores) - 1:
            mass = sparse(digit, parents, weights, (size, len(grams)))
            systems = group.sum(mass @ grams.flatten(1)).view(size, *metric.shape) + metric * _DAMPING / size
            change = torch.linalg.solve(systems, group.sum(sum_by(digit, pulls * weights[:, None], size)))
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
    return cores[1:]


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
