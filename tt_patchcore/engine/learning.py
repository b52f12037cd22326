"""Hands the photos of Lightning's training loop to the steps in `learning`, which `train` takes too."""

from pathlib import Path
from typing import Any

from anomalib.data import Batch
from lightning.pytorch import Callback, Trainer

from tt_patchcore.batches import current_loader
from tt_patchcore.engine.photos import align_datasets, is_ours
from tt_patchcore.images.guard import stock_datasets
from tt_patchcore.images.steps import steps_of
from tt_patchcore.learning.fitting import collect_waiting
from tt_patchcore.learning.framing import fit_frame
from tt_patchcore.learning.photos import Photos


class Learning(Callback):
    """Comes before the pre-processor among the callbacks."""

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        """A data module's workers must know the frame before they start."""
        files = _files(getattr(getattr(trainer, "datamodule", None), "train_data", None))
        self._framed = bool(files) and stage == "fit" and is_ours(pl_module)
        if self._framed:
            before = steps_of(pl_module.pre_processor)
            if fit_frame(pl_module, files):
                align_datasets(trainer, pl_module.pre_processor, stale=before)

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        if is_ours(pl_module):
            if not self._framed:
                fit_frame(pl_module, _files(current_loader(trainer)))
            pl_module.photos, self._count = Photos(pl_module), 0

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, batch: Batch, batch_idx: int) -> None:
        if is_ours(pl_module):
            self._images, pl_module.model.waiting = batch.image, []

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Batch, batch_idx: int) -> None:
        if not is_ours(pl_module):
            return
        found, pl_module.model.waiting = pl_module.model.waiting, None
        photos, stock = pl_module.photos, any(True for _ in stock_datasets(current_loader(trainer)))
        paths = batch.image_path or [""] * len(self._images)
        for number, features in enumerate(part.photo(row) for part in found for row in range(len(part.summaries))):
            self._count += 1
            path, image = paths[number % len(paths)], self._images[number % len(paths)]
            name = Path(path or f"image {self._count:06}")
            name = Path(f"{name} ({self._count})") if name in photos.waiting else name
            # anomalib's datasets have resized the photo, and a camera's changes come before that.
            photos.hold(name, features, Path(path) if stock and Path(path).is_file() else image)
            if photos.is_full:
                collect_waiting(photos, trainer.world_size)

    def _end(self, trainer: Trainer, pl_module: Any, exception: BaseException | None = None) -> None:
        if is_ours(pl_module) and pl_module.photos is not None:
            pl_module.photos.close()
            pl_module.photos = pl_module.model.waiting = None

    on_train_end = on_exception = _end


def _files(holder: Any) -> list[Path]:
    tables = (dataset.samples for dataset in stock_datasets(holder) if hasattr(dataset, "samples"))
    return [file for table in tables for file in map(Path, table.image_path) if file.is_file()]
