"""A cloud as flats, which give exact nearest neighbours without building the points.

Fix the first index i and the points lie in a flat: `centre_i + B_i h_j`, where all flats share the codes `h_j`. With
`B_i = Q_i R_i` and `z = Q_i^T (q - centre_i)`,

    |q - point_ij|^2 = (|q - centre_i|^2 - |z|^2) + |z - R_i h_j|^2.

The first term bounds the whole flat from below, and one matrix product gives it for all flats. Only flats whose bound
beats the best point found so far are opened. Where z lies beyond all of a flat's points, the excess adds to the bound.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ttpc import contraction
from ttpc.search.precision import float64_device
from ttpc.support.blocks import BLOCK, smallest, spans

_TABLE_LIMIT = 1 << 24  # the most points whose squared norms are kept between searches
_CODE_BLOCK = 1 << 14
PROMISE = 0.7  # the share of |z|^2 that a flat's points typically make up, by which the first flat is guessed


class Found(NamedTuple):
    """What a search in float32 found, and how far to trust it."""

    squares: Tensor  # [n, k]
    indices: Tensor  # [n, k]
    magnitudes: Tensor  # [n]: the size of the terms that cancelled to leave the squares


class Flats:
    """A cloud's flats, prepared in float64 and held in `dtype`. `rank` here counts a flat's own axes."""

    def __init__(self, cores: Sequence[Tensor], dtype: torch.dtype) -> None:
        self.device = cores[0].device
        first, *self._rest = (core.detach().to(float64_device(core.device)).double() for core in cores)
        if not self._rest:  # a lone core is a set of flats with one point each
            self._rest = [first.new_ones(1, 1, 1)]
        self.dtype = dtype
        self.count = first.shape[1]
        self.num_codes = math.prod(contraction.sizes(self._rest))
        self._mean = contraction.suffix_means([first, *self._rest])[0]

        # Whitened codes keep large and small axes apart, and show which axes no code uses.
        _, spread, axes = torch.linalg.svd(_centred_factor(self._rest).T, full_matrices=False)
        used = max(1, int((spread > 1e-13 * (spread[0] + self._mean.norm())).sum()))
        spread, axes = spread[:used], axes[:used].T
        self._whiten = axes * torch.where(spread > 0, 1 / spread, 0)
        q, r = torch.linalg.qr(first.transpose(0, 1) @ (axes * spread))  # [count, dim, rank], [count, rank, used]

        centres = (first @ self._mean).T
        origin = centres.mean(0).to(dtype)
        centres = centres - origin
        self.origin = self._held(origin)
        self.rank = q.shape[2]
        # The worst relative error in a squared distance: a sum of `dim` products, and the few steps around it.
        self.rounding = 2 * (len(first) + self.rank + 16) * torch.finfo(dtype).eps
        self.factors = self._held(r)
        self.basis = self._held(torch.cat([q.mT.flatten(0, 1), centres]))  # [count * (rank + 1), dim]
        self._onednn_basis: Tensor | None = None
        along = (centres[:, None] @ q).flatten()
        self.offsets = self._held(-torch.cat([along, centres.square().sum(1) / 2]))
        self.extent = self._held(centres.square().sum(1) + r.square().sum((1, 2)))  # a flat's mean squared norm

        self.radii = torch.full_like(self.extent, torch.inf)  # how far a flat's points reach from its centre
        self.table: tuple[Tensor, Tensor] | None = None  # codes [used, num_codes], norms [count, num_codes]
        if self.num_codes <= _CODE_BLOCK and self.count * self.num_codes <= _TABLE_LIMIT:
            codes = self.codes(slice(0, self.num_codes))
            self.table = codes, _norms(self.factors, codes)
            self.radii = self.table[1].amax(1).sqrt()

    def _held(self, tensor: Tensor) -> Tensor:
        return tensor.to(self.dtype).to(self.device)

    def codes(self, span: slice) -> Tensor:
        """[used, len(span)]: whitened codes."""
        indices = torch.arange(span.start, span.stop, device=self._mean.device)
        return self._held(((contraction.select(self._rest, indices) - self._mean) @ self._whiten).T).contiguous()

    def search(self, queries: Tensor, k: int) -> tuple[Tensor, Tensor]:
        """Squared distances and flat indices, both [n, k]."""
        return self.find(queries, k)[:2]

    def find(self, queries: Tensor, k: int) -> Found:
        """Open flats in rounds, the least bounds first: little arithmetic, in many small operations."""
        squares = queries.new_empty(len(queries), k, dtype=self.dtype)
        indices = torch.empty_like(squares, dtype=torch.long)
        magnitudes = squares.new_empty(len(queries))
        for span in spans(len(queries), max(*self.basis.shape, 4 * k), 2 * BLOCK):
            squares[span], indices[span], magnitudes[span] = self._search_block(queries[span].to(self.dtype), k)
        return Found(squares.clamp_min_(0), indices, magnitudes)

    def _project(self, queries: Tensor) -> Tensor:
        """Most of a search's time. On large products oneDNN took a third less than the default BLAS on an AMD CPU."""
        large = len(queries) >= 256 and self.basis.numel() >= 1 << 18
        if large and queries.is_cpu and self.dtype == torch.float32 and torch.backends.mkldnn.is_available():
            if self._onednn_basis is None:
                self._onednn_basis = self.basis.to_mkldnn()
            return torch.nn.functional.linear(queries.to_mkldnn(), self._onednn_basis, self.offsets).to_dense()
        return torch.addmm(self.offsets, queries, self.basis.T)

    def _search_block(self, queries: Tensor, k: int) -> Found:
        queries = queries - self.origin
        products = self._project(queries)
        z = products[:, : -self.count].unflatten(1, (self.count, self.rank))
        own = torch.linalg.vector_norm(queries, dim=1).square()
        to_centres = torch.add(own[:, None], products[:, -self.count :], alpha=-2)
        lengths = torch.linalg.vector_norm(z, dim=2)
        reached = lengths.minimum(self.radii)
        bounds = to_centres.addcmul(reached, reached.sub(lengths, alpha=2))
        bounds.sub_(own[:, None] + self.extent, alpha=self.rounding)

        best = queries.new_full((len(queries), k), torch.inf)
        best_indices = torch.zeros_like(best, dtype=torch.long)
        magnitudes = own.clone()
        rows = torch.arange(len(queries), device=queries.device)  # the queries still searching
        opened = 0
        while opened < self.count and len(rows):
            # Each round opens as many flats as all before it, so a hard query costs few rounds.
            width = min(max(1, opened), self.count - opened, max(1, BLOCK // (len(rows) * k)))
            lowest, flats = smallest(bounds, width)
            bounds.scatter_(1, flats, torch.inf)
            row, slot = (lowest < best[rows, -1:]).nonzero().unbind(1)
            query, flat = rows[row], flats[row, slot]
            sizes = own[query] + self.extent[flat]
            for values, codes in self.scan(z[query, flat], flat, k):
                found = values.new_full((len(rows), width, values.shape[1]), torch.inf)
                found_indices = torch.zeros_like(found, dtype=torch.long)
                found[row, slot] = values.add_(to_centres[query, flat, None])
                found_indices[row, slot] = flat[:, None] * self.num_codes + codes
                best[rows], order = smallest(torch.cat([best[rows], found.flatten(1)], 1), k)
                best_indices[rows] = torch.cat([best_indices[rows], found_indices.flatten(1)], 1).gather(1, order)
                contends = values[:, 0] - self.rounding * sizes <= best[query, -1]
                magnitudes.scatter_reduce_(0, query, sizes * contends, "amax")
            opened += width
            unfinished = bounds.amin(1) < best[rows, -1]
            rows, bounds = rows[unfinished], bounds[unfinished]
        return Found(best, best_indices, magnitudes)

    def scan(self, z: Tensor, flats: Tensor, k: int) -> Iterator[tuple[Tensor, Tensor]]:
        """For each block of codes, the k least `|R h|^2 - 2 z^T R h` of each (z, flat) pair, and their codes."""
        for block in spans(self.num_codes, 1, _CODE_BLOCK):
            codes = self.codes(block) if self.table is None else self.table[0]
            values = z.new_empty(len(z), min(k, codes.shape[1]))
            columns = torch.empty_like(values, dtype=torch.long)
            for span in spans(len(z), max(codes.shape[1], self.factors[0].numel()), BLOCK // 2):
                if self.table is None:
                    present, position = flats[span].unique(return_inverse=True)
                    norms = _norms(self.factors[present], codes).index_select(0, position)
                else:
                    norms = self.table[1].index_select(0, flats[span])
                pull = (z[span, :, None] * self.factors.index_select(0, flats[span])).sum(1)
                values[span], columns[span] = smallest(norms.addmm_(pull, codes, alpha=-2), values.shape[1])
            yield values, columns + block.start


def _norms(factors: Tensor, codes: Tensor) -> Tensor:
    """[count, num_codes]: `|R_i h_j|^2`."""
    width = factors.shape[1] * codes.shape[1]
    return torch.cat([(factors[span] @ codes).square().sum(1) for span in spans(len(factors), width)])


def _centred_factor(cores: Sequence[Tensor]) -> Tensor:
    """F with `F F^T` the covariance of the train's vectors, found without squaring or listing them."""
    mean, factor = cores[-1].new_ones(1), cores[-1].new_zeros(1, 1)
    for core in reversed(cores):
        means = core @ mean
        mean = means.mean(1)
        columns = torch.cat([means - mean[:, None], (core @ factor).flatten(1)], 1)
        factor = torch.linalg.qr(columns.T, mode="r")[1].T / math.sqrt(core.shape[1])
    return factor
