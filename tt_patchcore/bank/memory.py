"""The memory bank: a TT cloud of whitened patches."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

import ttpc
from tt_patchcore.bank.whitening import fit_whitening, whiten, whitened
from ttpc.fitting import make_solver
from ttpc.quantize import parse_dtype
from ttpc.solvers.extend import extend
from ttpc.solvers.layout import MAX_RANK
from ttpc.storage import check_version
from ttpc.support.checks import check_range, positive_int
from ttpc.support.group import Group

_VERSION = 1
_HEADER_BYTES = 16  # the format version and the number of patches seen
_WHITENED_AXES = 8
_WHITENING_SHARE = 0.05  # of the budget, at most


@dataclass(frozen=True)
class BankSettings:
    """How large a bank may be and how it is fitted. `TTPatchcore` documents each field."""

    ratio: float = 0.01
    nbytes: int | None = None
    dtype: str = "float32"
    whiten: bool = True
    solver: str = "als"
    solver_options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_range(self.ratio, "coreset_sampling_ratio", 1e-12, 1)
        if self.nbytes is not None:
            positive_int(self.nbytes, "bank_bytes")
        if self.dtype not in ("float32", "float16", "int8"):
            raise ValueError(f"bank_dtype must be 'float32', 'float16' or 'int8', got {self.dtype!r}.")
        make_solver(self.solver, self.solver_options)

    @property
    def whitening_dtype(self) -> torch.dtype:
        return torch.float32 if self.dtype == "float32" else torch.float16

    def split_budget(self, count: int, dim: int) -> tuple[int, int]:
        """For `count` patches: the number of whitened axes, and the parameters that this leaves the cloud."""
        if self.nbytes is None:
            budget, axis_cost = max(1, int(count * self.ratio)) * dim, dim
        else:
            # With int8, each vector of `dim` in the first core and each row of the last has a float32 scale.
            each, fixed = (1 + 4 / dim, 4 * MAX_RANK) if self.dtype == "int8" else (parse_dtype(self.dtype).itemsize, 0)
            budget = int((self.nbytes - _HEADER_BYTES - fixed) / each)
            axis_cost = int(dim * self.whitening_dtype.itemsize / each + 0.999)
            if budget < dim:
                least = int(dim * each + 0.999) + _HEADER_BYTES + fixed
                raise ValueError(f"bank_bytes={self.nbytes} cannot hold one {dim}-d patch. Give at least {least}.")
        axes = min(_WHITENED_AXES, dim // 4, int(budget * _WHITENING_SHARE / axis_cost)) if self.whiten else 0
        return axes, budget - axes * axis_cost


class Bank(nn.Module):
    """Follows its module's device, but keeps its own dtype when the module is cast."""

    _anchor: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("_anchor", torch.empty(0), persistent=False)
        self._cloud: ttpc.TTCloud | None = None
        self._directions = torch.empty(0, 0, device="cpu")
        self.patches_seen = 0

    @property
    def device(self) -> torch.device:
        # Apple's GPUs have no float64, which fitting and searching need.
        return torch.device("cpu") if self._anchor.device.type == "mps" else self._anchor.device

    @property
    def cloud(self) -> ttpc.TTCloud:
        if self._cloud is None:
            raise ValueError("The memory bank is empty. Train the model, or load a checkpoint, first.")
        if self._cloud.device != self.device:
            self._cloud = self._cloud.to(self.device)
        return self._cloud

    @property
    def directions(self) -> Tensor:
        """[dim, axes]: the whitening."""
        self._directions = self._directions.to(self.device)
        return self._directions

    @property
    def num_parameters(self) -> int:
        return self.cloud.num_parameters + self._directions.numel()

    @property
    def nbytes(self) -> int:
        """Every byte that a checkpoint holds of the bank."""
        return self.cloud.nbytes + self._directions.nbytes + _HEADER_BYTES

    def whiten(self, patches: Tensor) -> Tensor:
        """Patches as the cloud knows them."""
        return whiten(patches, self.directions)

    def fit(
        self,
        patches: Any,
        settings: BankSettings,
        seed: int,
        *,
        distributed: bool = False,
        stands_for: int | None = None,
    ) -> None:
        """Fit to `patches`, [n, dim]. If they are a coreset, `stands_for` is the number it was drawn from."""
        group = Group(self.device, seed, distributed)
        count, dim = stands_for or int(group.total(patches.shape[0])), patches.shape[1]
        axes, budget = settings.split_budget(count, dim)
        with torch.autocast(self.device.type, enabled=False):
            directions = fit_whitening(patches, axes, group).to(settings.whitening_dtype)
        cloud = ttpc.fit(
            whitened(patches, directions),
            budget,
            num_cores=2 if budget > dim else 1,
            solver=settings.solver,
            seed=seed,
            distributed=distributed,
            **settings.solver_options,
        )
        self._cloud, self._directions, self.patches_seen = cloud.astype(settings.dtype), directions, count

    def extend(self, patches: Any, seed: int) -> None:
        """Fit a cloud of the same size to `patches` and to what the present one remembers."""
        cloud = extend(self.cloud, self.patches_seen, whitened(patches, self.directions), seed)
        self._cloud = cloud.astype(self.cloud.dtype)
        self.patches_seen += patches.shape[0]

    def _save_to_state_dict(self, destination: dict[str, Tensor], prefix: str, keep_vars: bool) -> None:
        if self._cloud is not None:
            header = torch.tensor([_VERSION, self.patches_seen], device=self.device)
            state = {"header": header, "whitening": self.directions, **self.cloud.state_dict()}
            destination.update({prefix + name: tensor for name, tensor in state.items()})

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *_: Any) -> None:  # type: ignore[override]
        state = {name.removeprefix(prefix): tensor for name, tensor in state_dict.items() if name.startswith(prefix)}
        if not state:
            self._cloud = None
            return
        if not {"header", "whitening"} <= state.keys():
            raise ValueError("The checkpoint's bank is incomplete. Copy the file again, or train anew.")
        check_version(int(state["header"][0]), _VERSION, "The checkpoint's bank")
        self._cloud = ttpc.TTCloud.from_state_dict({name: tensor.clone() for name, tensor in state.items()})
        self._directions, self.patches_seen = state["whitening"].clone(), int(state["header"][1])
