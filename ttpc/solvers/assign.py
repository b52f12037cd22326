"""The assignment step: a near cell for each point. Fitting needs it fast more than exact."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ttpc import contraction
from ttpc.search.beam import BeamSearch
from ttpc.search.exact import Flats
from ttpc.support.blocks import BLOCK, groups, smallest, spans

_CANDIDATES = 4  # flats tried for a point
_BEAM = 8
_MAX_SCANNED_CODES = 4096


class Assigner:
    """Calling it gives each point's squared distance and cell, both [n]. `previous` cells are tried again."""

    def __init__(self, cores: Sequence[Tensor], dtype: torch.dtype) -> None:
        self._cores = cores
        deep = len(cores) > 2 and math.prod(contraction.sizes(cores[1:])) > _MAX_SCANNED_CODES
        self._search = BeamSearch(cores, dtype) if deep else Flats(cores, dtype)

    def __call__(self, points: Tensor, previous: Tensor | None = None) -> tuple[Tensor, Tensor]:
        if isinstance(self._search, BeamSearch):
            squares, cells = self._search(points, 1, _BEAM)
        elif self._search.count <= 4 * _CANDIDATES or self._search.rank == points.shape[1]:
            squares, cells = self._search.search(points, 1)
        else:
            squares = points.new_empty(len(points), 1)
            cells = torch.empty_like(squares, dtype=torch.long)
            for span in spans(len(points), max(points.shape[1], self._search.count), 4 * BLOCK):
                hint = None if previous is None else previous[span] // self._search.num_codes
                squares[span], cells[span] = _search_nearby_flats(self._search, points[span], hint)
        return squares[:, 0], cells[:, 0]


def _search_nearby_flats(flats: Flats, points: Tensor, hint: Tensor | None) -> tuple[Tensor, Tensor]:
    """Project only on the flats with the nearest centres, which saves a factor of nearly `rank` on wide points."""
    n, count = len(points), flats.count
    points = points - flats.origin
    to_centres = torch.addmm(flats.offsets[-count:], points, flats.basis[-count:].T, beta=-2, alpha=-2)
    ranking = to_centres if hint is None else to_centres.scatter(1, hint[:, None], -torch.inf)
    chosen = smallest(ranking, _CANDIDATES)[1]
    to_centres = (to_centres.gather(1, chosen) + torch.linalg.vector_norm(points, dim=1, keepdim=True) ** 2).flatten()
    chosen = chosen.flatten()

    z = points.new_empty(len(chosen), flats.rank)
    bases, offsets = flats.basis[:-count].split(flats.rank), flats.offsets[:-count].split(flats.rank)
    for pairs, basis, offset in zip(groups(chosen, count), bases, offsets, strict=True):
        z.index_copy_(0, pairs, torch.addmm(offset, points.index_select(0, pairs // _CANDIDATES), basis.T))

    bounds = (to_centres - z.square().sum(1)).view(n, _CANDIDATES)
    squares = torch.full_like(to_centres, torch.inf)
    codes = torch.zeros_like(chosen)

    def scan(pairs: Tensor) -> None:
        for values, columns in flats.scan(z[pairs], chosen[pairs], 1):
            values = values[:, 0] + to_centres[pairs]
            codes[pairs] = torch.where(values < squares[pairs], columns[:, 0], codes[pairs])
            squares[pairs] = torch.minimum(values, squares[pairs])

    starts = torch.arange(n, device=points.device) * _CANDIDATES
    first = starts + bounds.argmin(1)
    scan(first)
    scan(((bounds < squares[first, None]).flatten() & squares.isinf()).nonzero()[:, 0])
    best = (starts + squares.view(n, _CANDIDATES).argmin(1))[:, None]
    return squares[best].clamp_min_(0), chosen[best] * flats.num_codes + codes[best]
