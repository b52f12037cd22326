"""Partial whitening: shrink the few axes along which good patches vary most.

Those axes tell where on the part a patch lies, and a small bank spends most of its error on them. Shrunk, they no
longer drown a small defect. The map is `x - (x V) V^T`, stored as `V`: [dim, axes].
"""

from typing import Any

import torch
from torch import Tensor

from ttpc.solvers.start import principal_axes
from ttpc.support.group import Group
from ttpc.support.source import Source
from ttpc.support.tiles import Tiles

_SAMPLE = 16_384
_LEAST_FACTOR = 0.05  # keeps every axis visible, also when the patches hardly vary along the others


def fit_whitening(patches: Any, axes: int, group: Group) -> Tensor:
    """`V` that brings the variance along the leading `axes` down to that of the next."""
    source = Source(patches, "embeddings", group.device)
    if not axes:
        return torch.zeros(source.dim, 0, device=group.device)
    sample = source.take(group.draw(torch.ones(source.count, device=group.device), _SAMPLE)[0]).float()
    centre, ones = group.sum(sample.sum(0)) / group.total(len(sample)), torch.ones_like(sample[:, 0])
    basis = principal_axes(sample, ones, centre[None], Tiles(torch.zeros_like(ones).long(), 1), axes + 1, group)[0].T
    spread = group.sum((sample @ basis - centre @ basis).square().sum(0)).sqrt()
    factors = (spread[-1] / spread[:-1]).nan_to_num(1).clamp(_LEAST_FACTOR, 1)
    return basis[:, :-1] * (1 - factors).sqrt()


def whiten(patches: Tensor, directions: Tensor) -> Tensor:
    """[n, dim], in float32."""
    patches, directions = patches.to(directions.device, torch.float32), directions.float()
    if not directions.shape[1]:
        return patches
    return torch.addmm(patches, patches @ directions, directions.T, alpha=-1)


def whitened(patches: Any, directions: Tensor) -> Source:
    """`patches`, whitened as they are read."""
    return Source(patches, "embeddings", directions.device, transform=lambda block: whiten(block, directions))
