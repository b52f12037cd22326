"""The assigner's three heavy steps, handed to compiled kernels."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ttpc.solvers import kernels
from ttpc.solvers.assign import Assigner
from ttpc.support.blocks import order_by
from ttpc.support.simd import NARROW, WIDE, as_array, padded


def _in_vectors(matrices: Tensor, rows: int, lanes: int) -> np.ndarray:
    """[..., columns / lanes, rows, lanes], with the rows padded to a multiple of `rows`."""
    whole = padded(matrices, *[1] * (matrices.ndim - 2), rows, lanes)
    return as_array(whole.unflatten(-1, (-1, lanes)).transpose(-2, -3))


class CompiledAssigner(Assigner):
    """For float32 on the CPU."""

    def __init__(self, cores: Sequence[Tensor], dtype: torch.dtype) -> None:
        super().__init__(cores, dtype)
        self._packed = kernels.Packed(
            self._origin.numpy(),
            _in_vectors(self._directions.T, 2, WIDE),
            padded(self._offsets, WIDE, value=torch.inf).numpy(),
            self._centres.contiguous().numpy(),
            _in_vectors(self._axes.mT, 2, NARROW),
            _in_vectors(self._ridges, NARROW, NARROW),
            _in_vectors(-2 * self._codes, 2, WIDE),
            padded(self._norms, 1, WIDE, value=torch.inf).numpy(),
        )

    def _nearest_centres(self, points: Tensor, count: int) -> Tensor:
        flats = points.new_zeros(len(points), count, dtype=torch.long)
        kernels.nearest_centres(points.contiguous().numpy(), self._packed, flats.numpy())
        return flats

    def _project(self, points: Tensor, flats: Tensor) -> tuple[Tensor, ...]:
        pairs, rank = flats.numel(), self._packed.ridges.shape[2]
        results = points.new_empty(pairs, rank), points.new_empty(pairs), points.new_empty(pairs)
        arrays = (part.contiguous().numpy() for part in (flats, order_by(flats.flatten(), self._count), *results))
        kernels.project(points.contiguous().numpy(), self._packed, *arrays)
        return results

    def _scan(self, pulls: Tensor, flats: Tensor) -> tuple[Tensor, ...]:
        least, codes = pulls.new_empty(len(pulls)), torch.empty_like(flats)
        kernels.scan(pulls.numpy(), self._packed, flats.numpy(), least.numpy(), codes.numpy())
        return least, codes
