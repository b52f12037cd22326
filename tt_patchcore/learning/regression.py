"""Fits each view's regression: 1 on taught patches, and 0 on the odd patches of held-out good photos.

The odd patches keep good parts' usual oddities from being raised. No photo is scored by a regression that saw it.
"""

import math
from pathlib import Path

import torch
from torch import Tensor

from tt_patchcore.bank.taught import SPOT, kernel, rounded
from tt_patchcore.learning.photos import Model, Scored
from tt_patchcore.learning.screening import digest
from tt_patchcore.thresholds import threshold_at
from tt_patchcore.view import Distances, View

_RIDGE = 1.0
_MOST_CENTRES, _LEAST_ODD = (
    256,
    80,
)  # of either sort. Five photos and 80 odd patches take 47 kB in a view of 384 numbers
_GAINS = (8.0, 6.0, 4.0, 3.0, 2.0, 1.0, 0.5, 0.0)
_RISE = 0.3  # of the good scores' spread: by so much may a view lift the threshold, which untaught defects must pass
_SAME = 0.99  # the mean cosine at which a photo's patches are a taught spot's own


class _Regression:
    """Ridge regression on the kernels to a few centres, from which any one photo can be left out."""

    def __init__(self, view: View, good: list[Distances]) -> None:
        taught, bank = view.taught, view.bank
        rows = [own.rows[0, : -(-own.rows.shape[1] // 2)] for own in good]  # type: ignore[index,union-attr]
        self._odd, self._spots = [taught.unit(bank, own).cpu() for own in rows], taught.tables(bank).spots.cpu()
        spots, odd = self._spots.flatten(0, 1), torch.cat(self._odd)
        chosen = _spread_out(spots, torch.ones_like(spots[:, 0]), _MOST_CENTRES).sort().values
        alone = torch.linalg.solve(_ridged(kernel(spots[chosen], spots[chosen])), torch.ones_like(spots[chosen, 0]))
        pulled = _spread_out(odd, kernel(odd, spots[chosen]) @ alone, min(_MOST_CENTRES, max(_LEAST_ODD, len(spots))))
        levels, steps = rounded(bank, torch.cat(rows)[pulled.to(rows[0].device)])
        taught.hold(chosen=chosen.short(), odd=levels, odd_steps=steps)

        self._centres = taught.tables(bank).centres.cpu()
        owners = torch.cat([torch.full_like(own[:, 0], number) for number, own in enumerate(self._odd)])
        self._owners = torch.cat([-1 - chosen // SPOT, owners[pulled].long()])  # taught photos count down from -1
        to_spots, to_odd = (kernel(some, self._centres).double() for some in (spots, odd))
        between = kernel(self._centres, self._centres).double()
        self._system = _ridged(to_spots.T @ to_spots + to_odd.T @ to_odd + _RIDGE * between, 1e-4)
        self._sums = to_spots.sum(0)
        taught.hold(weights=torch.linalg.solve(self._system, self._sums).float())

    def without(self, owner: int, patches: Tensor) -> Tensor:
        """The likeness of `patches`, [1, n, dim], had this photo not been there."""
        own = kernel(self._odd[owner] if owner >= 0 else self._spots[-1 - owner], self._centres).double()
        kept, sums = self._owners != owner, self._sums - own.sum(0) * (owner < 0)
        weights = torch.linalg.solve((self._system - own.T @ own)[kept][:, kept], sums[kept])
        return kernel(patches.cpu(), self._centres[kept]) @ weights.float()


def _ridged(matrix: Tensor, ridge: float = _RIDGE) -> Tensor:
    matrix.diagonal().add_(ridge)
    return matrix


def _spread_out(rows: Tensor, worth: Tensor, count: int) -> Tensor:
    """The places of the rows that are worth most, where each choice takes from the worth of its like."""
    chosen, worth = [], worth.clone()
    for _ in range(min(count, len(rows))):
        chosen.append(best := worth.argmax())
        worth -= 0.5 * worth[best] * kernel(rows, rows[best, None])[:, 0]
        worth[best] = -math.inf
    return torch.stack(chosen)


def taught_as(view: View, file: Path, seen: Distances) -> int | None:
    """Which taught photo this is, if any. It is known by its bytes, or in another format by its patches."""
    if not len(view.taught) or seen.rows is None:
        return None
    if (own := digest(file)) and own in (digests := [other for _, other in view.taught.photos]):
        return digests.index(own)
    spots = view.taught.tables(view.bank).spots
    match, photo = (spots @ view.taught.unit(view.bank, seen.rows[0]).T).amax(2).mean(1).max(0)
    return int(photo) if match > _SAME else None


def refit(model: Model, good: Scored, bad: Scored, rate: float | None, least: float = 0) -> tuple[Scored, Scored]:
    """Fit the regressions and choose their gains, for a threshold that is known to be at `least` so high.

    Returns the photos, each as the others alone would score it.
    """
    inner = model.model
    if not len(inner.views[0].taught) or not good:
        return good, bad
    levelled = inner.balance.level(torch.cat([inner.view_scores(photo, raised=False) for _, photo in good])).cpu()
    plain = levelled.amax(1)
    highest = max(least, threshold_at(plain, rate)) * math.exp(_RISE * float(inner.balance.statistics[1, 0]))
    by_view = []
    for place, view in enumerate(inner.views):
        seen = [photo.views[place] for _, photo in (*good, *bad)]
        regression = _Regression(view, seen[: len(good)])
        for number, own in enumerate(seen):
            photo = taught_as(view, bad[number - len(good)][0], own) if number >= len(good) else -1 - number
            if photo is not None:
                seen[number] = own._replace(
                    likeness=regression.without(-1 - photo, view.taught.unit(view.bank, own.rows))
                )
        for gain in _GAINS:
            view.taught.hold(gain=torch.tensor([gain], device="cpu"))
            scores = torch.cat([view.raised(own).score for own in seen[: len(good)]])
            raised = inner.balance.level(scores[:, None].to(model.device).expand(-1, len(inner.views)))[:, place]
            if threshold_at(plain.maximum(raised.cpu()), rate) <= highest:
                break
        by_view.append(seen)
    pairs = zip((*good, *bad), zip(*by_view, strict=True), strict=True)
    photos = [(file, photo._replace(views=list(views))) for (file, photo), views in pairs]
    return photos[: len(good)], photos[len(good) :]
