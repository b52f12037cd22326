"""Makes anomalib's stock datasets safe for camera files. They have no hook for reading, so a callback steps in."""

import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from anomalib.data import Batch, PredictDataset
from anomalib.data.datasets.base import AnomalibDataset
from anomalib.data.utils.synthetic import SyntheticAnomalyDataset
from lightning.pytorch import Callback, LightningModule, Trainer
from PIL import ImageOps
from torch import Tensor
from torch.utils.data import ConcatDataset, DataLoader, Subset
from torchvision.transforms.v2.functional import resize
from torchvision.tv_tensors import Image, Mask

from tt_patchcore.batches import current_loader
from tt_patchcore.images.finding import is_drawn
from tt_patchcore.images.masks import defects_need_care, read_defects
from tt_patchcore.images.reading import UnreadableImageError, _orientation, needs_care, open_image, read_image

_QUARTER_TURNS = range(5, 9)  # of the EXIF orientations


class ImageGuard(Callback):
    """Reads again each file that anomalib misread, and names the file when reading fails."""

    def _check_synthetic(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for dataset in _all_datasets(trainer):
            if isinstance(dataset, SyntheticAnomalyDataset):
                for path in filter(needs_care, dataset.source_samples.image_path):
                    raise UnreadableImageError(
                        f"anomalib painted its synthetic defects on a misread copy of {path}, which has 16 bits or an "
                        "EXIF rotation. Use val_split_mode='from_train' and real test images, or convert the files."
                    )

    on_train_start = on_validation_start = on_test_start = on_predict_start = _check_synthetic

    def _repair(self, trainer: Trainer, pl_module: Any, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> None:
        datasets = list(stock_datasets(current_loader(trainer, dataloader_idx)))
        if not datasets:  # the user's own dataset reads files in its own way
            return
        paths = dict(enumerate(batch.image_path or ()))
        files = {row: path for row, path in paths.items() if Path(path).is_file()}
        for path in filter(is_drawn, map(Path, files.values())):
            raise UnreadableImageError(
                f"{path} is a heat map, not a photo. Move the results out of the photos' folder."
            )
        again = {
            row: _read(datasets, batch, row, pl_module)
            for row, path in files.items()
            if needs_care(path) or ((mask := _mask_file(datasets, batch, row)) and defects_need_care(mask))
        }
        if any(image.shape != batch.image.shape[1:] for image, _ in again.values()) and files == paths:
            # A quarter turn has changed a shape, so the others may have been stretched to the wrong one.
            again = {row: again.get(row) or _read(datasets, batch, row, pl_module) for row in files}
            shape = (len(files), *again[0][0].shape)
            batch.image = batch.image.new_zeros(shape)
            if batch.gt_mask is not None:
                batch.gt_mask = batch.gt_mask.new_zeros(shape[0], *shape[2:])
        size = list(batch.image.shape[-2:])
        for row, (image, truth) in again.items():
            batch.image[row] = resize(image, size).to(batch.image)
            if truth is not None:
                batch.gt_mask[row] = resize(Mask(truth, dtype=torch.uint8), size).to(batch.gt_mask)

    on_train_batch_start = on_validation_batch_start = on_test_batch_start = on_predict_batch_start = _repair

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        """Pillow's errors for a damaged file mostly do not say which."""
        if not isinstance(exception, OSError | SyntaxError | ValueError) or not _raised_by_pillow(exception):
            return
        for dataset in _all_datasets(trainer):
            if isinstance(dataset, PredictDataset):
                paths = dataset.image_filenames
            else:
                paths = [*dataset.samples.image_path, *dataset.samples.mask_path]
            for path in paths:
                try:
                    if isinstance(path, str | Path) and path:
                        read_image(path)
                except UnreadableImageError as error:
                    exception.args = (str(error),)
                    return


def upright_size(path: str) -> tuple[int, int]:
    """A photo's (height, width) as `read_image` gives it."""
    with open_image(path) as image:
        if _orientation(image) not in _QUARTER_TURNS:
            return image.height, image.width
        # Some versions of Pillow give a TIFF's size as turned already, so only decoding tells.
        return ImageOps.exif_transpose(image).size[::-1] if image.format == "TIFF" else image.size


def _read(datasets: list[Any], batch: Batch, row: int, model: Any) -> tuple[Tensor, Tensor | None]:
    """An image of the batch and its mask, read rightly and then transformed as their dataset does."""
    dataset, _ = _origin(datasets, path := batch.image_path[row])
    image, mask = Image(read_image(path, model.bit_depth)), None
    if mask_path := _mask_file(datasets, batch, row):
        mask = Mask(read_defects(mask_path), dtype=torch.uint8)
    if transform := dataset.transform if isinstance(dataset, PredictDataset) else dataset.augmentations:
        return (transform(image), None) if mask is None else transform(image, mask)
    return image, mask


def _mask_file(datasets: list[Any], batch: Batch, row: int) -> Path | None:
    if batch.gt_mask is None or (batch.gt_label is not None and not batch.gt_label[row]):
        return None
    path = _origin(datasets, batch.image_path[row])[1]
    return Path(path) if isinstance(path, str | Path) and Path(path).is_file() else None


def _origin(datasets: list[Any], path: str) -> tuple[Any, str]:
    """The dataset that holds an image, and its mask's file. A batch drops those when its first image has none."""
    for dataset in datasets:
        if isinstance(dataset, AnomalibDataset):
            for mask_path in dataset.samples.mask_path[dataset.samples.image_path == path]:
                return dataset, mask_path
    return datasets[0], ""


def _all_datasets(trainer: Trainer) -> Iterator[Any]:
    loaders = (trainer.train_dataloader, trainer.val_dataloaders, trainer.test_dataloaders, trainer.predict_dataloaders)
    return stock_datasets(loaders)


def _raised_by_pillow(exception: BaseException) -> bool:
    # An error from a loader's worker arrives with its traceback as text.
    return "PIL" in "".join(traceback.format_exception(exception))


def stock_datasets(holder: Any) -> Iterator[Any]:
    """The datasets in loaders, lists or wrappers that read their files with anomalib's `read_image`."""
    if isinstance(holder, dict | list | tuple):
        for item in holder.values() if isinstance(holder, dict) else holder:
            yield from stock_datasets(item)
    elif isinstance(holder, ConcatDataset):
        yield from stock_datasets(holder.datasets)
    elif isinstance(holder, DataLoader | Subset):
        yield from stock_datasets(holder.dataset)
    elif getattr(type(holder), "__getitem__", None) in (AnomalibDataset.__getitem__, PredictDataset.__getitem__):
        yield holder
