"""Thresholds from good parts alone, at a chosen false-alarm rate."""

import copy
import math
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import torch
from anomalib.data import Batch, InferenceBatch
from anomalib.metrics import F1AdaptiveThreshold
from anomalib.post_processing import PostProcessor
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor

from tt_patchcore.batches import current_loader, without_padding
from tt_patchcore.metrics.threshold import BoundedF1Threshold
from tt_patchcore.verdict.decision import Evidence, Findings, decide
from tt_patchcore.verdict.limits import NO_THRESHOLD, has_threshold, verdict_limit
from ttpc.support.group import Group

DEFAULT_FALSE_ALARM_RATE = 0.05
_MOST_RAISED = 1.5  # times the good score below a gap: known defects may all be gross, and the next one faint


def check_rate(rate: float | None) -> None:
    if rate is not None and not 0 < rate < 1:
        raise ValueError(f"false_alarm_rate must lie between 0 and 1, got {rate}. For 5%, pass 0.05.")


class FalseAlarmPostProcessor(PostProcessor):
    """anomalib's post-processor, whose thresholds maximise F1, unless validation has no defects or a rate is given.

    Then the threshold is the r-th highest of the n good images' scores, with r = floor(rate * (n + 1)). A new good
    image from the same process exceeds it with probability r / (n + 1), which is at most the rate.
    """

    good_scores: Tensor | None = None  # [n, 2]: the good images' scores and peaks, from which another rate can be set

    def __init__(self, false_alarm_rate: float | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        check_rate(false_alarm_rate)
        self.false_alarm_rate = false_alarm_rate
        self._seen: list[Tensor] = []  # each [images, 3]: score, peak of the map, label

    @property
    def _checkpoint_config_keys(self) -> tuple[str, ...]:
        return (*super()._checkpoint_config_keys, "false_alarm_rate")

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Batch,
        batch: Batch,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if fields := without_padding(outputs, current_loader(trainer, dataloader_idx), batch_idx):
            self.observe(fields)

    def observe(self, fields: SimpleNamespace) -> None:
        with self._measuring_the_range():
            super().on_validation_batch_end(None, None, fields)
        labels = torch.zeros_like(fields.pred_score) if fields.gt_label is None else fields.gt_label
        columns = (fields.pred_score, fields.anomaly_map.flatten(1).amax(1), labels)
        self._seen.append(torch.stack([column.as_subclass(Tensor).float().flatten() for column in columns], 1))
        # A small tensor kept from each batch would pin the heap that the batch's large ones have freed.
        metric = self._image_threshold_metric
        for kept in (self._seen, getattr(metric, "preds", None), getattr(metric, "target", None)):
            if isinstance(kept, list) and len(kept) > 1:
                kept[:] = [torch.cat(kept)]

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        seen = torch.cat([torch.zeros(0, 3, device=pl_module.device), *self._seen])
        seen, self._seen = Group(seen.device, 0, trainer.world_size > 1).gather(seen), []
        good = seen[seen[:, 2] == 0]
        by_rate = len(good) > 0 and (self.false_alarm_rate is not None or len(good) == len(seen))
        if by_rate:
            self._image_threshold_metric.reset()
            self._pixel_threshold_metric.reset()
        with self._measuring_the_range():
            super().on_validation_epoch_end(trainer, pl_module)
        self.good_scores = good[:, :2].cpu().clone() if len(good) else None
        if by_rate:
            calibrate_thresholds(self, good[:, 0], good[:, 1], self.false_alarm_rate)

    @contextmanager
    def _measuring_the_range(self) -> Iterator[None]:
        """The parent measures it only for normalising, but the sensitivities are shares of it in any case."""
        enabled, self.enable_normalization = self.enable_normalization, True  # type: ignore[has-type]
        try:
            yield
        finally:
            self.enable_normalization = enabled

    @property
    def normalized_image_threshold(self) -> Tensor:
        return verdict_limit(self, "image")

    @property
    def normalized_pixel_threshold(self) -> Tensor:
        return verdict_limit(self, "pixel")

    def post_process_batch(self, batch: Batch) -> None:
        super().post_process_batch(batch)
        batch.update(**decide(self, Evidence(), batch)._asdict())

    def forward(self, predictions: InferenceBatch) -> InferenceBatch:
        return decide(self, Findings.of(predictions).evidence, super().forward(predictions))


def observe_anew(post_processor: PostProcessor, batches: Iterable[SimpleNamespace]) -> None:
    """Have it forget this validation's batches, and take these."""
    for name in ("image_threshold", "pixel_threshold", "image_min_max", "pixel_min_max"):
        getattr(post_processor, f"_{name}_metric").reset()
    if ours := isinstance(post_processor, FalseAlarmPostProcessor):
        post_processor._seen.clear()
    for fields in batches:
        post_processor.observe(fields) if ours else post_processor.on_validation_batch_end(None, None, fields)


def bound_pixel_threshold(post_processor: Any) -> None:
    """Have the post-processor keep a histogram of the validation pixels, not the pixels."""
    if isinstance(getattr(post_processor, "_pixel_threshold_metric", None), F1AdaptiveThreshold):
        post_processor._pixel_threshold_metric = BoundedF1Threshold(["anomaly_map", "gt_mask"])


def set_rate(post_processor: FalseAlarmPostProcessor, rate: float | None) -> None:
    """Move the thresholds to another rate, by the good images that they were last set from.

    At their own rate they stay, since defects may have raised them.
    """
    if rate not in (None, _present_rate(post_processor)) and has_threshold(post_processor):
        if (good := post_processor.good_scores) is None:
            warnings.warn(
                f"The checkpoint has no scores of good images to set false_alarm_rate={rate} from, so the thresholds "
                "are the old ones until you calibrate or validate the model.",
                stacklevel=1,
            )
        else:
            calibrate_thresholds(post_processor, good[:, 0], good[:, 1], rate)
    post_processor.false_alarm_rate = rate


def placed_by_defects(post_processor: Any) -> bool:
    """A threshold from good images alone is one of their scores."""
    good = getattr(post_processor, "good_scores", None)
    return good is not None and post_processor.image_min == 0 and float(post_processor.image_threshold) not in good


def _present_rate(post_processor: Any) -> float | None:
    """None for a threshold that maximises F1, whose scale begins at the lowest score and not at 0."""
    unnamed = DEFAULT_FALSE_ALARM_RATE if post_processor.image_min == 0 else None
    return getattr(post_processor, "false_alarm_rate", None) or unnamed


def adjusted(post_processor: Any, rate: float | None, sensitivity: float | None) -> Any:
    """A copy at another false-alarm rate, or with another sensitivity of anomalib's."""
    check_rate(rate)
    if rate is not None and sensitivity is not None:
        raise ValueError("Give false_alarm_rate or sensitivity, not both: each moves the same threshold.")
    if sensitivity is not None and not 0 < sensitivity < 1:
        raise ValueError(f"sensitivity must lie between 0 and 1, got {sensitivity}. Above 0.5, more is flagged.")
    if not has_threshold(post_processor):
        raise ValueError(NO_THRESHOLD)
    post_processor = copy.deepcopy(post_processor)
    post_processor.image_sensitivity = post_processor.pixel_sensitivity = sensitivity or 0.5
    if rate is not None:
        if getattr(post_processor, "good_scores", None) is None:
            raise ValueError(
                "The model keeps no scores of good images to set another false_alarm_rate from. Run `tt-patchcore "
                "calibrate` on it once, or give a sensitivity."
            )
        set_rate(post_processor, rate)
    return post_processor


def calibrate_thresholds(
    post_processor: PostProcessor, scores: Tensor, peaks: Tensor, rate: float | None, defects: Tensor | None = None
) -> None:
    """Set both thresholds from good images' scores and the peaks of their maps. A score of 1 is twice the threshold.

    The scores of `defects` may raise them.
    """
    rate = rate or DEFAULT_FALSE_ALARM_RATE
    if rate * (len(scores) + 1) + 1e-9 < 1:
        warnings.warn(
            f"{len(scores)} held-out good images are too few for a false-alarm rate of {rate:g}: expect about "
            f"{1 / (len(scores) + 1):.3f}. Hold out at least {math.ceil(1 / rate - 1 - 1e-9)}.",
            stacklevel=2,
        )
    image, pixel = threshold_at(scores, rate), threshold_at(peaks, rate)
    raised = image if defects is None else _in_gap(scores, defects, image)
    for level, threshold in (("image", raised), ("pixel", pixel * (raised / image if image else 1))):
        _set_level(post_processor, level, threshold, 0.0, 2 * threshold)
    if isinstance(post_processor, FalseAlarmPostProcessor):
        post_processor.good_scores = torch.stack([scores, peaks], 1).detach().as_subclass(Tensor).float().cpu()


def threshold_at(scores: Tensor, rate: float | None) -> float:
    place = math.floor((rate or DEFAULT_FALSE_ALARM_RATE) * (len(scores) + 1) + 1e-9)
    return float(scores.float().topk(min(max(1, place), len(scores))).values[-1])


def _in_gap(good: Tensor, defects: Tensor, least: float) -> float:
    """Of the thresholds from `least` up, those that err least lie between a good score and a defect's: their middle."""
    starts = good[good >= least].sort().values
    errors = (good > starts[:, None]).float().mean(1) + (defects <= starts[:, None]).float().mean(1)
    start = float(starts[errors.argmin()])
    if not len(above := defects[defects > start]):
        return least
    return min(math.sqrt(start * float(above.min())), _MOST_RAISED * start)


def clear_thresholds(post_processor: Any) -> None:
    if isinstance(post_processor, PostProcessor):
        for level in ("image", "pixel"):
            _set_level(post_processor, level, math.nan, math.nan, math.nan)
    if isinstance(post_processor, FalseAlarmPostProcessor):
        post_processor.good_scores = None


def _set_level(post_processor: PostProcessor, level: str, threshold: float, low: float, high: float) -> None:
    for name, value in ((f"_{level}_threshold", threshold), (f"{level}_min", low), (f"{level}_max", high)):
        with torch.inference_mode():  # the buffers may have been made in that mode, and then change in no other
            getattr(post_processor, name).fill_(value)
