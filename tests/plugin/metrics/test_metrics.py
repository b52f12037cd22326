from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import average_precision_score, precision_recall_curve, roc_auc_score

from tt_patchcore.metrics.ranking import AUPRC, AUROC, PrecisionAtRecall


def ours(scores, labels, batches=1, recall=0.9, **options):
    fields = ["pred_score", "gt_label"]
    metrics = [AUPRC(fields, **options), PrecisionAtRecall(fields, recall=recall, **options), AUROC(fields, **options)]
    for score, label in zip(torch.tensor(scores).chunk(batches), torch.tensor(labels).chunk(batches), strict=True):
        for metric in metrics:
            metric.update(SimpleNamespace(pred_score=score, gt_label=label))
    return [float(metric.compute()) for metric in metrics]


def sklearns(scores, labels, recall=0.9):
    precisions, recalls, _ = precision_recall_curve(labels, scores)
    return [average_precision_score(labels, scores), precisions[recalls >= recall][-1], roc_auc_score(labels, scores)]


@given(
    st.integers(2, 300),
    st.sampled_from([2, 10, 10**6]),
    st.sampled_from([1e-9, 1, 1e9]),
    st.integers(1, 7),
    st.sampled_from([0.5, 0.9, 1]),
)
def test_equal_scikit_learn_at_any_range_with_ties_in_any_batches(count, levels, scale, batches, recall):
    rng = np.random.default_rng(count)
    labels = np.r_[0, 1, rng.integers(2, size=count)]
    scores = (rng.integers(levels, size=count + 2) + labels * levels // 3 - levels // 2) * float(scale)
    assert ours(scores, labels, batches, recall) == pytest.approx(sklearns(scores, labels, recall), abs=1e-6)


def test_a_recall_of_exactly_nine_tenths_counts():
    assert ours(np.arange(12.0), np.array([1, 0, 0, *[1] * 9]))[1] == 1


def test_bounded_metrics_are_those_of_scores_cut_to_12_bits():
    rng = np.random.default_rng(0)
    labels = rng.random(100_000) < 0.05
    scores = (30 * (rng.normal(size=len(labels)) + 2 * labels)).astype(np.float32)
    bounded = ours(scores, labels, 5, bounded=True)
    assert bounded == pytest.approx(sklearns((scores.view(np.int32) & -4096).view(np.float32), labels), abs=1e-6)
    assert bounded == pytest.approx(sklearns(scores, labels), abs=5e-4)


@pytest.mark.parametrize("label", [0, 1])
def test_one_class_warns_and_does_not_crash(label):
    with pytest.warns(UserWarning, match="one class"):
        assert ours(np.arange(4.0), np.full(4, label)) == pytest.approx([label, label, np.nan], nan_ok=True)


def test_nan_scores_are_refused():
    with pytest.raises(ValueError, match="NaN"):
        ours(np.array([np.nan, 1]), np.array([0, 1]))
