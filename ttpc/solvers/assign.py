"""The assignment step: a near cell for each point. Fitting needs it fast more than exact.

A point is projected only on the few flats with the nearest centres. A ridge regression estimates how near each one's
points come, and only the most promising have their codes scanned. In a point's list, a flat that lags far behind the
best one is replaced by that one, and the compiled kernels skip such repeats.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ttpc import contraction
from ttpc.search.beam import BeamSearch
from ttpc.search.paths import search_path
from ttpc.solvers.kmeans import NearCentres
from ttpc.support.blocks import by_blocks, order_by, smallest
from ttpc.support.source import Source
from ttpc.support.tiles import Tiles

_CANDIDATES = (4, 8)  # flats tried for a point at first: one in 32, within these limits
_KEPT = 3  # of those, for trying again
# How far behind a flat may be, as a share of its points' mean squared spread: by its centre, and by its estimate.
_CENTRE_LAG, _ESTIMATE_LAG = 1.0, 0.3
_RIDGE = 0.5  # of a flat's mean variance: along axes with less than that, its few codes do not reach a point
_BEAM = 8
_LEAST_ROWS, _ROWS_A_FLAT = 4096, 8  # in a CPU's block: few enough for the cache, and enough to share a flat's axes
_MAX_SCANNED_CODES = 4096  # past this, a deep cloud is searched with a beam
_MAX_TABLE = 1 << 24  # and so is any cloud with more points


class Assignment(NamedTuple):
    squares: Tensor  # [n]: each point's squared distance to its cell
    cells: Tensor  # [n]
    flats: Tensor  # [n, few]: where it is worth looking again once the cloud has moved a little

    def put(self, rows: Tensor | slice, new: "Assignment") -> None:
        for whole, part in zip(self, new, strict=True):
            whole[rows] = part


def assigner(cores: Sequence[Tensor], dtype: torch.dtype) -> Callable[..., Assignment]:
    """A function of points, and optionally of the `flats` of an earlier result, which spare it most of its work."""
    shape = contraction.sizes(cores)
    if (len(cores) > 2 and math.prod(shape[1:]) > _MAX_SCANNED_CODES) or math.prod(shape) > _MAX_TABLE:
        beam = BeamSearch(cores, dtype)

        def descend(points: Tensor, flats: Tensor | None = None) -> Assignment:
            squares, cells = beam(points, 1, _BEAM)
            return Assignment(squares[:, 0], cells[:, 0], cells[:, :0])

        return descend
    compiled = dtype == torch.float32 and search_path(cores[0].device) == "int8"
    return (CompiledAssigner if compiled else Assigner)(cores, dtype)


class Assigner:
    """A cloud, prepared in float64 and held in `dtype`."""

    def __init__(self, cores: Sequence[Tensor], dtype: torch.dtype) -> None:
        first, *rest = (core.double() for core in cores)
        # With centred and whitened codes, no large terms cancel however far from the origin the cloud lies.
        codes = contraction.contract(rest) if rest else first.new_ones(1, 1)
        self._count, self._num_codes, mean = first.shape[1], codes.shape[1], codes.mean(1, keepdim=True)
        rotation, spread, unit = torch.linalg.svd((codes - mean) / self._num_codes**0.5, full_matrices=False)
        gauge, slices = torch.cat([mean, rotation * spread], 1).T, first.permute(1, 2, 0)
        self._codes = (unit * self._num_codes**0.5).to(dtype)
        code_products = (self._codes[:, None] * self._codes).flatten(0, 1)

        def prepare(span: slice) -> tuple[Tensor, ...]:
            both = (gauge @ slices[span]).to(dtype)
            grams = both[:, 1:] @ both[:, 1:].mT
            norms, variances = grams.flatten(1) @ code_products, grams.diagonal(dim1=1, dim2=2)
            variances += _RIDGE * variances.mean(1, keepdim=True) + torch.finfo(dtype).tiny
            return both[:, 0], both[:, 1:], norms, torch.linalg.inv_ex(grams)[0]

        parts = by_blocks(prepare, self._count, slices[0].numel(), first.device)
        self._centres, self._axes, self._norms, self._ridges = parts
        self._near, self._spreads = NearCentres(self._centres), self._norms.mean(1)

    def __call__(self, points: Tensor, flats: Tensor | None = None) -> Assignment:
        count = min(max(self._count // 32, _CANDIDATES[0]), _CANDIDATES[1], self._count)

        def assign(span: slice) -> Assignment:
            block = points[span]
            tried = flats[span].long() if flats is not None else self._abreast(*self._near(block, count), _CENTRE_LAG)
            return self._assign(block, tried)

        rows, width = max(_LEAST_ROWS, _ROWS_A_FLAT * self._count), max(points.shape[1], 256)
        return Assignment(*by_blocks(assign, len(points), width, points.device, rows * width))

    def _assign(self, points: Tensor, flats: Tensor) -> Assignment:
        n, tried = flats.shape
        pulls, to_centres, estimates = self._project(points, flats)
        estimates, order = estimates.view(n, tried).topk(min(tried, _KEPT), largest=False)
        pairs = order[:, 0] + torch.arange(0, n * tried, tried, device=points.device)
        flats, chosen = self._abreast(estimates, flats.gather(1, order), _ESTIMATE_LAG), flats.take(pairs)
        least, codes = self._scan(pulls.index_select(0, pairs), chosen)
        return Assignment((least + to_centres.take(pairs)).clamp_min_(0), chosen * self._num_codes + codes, flats.int())

    def _abreast(self, squares: Tensor, flats: Tensor, lag: float) -> Tensor:
        return torch.where(squares - squares[:, :1] <= lag * self._spreads.take(flats), flats, flats[:, :1])

    def _project(self, points: Tensor, flats: Tensor) -> tuple[Tensor, ...]:
        """For each (point, flat) pair: `axes @ offset`, `|offset|^2`, and an estimate of the squared distance."""
        tiles = Tiles(flats.flatten(), self._count)
        tiles.rows = tiles.rows // flats.shape[1]  # from a pair's number to its point's

        def project(span: slice) -> tuple[Tensor, ...]:
            offsets = tiles.take(points, span).sub_(tiles.own(self._centres, span)[:, None])
            pulls, squares = offsets @ tiles.own(self._axes, span).mT, torch.linalg.vector_norm(offsets, dim=2).square()
            return pulls, squares, squares - (pulls @ tiles.own(self._ridges, span)).mul_(pulls).sum(2)

        return tuple(tiles.unpad(part) for part in tiles.map(project, points.shape[1]))

    def _scan(self, pulls: Tensor, flats: Tensor) -> tuple[Tensor, ...]:
        """Each pair's least squared distance, less that to the centre, and its code."""

        def scan(span: slice) -> tuple[Tensor, Tensor]:
            return smallest(self._norms.index_select(0, flats[span]).addmm_(pulls[span], self._codes, alpha=-2), 1)

        return tuple(part[:, 0] for part in by_blocks(scan, len(flats), self._num_codes, pulls.device))


