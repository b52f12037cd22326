"""The exact search for a GPU: few large operations, and one wait for the device.

It opens each query's most promising flats, and then at once every flat whose bound beats what those gave.
"""

import torch
from torch import Tensor

from ttpc.search.flats import PROMISE, Flats, Found
from ttpc.support.blocks import spans

_BLOCK = 1 << 27  # elements in a temporary, 512 MB: a 512-pixel image against 2,000 flats of rank 16 is one block
_FIRST = 2  # flats opened first. The second nearly always makes up for a wrong guess at the first
_FEW_PAIRS = 1 << 24  # up to this many (query, point) pairs, trying them all costs less than the operations to avoid it


class BulkSearch:
    """Searches `flats`, which must have a table."""

    def __init__(self, flats: Flats) -> None:
        assert flats.table is not None
        self._flats, (self._codes, self._norms) = flats, flats.table
        self._axes, self._centres = flats.basis.T.split([flats.count * flats.rank, flats.count], 1)
        self._offsets, self._centre_norms = flats.offsets[: -flats.count], -2 * flats.offsets[-flats.count :]

    def __call__(self, queries: Tensor, k: int) -> Found:
        width = max(len(self._flats.origin), self._flats.count * max(self._flats.rank, 3 * k))
        if len(queries) * width <= _BLOCK:
            return self._search_block(queries, k)
        parts = [self._search_block(queries[span], k) for span in spans(len(queries), width, _BLOCK)]
        return Found(*map(torch.cat, zip(*parts, strict=True)))

    def _search_block(self, queries: Tensor, k: int) -> Found:
        flats, n = self._flats, len(queries)
        queries = queries - flats.origin
        own = torch.linalg.vector_norm(queries, dim=1, keepdim=True).square_()
        z = torch.addmm(self._offsets, queries, self._axes).view(-1, 1, flats.rank)  # a row for each (query, flat)
        to_centres = torch.addmm(self._centre_norms, queries, self._centres, alpha=-2).add_(own)
        magnitudes = own + flats.extent
        each = min(k, flats.num_codes)

        if n * flats.count * flats.num_codes <= _FEW_PAIRS:
            squares, codes = self._open(torch.arange(len(z), device=z.device), z, to_centres, each)
        else:
            pairs = self._pairs_in_reach(z, to_centres, magnitudes, k)
            values, columns = self._open(pairs, z, to_centres, each)
            squares = values.new_full((len(z), each), torch.inf).index_copy_(0, pairs, values)
            codes = columns.new_zeros(len(z), each).index_copy_(0, pairs, columns)

        best, places = squares.view(n, -1).topk(k, largest=False)
        indices = codes.view(n, -1).gather(1, places).add_(places // each, alpha=flats.num_codes)
        least = squares.view(n, -1, each).amin(2).sub_(magnitudes, alpha=flats.rounding)
        return Found(best, indices, magnitudes.masked_fill_(least > best[:, -1:], 0).amax(1))

    def _pairs_in_reach(self, z: Tensor, to_centres: Tensor, magnitudes: Tensor, k: int) -> Tensor:
        """The rows of `z` whose flats may hold one of their query's k nearest points."""
        flats, n = self._flats, len(to_centres)
        lengths = torch.linalg.vector_norm(z, dim=2).view(n, -1)
        opened = min(flats.count, max(_FIRST, -(-k // flats.num_codes)))
        firsts = to_centres.addcmul(lengths, lengths, value=-PROMISE).topk(opened, largest=False).indices
        firsts += torch.arange(0, len(z), flats.count, device=z.device)[:, None]
        found = self._open(firsts.view(-1), z, to_centres, min(k, flats.num_codes))[0]
        limits = found.view(n, -1).kthvalue(k, keepdim=True).values
        reached = lengths.minimum(flats.radii)
        bounds = to_centres.addcmul(reached, reached.sub(lengths, alpha=2)).sub_(magnitudes, alpha=flats.rounding)
        return (bounds <= limits).view(-1).nonzero().view(-1)

    def _open(self, pairs: Tensor, z: Tensor, to_centres: Tensor, k: int) -> tuple[Tensor, Tensor]:
        """Each pair's k least squared distances and their codes, both [len(pairs), k]."""
        flats = self._flats
        parts = []
        for some in pairs.split(max(1, _BLOCK // max(flats.num_codes, flats.factors.shape[1:].numel()))):
            chosen = some % flats.count
            pulls = torch.bmm(z.index_select(0, some), flats.factors.index_select(0, chosen)).squeeze(1)
            squares = self._norms.index_select(0, chosen).addmm_(pulls, self._codes, alpha=-2)
            parts.append(squares.min(1, keepdim=True) if k == 1 else squares.topk(k, largest=False))
        squares, codes = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True))
        return squares.add_(to_centres.view(-1, 1).index_select(0, pairs)), codes
