"""How large a bank may be, and how that is shared between its whitening and its cloud."""

import bisect
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch

from tt_patchcore.bank.whitening import POSITION_COLUMNS, full_size
from ttpc.fitting import make_solver
from ttpc.quantize import parse_dtype, stored_bytes
from ttpc.solvers.layout import plan
from ttpc.support.checks import check_range, positive_int

HEADER_BYTES = 16  # the format version and the number of patches seen
MAX_POSITION_WEIGHT = 10  # by then a patch is compared only with those at its own place
_DTYPES = ("float32", "float16", "int8", "int4")
_WHITENED_AXES = 8
_PARTIAL_SHARE, _FULL_SHARE = 0.05, 0.1  # of the budget, at most, for either form of whitening
_MAX_FULL_DIM = 256  # past this, the full form would cost a patch more time than its search
_FULL_RANK = 8  # fully whitened patches have no few strong axes, so more flats fit them better than more axes


class Split(NamedTuple):
    axes: int  # of the partial whitening
    full: bool  # whether the full one is used in its place
    cloud: dict[str, Any]  # its size, as arguments of `ttpc.fit`


@dataclass(frozen=True)
class BankSettings:
    """`TTPatchcore` documents each field."""

    ratio: float = 0.01
    nbytes: int | None = None
    dtype: str = "float32"
    whiten: bool = True
    solver: str = "als"
    solver_options: Mapping[str, Any] = field(default_factory=dict)
    position_weight: float = 0.0

    def __post_init__(self) -> None:
        check_range(self.ratio, "coreset_sampling_ratio", 1e-12, 1)
        check_range(self.position_weight, "position_weight", 0, MAX_POSITION_WEIGHT)
        if self.nbytes is not None:
            positive_int(self.nbytes, "bank_bytes")
        if self.dtype not in _DTYPES:
            raise ValueError(f"bank_dtype must be one of {', '.join(_DTYPES)}, got {self.dtype!r}.")
        make_solver(self.solver, self.solver_options)

    @property
    def whitening_dtype(self) -> torch.dtype:
        return torch.float32 if self.dtype == "float32" else torch.float16

    def split_budget(self, count: int, dim: int, kept: int | None = None) -> Split:
        """For `count` rows of `dim` numbers, positions included, of which the solver gets only those `kept`.

        All sizes here are in bytes if the budget is, and otherwise in numbers.
        """
        in_bytes, placed = self.nbytes is not None, bool(self.position_weight)
        features = dim - POSITION_COLUMNS * placed
        if self.nbytes is None:
            total = max(dim, int(count * self.ratio) * features - placed)
        else:
            total = self.nbytes - HEADER_BYTES - 4 * placed
        full_cost, axis_cost = full_size(features)[in_bytes], features * self.whitening_dtype.itemsize**in_bytes
        full = self.whiten and features <= _MAX_FULL_DIM and full_cost <= _FULL_SHARE * total
        axes = min(_WHITENED_AXES, features // 4, int(total * _PARTIAL_SHARE / axis_cost))
        axes = axes if self.whiten and not full and axes > 0 else 0
        count, left = kept or count, total - (full_cost if full else axes * axis_cost)

        def sized(budget: int) -> dict[str, Any]:
            rank = _FULL_RANK if full and _FULL_RANK * (dim + 1) <= budget <= count * dim else None
            return {"budget": budget, "num_cores": 2 if budget > dim else 1, "rank": rank}

        def too_large(budget: int) -> bool:
            shapes = plan(count=count, dim=dim, **sized(budget)).core_shapes(dim)
            return stored_bytes(shapes, parse_dtype(self.dtype)) > left

        if self.nbytes is None:
            return Split(axes, full, sized(left))
        if too_large(dim):
            least = self.nbytes - total + stored_bytes([(dim, 1, 1)], parse_dtype(self.dtype))
            raise ValueError(f"bank_bytes={self.nbytes} cannot hold one {dim}-d patch. Give at least {least}.")
        budgets = range(dim, min(2 * left, count * dim + 1) + 2)  # no number takes less than half a byte
        return Split(axes, full, sized(budgets[bisect.bisect(budgets, False, lo=1, key=too_large) - 1]))
