"""The verdicts of Lightning's loops, and the thresholds that validation sets for them."""

import io
import pickle
import zlib
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from anomalib.data import Batch
from anomalib.post_processing import PostProcessor
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from tt_patchcore.batches import current_loader, gather, own_count
from tt_patchcore.learning.calibration import judge
from tt_patchcore.thresholds import observe_anew
from tt_patchcore.torch_model import Measured
from tt_patchcore.verdict.decision import VerdictWatch as VerdictWatch  # Torch exports name it here
from tt_patchcore.verdict.decision import decide, overrides


class Verdicts(Callback):
    """Follows the post-processor among the callbacks."""

    def on_test_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Batch, *_: Any, **__: Any) -> None:
        if isinstance(post := pl_module.post_processor, PostProcessor) and hasattr(outputs, "findings"):
            outputs.update(**decide(post, outputs.findings.evidence, outputs)._asdict())
            if trainer.predicting:  # the batches are kept, and nobody reads the raw maps
                del outputs.findings

    on_predict_batch_end = on_test_batch_end


class _Validated(NamedTuple):
    name: str
    measured: Measured
    label: bool | None
    mask: bytes | None  # packed


class Calibrating(Callback):
    """Comes before the post-processor. Validation's good photos change the scores, so it is shown all photos again.

    It is not shown frames that are unlike as a whole. They are flagged at any threshold, and would only drag it.
    """

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._seen, self._count = io.BytesIO(), 0  # many small tensors would pin the heap that large ones have freed

    def on_validation_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Batch, batch: Batch, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if not hasattr(outputs, "findings") or (measured := outputs.findings.evidence.measured) is None:
            return
        for row in range(own_count(outputs, current_loader(trainer, dataloader_idx), batch_idx)):
            self._count += 1
            photo = _Validated(
                outputs.image_path[row] if outputs.image_path else f"image {self._count} of {trainer.global_rank}",
                measured.photo(row),
                None if outputs.gt_label is None else bool(outputs.gt_label[row]),
                None if outputs.gt_mask is None else zlib.compress(np.packbits(outputs.gt_mask[row].cpu()).tobytes()),
            )
            pickle.dump(photo, self._seen)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._seen.seek(0)
        photos = gather(trainer, [pickle.load(self._seen) for _ in range(self._count)])
        post, inner, hooks = pl_module.post_processor, pl_module.model, {"on_validation_batch_end"}
        if not photos or not isinstance(post, PostProcessor) or overrides(post, hooks):
            return
        good, bad = (
            [(Path(photo.name), photo.measured) for photo in photos if bool(photo.label) == label] for label in (0, 1)
        )
        pl_module.teach_awaited(good)
        judged = judge(pl_module, good, bad, None, strict=False)
        anew = dict((*judged.good, *judged.bad))
        photos = [photo._replace(measured=anew.get(Path(photo.name), photo.measured)) for photo in photos]
        photos = [photo for photo in photos if not inner.frame_check(photo.measured.summaries)]
        share = photos[trainer.global_rank :: trainer.world_size] or photos[:1]  # every process joins the metrics
        observe_anew(post, (_scored(inner, photo) for photo in share))


def _scored(inner: Any, photo: _Validated) -> SimpleNamespace:
    found = inner.combine(photo.measured)
    heat = found.anomaly_map[:, 0]
    fields = SimpleNamespace(pred_score=found.pred_score, anomaly_map=heat, gt_label=None, gt_mask=None)
    if photo.label is not None:
        fields.gt_label = torch.tensor([photo.label], device=heat.device)
    if photo.mask is not None:
        bits = np.unpackbits(np.frombuffer(zlib.decompress(photo.mask), np.uint8), count=heat.numel())
        fields.gt_mask = torch.from_numpy(bits).view(heat.shape).to(heat.device, torch.bool)
    return inside_only(fields, found.evidence.inside)


def inside_only(batch: Any, inside: Tensor | None) -> Any:
    """A scored validation batch, with nothing outside the roi that could move a threshold or the normalisation."""
    if inside is None:
        return batch
    batch.anomaly_map = torch.where(inside, batch.anomaly_map, batch.anomaly_map[..., inside].min())
    if batch.gt_mask is not None:
        marked, batch.gt_mask = batch.gt_mask.flatten(1).any(1), batch.gt_mask & inside
        if batch.gt_label is not None:  # a part whose defects all lie outside is good, as far as it is inspected
            batch.gt_label = batch.gt_label & (batch.gt_mask.flatten(1).any(1) | ~marked)
    return batch
