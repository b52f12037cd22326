"""Mends the verdicts of anomalib's post-processor, through hooks, so that one which the user gives is mended too."""

import warnings
from typing import Any

import torch
from anomalib.data import Batch, InferenceBatch
from anomalib.post_processing import PostProcessor
from lightning.pytorch import Callback, Trainer

from tt_patchcore.thresholds import NO_THRESHOLD, FalseAlarmPostProcessor, has_threshold, verdict_limit

_DECIDING = ("forward", "post_process_batch", "threshold_batch", "normalized_image_threshold")


class Verdicts(Callback):
    """Follows the post-processor among the callbacks."""

    def on_test_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Batch, batch: Batch, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if isinstance(pl_module.post_processor, PostProcessor):
            outputs.update(**_mended(pl_module.post_processor, outputs, outputs, getattr(pl_module.model, "roi", None)))

    on_predict_batch_end = on_test_batch_end


class VerdictWatch:
    """The same, as a hook on the post-processor's `forward`."""

    def __init__(self, model: Any) -> None:
        self.model = model

    def __call__(self, post: PostProcessor, inputs: Any, result: Any) -> Any:
        if not isinstance(result, InferenceBatch):
            return None
        return result._replace(**_mended(post, inputs[0] if inputs else None, result, self.model.roi))


def _mended(post: PostProcessor, raw: Any, result: Batch | InferenceBatch, roi: Any) -> dict[str, Any]:
    """The fields to change in what `post` made of `raw`."""
    fields = {name: getattr(result, name) for name in ("pred_score", "anomaly_map", "pred_label", "pred_mask")}
    stock = all(getattr(type(post), name) is getattr(PostProcessor, name) for name in _DECIDING)
    if stock and post.enable_thresholding and not isinstance(post, FalseAlarmPostProcessor):
        if torch.compiler.is_compiling() or has_threshold(post):
            fields["pred_label"] = result.pred_score > verdict_limit(post, "image")
            fields["pred_mask"] = result.anomaly_map > verdict_limit(post, "pixel")
        else:
            warnings.warn(NO_THRESHOLD, stacklevel=1)
            fields["pred_label"] = fields["pred_mask"] = None
    if (unlike := getattr(raw, "unlike", None)) is not None and (label := fields["pred_label"]) is not None:
        # Such a frame may have no odd patch at all. Its score must agree with its verdict.
        alarm = 1.0 if post.enable_normalization else 2 * verdict_limit(post, "image")
        fields["pred_score"] = torch.where(unlike & ~label, alarm, result.pred_score)
        fields["pred_label"] = torch.logical_or(label, unlike)
    if roi is not None:  # normalising lifts the 0 outside, and a high sensitivity would flag it
        for name in ("anomaly_map", "pred_mask"):
            if (values := fields[name]) is not None:
                inside = roi.pixels(values.shape[-2:], values.device)
                fields[name] = values & inside if values.dtype == torch.bool else values * inside
    return {name: value for name, value in fields.items() if value is not getattr(result, name)}


def inside_only(batch: Batch, roi: Any) -> Batch:
    """A scored validation batch, with nothing outside the roi that could move a threshold or the normalisation."""
    inside = roi.pixels(batch.anomaly_map.shape[-2:], batch.anomaly_map.device)
    batch.anomaly_map = torch.where(inside, batch.anomaly_map, batch.anomaly_map[..., inside].min())
    if batch.gt_mask is not None:
        marked, batch.gt_mask = batch.gt_mask.flatten(1).any(1), batch.gt_mask & inside
        if batch.gt_label is not None:  # a part whose defects all lie outside is good, as far as it is inspected
            batch.gt_label = batch.gt_label & (batch.gt_mask.flatten(1).any(1) | ~marked)
    return batch
