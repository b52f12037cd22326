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
from tt_patchcore.thresholds import calibrate_thresholds, placed_by_defects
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


def settle(model: Model, good: Scored, strict: bool = True) -> Scored:
    """Learn all but the threshold from held-out good photos, and return those that may set it.

    `strict` refuses them if most are unlike the training photos.
    """
    inner, check = model.model, model.model.frame_check
    if not len(check.anchors) and len(good) >= _LEAST_FOR_FRAME_CHECK:
        check.learn(summaries(good))
    if good:
        cure = "If the product or the camera has changed, update or train again"
        unlike = screening.by_model(model, [file for file, _ in good], summaries(good), cure, 0.5 if strict else 1)
        good = [photo for photo in good if photo[0] not in unlike]
    if good:
        check.remember_usual(summaries(good))
        if len(inner.views) > 1:
            inner.balance.learn(torch.stack([torch.cat([own.score for own in photo.views]) for _, photo in good]))
    return good


def set_thresholds(model: Model, good: Scored, bad: Scored, rate: float | None) -> Calibration:
    post, kept = model.post_processor, settle(model, good)
    scores, peaks = scores_of(model, kept)
    _name_lifters(kept, scores)
    defects = scores_of(model, bad)[0] if bad else None
    if defects is None and placed_by_defects(post):
        warnings.warn("Defects helped to place the old threshold. To keep that, calibrate with them.", stacklevel=3)
    rate = rate or getattr(post, "false_alarm_rate", None)
    calibrate_thresholds(post, scores, peaks, rate, defects)
    if hasattr(post, "false_alarm_rate"):
        post.false_alarm_rate = rate
    limit, left_out = float(raw_limit(post, "image")), sorted(dict(good).keys() - dict(kept).keys())
    misses = None if defects is None else Rate(int((defects <= limit).sum()), len(bad))
    return Calibration(float(post.image_threshold), Rate(int((scores > limit).sum()), len(kept)), misses, left_out)


def summaries(photos: Scored) -> Tensor:
    return torch.cat([photo.summaries for _, photo in photos])


def scores_of(model: Model, photos: Scored) -> tuple[Tensor, Tensor]:
    """Each photo's score, which is infinite if it is unlike as a whole, and the peak of its map."""
    found = (model.model.combine(photo) for _, photo in photos)
    pairs = [(torch.inf if one.unlike else float(one.pred_score), float(one.anomaly_map.max())) for one in found]
    scores, peaks = torch.tensor(pairs, device="cpu").T
    return scores, peaks


def _name_lifters(good: Scored, scores: Tensor) -> None:
    """A defect among the good photos lifts the threshold over others like it, but it may be a rare good part."""
    highest, rows = scores.topk(1 + len(good) // 10 + (len(good) > 4))
    if (jumps := (highest[:-1] > _LIFTING * highest[1:]).nonzero()).numel():
        warnings.warn(
            "These photos score far above the other good ones, and may lift the threshold. Remove any that shows a "
            f"defect:{screening.listed([good[row][0] for row in rows[: int(jumps[-1]) + 1]])}",
            stacklevel=4,
        )
