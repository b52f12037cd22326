"""A first cloud from the data's structure: clusters, their principal axes, and the same again inside them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ttpc.solvers.kmeans import kmeans
from ttpc.support.blocks import groups, nearest_rows
from ttpc.support.group import Group


def structured_start(
    points: Tensor, weights: Tensor, shape: Sequence[int], ranks: Sequence[int], group: Group
) -> list[Tensor]:
    """Float64 cores. Each slice is a cluster's centre and axes; the later cores describe the local coordinates."""
    centres = kmeans(points, weights, shape[0], group)
    if len(shape) == 1:
        return [centres.T[..., None].double()]
    members = groups(nearest_rows(points, centres)[1][:, 0], len(centres))
    parts = [points[rows] - centre for rows, centre in zip(members, centres, strict=True)]
    masses = [weights[rows].to(points.dtype)[:, None] for rows in members]
    axes = principal_axes(parts, masses, ranks[0] - 1, group)

    # The flats share one set of codes, so make their coordinates alike: the same size, and skewed the same way.
    local = [part @ basis for part, basis in zip(parts, axes, strict=True)]
    mass, second, third = (
        group.sum(torch.stack([(x.double() ** power * w).sum(0) for x, w in zip(local, masses, strict=True)]))
        for power in (0, 2, 3)
    )
    size = (second.sum(1, keepdim=True) / mass[:, :1].clamp_min(1e-300)).sqrt()
    scales = (size * torch.where(third < 0, -1, 1)).to(points.dtype)
    coordinates = torch.cat([torch.where(scale != 0, x / scale, 0) for x, scale in zip(local, scales, strict=True)])
    first = torch.cat([centres[..., None], axes * scales[:, None]], 2).transpose(0, 1).double()

    if ranks[0] == 1:
        return [first, *(first.new_ones(1, size, 1) for size in shape[1:])]
    second_core, *rest = structured_start(coordinates, torch.cat(masses)[:, 0], shape[1:], ranks[1:], group)
    constant = torch.zeros_like(second_core[:1])  # carries the 1 that multiplies the centre
    constant[..., 0] = 1
    return [first, torch.cat([constant, second_core]), *rest]


def principal_axes(parts: Sequence[Tensor], masses: Sequence[Tensor], count: int, group: Group) -> Tensor:
    """[len(parts), dim, count]: each centred part's leading axes, by subspace iteration. Axes past `dim` are zero."""
    dim = parts[0].shape[1]
    basis = group.normal(dim, min(dim, count + 8)).to(parts[0].dtype).expand(len(parts), -1, -1)
    for _ in range(3):
        basis = torch.linalg.qr(basis)[0]
        images = torch.stack([x.T @ (x @ q * w) for x, w, q in zip(parts, masses, basis, strict=True)])
        previous, basis = basis, group.sum(images)
    rotation = torch.linalg.eigh((previous.mT @ basis).double())[1].flip(2)
    axes = torch.linalg.qr(basis.double() @ rotation)[0][..., :count].to(basis.dtype)
    return group.agree(torch.nn.functional.pad(axes, (0, count - axes.shape[2])))
