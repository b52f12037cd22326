"""How unlike the other images each patch of an image is.

A bank cannot tell: it was fitted to the defects too. So a rough cloud of half the images, never the image's own half,
picks its oddest patches. Those are then compared exactly with every patch of the other images.
"""

from collections.abc import Callable, Iterator
from itertools import chain, islice, starmap

import torch
from torch import Tensor

import ttpc
from tt_patchcore.bank.embedding_store import EmbeddingStore
from tt_patchcore.bank.whitening import Whitening, fit_whitening
from ttpc.fitting import fitting_device
from ttpc.support.blocks import nearest_rows
from ttpc.support.group import Group

_MAX_FULL_DIM, _WHITENED_AXES = 256, 8  # as in a bank, narrow patches are whitened fully and wide ones along few axes
_ROUGH_SAMPLE, _ROUGH_VECTORS = 16_000, 300  # the patches that a rough cloud is fitted to, and its size in patches
_DRAWN, _NTH, _DRAWN_SHARE = 1024, 3, 0.5  # a rough distance is at least this share of that to the nth of a few patches
_CANDIDATES = 16  # patches of each image that are compared exactly
_WITNESSES = 5  # a patch's distance is the mean over this many images, so that repeats of a defect do not hide it
_REFERENCES = 300  # images to compare with, at most: past that, the disk stays flat and the time grows in step
_IMAGES_AT_ONCE = 128  # whose candidates make one matrix product


def patch_distances(
    images: Iterator[Tensor], store: EmbeddingStore, device: torch.device, seed: int, advance: Callable[..., None]
) -> list[Tensor]:
    """For the patches of each of `images`, [n, dim]: their distances, [n], of which the largest is an exact one.

    All are compared with the first few hundred, which wait in `store`, so the order should be random. A single image
    has nothing to compare with, and gives no result.
    """
    references = []
    for rows in islice(images, _REFERENCES):
        store.append(rows)
        references.append(slice(len(store) - len(rows), len(store)))
    if len(references) < 2:
        return []
    dim, group = store.shape[1], Group(fitting_device(device), seed)
    whiten = fit_whitening(store, min(_WHITENED_AXES, dim // 4), group, full=dim <= _MAX_FULL_DIM)
    rough = [_rough_measure(store, references[half::2], whiten, seed) for half in (1, 0)]
    witnesses = max(1, min(_WITNESSES, len(references) // 4))

    def oddest(number: int, patches: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rows = whiten(patches)
        distances = rough[number % 2](rows)
        chosen = distances.topk(min(_CANDIDATES, len(rows))).indices
        return distances, chosen, rows[chosen]

    results: list[Tensor] = []
    picked = starmap(oddest, enumerate(chain((store[span] for span in references), images)))
    while batch := list(islice(picked, _IMAGES_AT_ONCE)):
        sizes = [len(chosen) for _, chosen, _ in batch]
        owners = len(results) + torch.repeat_interleave(torch.tensor(sizes)).to(group.device)
        queries, nearest = torch.cat([candidates for _, _, candidates in batch]), []
        for number, span in enumerate(references):
            nearest.append(_to_nearest(queries, whiten(store[span])).masked_fill_(owners == number, torch.inf))
            advance(len(batch) / len(references))
        exact = torch.stack(nearest, 1).topk(witnesses, largest=False).values.mean(1)
        for (distances, chosen, _), own in zip(batch, exact.split(sizes), strict=True):
            # The other patches keep their rough distances, brought to the scale of the exact ones.
            scale = (own / distances[chosen]).nan_to_num(0, 0).median()
            results.append((scale * distances).minimum(own.max()).index_put_((chosen,), own).cpu())
    return results


def _rough_measure(
    store: EmbeddingStore, spans: list[slice], whiten: Whitening, seed: int
) -> Callable[[Tensor], Tensor]:
    """Distances from a cloud that follows where the patches are dense, so a defect in these images is hardly learned.

    A gross one may be learned all the same, and would hide its repeats. But few drawn patches lie near it.
    """
    generator, each = torch.Generator().manual_seed(seed), _ROUGH_SAMPLE // len(spans)
    drawn = [store[span][torch.randperm(span.stop - span.start, generator=generator)[:each]] for span in spans]
    sample = whiten(torch.cat(drawn))
    budget = max(2, len(sample) * _ROUGH_VECTORS // _ROUGH_SAMPLE) * sample.shape[1]
    cloud = ttpc.fit(sample, budget, seed=seed, progress=False, rounds=1, tail_power=0)
    few = sample[:: -(-len(sample) // _DRAWN)]

    def measure(rows: Tensor) -> Tensor:
        to_few = nearest_rows(rows, few, min(_NTH, len(few)))[0][:, -1].sqrt()
        return cloud.nearest(rows)[0][:, 0].maximum(_DRAWN_SHARE * to_few)

    return measure


def _to_nearest(queries: Tensor, points: Tensor) -> Tensor:
    """[queries]: the distance to the nearest of `points`."""
    centre = points.mean(0)  # far from the origin, the squares below would cancel to noise
    queries, points = queries - centre, points - centre
    squares = torch.addmm(points.square().sum(1), queries, points.T, alpha=-2).amin(1) + queries.square().sum(1)
    return squares.clamp_min_(0).sqrt_()
