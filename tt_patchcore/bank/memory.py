"""The memory bank: a TT cloud of whitened patches."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

import ttpc
from tt_patchcore.bank.settings import HEADER_BYTES, BankSettings
from tt_patchcore.bank.whitening import Whitening, fit_whitening
from ttpc.fitting import fitting_device
from ttpc.quantize import INT4
from ttpc.search.precision import full_precision
from ttpc.solvers.extend import extend
from ttpc.storage import check_version
from ttpc.support.group import Group
from ttpc.support.workers import block_workers

_VERSION = 2  # adds int4, the full whitening and positions; a bank with none of them is still written as 1


class Bank(nn.Module):
    """Follows its module's device, but keeps its own dtype when the module is cast."""

    _anchor: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("_anchor", torch.empty(0), persistent=False)
        self._cloud: ttpc.TTCloud | None = None
        self.whitening = Whitening(torch.empty(0, 0, device="cpu"))
        self.patches_seen = 0

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_directions" in state:  # a Torch export with a bank of version 1
            state["whitening"] = Whitening(state.pop("_directions"))
        super().__setstate__(state)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Bank":
        super()._apply(fn, recurse)
        if self._cloud is not None and self._cloud.device != self.device:
            self._hold(self._cloud, self.whitening, self.patches_seen)
        return self

    def _hold(self, cloud: ttpc.TTCloud, whitening: Whitening, patches_seen: int) -> None:
        self._cloud, self.whitening = cloud.to(self.device), whitening.to(self.device)
        self.patches_seen = patches_seen

    @property
    def device(self) -> torch.device:
        # No search has been run on Apple's GPUs, so there the bank stays on the CPU.
        return torch.device("cpu") if self._anchor.device.type == "mps" else self._anchor.device

    @property
    def cloud(self) -> ttpc.TTCloud:
        if self._cloud is None:
            raise ValueError("The memory bank is empty. Train the model, or load a checkpoint, first.")
        return self._cloud

    @property
    def directions(self) -> Tensor:
        """[dim, axes]: the partial whitening."""
        return self.whitening.directions

    @property
    def has_positions(self) -> bool:
        return self.whitening.position is not None

    @property
    def num_parameters(self) -> int:
        return self.cloud.num_parameters + self.whitening.num_parameters

    @property
    def nbytes(self) -> int:
        """Every byte that a checkpoint holds of the bank."""
        return self.cloud.nbytes + self.whitening.nbytes + HEADER_BYTES

    def rest(self) -> None:
        """Give up the search's tables, which the next search makes again. One that is under way keeps its own."""
        self._cloud = copy.copy(self._cloud)

    def whiten(self, patches: Tensor) -> Tensor:
        """Patches as the cloud knows them."""
        if patches.shape[1] != self.cloud.dim:
            cure = "Add their positions, as two more." if self.has_positions else "Use the bank's own backbone."
            raise ValueError(f"The patches have {patches.shape[1]} numbers, and the bank's {self.cloud.dim}. {cure}")
        return self.whitening(patches)

    def fit(
        self,
        patches: Any,
        settings: BankSettings,
        seed: int,
        *,
        distributed: bool = False,
        stands_for: int | None = None,
        progress: bool = True,
    ) -> None:
        """Fit to `patches`, [n, dim]. If they are a selection, `stands_for` is the number it was drawn from."""
        group = Group(fitting_device(self.device), seed, distributed)
        count = int(group.total(stands_for or _seen(patches)))
        axes, full, size = settings.split_budget(count, patches.shape[1], int(group.total(patches.shape[0])))
        with full_precision(group.device), block_workers(group.device.type == "cpu"):
            whitening = fit_whitening(
                patches,
                axes,
                group,
                dtype=settings.whitening_dtype,
                full=full,
                position_weight=settings.position_weight,
            )
        cloud = ttpc.fit(
            whitening.source(patches, group.device),
            solver=settings.solver,
            seed=seed,
            distributed=distributed,
            progress=progress,
            dtype=settings.dtype,
            **size,
            **settings.solver_options,
        )
        self._hold(cloud, whitening, count)

    def extend(self, patches: Any, seed: int) -> None:
        """Fit a cloud of the same size to `patches` and to what the present one remembers."""
        device, count = fitting_device(self.device), self.patches_seen + _seen(patches)
        with full_precision(device):
            cloud = extend(self.cloud.to(device), self.whitening.source(patches, device), _seen(patches) / count, seed)
        self._hold(cloud, self.whitening, count)

    def _state(self) -> dict[str, Tensor]:
        whitening = self.whitening.state()
        version = 2 if self.cloud.dtype == INT4 or len(whitening) > 1 else 1
        header = torch.tensor([version, self.patches_seen], device=self.device)
        return {"header": header, **whitening, **self.cloud.state_dict()}

    def _save_to_state_dict(self, destination: dict[str, Tensor], prefix: str, keep_vars: bool) -> None:
        if self._cloud is not None:
            destination.update({prefix + name: tensor for name, tensor in self._state().items()})

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *_: Any) -> None:  # type: ignore[override]
        state = {name.removeprefix(prefix): tensor for name, tensor in state_dict.items() if name.startswith(prefix)}
        if not state:
            self._cloud, self.patches_seen = None, 0
            return
        incomplete = ValueError("The checkpoint's bank is incomplete. Copy the file again, or train anew.")
        if not {"header", "whitening"} <= state.keys():
            raise incomplete
        check_version(int(state["header"][0]), _VERSION, "The checkpoint's bank")
        cloud, whitening = ttpc.TTCloud.from_state_dict(state), Whitening.from_state(state)
        if whitening.dim != cloud.dim or (whitening.triangle is None) != (whitening.scales is None):
            raise incomplete
        self._hold(cloud, whitening, int(state["header"][1]))


def _seen(patches: Any) -> int:
    """A store may have kept fewer rows than it was given."""
    return getattr(patches, "seen", patches.shape[0])
