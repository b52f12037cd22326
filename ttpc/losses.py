"""The paper's losses between a cloud and points, differentiable in the cloud's cores.

Each is a mean where the paper prints a sum, so that it does not change with the size of either side. None builds the
dense cloud. Source: Novikov et al., "Tensor-Train Point Cloud Compression and Efficient Approximate Nearest-Neighbor
Search" (2024).
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ttpc import contraction
from ttpc.cloud import TTCloud
from ttpc.search.exact import Flats
from ttpc.support.blocks import nearest_rows, spans
from ttpc.support.checks import as_points, as_tensor, check_range, positive_int

__all__ = ["inverse_nearest_neighbor", "mixed_nearest_neighbor", "nearest_neighbor", "sliced_wasserstein"]


def sliced_wasserstein(
    cloud: TTCloud, points: Any, projections: int | Tensor = 32, *, generator: torch.Generator | None = None
) -> Tensor:
    """The 1-Wasserstein distance between the two sides projected on a direction, averaged over directions.

    `projections` is a number of random unit directions, drawn from the CPU `generator`, or the directions themselves
    as `[count, dim]`. The first core is projected before the cores are multiplied, so a direction costs `len(cloud)`
    numbers. The sides may differ in size: their quantile functions are compared exactly.
    """
    cores, points = _prepare(cloud, points)
    if isinstance(projections, Tensor | np.ndarray):
        directions = as_points(projections, "projections", cloud.dim).to(points)
    else:
        directions = torch.randn(positive_int(projections, "projections"), cloud.dim, generator=generator, device="cpu")
        directions = torch.nn.functional.normalize(directions.to(points), dim=1)
    ours = _sorted(contraction.contract([torch.tensordot(directions, cores[0], 1), *cores[1:]]))
    theirs = _sorted(directions @ points.T)

    m, n = len(cloud), len(points)
    if m == n:
        return (ours - theirs).abs().mean()
    # Both quantile functions are steps. In units of 1 / (m n), these are the places where either one rises.
    edges = torch.cat([torch.arange(m + 1, device=cloud.device) * n, torch.arange(n, device=cloud.device) * m]).unique()
    gaps = ours.index_select(1, edges[:-1] // n) - theirs.index_select(1, edges[:-1] // m)
    return (gaps.abs() @ (edges.diff().to(gaps.dtype) / (m * n))).mean()


def nearest_neighbor(cloud: TTCloud, points: Any, *, beam: int | None = None) -> Tensor:
    """Mean squared distance from each of `points` to the cloud. With `beam`, by beam search."""
    cores, points = _prepare(cloud, points)
    if beam is None:
        indices = Flats(cores, points.dtype).find(points.detach(), 1).indices
    else:
        indices = cloud.nearest(points, beam=beam)[1]
    return (contraction.select(cores, indices[:, 0]) - points).square().sum(1).mean()


def inverse_nearest_neighbor(cloud: TTCloud, points: Any, *, indices: Tensor | None = None) -> Tensor:
    """Mean squared distance from each point of the cloud, or from those at `indices`, to the nearest of `points`."""
    cores, points = _prepare(cloud, points)
    cloud = TTCloud(cores)
    chosen = None if indices is None else as_tensor(indices, "indices").flatten()
    count = len(cloud) if chosen is None else positive_int(len(chosen), "The number of indices")

    def block_sum(span: slice) -> Tensor:
        block = cloud[span if chosen is None else chosen[span]]
        nearest = nearest_rows(block.detach(), points.detach())[1][:, 0]
        return (block - points[nearest]).square().sum()

    blocks = list(spans(count, max(len(core) for core in cores)))
    if len(blocks) == 1:
        return block_sum(blocks[0]) / count
    # Kept for the backward pass, the blocks would add up to the dense cloud; so they are computed again there.
    return torch.stack([checkpoint(block_sum, span, use_reentrant=False) for span in blocks]).sum() / count


def mixed_nearest_neighbor(
    cloud: TTCloud, points: Any, alpha: float, *, beam: int | None = None, indices: Tensor | None = None
) -> Tensor:
    """`alpha * nearest_neighbor + (1 - alpha) * inverse_nearest_neighbor`."""
    check_range(alpha, "alpha", 0, 1)
    terms = []
    if alpha > 0:
        terms.append(alpha * nearest_neighbor(cloud, points, beam=beam))
    if alpha < 1:
        terms.append((1 - alpha) * inverse_nearest_neighbor(cloud, points, indices=indices))
    return torch.stack(terms).sum()


def _prepare(cloud: TTCloud, points: Any) -> tuple[list[Tensor], Tensor]:
    points = as_points(points, "points", cloud.dim)
    if not len(points):
        raise ValueError("points are empty. Pass at least one.")
    dtype = torch.promote_types(points.dtype, cloud.cores[0].dtype)
    return [core.to(dtype) for core in cloud.cores], points.to(cloud.device, dtype)


def _sorted(rows: Tensor) -> Tensor:
    if not rows.is_cpu:
        return rows.sort(1).values
    # numpy's sorts are vectorised, and several times faster than torch's.
    if rows.requires_grad:
        return rows.gather(1, torch.from_numpy(rows.detach().numpy().argsort(1)))
    return torch.from_numpy(np.sort(rows.numpy(), 1))
