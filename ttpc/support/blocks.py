"""Small tensor routines that the searches and the solvers share."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

BLOCK = 1 << 21  # elements in a temporary: large enough for matrix products, small enough for the cache


def spans(n: int, width: int, limit: int = BLOCK) -> Iterator[slice]:
    """Cut `n` rows into slices whose [rows, width] temporaries hold about `limit` elements."""
    step = max(1, limit // max(1, width))
    return (slice(start, min(start + step, n)) for start in range(0, n, step))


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


def nearest_rows(queries: Tensor, rows: Tensor, k: int = 1) -> tuple[Tensor, Tensor]:
    """Brute force in blocks: squared distances to the `k` nearest of `rows`, and their indices; both [n, k]."""
    centre = rows.mean(0)
    rows = rows - centre
    norms = rows.square().sum(1)
    if padding := -len(rows) % 32:  # lets `smallest` take its fast path
        rows = torch.cat([rows, rows.new_zeros(padding, rows.shape[1])])
        norms = torch.cat([norms, norms.new_full((padding,), torch.inf)])
    squares = queries.new_empty(len(queries), k)
    indices = torch.empty_like(squares, dtype=torch.long)
    for span in spans(len(queries), min(max(rows.shape), BLOCK // 128)):
        block = queries[span] - centre
        values, indices[span] = smallest(torch.addmm(norms, block, rows.T, alpha=-2), k)
        squares[span] = values + block.square().sum(1, keepdim=True)
    return squares.clamp_min_(0), indices


def groups(labels: Tensor, count: int) -> Sequence[Tensor]:
    """For each label below `count`, the positions that carry it."""
    return labels.argsort(stable=True).split(labels.bincount(minlength=count).tolist())


def sum_by(labels: Tensor, values: Tensor, count: int) -> Tensor:
    """[count, ...]: the sum of the values that carry each label."""
    return values.new_zeros(count, *values.shape[1:]).index_add_(0, labels, values)


def sparse(rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    """A sparse matrix in which repeated entries add up."""
    indices = torch.stack([rows, columns])
    return torch.sparse_coo_tensor(indices, values, shape, device=values.device, check_invariants=False).coalesce()


def unravel(indices: Tensor, shape: Sequence[int]) -> list[Tensor]:
    """Row-major flat indices as one index per axis."""
    digits = []
    for size in reversed(shape):
        digits.append(indices % size)
        indices = indices // size
    return digits[::-1]
