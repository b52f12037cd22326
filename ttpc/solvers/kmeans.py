"""Weighted k-means whose sums add across processes."""

import torch
from torch import Tensor

from ttpc.support.blocks import nearest_rows, sum_by, weighted_sums
from ttpc.support.group import Group


def kmeans(points: Tensor, weights: Tensor, count: int, group: Group, iterations: int = 8, sample: int = 0) -> Tensor:
    """[count, dim] centres, from at least `sample` of the points. With too few distinct points, some repeat."""
    chosen, weights = group.draw(weights, max(sample, 64 * count, 4096))
    points = points.index_select(0, chosen)
    origin = group.sum(points.sum(0)) / group.total(len(points))
    points -= origin  # or the sums would lose their digits far from the origin
    rows = torch.arange(len(points), device=points.device)
    lengths = torch.linalg.vector_norm(points, dim=1, keepdim=True).square()
    centres = _seeds(points, lengths, weights, count, group)
    weights = weights.to(points.dtype)
    for _ in range(iterations):
        labels = nearest_rows(points, centres, lengths=lengths)[1][:, 0]
        mass = group.sum(sum_by(labels, weights, count))[:, None]
        sums = group.sum(weighted_sums(labels, weights, points, rows, count))
        centres = torch.where(mass > 0, sums / mass, centres)
    return centres + origin


def _seeds(points: Tensor, lengths: Tensor, weights: Tensor, count: int, group: Group) -> Tensor:
    """k-means++ in batches: each is drawn by weight times squared distance from the seeds before it."""
    seeds = points[:0]
    squares = torch.ones_like(weights)
    while len(seeds) < count:
        wanted = min(max(1, len(seeds) // 3), count - len(seeds))
        # The largest of weight / exponential noise are a draw without repeats, also across processes.
        keys = weights * squares / -group.uniform(len(points)).clamp_min(1e-300).log()
        keys, best = keys.topk(min(wanted, len(keys)))
        keys, candidates = group.gather(keys), group.gather(points[best])
        batch = candidates[keys.argsort(descending=True, stable=True)[:wanted]]
        to_batch = nearest_rows(points, batch, lengths=lengths)[0][:, 0].double()
        squares = torch.minimum(squares, to_batch) if len(seeds) else to_batch
        seeds = torch.cat([seeds, batch])
    return seeds
