"""Banks that list their points: how the points are chosen, and how they are stored."""

from collections.abc import Callable

import torch
from torch import Tensor

from ttpc import quantize
from ttpc.solvers.kmeans import kmeans
from ttpc.support.blocks import nearest_rows
from ttpc.support.group import Group

_BOOK_SHARE = 0.3  # of the bytes, at most, for a product quantiser's books of 256 words; else they have 16


def greedy_coreset(patches: Tensor, count: int, group: Group, shortlist: int = 1024) -> Tensor:
    """The k-centre greedy, on the full features. It picks what anomalib's does without its random projection.

    Distances only fall, so picks can be made among the farthest few for as long as these beat all the rest. That
    turns a pass over the patches for each pick into one matrix product for many.
    """
    chosen = [int(group.integers(len(patches), 1))]
    squares = nearest_rows(patches, patches[chosen])[0][:, 0]
    while len(chosen) < count:
        farthest, rows = squares.topk(min(shortlist, len(squares)))
        floor, done = float(farthest[-1]), len(chosen)
        between = torch.cdist(patches[rows], patches[rows]).square().fill_diagonal_(0)
        while len(chosen) < count and farthest[best := int(farthest.argmax())] >= floor:
            chosen.append(int(rows[best]))
            farthest = torch.minimum(farthest, between[best])
        squares = torch.minimum(squares, nearest_rows(patches, patches[chosen[done:]])[0][:, 0])
    return patches[chosen]


def _kmeans(patches: Tensor, count: int, group: Group) -> Tensor:
    return kmeans(patches, torch.ones_like(patches[:, 0]), count, group, iterations=10, sample=100_000)


def _random(patches: Tensor, count: int, group: Group) -> Tensor:
    return patches[group.uniform(len(patches)).topk(count).indices]


SELECTIONS: dict[str, Callable[[Tensor, int, Group], Tensor]] = {
    "coreset": greedy_coreset,
    "kmeans": _kmeans,
    "random": _random,
}
STORAGES = ("int8", "int4", "pq")


class Storage:
    """One of `STORAGES`, or float32, for rows of `dim` numbers in `nbytes`. Integers code a row less the rows' mean.

    The product quantiser spends two bits a number: a byte for four of them, or with small books a nibble for two.
    """

    def __init__(self, kind: str, dim: int, nbytes: int) -> None:
        self._kind, large = kind, 256 * (dim + 4) <= _BOOK_SHARE * nbytes
        self._words, self._width = (256, 4) if large else (16, 2)
        self.row_bytes = {"float32": 4 * dim, "int8": dim + 4, "int4": -(-dim // 2) + 2, "pq": -(-dim // 4)}[kind]
        self.fixed_bytes = 0 if kind == "float32" else 2 * dim + (kind == "pq") * self._words * (dim + 4)
        self.capacity = max(1, (nbytes - self.fixed_bytes) // self.row_bytes)

    def rounded(self, rows: Tensor, group: Group) -> Tensor:
        """`rows`, as they would be read back."""
        if self._kind == "float32":
            return rows
        mean = rows.mean(0).half().float()
        rows = rows - mean
        if self._kind == "int8":
            return mean + _in_eight_bits(rows)
        if self._kind == "int4":
            scales = quantize.four_bit_scales(rows)
            return mean + quantize.four_bit_levels(rows, scales) * scales
        parts, ones = [part.contiguous() for part in rows.split(self._width, 1)], torch.ones_like(rows[:, 0])
        books = _in_eight_bits(torch.cat([kmeans(part, ones, self._words, group, 15) for part in parts], 1))
        pairs = zip(parts, books.split(self._width, 1), strict=True)
        return mean + torch.cat([book[nearest_rows(part, book)[1][:, 0]] for part, book in pairs], 1)


def _in_eight_bits(rows: Tensor) -> Tensor:
    scales = quantize.eight_bit_scales(rows)
    return quantize.eight_bit_levels(rows, scales) * scales
