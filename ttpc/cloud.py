"""The tensor-train point cloud."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ttpc import contraction, quantize, storage
from ttpc.search.beam import BeamSearch
from ttpc.search.exact import ExactSearch
from ttpc.search.precision import full_precision
from ttpc.support.checks import as_points, as_tensor, positive_int, working_dtype

_FORMAT, _VERSION = "ttpc.cloud", 2  # 2 adds int4; other clouds are still written as 1, for older releases


class TTCloud:
    """`N1 * ... * Nk` points in `dim` dimensions, held as k small cores.

    The cores have shapes `[dim, N1, r1], [r1, N2, r2], ..., [r, Nk, 1]`, and point `(i1, ..., ik)` is the product
    `cores[0][:, i1] @ cores[1][:, i2] @ ... @ cores[-1][:, ik]`. Flat indices are row-major over `shape`.
    Indexing and `centroids` are differentiable in the cores. Results lie on the cores' device, in float64 if an input
    is float64 and in float32 otherwise.
    """

    _lent = True  # whether anyone else holds the cores, and so may change them in place
    _integers = torch.int8  # how the cores are stored if they have scales

    def __init__(self, cores: Sequence[Any]) -> None:
        self._cores = [as_tensor(core, "cores") for core in cores]
        self._cores = [core if core.is_floating_point() else core.float() for core in self._cores]
        _check_cores(self._cores)
        self._scales: list[Tensor] | None = None  # set when the cores lie on a grid; until lent, they are then int8
        self._searches: dict[Any, Any] = {}
        self._searched: list[Tensor] = []

    @property
    def cores(self) -> list[Tensor]:
        if not self._lent:
            self._cores, self._lent = [core.clone() for core in self._float_cores()], True
            self._searched = []
        return list(self._cores)

    @property
    def shape(self) -> tuple[int, ...]:
        """`(N1, ..., Nk)`."""
        return contraction.sizes(self._cores)

    @property
    def ranks(self) -> tuple[int, ...]:
        """`(r1, ..., r_{k-1})`."""
        return tuple(len(core) for core in self._cores[1:])

    @property
    def dim(self) -> int:
        return len(self._cores[0])

    @property
    def device(self) -> torch.device:
        return self._cores[0].device

    @property
    def dtype(self) -> torch.dtype:
        """The dtype in which the cores are stored."""
        return self._cores[0].dtype if self._scales is None else self._integers

    @property
    def num_parameters(self) -> int:
        return sum(core.numel() for core in self._cores)

    @property
    def nbytes(self) -> int:
        """Bytes stored: the cores in `dtype`, and the scales of integer ones."""
        return quantize.stored_bytes([core.shape for core in self._cores], self.dtype)

    def __len__(self) -> int:
        return math.prod(self.shape)

    def __repr__(self) -> str:
        return f"TTCloud(dim={self.dim}, shape={self.shape}, ranks={self.ranks}, dtype={self.dtype})"

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_searches": {}, "_searched": []}

    def __getitem__(self, indices: Any) -> Tensor:
        """`[..., dim]`: the points at flat indices (an int, a slice, or integers of any shape)."""
        if isinstance(indices, slice):
            chosen = range(len(self))[indices]
            indices = torch.arange(len(chosen), device=self.device) * chosen.step + chosen.start
        elif isinstance(indices, tuple):
            raise IndexError(f"A cloud takes flat indices, got the tuple {indices}. Use numpy.ravel_multi_index.")
        indices = as_tensor(indices, "indices").to(self.device)
        if indices.numel() and (indices.is_floating_point() or indices.dtype == torch.bool):
            raise IndexError(f"indices must be integers, got dtype {indices.dtype}.")
        flat = indices.flatten().long()
        if (outside := (flat < -len(self)) | (flat >= len(self))).any():
            raise IndexError(f"Index {int(flat[outside][0])} is out of range for a cloud of {len(self)} points.")
        points = quantize.select(*self._held(), flat % len(self), working_dtype(self._cores[0].dtype))
        return points.reshape(*indices.shape, self.dim)

    def centroids(self, level: int) -> Tensor:
        """`[N1 * ... * N_level, dim]`: the mean of the points below each node. The last level is the points."""
        if positive_int(level, "level") > len(self._cores):
            raise ValueError(f"level must be from 1 to {len(self._cores)}, the number of cores, got {level}.")
        cores = [core.to(working_dtype(core.dtype)) for core in self._float_cores()]
        return contraction.contract([*cores[: level - 1], contraction.marginals(cores)[level - 1][..., None]]).T

    def nearest(self, queries: Any, k: int = 1, *, beam: int | None = None) -> tuple[Tensor, Tensor]:
        """Euclidean distances to the `k` nearest points, and their flat indices: both `[n, k]`, nearest first.

        Exact by default. With `beam`, the search keeps that many nodes on each level of the tree: faster with three
        or more cores, and exact once `beam` reaches `N1 * ... * N_{k-1}`. Not differentiable; see `ttpc.losses`.
        """
        queries = as_points(queries, "queries", self.dim).detach()
        queries = queries.to(self.device, torch.promote_types(queries.dtype, self._cores[0].dtype))
        if (k := positive_int(k, "k")) > len(self):
            raise ValueError(f"k={k} is more than the cloud's {len(self)} points. Ask for fewer.")
        if beam is not None and k > positive_int(beam, "beam") * self.shape[-1]:
            raise ValueError(f"beam={beam} reaches only {beam * self.shape[-1]} points, fewer than k={k}. Widen it.")
        with torch.no_grad(), full_precision(self.device):
            if beam is None:
                return self._prepared(ExactSearch, queries.dtype)(queries, k)
            squares, indices = self._prepared(BeamSearch, queries.dtype)(queries, k, beam)
            return squares.sqrt_(), indices

    def _prepared(self, search: type, dtype: torch.dtype) -> Any:
        """A search over the present cores, prepared once. An optimiser may have changed them in place."""
        (cores, scales), searched, searches = self._held(), self._searched, self._searches
        if not searched or (self._lent and not all(map(torch.equal, searched, cores))):
            searches, searched = {}, [core.detach().clone() for core in cores] if self._lent else cores
            self._searches = searches  # first, so that no thread pairs the new cores with the old searches
            self._searched = searched
        if (search, dtype) not in searches:
            given = (cores, scales) if scales else (searched, [])
            exact = search is ExactSearch
            searches[search, dtype] = search(*given, dtype) if exact else search(quantize.scaled(*given), dtype)
        return searches[search, dtype]

    def _held(self) -> tuple[list[Tensor], list[Tensor]]:
        """The cores as they are in memory, and the scales that they still lack."""
        cores = self._cores
        return cores, [] if cores[0].is_floating_point() else self._scales or []

    def _float_cores(self) -> list[Tensor]:
        return quantize.scaled(*self._held())

    def to(self, device: torch.device | str) -> "TTCloud":
        """The same cloud on another device."""
        moved = copy.copy(self)
        moved._cores = [core.to(device) for core in self._cores]
        moved._scales = self._scales and [scale.to(device) for scale in self._scales]
        return moved

    def astype(self, dtype: torch.dtype | str) -> "TTCloud":
        """The cloud rounded to float64, float32, float16, int8 or int4, which sets `nbytes` and its file's size."""
        dtype = quantize.parse_dtype(dtype)
        scales = self._scales if dtype == self.dtype else None
        return TTCloud.from_state_dict(quantize.pack(self._float_cores(), dtype, scales))

    def state_dict(self) -> dict[str, Tensor]:
        """The tensors that are stored, for keeping a cloud inside another file."""
        return quantize.pack([core.clone() for core in self._float_cores()], self.dtype, self._scales)

    @classmethod
    def from_state_dict(cls, state: Mapping[str, Tensor]) -> "TTCloud":
        cores, scales = quantize.unpack_levels(state)
        cloud = cls(quantize.scaled(cores, scales or ()))
        cloud._cores = [core.to(torch.int8 if scales else core.dtype, copy=True).contiguous() for core in cores]
        cloud._lent = False
        cloud._scales, cloud._integers = scales and [scale.clone() for scale in scales], quantize.stored_dtype(state)
        return cloud

    def save(self, path: storage.StrPath) -> None:
        """Write a safetensors file. An earlier file stays whole until the new one is."""
        storage.write_tensors(path, self.state_dict(), _FORMAT, 2 if self.dtype == quantize.INT4 else 1)

    @classmethod
    def load(cls, path: storage.StrPath) -> "TTCloud":
        """Read a saved cloud onto the CPU."""
        with torch.device("cpu"), storage.open_tensors(path, _FORMAT, _VERSION) as file:
            state = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        try:
            return cls.from_state_dict(state)
        except ValueError as error:
            raise ValueError(f"{path} is damaged: {error} Copy it again, or save it anew.") from error


def _check_cores(cores: Sequence[Tensor]) -> None:
    shapes = [list(core.shape) for core in cores]
    if (
        not cores
        or any(len(shape) != 3 or 0 in shape for shape in shapes)
        or [shape[2] for shape in shapes] != [*(shape[0] for shape in shapes[1:]), 1]
    ):
        raise ValueError(f"cores must have shapes [dim, N1, r1], [r1, N2, r2], ..., [r, Nk, 1], got {shapes}.")
    if len(kinds := {f"{core.dtype} on {core.device}" for core in cores}) > 1:
        raise ValueError(f"cores must share one dtype and device, got {sorted(kinds)}.")
    if math.prod(contraction.sizes(cores)) >= 1 << 63:
        raise ValueError(f"A cloud holds fewer than 2**63 points; shape {contraction.sizes(cores)} has more.")
    if not all(core.isfinite().all() for core in cores):
        raise ValueError("cores hold NaN or infinity.")
