"""The default evaluator: anomalib's four metrics and our four, with rankings judged on raw scores."""

from collections.abc import Iterable
from typing import Any

from anomalib.data import Batch
from anomalib.metrics import Evaluator, F1Score
from lightning.pytorch import LightningModule, Trainer

from tt_patchcore.batches import current_loader, without_padding
from tt_patchcore.metrics.ranking import AUPRC, AUROC, PrecisionAtRecall


class RawScoreEvaluator(Evaluator):
    """The post-processor clamps scores to [0, 1], which ties the lowest and the highest. This one looks behind it."""

    def on_test_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Batch,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        raw = getattr(batch, "findings", batch)
        scores = {"pred_score": raw.pred_score, "anomaly_map": raw.anomaly_map}
        if fields := without_padding(batch, current_loader(trainer, dataloader_idx), batch_idx, **scores):
            for metric in self.test_metrics:
                metric.update(fields)


def default_evaluator(bounded: bool = False) -> Evaluator:
    """With `bounded`, the pixel metrics keep histograms, so that their memory does not grow with the test set."""

    def level(prefix: str, score: str, verdict: str, truth: str, **options: Any) -> Iterable[Any]:
        common: dict[str, Any] = {"prefix": prefix, "strict": False}
        yield F1Score(fields=[verdict, truth], **common)
        for metric in (AUROC, AUPRC, PrecisionAtRecall):
            yield metric(fields=[score, truth], **common, **options)

    image = level("image_", "pred_score", "pred_label", "gt_label")
    pixel = level("pixel_", "anomaly_map", "pred_mask", "gt_mask", bounded=bounded)
    return RawScoreEvaluator(test_metrics=[*image, *pixel])
