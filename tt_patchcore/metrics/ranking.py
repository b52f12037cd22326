"""Ranking metrics that take scores of any range.

anomalib's `AUROC` and `AUPR` pass scores outside [0, 1] through a sigmoid, which ties all large distances. These do
not, and they equal scikit-learn's `average_precision_score`, `precision_recall_curve` and `roc_auc_score`.

Each keeps every score until `compute`. With `bounded=True` it keeps a histogram of 16 MB instead, and gives exactly
the metric of the scores cut to 12 significant bits: only scores within 0.05% of each other can become tied.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from anomalib.metrics import AnomalibMetric
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

_DROPPED_BITS = 12  # of a float32's 32; the rest index the histogram


class Curve:
    """Counts at each score that a positive has, highest first. No other threshold changes recall."""

    def __init__(self, positives: np.ndarray, above: np.ndarray, tied: np.ndarray, negatives: int) -> None:
        self._positives = positives.astype(np.float64)  # at the threshold
        self._above, self._tied = above, tied  # negatives above it, and at it
        self._recalled = self._positives.cumsum()
        self._precision = self._recalled / (self._recalled + above + tied)
        self.num_positives, self.num_negatives = int(positives.sum()), negatives

    @classmethod
    def from_scores(cls, scores: Tensor, labels: Tensor) -> "Curve":
        values, positive = scores.flatten().cpu().numpy(), labels.flatten().cpu().numpy() != 0
        thresholds, counts = np.unique(values[positive], return_counts=True)
        negatives = np.sort(values[~positive])
        below, through = (np.searchsorted(negatives, thresholds, side)[::-1] for side in ("left", "right"))  # type: ignore[call-overload]
        return cls(counts[::-1], len(negatives) - through, through - below, len(negatives))

    @classmethod
    def from_histogram(cls, histogram: Tensor) -> "Curve":
        negatives, positives = histogram.flip(1).cpu().numpy()
        at = positives > 0
        return cls(positives[at], (negatives.cumsum() - negatives)[at], negatives[at], int(negatives.sum()))

    def average_precision(self) -> float:
        return float((self._precision * self._positives).sum() / max(1, self.num_positives))

    def precision_at(self, recall: float) -> float:
        if not self.num_positives:
            return 0.0
        return float(self._precision[np.argmax(self._recalled / self.num_positives >= recall)])

    def roc_area(self) -> float:
        if not (self.num_positives and self.num_negatives):
            return float("nan")
        misordered = (self._positives * (self._above + self._tied / 2)).sum()
        return float(1 - misordered / self.num_positives / self.num_negatives)


def bin_floor(bins: Tensor) -> Tensor:
    """The least score of each bin of a bounded metric's histogram."""
    half = 1 << (31 - _DROPPED_BITS)
    bits = torch.where(bins >= half, (bins - half) << _DROPPED_BITS, (-bins << _DROPPED_BITS) - 1)
    return bits.int().view(torch.float32)


class Ranking(Metric):
    """Collects scores and labels, or their histogram."""

    higher_is_better = True
    full_state_update = False
    scores: list[Tensor]
    labels: list[Tensor]
    histogram: Tensor

    def __init__(self, bounded: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.bounded = bounded
        if bounded:
            self.add_state("histogram", torch.zeros(2, 1 << (32 - _DROPPED_BITS), dtype=torch.long), "sum")
        else:
            self.add_state("scores", [], "cat")
            self.add_state("labels", [], "cat")

    def update(self, scores: Tensor, labels: Tensor) -> None:
        if scores.numel() != labels.numel():
            raise ValueError(
                f"Scores of shape {list(scores.shape)} do not match labels of shape {list(labels.shape)}. "
                "Resize the masks to the anomaly maps."
            )
        scores = scores.detach().as_subclass(Tensor).flatten()
        labels = labels.as_subclass(Tensor).flatten() != 0
        if scores.isnan().any():
            raise ValueError("The scores hold NaN, which cannot be ranked. Check the images and the precision.")
        if self.bounded:
            bits = (scores.float() + 0.0).view(torch.int32).long() >> _DROPPED_BITS  # adding 0 turns -0 into 0
            half = self.histogram.shape[1] // 2
            bins = torch.where(bits >= 0, bits + half, -1 - bits)
            self.histogram.view(-1).index_add_(0, bins + labels * 2 * half, torch.ones_like(bins))
        else:
            self.scores.append(scores.to(torch.promote_types(scores.dtype, torch.float32), copy=True))
            self.labels.append(labels)

    def compute(self) -> Tensor:
        if self.bounded:
            curve = Curve.from_histogram(self.histogram)
        else:
            curve = Curve.from_scores(dim_zero_cat(self.scores), dim_zero_cat(self.labels))
        if not (curve.num_positives and curve.num_negatives):
            warnings.warn(f"{type(self).__name__} saw one class only, so its value says nothing.", stacklevel=2)
        return torch.tensor(self._read(curve), device=self.device)

    def _read(self, curve: Curve) -> float:
        raise NotImplementedError


class AUPRC(AnomalibMetric, Ranking):
    """Area under the precision-recall curve, as average precision. 0 without positives."""

    def _read(self, curve: Curve) -> float:
        return curve.average_precision()


class AUROC(AnomalibMetric, Ranking):
    """Area under the ROC curve. NaN with one class only."""

    def _read(self, curve: Curve) -> float:
        return curve.roc_area()


class PrecisionAtRecall(AnomalibMetric, Ranking):
    """Precision at the highest threshold whose recall is at least `recall`. 0 without positives."""

    def __init__(
        self,
        fields: Sequence[str] | None = None,
        prefix: str = "",
        strict: bool = True,
        recall: float = 0.9,
        **kwargs: Any,
    ) -> None:
        if not 0 < recall <= 1:
            raise ValueError(f"recall must be above 0 and at most 1, got {recall}. For 90%, pass 0.9.")
        super().__init__(fields=fields, prefix=prefix, strict=strict, **kwargs)
        self.recall = recall
        self.name = f"{prefix}P_at_R{100 * recall:g}"

    def _read(self, curve: Curve) -> float:
        return curve.precision_at(self.recall)
