"""The cloud's search as a static graph, for export.

The exact search opens as many flats as it must; a graph has to open a fixed number. So it spends its effort by what is
at stake: a little on every patch, more on an image's worst and most doubtful ones, and most on the one that gives the
score. Each step finds a point of the cloud, so a distance can come out too large but never too small.

The exact search's bounds rank flats badly for a defect, which lies close to many flats but far beyond their points.
So the ranking is a ridge regression: an axis brings a flat nearer only as far as its points spread along it.
"""

import math

import torch
from torch import Tensor, nn

from tt_patchcore.export.stored_flats import StoredFlats, Tables
from ttpc import TTCloud

_SCANNED = 1 << 22  # (patch, point) pairs an image in one step, which sets the flats opened, between these two:
_LEAST_PROBES, _MOST_PROBES = 2, 16
_SCORE_PROBES = 32
_AGAIN = 32  # one patch in so many is searched again for being among the worst, and as many for being in doubt
_TILE = 128  # similar patches that share a shortlist of flats
_LEAST_SHORTLIST = 32
_SHORTLIST_FACTOR = 5  # times the root of the flats, or the flats a tile. With 2, rare patches missed their flats


class GraphSearch(nn.Module):
    """Stands in for a cloud during an export. It never builds the points."""

    def __init__(self, cloud: TTCloud) -> None:
        super().__init__()
        self.flats = StoredFlats(cloud).to(cloud.device)

    def __len__(self) -> int:
        return self.flats.count * self.flats.num_codes

    def __getitem__(self, indices: Tensor) -> Tensor:
        flats, codes = indices // self.flats.num_codes, indices % self.flats.num_codes
        return self.flats.origin + _points(self.flats(), flats, codes)

    def nearest(self, queries: Tensor, k: int) -> tuple[Tensor, Tensor]:
        """Distances and flat indices, both [n, k], found with the care that an image's worst patch gets."""
        points, flats, codes = self._neighbours(self.flats(), queries := queries - self.flats.origin, k)
        return torch.linalg.vector_norm(points - queries[:, None], dim=2), flats * self.flats.num_codes + codes

    def distances(self, patches: Tensor) -> Tensor:
        """[batch, n] for [batch, n, dim]."""
        return self._patch_squares(self.flats(), patches - self.flats.origin).sqrt()

    def forward(self, patches: Tensor, num_neighbors: int) -> tuple[Tensor, Tensor]:
        """Those, and each image's score as PatchCore defines it."""
        tables, patches = self.flats(), patches - self.flats.origin
        squares = self._patch_squares(tables, patches)
        patch = _rows(patches, squares.topk(1).indices)
        points = self._neighbours(tables, patch.flatten(1), 1)[0]
        if (support := min(num_neighbors, len(self))) > 1:
            points = self._neighbours(tables, points.flatten(1), support)[0]
        to_points = (points - patch).square().sum(2).sqrt()
        weight = 1 - to_points.softmax(1)[:, 0] if support > 1 else 1
        return squares.sqrt(), weight * to_points[:, 0]

    def _patch_squares(self, tables: Tables, patches: Tensor) -> Tensor:
        n, count = patches.shape[1], self.flats.count
        most = min(count, _MOST_PROBES)
        if not isinstance(n, int):  # the pre-processing leaves the size free
            return _least_squares(tables, patches, most)[0]
        probes = min(most, max(_LEAST_PROBES, _SCANNED // (n * self.flats.num_codes)))
        shortlist = max(_LEAST_SHORTLIST, int(_SHORTLIST_FACTOR * max(math.sqrt(count), count * _TILE / n)))
        if 2 * shortlist <= count:
            squares, doubts = self._in_tiles(tables, patches, shortlist, probes)
        else:
            squares, doubts = _least_squares(tables, patches, probes)
            if probes == most:
                return squares
        again = torch.cat([values.topk(-(-n // _AGAIN)).indices for values in (squares, doubts)], 1)
        closer = _least_squares(tables, _rows(patches, again), min(most, 4 * probes))[0]
        return squares.scatter(1, again, closer)

    def _in_tiles(self, tables: Tables, patches: Tensor, shortlist: int, probes: int) -> tuple[Tensor, Tensor]:
        """`_least_squares`, with patches sorted by their nearest landmark, and each tile ranking only flats near it."""
        n, dim = patches.shape[1:]
        to_landmarks = _with_one(patches) @ _take(tables.to_centres, self.flats.landmarks).T
        order = to_landmarks.argmin(2).int().topk(n).indices
        order = torch.cat([order, order[:, -1:].expand(-1, -n % _TILE)], 1) if n % _TILE else order
        tiles = _rows(patches, order).reshape(-1, _TILE, dim)
        to_centres = _with_one(tiles) @ tables.to_centres.T
        margins = (to_centres - to_centres.amin(2, keepdim=True)).amin(1)
        found = _least_squares(tables, tiles, probes, margins.topk(shortlist, largest=False).indices)
        squares, doubts = (values.reshape(-1, order.shape[1])[:, :n] for values in found)
        return squares.scatter(1, order[:, :n], squares), doubts.scatter(1, order[:, :n], doubts)

    def _neighbours(self, tables: Tables, queries: Tensor, k: int) -> tuple[Tensor, Tensor, Tensor]:
        """For [n, dim]: the nearest points [n, k, dim], their flats and their codes.

        Twice as many are built and measured by subtraction, so that the choice stands in a runtime's 16 bits.
        """
        count, num_codes = self.flats.count, self.flats.num_codes
        probes, each = min(count, max(_SCORE_PROBES, k)), min(num_codes, 2 * k)
        flats = _rank(tables.to_centres, tables.axes, queries)[0].topk(probes, largest=False).indices
        queries = queries.unflatten(1, (1, -1))
        differences = queries - _take(tables.centres, flats)
        pulls = (_take(tables.slopes, flats) * differences.unflatten(2, (1, -1))).sum(3)
        squares, codes = (_take(tables.norms, flats) + (-2 * pulls) @ tables.codes).topk(each, largest=False)
        squares = squares + differences.square().sum(2, keepdim=True)
        best = squares.flatten(1).topk(min(2 * k, probes * each), largest=False).indices
        flats, codes = (part.flatten(1).gather(1, best) for part in (flats[..., None].expand_as(codes), codes))
        points = _points(tables, flats, codes)
        best = (points - queries).square().sum(2).topk(k, largest=False).indices
        return _rows(points, best), flats.gather(1, best), codes.gather(1, best)


def _least_squares(
    tables: Tables, queries: Tensor, probes: int, shortlists: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """For [groups, n, dim], both [groups, n]: the least squared distance in a query's `probes` most promising flats,
    and the doubt: how much nearer the next flat promised to be.
    """
    if shortlists is None:
        promise, to_centres, z = _rank(tables.to_centres, tables.axes, queries)
    else:
        promise, to_centres, z = _rank(_take(tables.to_centres, shortlists), _take(tables.axes, shortlists), queries)
    promised, chosen = promise.topk(min(probes + 1, promise.shape[2]), largest=False)
    chosen = chosen[..., :probes]
    flats = chosen.flatten() if shortlists is None else shortlists.gather(1, chosen.flatten(1)).flatten()
    z = _rows(z.flatten(0, 1), chosen.flatten(0, 1)).reshape(-1, 1, z.shape[-1])
    pulls = (z @ _take(tables.pulls, flats)).flatten(1)
    squares = (pulls @ tables.codes + _take(tables.norms, flats)).amin(1).reshape(chosen.shape)
    own = queries.square().sum(2)
    squares = ((squares + to_centres.gather(2, chosen)).amin(2) + own).clamp_min(0)
    return squares, squares.sqrt() - (promised.amax(2) + own).clamp_min(0).sqrt()


def _rank(to_centres: Tensor, axes: Tensor, queries: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each query and flat: the ridge regression's squared error and that of the centre, both less |q|^2; and z."""
    queries = _with_one(queries)
    z = (queries @ axes.flatten(-3, -2).mT).unflatten(-1, axes.shape[-3:-1])
    to_centres = queries @ to_centres.mT
    return to_centres - torch.linalg.vector_norm(z, dim=-1).square(), to_centres, z


def _points(tables: Tables, flats: Tensor, codes: Tensor) -> Tensor:
    offsets = _take(tables.codes.T, codes[..., None]) @ _take(tables.slopes, flats)
    return _take(tables.centres, flats) + offsets.flatten(-2)


def _with_one(queries: Tensor) -> Tensor:
    """In place of a bias, which OpenVINO would fuse with the product, forgetting that both must stay in float32."""
    return torch.cat([queries, queries.new_ones(*queries.shape[:-1], 1)], -1)


def _take(table: Tensor, indices: Tensor) -> Tensor:
    """`table[indices]`, as the one operation that every runtime does fast."""
    return table.index_select(0, indices.flatten()).reshape(*indices.shape, *table.shape[1:])


def _rows(values: Tensor, indices: Tensor) -> Tensor:
    """[groups, m, width] from [groups, n, width] and [groups, m]. Runtimes copy whole rows far faster than elements."""
    starts = torch.arange(values.shape[0], device=values.device)[:, None] * values.shape[1]
    return _take(values.flatten(0, 1), indices + starts)
