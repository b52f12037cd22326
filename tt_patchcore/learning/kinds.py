"""The kind of a region: that of the taught patches which its own resemble, and clearly more than any other."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch

from tt_patchcore.bank.taught import kernel, similarity, size_of
from tt_patchcore.images.geometry import Placement, place
from tt_patchcore.learning.photos import Model
from tt_patchcore.torch_model import Measured
from tt_patchcore.verdict.regions import Region
from tt_patchcore.view import Distances, View

_OWN, _NEAREST = 6, 3  # the region's worst patches in each view, and for each the taught patches of a kind
_LEAST, _LEAD = 0.25, 0.07  # cosines. Regions of untaught kinds seldom reach the first
_SIZE_COST = 0.12  # of cosine, for being e times as large or small as a kind's defects


def with_kinds(model: Model, measured: Measured, regions: list[Region], size: Sequence[int]) -> list[Region]:
    """`size` is the photo's. Taught photos without a kind compete as one more kind, which has no name."""
    inner = model.model
    if not (regions and any(names := list(dict.fromkeys(inner.views[0].taught.kinds)))):
        return regions
    placement, named = place(model.pre_processor, size), []
    views = zip(inner.views, measured.views, inner.balance.usual, strict=True)
    by_view = [list(_compare(*view, regions, placement, names)) for view in views]
    for region, *found in zip(regions, *by_view, strict=True):
        kind = None
        if seen := [own for own in found if own is not None]:
            cosines, gaps = np.mean(seen, 0)
            *others, best = (scores := cosines - _SIZE_COST * gaps).argsort()
            if cosines[best] > _LEAST and (scores[others] < scores[best] - _LEAD).all():
                kind = names[best]
        named.append(Region(*region, kind=kind))
    return named


def _compare(
    view: View, seen: Distances, usual: float, regions: list[Region], placement: Placement, names: list[str | None]
) -> Iterator[np.ndarray | None]:
    """For each region, [2, kinds]: the cosine and the gap in size. None if it holds none of the oddest patches."""
    assert seen.rows is not None
    taught, distances = view.taught, seen.patches[0].cpu()
    places = distances.topk(seen.rows.shape[1]).indices
    order = view.raised(seen).patches[0].cpu()[places].argsort(descending=True)
    patches, spots = taught.unit(view.bank, seen.rows[0]).cpu()[order], taught.tables(view.bank).spots.cpu()
    kinds = taught.kinds
    by_kind = [torch.tensor([kind == name for kind in kinds], device="cpu") for name in names]
    middles = placement.in_photo(view.middles(seen.grid))
    reach = np.ptp(placement.in_photo(np.array([[0, 0], 1 / np.array(seen.grid[::-1])])), axis=0)  # one patch
    for x, y, width, height, *_ in regions:
        inside = torch.from_numpy(
            (np.abs(middles - (x + width / 2, y + height / 2)) <= reach + np.array([width, height]) / 2).all(1)
        )
        if not len(own := patches[inside[places[order]]][:_OWN]):
            yield None
            continue
        size = size_of(distances[inside], usual)
        cosines = [similarity(kernel(own, spots[kind].flatten(0, 1)).topk(_NEAREST).values.mean()) for kind in by_kind]
        yield np.array([cosines, [abs(size - float(taught.sizes.cpu()[kind].mean())) for kind in by_kind]])
