"""The Engine's pictures, with the heat over the pixels that caused it."""

import dataclasses
from pathlib import Path
from typing import Any

from anomalib.data import Batch, ImageItem
from anomalib.utils.path import generate_output_filename
from anomalib.visualization import ImageVisualizer
from lightning.pytorch import Trainer
from torchvision.transforms.v2.functional import resize

from tt_patchcore.images.geometry import to_photo
from tt_patchcore.images.reading import read_image
from tt_patchcore.images.steps import stretch_of


class PhotoPictures(ImageVisualizer):
    """Stands in for anomalib's visualizer among the callbacks, and has it draw each map where it lies in the photo.

    By itself it stretches the map over the whole file, whatever was cropped, and neither turns it nor reads 16 bits.
    """

    def __init__(self, painter: ImageVisualizer) -> None:
        super().__init__()
        self.painter, self._root = painter, ""

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        self._root = trainer.strategy.broadcast(trainer.default_root_dir)  # each process's Engine has its own

    def on_test_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Batch, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if pl_module.visualizer is not self.painter:  # an Engine keeps its callbacks for the next model
            return
        if self.painter.output_dir is None:
            self.painter.output_dir = Path(self._root) / "images"
        datamodule = getattr(trainer, "datamodule", None)
        names = getattr(datamodule, "name", None), getattr(datamodule, "category", None)
        for item, photo_size in zip(batch, batch.photo_sizes, strict=True):
            shown = self._on_photo(item, photo_size, pl_module) if item.image_path else item
            if (picture := self.painter.visualize(shown)) is not None:
                picture.save(generate_output_filename(item.image_path or "", self.painter.output_dir, *names))

    def _on_photo(self, item: ImageItem, photo_size: tuple[int, int], model: Any) -> ImageItem:
        width, height = self.painter.field_size
        if item.anomaly_map is not None and item.anomaly_map.max() > 1:  # raw scores would wrap around in 8 bits
            item = dataclasses.replace(item, anomaly_map=item.anomaly_map / item.anomaly_map.max())
        try:
            moved = {
                name: to_photo(values, model.pre_processor, photo_size, (height, width))
                for name in ("anomaly_map", "pred_mask", "gt_mask")
                if (values := getattr(item, name)) is not None
            }
        except ValueError:  # there is no way back, so draw on the image that the backbone saw
            seen = item.image - item.image.min()
            return dataclasses.replace(item, image=seen / seen.max().clamp_min(1e-12), image_path=None)
        photo = resize(read_image(item.image_path, model.bit_depth), [height, width]).clamp(0, 1)
        photo = stretch_of(model.pre_processor)(photo)
        return dataclasses.replace(item, image=photo, image_path=None, **moved)
