"""Lloyd's algorithm for a cloud of two cores, in which bucket (i, j) is `centre_i + axes_i @ code_j`.

It lowers the same mean squared distance as `ttpc.fit`'s ALS, but assigns with the compiled descent. A step then costs a
few microseconds a vector.
"""

import numpy as np
import torch
from torch import Tensor

from ttpc.ann.tree import Tree
from ttpc.cloud import TTCloud
from ttpc.solvers.kmeans import kmeans
from ttpc.support.blocks import groups, nearest_rows, sum_by
from ttpc.support.group import Group
from ttpc.support.progress import progress_bar

_STEPS = 12  # more shorten a search's lists by about 1%
_BEAM = 4  # half of what adding uses: a step needs a near bucket, not the nearest
_DAMPING = 0.1  # the weight of staying put, in vectors: what has no vectors keeps its place


def fit_flats(points: Tensor, shape: tuple[int, int], rank: int, seed: int, progress: bool) -> TTCloud:
    group = Group(points.device, seed)
    origin = points.mean(0)
    points = points[torch.randperm(len(points), generator=group.generator, device="cpu")].sub_(origin)
    scale = float(torch.linalg.vector_norm(points, dim=1).mean()) or 1.0
    points /= scale
    with progress_bar("Fitting the cloud", _STEPS + 1, progress) as advance:
        slices, codes = _start(points, shape, rank, group)
        advance()
        for step in range(_STEPS):
            # The early steps move far, and a part of the sample shows them the way as well as all of it.
            share = 1 if step >= _STEPS - 2 else 2 if step >= _STEPS // 2 else 4
            part = points.tensor_split(share)[step % share] if len(points) >= 1 << 16 else points
            buckets = Tree(_cores(slices, codes)).assign(part.numpy(), _BEAM)[1]
            slices, codes = _solve(part, torch.from_numpy(buckets), slices, codes)
            advance()
    slices = slices[neighbourly_order(slices[..., 0])] * scale
    slices[..., 0] += origin
    typical = torch.linalg.qr(slices[..., 1:].flatten(0, 1), mode="r")[1]  # measures codes as the flats do on average
    codes = codes[neighbourly_order(codes[:, 1:] @ typical.T)]
    return TTCloud([core.float().contiguous() for core in _cores(slices, codes)])


def _cores(slices: Tensor, codes: Tensor) -> list[Tensor]:
    """`slices` [flats, dim, rank] start with the centre, and `codes` [codes, rank] with the 1 that multiplies it."""
    return [slices.transpose(0, 1), codes.T[..., None]]


def _kmeans(points: Tensor, count: int, group: Group) -> Tensor:
    return kmeans(points, torch.ones_like(points[:, 0]), count, group)


def _start(points: Tensor, shape: tuple[int, int], rank: int, group: Group) -> tuple[Tensor, Tensor]:
    """Clusters and their principal axes; the codes are clusters of the coordinates along those axes."""
    centres = _kmeans(points, shape[0], group)
    slices = torch.zeros(*centres.shape, rank, dtype=torch.float64, device="cpu")
    codes = torch.zeros(shape[1], rank, dtype=torch.float64, device="cpu")
    slices[..., 0], codes[:, 0] = centres, 1
    if not (count := min(rank - 1, points.shape[1])):
        return slices, codes
    guess, coordinates = torch.randn(points.shape[1], count + 4, generator=group.generator, device="cpu"), []
    points = points[: 256 * max(shape)]
    for flat, rows in enumerate(groups(nearest_rows(points, centres)[1][:, 0], shape[0])):
        local, basis = points[rows] - centres[flat], guess
        for _ in range(2):
            basis = torch.linalg.qr(local.T @ (local @ basis))[0]
        along = local @ basis
        axes = basis @ torch.linalg.eigh((along.T @ along).double())[1].flip(1)[:, :count].float()
        along = local @ axes
        # The flats share their codes, so make their coordinates alike: the same size, and skewed the same way.
        size = float(along.square().sum() / max(1, len(rows))) ** 0.5 or 1e-6
        scales = torch.where(along.pow(3).sum(0) < 0, -size, size)
        slices[flat, :, 1 : count + 1] = axes * scales
        coordinates.append(along / scales)
    codes[:, 1 : count + 1] = _kmeans(torch.cat(coordinates), shape[1], group)
    return slices, codes


def _solve(points: Tensor, buckets: Tensor, slices: Tensor, codes: Tensor) -> tuple[Tensor, Tensor]:
    """Least squares for each flat, and then for each code."""
    rank, own_codes = codes.shape[1], buckets % len(codes)
    counts = buckets.bincount(minlength=len(slices) * len(codes)).view(len(slices), -1).double()
    members = groups(buckets // len(codes), len(slices))
    parts = points.index_select(0, torch.cat(list(members))).split([len(rows) for rows in members])
    narrow = codes.float()

    outer = (codes[:, :, None] * codes[:, None]).flatten(1)
    grams = (counts @ outer).view(-1, rank, rank)
    sums = torch.stack([narrow[own_codes[rows]].T @ part for rows, part in zip(members, parts, strict=True)])
    slices = slices + _damped(grams, sums - grams @ slices.mT, outer.mean(0).view(rank, rank)).mT
    if rank == 1:
        return slices, codes

    axes = slices[..., 1:]
    along = torch.cat([part @ basis for part, basis in zip(parts, axes.float(), strict=True)])
    sums = sum_by(own_codes[torch.cat(list(members))], along, len(codes)).double()
    overlaps = axes.mT @ slices  # [flats, rank - 1, rank]
    systems = (counts.T @ overlaps.flatten(1)).view(len(codes), rank - 1, rank)
    change = _damped(systems[..., 1:], sums[..., None] - systems @ codes[..., None], overlaps[..., 1:].mean(0))
    return slices, codes + torch.nn.functional.pad(change[..., 0], (1, 0))


def _damped(systems: Tensor, targets: Tensor, one_vector: Tensor) -> Tensor:
    """Solve each system. `one_vector` is what an average vector adds to one."""
    ridge = torch.eye(len(one_vector), dtype=torch.float64, device="cpu") * (1e-4 * one_vector.trace() + 1e-12)
    return torch.linalg.solve(systems + _DAMPING * one_vector + ridge, targets)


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
