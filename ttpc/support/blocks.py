"""Small tensor routines that the searches and the solvers share."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ttpc.support.workers import each

BLOCK = 1 << 21  # elements in a temporary: large enough for matrix products, small enough for the cache
CACHED = 1 << 18  # elements that stay in one core's own cache, for work that passes over them several times
DEVICE_BLOCK = 1 << 26  # a GPU wants few large steps


def spans(n: int, width: int, limit: int = BLOCK) -> Iterator[slice]:
    """Cut `n` rows into slices whose [rows, width] temporaries hold about `limit` elements."""
    step = max(1, limit // max(1, width))
    return (slice(start, min(start + step, n)) for start in range(0, n, step))


def by_blocks(
    work: Callable[[slice], tuple[Tensor, ...]], n: int, width: int, device: torch.device, limit: int = CACHED
) -> tuple[Tensor, ...]:
    """Joins what `work` gives for spans of `n` rows. `limit` holds on a CPU, whose workers share the spans."""
    parts = each(work, list(spans(n, width, limit if device.type == "cpu" else DEVICE_BLOCK)) or [slice(0, 0)])
    return parts[0] if len(parts) == 1 else tuple(torch.cat(column) for column in zip(*parts, strict=True))


def smallest(scores: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """The `k` smallest of each row, in order, and their columns: both [n, k].

    On a CPU `amin` is vectorised and about 20 times faster than `topk` or `min`, which track indices. The k smallest
    values lie in the k groups with the smallest minima, so only those groups are searched with indices.
    """
    n, width = scores.shape
    if scores.is_cpu and width % 32 == 0 and width >= 96 * k:
        groups = scores.view(n, width // 32, 32)
        chosen = _smallest(groups.amin(2), k)[1]
        flat = chosen + torch.arange(n, device=scores.device)[:, None] * (width // 32)
        values, within = _smallest(groups.flatten(0, 1).index_select(0, flat.flatten()).view(n, k * 32), k)
        return values, chosen.gather(1, within >> 5) * 32 + (within & 31)
    return _smallest(scores, k)


def _smallest(scores: Tensor, k: int) -> tuple[Tensor, Tensor]:
    values, columns = scores.min(1, keepdim=True) if k == 1 else scores.topk(k, largest=False)
    return values, columns


def nearest_rows(queries: Tensor, rows: Tensor, k: int = 1, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Brute force in blocks: squared distances to the `k` nearest of `rows`, and their indices; both [n, k].

    Queries that lie about the origin may bring their squared `lengths`, [n, 1], and are then not centred again.
    """
    centre = rows.mean(0) if lengths is None else 0
    rows = rows - centre
    norms = rows.square().sum(1)
    if len(rows) > 64 and (padding := -len(rows) % 32):  # lets `smallest` take its fast path
        rows = torch.cat([rows, rows.new_zeros(padding, rows.shape[1])])
        norms = torch.cat([norms, norms.new_full((padding,), torch.inf)])

    def search(span: slice) -> tuple[Tensor, Tensor]:
        block = queries[span] - centre if lengths is None else queries[span]
        own = torch.linalg.vector_norm(block, dim=1, keepdim=True).square() if lengths is None else lengths[span]
        values, indices = smallest(torch.addmm(norms, block, rows.T, alpha=-2), k)
        return (values + own).clamp_min_(0), indices

    squares, indices = by_blocks(search, len(queries), min(max(rows.shape), BLOCK // 256), queries.device, BLOCK // 2)
    return squares, indices


def order_by(labels: Tensor, count: int) -> Tensor:
    """The stable order of labels below `count`. On 16 bits numpy sorts by radix, many times faster than torch."""
    if labels.is_cpu and count <= 1 << 15:
        return torch.from_numpy(labels.short().numpy().argsort(kind="stable"))
    return labels.argsort(stable=True)


def groups(labels: Tensor, count: int) -> Sequence[Tensor]:
    """For each label below `count`, the positions that carry it."""
    return order_by(labels, count).split(labels.bincount(minlength=count).tolist())


def sum_by(labels: Tensor, values: Tensor, count: int) -> Tensor:
    """[count, ...]: the sum of the values that carry each label."""
    return values.new_zeros(count, *values.shape[1:]).index_add_(0, labels, values)


def weighted_sums(labels: Tensor, weights: Tensor, table: Tensor, rows: Tensor, count: int) -> Tensor:
    """[count, width]: for each label, the sum of its `weights * table[rows]`, which are never built."""
    order, sizes = order_by(labels, count), sum_by(labels, torch.ones_like(labels), count)
    starts = sizes.cumsum(0) - sizes
    return torch.nn.functional.embedding_bag(rows[order], table, starts, mode="sum", per_sample_weights=weights[order])


def unravel(indices: Tensor, shape: Sequence[int]) -> list[Tensor]:
    """Row-major flat indices as one index per axis."""
    digits = []
    for size in reversed(shape):
        digits.append(indices % size)
        indices = indices // size
    return digits[::-1]


def neighbourly_order(points: Tensor) -> Tensor:
    """An order in which near points are mostly close together: halve along the widest direction, again and again."""
    values = points.double().numpy()

    def ordered(rows: np.ndarray) -> np.ndarray:
        if len(rows) <= 2 or not values.shape[1]:
            return rows
        centred = values[rows] - values[rows].mean(0)
        along = centred @ centred[np.square(centred).sum(1).argmax()]
        for _ in range(4):
            along = centred @ (along @ centred) / (np.abs(along).max() or 1)
        return np.concatenate([ordered(half) for half in np.array_split(rows[along.argsort(kind="stable")], 2)])

    return torch.from_numpy(ordered(np.arange(len(values))))
