"""A threshold from photos that the bank has not learned, and the errors that it makes on them."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch
from scipy.stats import binomtest
from torch import Tensor

from tt_patchcore.learning import screening
from tt_patchcore.learning.photos import Model, Scored
from tt_patchcore.learning.regression import refit
from tt_patchcore.thresholds import calibrate_thresholds, placed_by_defects, threshold_at
from tt_patchcore.verdict.limits import raw_limit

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


class Judged(NamedTuple):
    """Photos, each as what the others taught would score it."""

    good: Scored  # those that may set a threshold
    bad: Scored
    caught: list[Path]  # of those, by a threshold from the good ones alone


def judge(model: Model, good: Scored, bad: Scored, rate: float | None, strict: bool = True) -> Judged:
    """Learn all but the threshold from held-out good photos. `strict` refuses them if most are unlike as a whole."""
    inner, check = model.model, model.model.frame_check
    rate = rate or getattr(model.post_processor, "false_alarm_rate", None)
    if not len(check.anchors) and len(good) >= _LEAST_FOR_FRAME_CHECK:
        check.learn(summaries(good))
    if good:
        cure = "If the product or the camera has changed, update or train again"
        unlike = screening.by_model(model, [file for file, _ in good], summaries(good), cure, 0.5 if strict else 1)
        good = [photo for photo in good if photo[0] not in unlike]
    if not good:
        return Judged(good, bad, [])
    check.remember_usual(summaries(good))
    inner.balance.learn(torch.cat([inner.view_scores(photo, raised=False) for _, photo in good]))
    good, bad = refit(model, good, bad, rate)
    flagged = (scores_of(model, bad) > threshold_at(scores_of(model, good), rate)).tolist()
    return Judged(good, bad, [file for (file, _), caught in zip(bad, flagged, strict=True) if caught])


def set_thresholds(
    model: Model, good: Scored, bad: Scored, rate: float | None, placing: bool = True
) -> tuple[Calibration, Judged]:
    """`placing` is whether the `bad` photos help to place them."""
    post, judged = model.post_processor, judge(model, good, bad, rate)
    scores, defects = scores_of(model, judged.good), scores_of(model, judged.bad)
    peaks = torch.stack([model.model.combine(photo).anomaly_map.max() for _, photo in judged.good]).cpu()
    _name_lifters(judged.good, scores)
    if not (bad and placing) and placed_by_defects(post):
        warnings.warn("Defects helped to place the old threshold. To keep that, calibrate with them.", stacklevel=3)
    rate = rate or getattr(post, "false_alarm_rate", None)
    calibrate_thresholds(post, scores, peaks, rate, defects if bad and placing else None)
    if hasattr(post, "false_alarm_rate"):
        post.false_alarm_rate = rate
    limit, left_out = float(raw_limit(post, "image")), sorted(dict(good).keys() - dict(judged.good).keys())
    alarms, misses = Rate(int((scores > limit).sum()), len(scores)), Rate(int((defects <= limit).sum()), len(bad))
    return Calibration(float(post.image_threshold), alarms, misses if bad else None, left_out), judged


def summaries(photos: Scored) -> Tensor:
    return torch.cat([photo.summaries for _, photo in photos])


def scores_of(model: Model, photos: Scored) -> Tensor:
    """A photo that is unlike as a whole has an infinite one."""
    inner = model.model
    scores = [torch.inf if inner.frame_check(photo.summaries) else float(inner.score(photo)) for _, photo in photos]
    return torch.tensor(scores, device="cpu")


def _name_lifters(good: Scored, scores: Tensor) -> None:
    """A defect among the good photos lifts the threshold over others like it, but it may be a rare good part."""
    highest, rows = scores.topk(1 + len(good) // 10 + (len(good) > 4))
    if (jumps := (highest[:-1] > _LIFTING * highest[1:]).nonzero()).numel():
        warnings.warn(
            "These photos score far above the other good ones, and may lift the threshold. Remove any that shows a "
            f"defect:{screening.listed([good[row][0] for row in rows[: int(jumps[-1]) + 1]])}",
            stacklevel=4,
        )
