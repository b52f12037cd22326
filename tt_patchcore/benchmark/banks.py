"""The banks that are compared. Each gets the same bytes, with its whitening, scales and codebooks counted."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tt_patchcore.bank.memory import Bank
from tt_patchcore.bank.settings import BankSettings
from tt_patchcore.bank.whitening import POSITION_COLUMNS, fit_whitening
from tt_patchcore.benchmark.rivals import SELECTIONS, STORAGES, Storage
from tt_patchcore.benchmark.rivals import greedy_coreset as greedy_coreset  # programs import it from here
from ttpc.support.blocks import spans
from ttpc.support.group import Group


class Fitted(NamedTuple):
    distances: Callable[[Tensor], Tensor]  # [n, dim] to [n]
    parameters: int
    nbytes: int


_TT: dict[str, dict[str, Any]] = {
    "tt": {},
    "tt-paper": {"solver": "paper", "whiten": False},
    "tt-unwhitened": {"whiten": False},
    **{f"tt-{dtype}": {"dtype": dtype} for dtype in ("float16", "int8", "int4")},
}
_LISTS = (*SELECTIONS, "all", *(f"{selection}-{storage}" for selection in SELECTIONS for storage in STORAGES))
BANKS = (*_TT, *_LISTS, *(f"{name}-whitened" for name in _LISTS))


def fit_bank(name: str, patches: Tensor, size: BankSettings, seed: int, paper_options: Mapping[str, Any]) -> Fitted:
    """`size` gives a ratio or bytes, and the weight of positions. A ratio means the bytes of that float32 coreset."""
    features = patches.shape[1] - POSITION_COLUMNS * bool(size.position_weight)
    nbytes = size.nbytes or max(1, int(len(patches) * size.ratio)) * features * 4
    if name not in _TT:
        return _fit_list(name, patches, dataclasses.replace(size, nbytes=nbytes), seed)
    settings = dataclasses.replace(size, **_TT[name])
    if settings.dtype != "float32":
        settings = dataclasses.replace(settings, nbytes=nbytes)
    if settings.solver == "paper":
        settings = dataclasses.replace(settings, solver_options=paper_options)
    bank = Bank().to(patches.device)
    bank.fit(patches, settings, seed)
    return Fitted(lambda queries: bank.cloud.nearest(bank.whiten(queries))[0][:, 0], bank.num_parameters, bank.nbytes)


def _fit_list(name: str, patches: Tensor, size: BankSettings, seed: int) -> Fitted:
    selection, _, kind = name.removesuffix("-whitened").partition("-")
    group, (count, dim) = Group(patches.device, seed), patches.shape
    axes, full = size.split_budget(count, dim)[:2] if name.endswith("-whitened") else (0, False)
    whiten = fit_whitening(patches, axes, group, dtype=torch.float16, full=full, position_weight=size.position_weight)
    storage, rows = Storage(kind or "float32", dim, (size.nbytes or 0) - whiten.nbytes), whiten(patches)
    if selection != "all":
        rows = storage.rounded(SELECTIONS[selection](rows, min(count, storage.capacity), group), group)
    norms = rows.square().sum(1)

    def distances(queries: Tensor) -> Tensor:
        queries = whiten(queries)
        blocks = (torch.addmm(norms[span], queries, rows[span].T, alpha=-2) for span in spans(len(rows), len(queries)))
        least = torch.stack([block.amin(1) for block in blocks]).amin(0)
        return (least + queries.square().sum(1)).clamp_min(0).sqrt()

    nbytes = len(rows) * storage.row_bytes + storage.fixed_bytes + whiten.nbytes
    return Fitted(distances, rows.numel() + whiten.num_parameters, nbytes)
