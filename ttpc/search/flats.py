"""A cloud as flats, which give exact nearest neighbours without building the points.

Fix the first index i and the points lie in a flat: `centre_i + B_i h_j`, where all flats share the codes `h_j`. With
`B_i = Q_i R_i` and `z = Q_i^T (q - centre_i)`,

    |q - point_ij|^2 = (|q - centre_i|^2 - |z|^2) + |z - R_i h_j|^2.

The first term bounds the whole flat from below, and one matrix product gives it for all flats. Where z lies beyond
all of a flat's points, the excess adds to it. A query's most promising flats are opened first, and then at once every
flat whose bound beats what those gave: few large operations, and one wait for a GPU.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ttpc import contraction
from ttpc.search import paths
from ttpc.search.precision import float64_device
from ttpc.support.blocks import BLOCK, smallest, spans

_TABLE_LIMIT = 1 << 24  # the most points whose squared norms are kept between searches
_CODE_BLOCK = 1 << 14
# Each of these two is for a CPU, and for a device on which the number of operations counts for more.
_BLOCKS = (2 * BLOCK, 1 << 27)  # elements in a temporary; 512 MB hold a 512-pixel image against 2,000 flats
_FEW_PAIRS = (1 << 18, 1 << 24)  # up to this many (query, point) pairs, trying them all costs less than avoiding it
_FIRST = 2  # flats opened first. The second nearly always makes up for a wrong guess at the first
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
        self._block, self._few_pairs = (limits[paths.in_bulk(self.device)] for limits in (_BLOCKS, _FEW_PAIRS))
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
        self.axes, self.centres = self._held(q.mT).contiguous(), self._held(centres).contiguous()
        self._offsets = self._held(-(centres[:, None] @ q).flatten())
        self._lengths = self._held(centres.square().sum(1))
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

    def find(self, queries: Tensor, k: int) -> Found:
        blocks = queries.split(max(1, self._block // max(len(self.origin), self.count * max(self.rank, 3 * k))))
        parts = [self._find_block(block.to(self.dtype) - self.origin, k) for block in blocks]
        return parts[0] if len(parts) == 1 else Found(*map(torch.cat, zip(*parts, strict=True)))

    def _find_block(self, queries: Tensor, k: int) -> Found:
        n, each = len(queries), min(k, self.num_codes)
        own = torch.linalg.vector_norm(queries, dim=1, keepdim=True).square_()
        z = torch.addmm(self._offsets, queries, self.axes.flatten(0, 1).T).view(-1, 1, self.rank)  # a row a pair
        to_centres = torch.addmm(self._lengths, queries, self.centres.T, alpha=-2).add_(own)
        magnitudes = own + self.extent

        if n * self.count * self.num_codes <= self._few_pairs:
            squares, codes = self._open(torch.arange(len(z), device=z.device), z, to_centres, each)
        else:
            pairs = self._pairs_in_reach(z, to_centres, magnitudes, k)
            values, columns = self._open(pairs, z, to_centres, each)
            squares = values.new_full((len(z), each), torch.inf).index_copy_(0, pairs, values)
            codes = columns.new_zeros(len(z), each).index_copy_(0, pairs, columns)

        best, places = smallest(squares.view(n, self.count * each), k)
        indices = codes.view(n, self.count * each).gather(1, places).add_(places // each, alpha=self.num_codes)
        least = squares.view(n, self.count, each).amin(2).sub_(magnitudes, alpha=self.rounding)
        return Found(best, indices, magnitudes.masked_fill_(least > best[:, -1:], 0).amax(1))

    def _pairs_in_reach(self, z: Tensor, to_centres: Tensor, magnitudes: Tensor, k: int) -> Tensor:
        """The rows of `z` whose flats may hold one of their query's k nearest points."""
        lengths = torch.linalg.vector_norm(z, dim=2).view_as(to_centres)
        opened = min(self.count, max(_FIRST, -(-k // self.num_codes)))
        firsts = smallest(to_centres.addcmul(lengths, lengths, value=-PROMISE), opened)[1]
        firsts += torch.arange(0, len(z), self.count, device=z.device)[:, None]
        found = self._open(firsts.view(-1), z, to_centres, min(k, self.num_codes))[0]
        limits = found.view(len(firsts), -1).kthvalue(k, keepdim=True).values
        reached = lengths.minimum(self.radii)
        bounds = to_centres.addcmul(reached, reached.sub(lengths, alpha=2)).sub_(magnitudes, alpha=self.rounding)
        return (bounds <= limits).view(-1).nonzero().view(-1)

    def _open(self, pairs: Tensor, z: Tensor, to_centres: Tensor, k: int) -> tuple[Tensor, Tensor]:
        """Each (query, flat) pair's k least squared distances and their codes, both [len(pairs), k]."""
        for block in spans(self.num_codes, 1, _CODE_BLOCK):
            codes, parts = self.codes(block) if self.table is None else self.table[0], []
            for some in pairs.split(max(1, self._block // max(codes.shape[1], self.factors.shape[1:].numel()))):
                flats = some % self.count
                if self.table is None:
                    present, position = flats.unique(return_inverse=True)
                    norms = _norms(self.factors[present], codes).index_select(0, position)
                else:
                    norms = self.table[1].index_select(0, flats)
                pulls = torch.bmm(z.index_select(0, some), self.factors.index_select(0, flats)).squeeze(1)
                parts.append(smallest(norms.addmm_(pulls, codes, alpha=-2), min(k, codes.shape[1])))
            values, columns = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True))
            if not block.start:
                squares, chosen = values, columns
            else:
                squares, order = smallest(torch.cat([squares, values], 1), min(k, block.stop))
                chosen = torch.cat([chosen, columns + block.start], 1).gather(1, order)
        return squares.add_(to_centres.view(-1, 1).index_select(0, pairs)), chosen


def _norms(factors: Tensor, codes: Tensor) -> Tensor:
    """[count, num_codes]: `|R_i h_j|^2`."""
    parts = factors.split(max(1, BLOCK // (factors.shape[1] * codes.shape[1])))
    return torch.cat([(part @ codes).square().sum(1) for part in parts])


def _centred_factor(cores: Sequence[Tensor]) -> Tensor:
    """F with `F F^T` the covariance of the train's vectors, found without squaring or listing them."""
    mean, factor = cores[-1].new_ones(1), cores[-1].new_zeros(1, 1)
    for core in reversed(cores):
        means = core @ mean
        mean = means.mean(1)
        columns = torch.cat([means - mean[:, None], (core @ factor).flatten(1)], 1)
        factor = torch.linalg.qr(columns.T, mode="r")[1].T / math.sqrt(core.shape[1])
    return factor
