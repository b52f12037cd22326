"""Splitting the photos between the banks and the threshold, and fitting the banks."""

import math
import random
from collections.abc import Collection, Sequence
from pathlib import Path

from tt_patchcore.images.alterations import copy_numbers
from tt_patchcore.learning import screening
from tt_patchcore.learning.photos import Photos, Scored
from ttpc.support.checks import positive_int
from ttpc.support.progress import progress_bar

_HELD_SHARE = 0.2  # of the images, unless the false-alarm rate needs more
_MOST_HELD = 500  # likewise, since their distances stay in memory
_USUAL_PATCHES = 1024
_FEW, _FOLDS = 64, 3  # with fewer images none can be spared, so each is scored by a bank of the other folds


def check_count(images: int, hold_out: int | None) -> None:
    if images < 2:
        raise ValueError("Training needs at least 2 different images, and 19 for 5% of false alarms. Give more.")
    if hold_out is not None and positive_int(hold_out, "hold_out") >= images:
        raise ValueError(f"hold_out={hold_out} leaves none of the {images} images to train on. Hold out fewer.")


def held_count(images: int, rate: float) -> int:
    needed = math.ceil(1 / rate - 1 - 1e-9)
    return min(max(needed, min(_MOST_HELD, round(_HELD_SHARE * images))), images // 2)


def split(files: Sequence[Path], hold_out: int | None, rate: float, seed: int) -> list[list[Path]]:
    """For each bank to fit, the photos that it must not learn and then scores. The last bank is the one to keep."""
    check_count(len(files), hold_out)
    files, rng = sorted(files), random.Random(seed)
    if hold_out is not None or len(files) >= _FEW:
        return [sorted(rng.sample(files, hold_out or held_count(len(files), rate)))]
    shuffled = rng.sample(files, len(files))
    return [*(shuffled[start::_FOLDS] for start in range(min(_FOLDS, len(files)))), []]


def learn(photos: Photos, files: Sequence[Path], folds: Sequence[Sequence[Path]]) -> tuple[list[Path], Scored]:
    """Fit the banks. Returns the images in them, and images that were measured by banks without them."""
    model, measured = photos.model, []
    learned = [file for file in files if file not in folds[-1]]
    few = len(folds) > 1 and len(files) * _times_usual(photos, files) < _FEW
    for fold in folds:
        collect(photos, learned, model.tolerate, without=fold)
        model.fit_banks(few)
        model.model.forget_embeddings()
        measured += photos.measure(fold, "Calibrating" if len(folds) == 1 else None)
    screening.remember(model, learned)
    return learned, measured


def collect(
    photos: Photos, files: Sequence[Path], kinds: Sequence[str], without: Collection[Path] = (), shares: int = 1
) -> None:
    """Hand the model these photos, which are one of so many `shares`, and copies with those `kinds` of change.

    They go in an order of their content, so a bank depends neither on their names nor on a loader's shuffling.
    """
    order = photos.summaries(files)[:, 0].argsort(stable=True).tolist()
    count = shares * len(files) * _times_usual(photos, files)  # or a few strips would get four copies each
    with progress_bar("Learning", len(files), bool(kinds)) as advance:
        for place, file in enumerate(files[row] for row in order):
            for copy in () if file in without else (None, *copy_numbers(place, count, kinds)):
                photos.model.model.collect(photos.features(file, copy, kinds), altered=copy is not None)
            advance()


def _times_usual(photos: Photos, files: Sequence[Path]) -> int:
    """A large photo counts as so many."""
    return max(1, min(own.rows.shape[1] for own in photos.features(files[0]).views) // _USUAL_PATCHES)


def screen_waiting(photos: Photos) -> list[Path]:
    return screening.by_each_other(files := sorted(photos.waiting), photos.summaries(files)).kept


def collect_waiting(photos: Photos, shares: int) -> None:
    """Screen and collect the photos that a loader has given so far, and make room for more."""
    if photos.waiting:
        collect(photos, files := screen_waiting(photos), photos.model.tolerate, shares=shares)
        screening.remember(photos.model, files)
        photos.close()