class CompiledAssigner(Assigner):
    """The two heavy steps in compiled kernels, for float32 on the CPU."""

    def __init__(self, cores: Sequence[Tensor], dtype: torch.dtype) -> None:
        from ttpc.kernels import assign  # imports numba
        from ttpc.kernels.simd import NARROW, WIDE, padded, panels

        super().__init__(cores, dtype)
        self._kernels = assign
        self._packed = assign.Packed(
            padded(self._centres),
            panels(self._axes.mT),
            panels(padded(self._ridges, NARROW, NARROW)),
            panels(-2 * self._codes, WIDE),
            padded(self._norms, WIDE, value=torch.inf),
        )

    def _project(self, points: Tensor, flats: Tensor) -> tuple[Tensor, ...]:
        pairs, rank = flats.numel(), self._packed.ridges.shape[2]
        results = points.new_empty(pairs, rank), points.new_empty(pairs), points.new_full((pairs,), torch.inf)
        labels = torch.cat([flats[:, :1], flats[:, 1:].masked_fill(flats[:, 1:] == flats[:, :1], self._count)], 1)
        order = order_by(labels.flatten(), self._count + 1)[: int((labels < self._count).sum())]
        arrays = (part.contiguous().numpy() for part in (flats, order, *results))
        self._kernels.project(points.contiguous().numpy(), self._packed, *arrays)
        return results

    def _scan(self, pulls: Tensor, flats: Tensor) -> tuple[Tensor, ...]:
        least, codes = pulls.new_empty(len(pulls)), torch.empty_like(flats)
        self._kernels.scan(pulls.numpy(), self._packed, flats.numpy(), least.numpy(), codes.numpy())
        return least, codes


def assign_all(cores: Sequence[Tensor], source: Source) -> Assignment:
    """The assignment of every point of `source`, in one pass."""
    assign = assigner(cores, source.dtype)
    nothing = assign(torch.empty(0, source.dim, dtype=source.dtype, device=source.device))
    result = Assignment(*(part.new_empty(source.count, *part.shape[1:]) for part in nothing))
    source.visit(lambda span, block: result.put(span, assign(block)))
    return result


def reassign(cores: Sequence[Tensor], source: Source, known: Assignment, rows: Tensor, afresh: bool) -> None:
    """Bring the sorted `rows` of `known` up to date, for a cloud that has moved a little, or else `afresh`."""
    assign = assigner(cores, source.dtype)

    def update(span: slice, block: Tensor) -> None:
        known.put(rows[span], assign(block, None if afresh else known.flats[rows[span]]))

    source.visit(update, rows)
