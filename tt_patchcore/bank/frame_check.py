"""Frames that as a whole are unlike the training photos.

A frame with no part in it has only normal patches, so no bank objects to it. But its look, the mean patch over the
patches' spread, is far from any good photo's. On five real sets, good photos lay within 0.35 of their mean look,
altered ones within 0.6, other products from 0.5 on, and empty frames beyond 1.3.

Backbones learn to ignore a colour cast, so a frame in the wrong colours has normal patches and a normal look. Its tint,
the shares of red, green and blue, tells. A frame's summary is its look and then its tint.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from scipy.cluster import hierarchy
from torch import Tensor, nn

TINT = 3  # columns
_LEAST_LIMIT = 0.9
_LEAST_TINT_LIMIT = 0.05  # a grey frame reaches it when red gains 10% and blue loses as much
_MARGIN, _ALTERED_MARGIN = 2.0, 1.5  # times the farthest photo's distance, and that of nine in ten altered copies
_LEAST_GAP, _GAP = 0.55, 2.5  # between products: at least this, and so many times that between neighbouring photos
_CLUSTERED = 2000  # photos at most, since the work grows with their square
_USUAL = 48
_AT_ONCE = 1 << 12  # patches
_PARTS = ("anchors", "limit", "tints", "tint_limit", "usual")


def look_of(rows: Tensor, scale: float) -> Tensor:
    """[batch, dim] from the patches, [batch, n, dim]. A blank frame has hardly any spread, which sets it far apart."""
    mean = (rows := rows.float()).mean(1)
    squares = [(part - mean[:, None]).square().sum(2) for part in rows.split(_AT_ONCE, 1)]
    variance = torch.cat(squares, 1).mean(1, keepdim=True)
    return scale * mean * (variance + 1e-6 * mean.square().sum(1, keepdim=True) + 1e-20).rsqrt()


def tint_of(colour: Tensor) -> Tensor:
    """[batch, 3] from the mean red, green and blue. It does not follow the exposure, and black has none."""
    return colour / (colour.abs().sum(1, keepdim=True) + 0.03)


class Sorting(NamedTuple):
    """Photos by their looks, as row numbers."""

    products: list[list[int]]
    strays: list[int]  # too few for a product, and far from each or in other colours
    anchors: Tensor  # [products, dim]: their mean looks
    limit: float  # a frame that is farther from every anchor is unlike them

    @classmethod
    def of(cls, summaries: Tensor) -> "Sorting":
        looks = summaries[:, :-TINT].detach().to("cpu", torch.float32)
        sample = looks[:: -(-len(looks) // _CLUSTERED)]
        groups = _groups(sample)
        largest, few = max(map(len, groups)), max(2, len(sample) // 10)
        groups = [group for group in groups if len(group) > few or 3 * len(group) > largest]
        anchors = torch.stack([group.mean(0) for group in groups]).half().float()
        limit = max(_LEAST_LIMIT, _MARGIN * float(_gaps(torch.cat(groups), anchors).amin(1).max()))
        gaps, nearest = _gaps(looks, anchors).min(1)
        labels = torch.where(gaps > limit, -1, nearest)
        tints = summaries[:, -TINT:].detach().to("cpu", torch.float32)
        for rows in ((labels == label).nonzero()[:, 0] for label in labels[labels >= 0].unique()):
            gaps = (tints[rows] - tints[rows].quantile(0.5, 0)).norm(dim=1)
            usual = float(gaps.quantile(0.9, interpolation="lower"))
            labels[rows[gaps > max(_LEAST_TINT_LIMIT, _MARGIN * usual)]] = -1  # or it would set the limit for all
        strays, *products = ((labels == label).nonzero()[:, 0].tolist() for label in range(-1, len(anchors)))
        return cls([rows for rows in products if rows], strays, anchors, limit)


def _groups(looks: Tensor) -> list[Tensor]:
    if len(looks) < 2:
        return [looks]
    neighbour = torch.cdist(looks, looks).fill_diagonal_(torch.inf).amin(1).median()
    tree = hierarchy.linkage(looks.numpy(), "average")
    labels = torch.from_numpy(hierarchy.fcluster(tree, max(_LEAST_GAP, _GAP * float(neighbour)), "distance"))
    return [looks[labels == label] for label in labels.unique()]


def _gaps(looks: Tensor, anchors: Tensor) -> Tensor:
    return (looks[:, None] - anchors).square().sum(2).sqrt()


class FrameCheck(nn.Module):
    """Tells from their summaries which frames are unlike. None is, until it has learned some."""

    anchors: Tensor
    limit: Tensor
    tints: Tensor
    tint_limit: Tensor
    usual: Tensor  # [photos, dim]: the looks of some that set the threshold, against which drift is measured

    def __init__(self) -> None:
        super().__init__()
        for name in _PARTS:
            self.register_buffer(name, torch.empty(0), persistent=False)

    def forward(self, summaries: Tensor) -> Tensor:
        unlike = torch.zeros_like(summaries[:, 0], dtype=torch.bool, device=self.limit.device)
        for values, known, limit in self._halves(summaries):
            unlike = unlike | (_gaps(values, getattr(self, known).float()).amin(1) > limit)
        return unlike

    def _halves(self, summaries: Tensor) -> Iterator[tuple[Tensor, str, Tensor]]:
        """The looks and the tints, each with the name of those that it has learned, and with its limit."""
        looks, tints = summaries.to(self.limit.device).tensor_split([summaries.shape[1] - TINT], 1)
        for values, known, limit in ((looks, "anchors", self.limit), (tints, "tints", self.tint_limit)):
            if len(limit):
                yield values, known, limit.float()

    def learn(self, summaries: Tensor, altered: Tensor | None = None) -> None:
        sorting, summaries = Sorting.of(summaries), summaries.cpu()
        limit = sorting.limit
        if altered is not None and len(altered):
            gaps = _gaps(altered[:, :-TINT].cpu(), sorting.anchors).amin(1)
            limit = max(limit, _ALTERED_MARGIN * float(gaps.quantile(0.9)))
        products = [summaries[rows] for rows in sorting.products]
        tints, kept = torch.stack([own[:, -TINT:].mean(0) for own in products]), torch.cat(products)
        tint_limit = max(_LEAST_TINT_LIMIT, _MARGIN * float(_gaps(kept[:, -TINT:], tints).amin(1).max()))
        limits = {"limit": kept.new_tensor([limit]), "tint_limit": kept.new_tensor([tint_limit])}
        self._hold(anchors=sorting.anchors, tints=tints, **limits)
        self.remember_usual(kept)

    def extend(self, summaries: Tensor) -> None:
        """Accept these too. A check that has learned nothing stays off, or it would refuse the earlier photos."""
        for values, known, limit in self._halves(summaries):
            for value in values[:, None]:
                if _gaps(value, held := getattr(self, known).float()).min() > limit / _MARGIN:
                    self._hold(**{known: torch.cat([held, value])})

    def remember_usual(self, summaries: Tensor) -> None:
        rows = torch.linspace(0, len(summaries) - 1, min(_USUAL, len(summaries)), device="cpu").long()
        self._hold(usual=summaries[rows, :-TINT])

    def _hold(self, **parts: Tensor) -> None:
        with torch.inference_mode(False):  # a later export may not use a tensor made in that mode
            for name, values in parts.items():
                setattr(self, name, values.detach().half().to(self.limit.device, torch.float32))

    def _save_to_state_dict(self, destination: dict[str, Tensor], prefix: str, keep_vars: bool) -> None:
        destination.update({prefix + name: part.half() for name in _PARTS if len(part := getattr(self, name))})

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *_: Any) -> None:  # type: ignore[override]
        self._hold(**{name: state_dict.get(prefix + name, torch.empty(0, device="cpu")) for name in _PARTS})
