"""Metrics on raw scores, and the evaluator that logs them."""

from tt_patchcore.metrics.ranking import AUPRC, AUROC, PrecisionAtRecall

__all__ = ["AUPRC", "AUROC", "PrecisionAtRecall"]
