"""How unlike the other images each patch of an image is.

A bank cannot tell: it was fitted to the defects too. So a rough cloud, too plain to learn rare patches, only picks
each image's oddest ones. Those are then compared exactly with every patch of the other images, never of their own.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

import ttpc
from tt_patchcore.bank.embedding_store import EmbeddingStore
from tt_patchcore.bank.whitening import fit_whitening
from ttpc.fitting import fitting_device
from ttpc.support.group import Group
from ttpc.support.progress import progress_bar

_WHITENED_AXES = 8  # as in a bank
_ROUGH_VECTORS = 300  # the rough cloud's size, in patches
_ROUGH_SHARE = 0.03  # of all patches, at most, or it would learn those of a few images by heart
_ROUGH_SOLVER = {"rounds": 1, "tail_power": 0, "sample": 16_000}
_CANDIDATES = 16  # patches of each image that are compared exactly
_WITNESSES = 5  # a patch's distance is the mean over this many images, so that repeats of a defect do not hide it
_REFERENCES = 300  # images to compare with, at most: past that the time grows only in step with their number
_IMAGES_AT_ONCE = 128  # whose candidates make one matrix product


def patch_distances(store: EmbeddingStore, spans: Sequence[slice], device: torch.device, seed: int) -> list[Tensor]:
    """For each image, whose patches are a span of `store`: their distances. The largest is an exact one."""
    count, dim = store.shape
    group = Group(fitting_device(device), seed)
    whiten = fit_whitening(store, min(_WHITENED_AXES, dim // 4), group)
    device = group.device
    budget = max(2, min(_ROUGH_VECTORS, int(count * _ROUGH_SHARE))) * dim
    rough = ttpc.fit(whiten.source(store, device), budget, seed=seed, progress=False, **_ROUGH_SOLVER)  # type: ignore[arg-type]
    references = torch.randperm(len(spans), generator=torch.Generator().manual_seed(seed))[:_REFERENCES].tolist()

    results = []
    with progress_bar("Comparing the images", len(spans)) as advance:
        for start in range(0, len(spans), _IMAGES_AT_ONCE):
            distances, chosen, candidates = [], [], []
            for span in spans[start : start + _IMAGES_AT_ONCE]:
                rows = whiten(store[span])
                distances.append(rough.nearest(rows)[0][:, 0])
                chosen.append(distances[-1].topk(min(_CANDIDATES, len(rows))).indices)
                candidates.append(rows[chosen[-1]])
            sizes = [len(rows) for rows in candidates]
            owners = torch.arange(start, start + len(sizes)).repeat_interleave(torch.tensor(sizes)).to(device)
            queries, nearest = torch.cat(candidates), []
            for other in references:
                nearest.append(
                    _to_nearest(queries, whiten(store[spans[other]])).masked_fill_(owners == other, torch.inf)
                )
                advance(len(sizes) / len(references))
            witnesses = max(1, min(_WITNESSES, len(references) // 4))
            exact = torch.stack(nearest, 1).topk(witnesses, largest=False).values.mean(1)
            for rough_ones, indices, exact_ones in zip(distances, chosen, exact.split(sizes), strict=True):
                # The other patches were less odd than any candidate, and stay so.
                results.append(rough_ones.minimum(exact_ones.min()).index_put_((indices,), exact_ones).cpu())
    return results


def _to_nearest(queries: Tensor, points: Tensor) -> Tensor:
    """[queries]: the distance to the nearest of `points`."""
    centre = points.mean(0)  # far from the origin, the squares below would cancel to noise
    queries, points = queries - centre, points - centre
    squares = torch.addmm(points.square().sum(1), queries, points.T, alpha=-2).amin(1) + queries.square().sum(1)
    return squares.clamp_min_(0).sqrt_()
