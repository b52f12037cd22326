"""What training under Lightning does with the photos themselves: it learns altered copies, and names odd ones."""

import math
import warnings
from pathlib import Path
from typing import Any

from anomalib.data import Batch
from lightning.pytorch import Callback, Trainer
from torchvision.tv_tensors import Image

from tt_patchcore.bank.frame_check import Sorting
from tt_patchcore.batches import current_loader
from tt_patchcore.images.alterations import alter, copy_numbers
from tt_patchcore.images.guard import stock_datasets
from tt_patchcore.images.reading import read_image

_ROUNDING = 0.05  # by so much a resize may leave the range from 0 to 1


class TrainingPhotos(Callback):
    """Comes before the pre-processor among the callbacks."""

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._names: list[str] = []

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, batch: Batch, batch_idx: int) -> None:
        if not hasattr(pl_module, "tolerate"):  # an Engine keeps its callbacks for the next model
            return
        if batch_idx == 0:
            self._photos = trainer.num_training_batches * len(batch.image) * trainer.world_size
        model, stock = pl_module.model, any(True for _ in stock_datasets(current_loader(trainer)))
        for row, path in enumerate(batch.image_path or [""] * len(batch.image)):
            numbers = copy_numbers(len(self._names), self._photos or math.inf, pl_module.tolerate)
            self._names.append(str(path) or f"image {len(self._names) + 1}")
            if not numbers:
                continue
            # anomalib's datasets have resized the photo, and a camera's changes come before that.
            photo = read_image(path, pl_module.bit_depth) if stock and Path(path).is_file() else batch.image[row]
            if photo.min() < -_ROUNDING or photo.max() > 1 + _ROUNDING:
                raise ValueError("tolerate needs images from 0 to 1. Let the pre-processor normalise, not the dataset.")
            seed, inside = pl_module.hparams.seed or 0, model.roi and model.roi.mask
            for number in numbers:
                copy = alter(photo, pl_module.tolerate, number, seed, inside)
                copy = Image(copy[None].to(pl_module.device))
                copy = copy if pl_module.pre_processor is None else pl_module.pre_processor.forward(copy)
                model.collect(model.extract(copy), altered=True)

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, *_: Any) -> None:
        summaries: Any = getattr(pl_module.model, "summary_store", ())
        if trainer.is_last_batch and len(summaries) == len(self._names):
            for message in Sorting.of(summaries[:]).messages(self._names, "Remove them, and train again."):
                warnings.warn(message, stacklevel=1)
