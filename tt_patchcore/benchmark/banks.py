"""The banks that are compared. Each gets the parameters of a coreset of the given ratio, whitening included."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tt_patchcore.bank.memory import Bank, BankSettings
from tt_patchcore.bank.whitening import fit_whitening, whiten
from ttpc.solvers.kmeans import kmeans
from ttpc.support.blocks import nearest_rows, spans
from ttpc.support.group import Group


class Fitted(NamedTuple):
    distances: Callable[[Tensor], Tensor]  # [n, dim] to [n]
    parameters: int
    nbytes: int


def greedy_coreset(patches: Tensor, count: int, group: Group, shortlist: int = 1024) -> Tensor:
    """The k-centre greedy, on the full features. It picks what anomalib's does without its random projection.

    Distances only fall, so picks can be made among the farthest few for as long as these beat all the rest. That
    turns a pass over the patches for each pick into one matrix product for many.
    """
    chosen = [int(group.integers(len(patches), 1))]
    squares = nearest_rows(patches, patches[chosen])[0][:, 0]
    while len(chosen) < count:
        farthest, rows = squares.topk(min(shortlist, len(squares)))
        floor, done = float(farthest[-1]), len(chosen)
        between = torch.cdist(patches[rows], patches[rows]).square().fill_diagonal_(0)
        while len(chosen) < count and farthest[best := int(farthest.argmax())] >= floor:
            chosen.append(int(rows[best]))
            farthest = torch.minimum(farthest, between[best])
        squares = torch.minimum(squares, nearest_rows(patches, patches[chosen[done:]])[0][:, 0])
    return patches[chosen]


def _kmeans(patches: Tensor, count: int, group: Group) -> Tensor:
    return kmeans(patches, torch.ones_like(patches[:, 0]), count, group, iterations=10, sample=100_000)


def _random(patches: Tensor, count: int, group: Group) -> Tensor:
    return patches[group.uniform(len(patches)).topk(count).indices]


_DENSE = {"coreset": greedy_coreset, "kmeans": _kmeans, "random": _random, "all": lambda patches, *_: patches}
_TT: dict[str, dict[str, Any]] = {
    "tt": {},
    "tt-paper": {"solver": "paper", "whiten": False},
    "tt-unwhitened": {"whiten": False},
    "tt-float16": {"dtype": "float16"},  # these two get the bytes of the float32 coreset, so more parameters
    "tt-int8": {"dtype": "int8"},
}
BANKS = (*_TT, *_DENSE, *(f"{name}-whitened" for name in _DENSE))


def fit_bank(name: str, patches: Tensor, ratio: float, seed: int, paper_options: Mapping[str, Any]) -> Fitted:
    count, dim = max(1, int(len(patches) * ratio)), patches.shape[1]
    if name in _TT:
        settings = {"ratio": ratio, **_TT[name]}
        if "dtype" in settings:
            settings["nbytes"] = count * dim * 4
        if "solver" in settings:
            settings["solver_options"] = paper_options
        bank = Bank().to(patches.device)
        bank.fit(patches, BankSettings(**settings), seed)
        return Fitted(
            lambda queries: bank.cloud.nearest(bank.whiten(queries))[0][:, 0], bank.num_parameters, bank.nbytes
        )

    group = Group(patches.device, seed)
    axes, _ = BankSettings(ratio, whiten=name.endswith("-whitened")).split_budget(len(patches), dim)
    directions = fit_whitening(patches, axes, group)
    rows = _DENSE[name.removesuffix("-whitened")](whiten(patches, directions), count - axes, group)
    norms = rows.square().sum(1)

    def distances(queries: Tensor) -> Tensor:
        queries = whiten(queries, directions)
        blocks = (torch.addmm(norms[span], queries, rows[span].T, alpha=-2) for span in spans(len(rows), len(queries)))
        least = torch.stack([block.amin(1) for block in blocks]).amin(0)
        return (least + queries.square().sum(1)).clamp_min(0).sqrt()

    return Fitted(distances, rows.numel() + directions.numel(), rows.nbytes + directions.nbytes)
