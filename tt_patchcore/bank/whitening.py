"""The linear map that a bank applies to every patch, before fitting and before searching.

Good patches differ from the bank mostly along a few axes, where that error drowns a small defect. Both forms shrink
such axes. The partial one is `x - (x V) V^T`, for the patches' leading principal axes. The full one is `x T`, with T
triangular and `T T^T` the inverse covariance of what a rough cloud leaves of the patches; it needs dim^2 / 2 numbers.
"""

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

import ttpc
from ttpc import quantize
from ttpc.solvers.assign import assigner
from ttpc.solvers.start import principal_axes
from ttpc.support.blocks import CACHED, spans
from ttpc.support.group import Group
from ttpc.support.source import Source
from ttpc.support.tiles import Tiles

POSITION_COLUMNS = 2  # a patch's row and column, each from -1 to 1
_SAMPLE = 16_384
_LEAST_FACTOR = 0.05  # keeps every axis visible, also when the patches hardly vary along the others
_SHRINKAGE = 2.0  # times the residuals' mean variance, added to each. Less blurs the outlines of large defects
_ROUGH_SHAPE, _ROUGH_RANK = (16, 256), 16
_DIMS_A_RANK = 9  # at least, or on narrow patches the rough cloud would leave nothing of the leading axes


@dataclasses.dataclass(frozen=True, eq=False)
class Whitening:
    """Its fields are what is stored."""

    directions: Tensor  # [dim, axes]: V
    triangle: Tensor | None = None  # [dim (dim - 1) / 2] in int8: T below its diagonal, row by row
    scales: Tensor | None = None  # [2, dim] in float16: T's diagonal, and the step of each column below it
    position: Tensor | None = None  # [1]: the factor on a patch's last two numbers, which then are its position

    def state(self) -> dict[str, Tensor]:
        parts = {"": self.directions, "_triangle": self.triangle, "_scales": self.scales, "_position": self.position}
        return {f"whitening{name}": tensor for name, tensor in parts.items() if tensor is not None}

    @classmethod
    def from_state(cls, state: Mapping[str, Tensor]) -> "Whitening":
        return cls(state["whitening"], *(state.get(f"whitening_{name}") for name in ("triangle", "scales", "position")))

    def to(self, device: torch.device) -> "Whitening":
        return self.from_state({name: tensor.to(device, copy=True) for name, tensor in self.state().items()})

    def __post_init__(self) -> None:
        self._matrix  # noqa: B018 (made now, so that an export finds a constant)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.directions, self.triangle, self.scales, self.position)

    @property
    def dim(self) -> int:
        """The width of the rows that it takes and gives."""
        return len(self.directions) + POSITION_COLUMNS * (self.position is not None)

    @property
    def num_parameters(self) -> int:
        return sum(tensor.numel() for tensor in self.state().values())

    @property
    def nbytes(self) -> int:
        return sum(tensor.nbytes for tensor in self.state().values())

    @cached_property
    def _matrix(self) -> Tensor | None:
        if self.triangle is None or self.scales is None:
            return None
        (diagonal, steps), dim = self.scales.float(), len(self.directions)
        rows, columns = torch.tril_indices(dim, dim, -1, device=steps.device)
        return diagonal.diag().index_put_((rows, columns), self.triangle * steps[columns])

    def __call__(self, patches: Tensor) -> Tensor:
        """[n, dim], in float32."""
        patches, directions = patches.to(self.directions.device, torch.float32), self.directions.float()
        features = patches if self.position is None else patches[:, :-POSITION_COLUMNS]
        if self._matrix is not None:
            features = features @ self._matrix
        elif directions.shape[1]:
            along = (directions.T.contiguous() @ features.T).T  # BLAS is slow at a result with few columns
            features = torch.addmm(features, along, directions.T, alpha=-1)
        if self.position is None:
            return features
        return torch.cat([features, patches[:, -POSITION_COLUMNS:] * self.position], 1)

    def source(self, patches: Any, device: torch.device) -> Source:
        """`patches`, whitened on `device` as they are read."""
        whiten = self.to(device)

        def in_cached_pieces(block: Tensor) -> Tensor:
            result = torch.empty_like(block)
            for span in spans(len(block), block.shape[1], CACHED):
                result[span] = whiten(block[span])
            return result

        return Source(patches, "embeddings", device, self.dim, in_cached_pieces if device.type == "cpu" else whiten)


