"""Algebra on a list of cores, each [rank_in, size, rank_out], where the last `rank_out` is 1."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ttpc.support.blocks import groups, unravel


def sizes(cores: Sequence[Tensor]) -> tuple[int, ...]:
    return tuple(core.shape[1] for core in cores)


def contract(cores: Sequence[Tensor]) -> Tensor:
    """[rank_in, product of sizes]: every vector of the train. For short or narrow trains only."""
    result = cores[-1][..., 0]
    for core in reversed(cores[:-1]):
        result = (core.flatten(0, 1) @ result).view(len(core), -1)
    return result


def select(cores: Sequence[Tensor], indices: Tensor) -> Tensor:
    """[n, rank_in]: the vectors at flat `indices`. Differentiable."""
    *digits, last = unravel(indices, sizes(cores))
    vectors = cores[-1][..., 0].T.index_select(0, last)
    for core, digit in zip(reversed(cores[:-1]), reversed(digits), strict=True):
        vectors = apply_slices(core, digit, vectors)
    return vectors


def apply_slices(core: Tensor, digits: Tensor, vectors: Tensor) -> Tensor:
    """[n, rank_in]: `core[:, digits[t]] @ vectors[t]` for each t."""
    slices = core.transpose(0, 1)
    if len(digits) * slices[0].numel() <= 8192 * len(slices):  # copying the slices costs less than a loop over them
        return (slices.index_select(0, digits) * vectors[:, None]).sum(2)
    members = groups(digits, len(slices))
    order = torch.cat(list(members))
    parts = vectors.index_select(0, order).split([len(rows) for rows in members])
    products = torch.cat([part @ matrix.T for part, matrix in zip(parts, slices.contiguous(), strict=True)])
    return torch.empty_like(products).index_copy_(0, order, products)


def suffix_means(cores: Sequence[Tensor]) -> list[Tensor]:
    """For each core, the mean vector [rank_out] of the cores that follow it."""
    means = [cores[-1].new_ones(1)]
    for core in reversed(cores[1:]):
        means.append(core.mean(1) @ means[-1])
    return means[::-1]


def marginals(cores: Sequence[Tensor]) -> list[Tensor]:
    """The paper's marginal cores, each [rank_in, size]: a core with all later indices averaged out."""
    return [core @ mean for core, mean in zip(cores, suffix_means(cores), strict=True)]


def regauge(core: Tensor, matrix: Tensor) -> Tensor:
    """`core @ matrix`. The solver keeps a first core as [size, rank, dim] in memory, and so does this."""
    return (matrix.T @ core.permute(1, 2, 0)).permute(2, 0, 1)


def balance(cores: Sequence[Tensor]) -> list[Tensor]:
    """The same cloud with all scale in the first core: the vectors of every suffix have unit second moment.

    Ranks are kept. Directions that a suffix cannot fill stay zero.
    """
    cores = list(cores)
    for level in range(len(cores) - 1, 0, -1):
        rank, size, _ = cores[level].shape
        q, r = torch.linalg.qr(cores[level].flatten(1).T / math.sqrt(size))
        missing = rank - len(r)
        cores[level] = torch.nn.functional.pad(q, (0, missing)).T.reshape(cores[level].shape) * math.sqrt(size)
        cores[level - 1] = regauge(cores[level - 1], torch.nn.functional.pad(r.T, (0, missing)))
    return cores
