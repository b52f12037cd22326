"""A threshold from photos that the bank has not learned, and the errors that it makes on them."""

import warnings
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch
from anomalib.post_processing import PostProcessor
from scipy.stats import binomtest
from torch import Tensor

from tt_patchcore.bank.frame_check import Sorting
from tt_patchcore.images.finding import Paths, find_images
from tt_patchcore.inspection.inference import evaluating
from tt_patchcore.inspection.photos import Measured, Photos
from tt_patchcore.lightning_model import TTPatchcore
from tt_patchcore.thresholds import calibrate_thresholds, check_rate, raw_limit

_LEAST_FOR_FRAME_CHECK = 10  # photos, for a model that has none from its training
_LIFTING = 1.3  # times the next lower score


class Rate(NamedTuple):
    """`errors` among `total` photos."""

    errors: int
    total: int

    @property
    def interval(self) -> tuple[float, float]:
        """Where the true share lies, with 95% confidence (Clopper and Pearson)."""
        low, high = binomtest(self.errors, self.total).proportion_ci()
        return float(low), float(high)

    def __str__(self) -> str:
        return "{} of {} (95% interval: {:.1%} to {:.1%})".format(*self, *self.interval)


@dataclass(frozen=True)
class Calibration:
    """What `calibrate` found. Both rates are counted on the photos that placed the threshold, so they are optimistic.

    Attributes:
        threshold: As a raw score.
        false_alarms: The good photos above it.
        misses: The defective photos that pass, if any were given.
        left_out: Photos given as good that as a whole are unlike the training photos.
    """

    threshold: float
    false_alarms: Rate
    misses: Rate | None
    left_out: list[Path]


def calibrate(
    model: TTPatchcore, images: Paths, false_alarm_rate: float | None = None, *, defects: Paths | None = None
) -> Calibration:
    """Set the thresholds from good `images` (files or folders) that the model was not trained on.

    The rate is by default the model's own, or else 0.05. With photos of `defects` it is only a limit: the threshold
    goes where the two kinds of error together are rarest, into the middle of a gap.
    """
    check_rate(false_alarm_rate)
    if not isinstance(model.post_processor, PostProcessor):
        raise ValueError("The model has no post-processor to hold a threshold. Train it with post_processor=True.")
    good, bad = find_images(images), [] if defects is None else find_images(defects)
    refuse_both(good, bad, "as good and as defective. Keep the two in separate folders.")
    with evaluating(model), closing(Photos(model, keep=False)) as photos:
        measured = photos.measure(good, "Calibrating")
        for message in Sorting.of(_summaries(measured))._replace(strays=[]).messages(list(map(str, good)), ""):
            warnings.warn(message, stacklevel=2)
        return set_thresholds(model, measured, photos.measure(bad, "Scoring the defects"), false_alarm_rate)


def refuse_both(first: Sequence[Path], second: Sequence[Path], why: str) -> None:
    if both := {file.resolve() for file in first} & {file.resolve() for file in second}:
        raise ValueError(f"{min(both)} is given both {why}")


def set_thresholds(
    model: TTPatchcore, good: Sequence[Measured], bad: Sequence[Measured], rate: float | None
) -> Calibration:
    inner, post, check = model.model, model.post_processor, model.model.frame_check
    if not len(check.anchors) and len(good) >= _LEAST_FOR_FRAME_CHECK:
        check.learn(_summaries(good))
    unlike = check(_summaries(good)).tolist()
    if left_out := [photo.file for photo, odd in zip(good, unlike, strict=True) if odd]:
        names = "".join(f"\n  {file}" for file in left_out[:10])
        count = f"{len(left_out)} of the {len(good)} good photos are as a whole unlike the training photos"
        if 2 * len(left_out) > len(good):
            raise ValueError(f"{count}. If the product or the camera has changed, update or train again:{names}")
        warnings.warn(f"{count}, and are left out:{names}", stacklevel=3)
        good = [photo for photo, odd in zip(good, unlike, strict=True) if not odd]

    check.remember_usual(_summaries(good))
    if inner.extra_views:
        inner.balance.learn(torch.stack([torch.cat([own.score for own in photo.distances]) for photo in good]))
    scores, peaks = _scores(model, good)
    _name_lifters(good, scores)
    defects = _scores(model, bad)[0].masked_fill(check(_summaries(bad)).cpu(), torch.inf) if bad else None
    rate = rate or getattr(post, "false_alarm_rate", None)
    calibrate_thresholds(post, scores, peaks, rate, defects)
    if hasattr(post, "false_alarm_rate"):
        post.false_alarm_rate = rate
    limit = float(raw_limit(post, "image"))
    misses = None if defects is None else Rate(int((defects <= limit).sum()), len(bad))
    return Calibration(float(post.image_threshold), Rate(int((scores > limit).sum()), len(good)), misses, left_out)


def _summaries(photos: Sequence[Measured]) -> Tensor:
    return torch.stack([photo.summary for photo in photos])


def _scores(model: TTPatchcore, photos: Sequence[Measured]) -> tuple[Tensor, Tensor]:
    """Each photo's score, and the peak of its map."""
    combined = (model.model.combine(photo.distances, photo.size) for photo in photos)
    scores, peaks = torch.tensor([(float(score), float(heat.max())) for score, heat in combined], device="cpu").T
    return scores, peaks


def _name_lifters(good: Sequence[Measured], scores: Tensor) -> None:
    """A defect among the good photos lifts the threshold over others like it, but it may be a rare good part."""
    highest, rows = scores.topk(1 + len(good) // 10 + (len(good) > 4))
    if (jumps := (highest[:-1] > _LIFTING * highest[1:]).nonzero()).numel():
        names = "".join(f"\n  {good[row].file}" for row in rows[: int(jumps[-1]) + 1][:10])
        warnings.warn(
            f"These photos score far above the other good ones, and may lift the threshold. Remove any that shows a "
            f"defect:{names}",
            stacklevel=4,
        )
