"""A first cloud from the data's structure: clusters, their principal axes, and the same again inside them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ttpc.solvers.kmeans import NearCentres, kmeans
from ttpc.support.blocks import by_blocks
from ttpc.support.group import Group
from ttpc.support.tiles import Tiles

_LLOYD_STEPS = 5  # the sweeps go on moving the centres
_ITERATIONS = 3
_SPARE_AXES = 8  # iterated along with those wanted, which then converge sooner


def structured_start(
    points: Tensor, weights: Tensor, shape: Sequence[int], ranks: Sequence[int], group: Group
) -> list[Tensor]:
    """Float64 cores. Each slice is a cluster's centre and axes; the later cores describe the local coordinates."""
    centres = kmeans(points, weights, shape[0], group, _LLOYD_STEPS)
    if len(shape) == 1:
        return [centres.T[..., None].double()]
    labels = NearCentres(centres)(points)[1][:, 0]
    tiles = Tiles(labels, len(centres))
    axes = principal_axes(points, weights, centres, tiles, ranks[0] - 1, group)

    def project(span: slice) -> tuple[Tensor]:
        return (tiles.take(points, span).sub_(tiles.own(centres, span)[:, None]) @ tiles.own(axes, span).mT,)

    # The flats share one set of codes, so make their coordinates alike: the same size, and skewed the same way.
    (local,) = tiles.map(project, points.shape[1])
    masses = tiles.pad(weights.double())[..., None]

    def moments(span: slice) -> tuple[Tensor, ...]:
        return tuple((local[span].double() ** power * masses[span]).sum(1) for power in (0, 2, 3))

    mass, second, third = map(group.sum, tiles.sum(moments, 4 * ranks[0]))
    size = (second.sum(1, keepdim=True) / mass[:, :1].clamp_min(1e-300)).sqrt()
    scales = (size * torch.where(third < 0, -1, 1)).to(points.dtype)
    coordinates = tiles.unpad(local * tiles.own(torch.where(scales != 0, 1 / scales, 0))[:, None])
    first = torch.cat([centres[:, None], axes * scales[..., None]], 1).double().permute(2, 0, 1)

    if ranks[0] == 1:
        return [first, *(first.new_ones(1, size, 1) for size in shape[1:])]
    second_core, *rest = structured_start(coordinates, weights, shape[1:], ranks[1:], group)
    constant = torch.zeros_like(second_core[:1])  # carries the 1 that multiplies the centre
    constant[..., 0] = 1
    return [first, torch.cat([constant, second_core]), *rest]


def principal_axes(points: Tensor, weights: Tensor, centres: Tensor, tiles: Tiles, count: int, group: Group) -> Tensor:
    """[clusters, count, dim]: each cluster's leading axes, by subspace iteration. Those that it lacks are zero."""
    clusters, dim = centres.shape
    masses = tiles.pad((weights / group.sum(weights.sum())).to(points.dtype))[..., None]
    basis = _orthonormal(group.normal(1, min(dim, count + _SPARE_AXES), dim)).to(points.dtype).expand(clusters, -1, -1)

    def scatter(span: slice) -> tuple[Tensor]:
        centred = tiles.take(points, span).sub_(tiles.own(centres, span)[:, None])
        return ((centred @ tiles.own(basis, span).mT * masses[span]).mT @ centred,)

    def next_basis(span: slice) -> tuple[Tensor]:
        return (_orthonormal(images[span].double()).to(points.dtype),)

    def leading(span: slice) -> tuple[Tensor]:
        rotation = torch.linalg.eigh((basis[span] @ images[span].mT).double())[1].flip(2)[..., :count]
        return (_orthonormal(rotation.mT @ images[span].double()).to(points.dtype),)

    for step in (*[next_basis] * (_ITERATIONS - 1), leading):
        images = group.sum(*tiles.sum(scatter, dim))
        (basis,) = by_blocks(step, clusters, basis[0].numel(), points.device)
    return group.agree(torch.nn.functional.pad(basis, (0, 0, 0, count - basis.shape[1])))


def _orthonormal(rows: Tensor) -> Tensor:
    """Gram-Schmidt on each batch of float64 rows, by one batched Cholesky factorisation; a GPU loops over QR's.

    The ridge makes a row that depends on the earlier ones fade out, where QR would put an arbitrary one.
    """
    grams = rows @ rows.mT
    diagonal = grams.diagonal(dim1=1, dim2=2)
    diagonal += 1e-12 * diagonal.sum(1, keepdim=True) + 1e-300
    return torch.linalg.solve_triangular(torch.linalg.cholesky_ex(grams)[0], rows, upper=False)
