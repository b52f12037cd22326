"""Weighted k-means whose sums add across processes."""

import torch
from torch import Tensor

from ttpc.search.paths import MOST_INT8_DIM, search_path
from ttpc.support.blocks import by_blocks, nearest_rows, sum_by, weighted_sums
from ttpc.support.group import Group

_LEAST_COMPILED_DIM = 8  # in fewer dimensions, most points lie too near a centre for int8 to tell
_BLOCK_ROWS = 2048


class NearCentres:
    """For each point, the `k` nearest of `centres` but for near ties: their squared distances and rows, both [n, k]."""

    def __init__(self, centres: Tensor) -> None:
        self._centres, self._rounded = centres, None
        suits = _LEAST_COMPILED_DIM <= centres.shape[1] <= MOST_INT8_DIM and len(centres) < 1 << 24
        if suits and centres.dtype == torch.float32 and search_path(centres.device) == "int8":
            from ttpc.kernels import centres as kernels  # imports numba

            origin = centres.mean(0)
            self._kernels, self._rounded = kernels, kernels.rounded_centres(origin, centres - origin)[0]

    def __call__(self, points: Tensor, k: int = 1) -> tuple[Tensor, Tensor]:
        if (rounded := self._rounded) is None:
            return nearest_rows(points, self._centres, k)

        def search(span: slice) -> tuple[Tensor, ...]:
            block = points[span].contiguous()
            found = (block.new_empty(len(block), k), block.new_empty(len(block), k, dtype=torch.long))
            sharp, tile = block.new_empty(len(block), dtype=torch.bool), self._kernels.empty_tile(rounded)
            self._kernels.nearest_centres(block.numpy(), rounded, tile, *(part.numpy() for part in (*found, sharp)))
            return *found, sharp

        squares, nearest, sharp = by_blocks(search, len(points), 1, points.device, _BLOCK_ROWS)
        if len(blurred := (~sharp).nonzero()[:, 0]):
            squares[blurred], nearest[blurred] = nearest_rows(points[blurred], self._centres, k)
        return squares, nearest


def kmeans(points: Tensor, weights: Tensor, count: int, group: Group, iterations: int, sample: int = 0) -> Tensor:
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
        labels = NearCentres(centres)(points)[1][:, 0]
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