def with_positions(patches: Tensor) -> Tensor:
    """[..., rows, columns, dim + 2]: each patch, and then its row and its column."""
    lines = (torch.arange(size, device=patches.device) * (2 / max(1, size - 1)) - 1 for size in patches.shape[-3:-1])
    positions = torch.stack(torch.meshgrid(*lines, indexing="ij"), -1).to(patches.dtype)
    return torch.cat([patches, positions.expand(*patches.shape[:-1], -1)], -1)


def full_size(dim: int) -> tuple[int, int]:
    """The numbers and the bytes of the full form."""
    below = dim * (dim - 1) // 2
    return below + 2 * dim, below + 4 * dim


def fit_whitening(
    patches: Any,
    axes: int,
    group: Group,
    *,
    dtype: torch.dtype = torch.float32,
    full: bool = False,
    position_weight: float = 0,
) -> Whitening:
    """The `full` form, or the partial one with `axes` in `dtype`. With a weight, `patches` end in their positions."""
    source = Source(patches, "embeddings", group.device)
    dim = source.dim - POSITION_COLUMNS * bool(position_weight)
    whitening = Whitening(torch.zeros(dim, 0, dtype=dtype, device=group.device))
    if not (axes or full or position_weight):
        return whitening
    chosen = group.draw(torch.ones(source.count, device=group.device), 2 * _SAMPLE if full else _SAMPLE)[0]
    sample = source.take(chosen)[:, :dim].float().contiguous()
    sample -= group.sum(sample.sum(0)) / group.total(len(sample))
    if full:
        whitening = Whitening(whitening.directions, *map(group.agree, _triangle(_residual_covariance(sample, group))))
    elif axes:
        whitening = Whitening(_directions(sample, axes, group).to(dtype))
    if not position_weight:
        return whitening
    spread = group.sum(sample.norm(dim=1).sum()) / group.total(len(sample))
    return dataclasses.replace(whitening, position=position_weight * spread[None])


def _directions(sample: Tensor, axes: int, group: Group) -> Tensor:
    """V that brings the variance along the leading `axes` of a centred `sample` down to that of the next."""
    ones, centre = sample.new_ones(len(sample)), sample.new_zeros(1, sample.shape[1])
    basis = principal_axes(sample, ones, centre, Tiles(torch.zeros_like(ones).long(), 1), axes + 1, group)[0].T
    spread = group.sum((sample @ basis).square().sum(0)).sqrt()
    factors = (spread[-1] / spread[:-1]).nan_to_num(1).clamp(_LEAST_FACTOR, 1)
    return basis[:, :-1] * (1 - factors).sqrt()


def _residual_covariance(sample: Tensor, group: Group) -> Tensor:
    """Up to a factor. The rough cloud is fitted to one half of `sample`, and measured on the other."""
    options: dict[str, Any] = {"rounds": 1, "sweeps": 1, "tail_power": 0, "progress": False}
    rank = max(1, min(_ROUGH_RANK, sample.shape[1] // _DIMS_A_RANK))
    order = group.uniform(len(sample)).argsort()
    seen, unseen = sample[order[::2]], sample[order[1::2]]
    rough = ttpc.fit(seen, shape=_ROUGH_SHAPE, rank=rank, distributed=group.size > 1, **options)
    residuals = (unseen - rough[assigner(rough.cores, unseen.dtype)(unseen).cells]).double()
    return group.sum(residuals.T @ residuals)


def _triangle(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """T, as it is stored. It leaves an axis of the mean variance about as long as it was."""
    identity = torch.eye(len(covariance), dtype=covariance.dtype, device=covariance.device)
    relative = (covariance / covariance.diagonal().mean()).nan_to_num()
    matrix = torch.linalg.cholesky(torch.linalg.inv((relative + _SHRINKAGE * identity) / (1 + _SHRINKAGE)))
    below = matrix.tril(-1).T
    steps = quantize.eight_bit_scales(below).half()
    levels = quantize.eight_bit_levels(below, steps.double()).T.to(torch.int8)
    rows, columns = torch.tril_indices(len(matrix), len(matrix), -1, device=matrix.device)
    return levels[rows, columns], torch.stack([matrix.diagonal().half(), steps[:, 0]])
