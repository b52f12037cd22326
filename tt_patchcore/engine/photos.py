"""Lets the pre-processor see in a loader's batch what it sees in `model(x)`: the whole photo, at its own size.

anomalib's data modules append the pre-processor's `Resize` to each dataset, wherever it stands among the steps. A crop
or a pad before it would then act on the resized photo in training, and on the whole one in production.
"""

import copy
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from anomalib.data import Batch
from anomalib.pre_processing import PreProcessor
from lightning.pytorch import Callback, LightningModule, Trainer
from torchvision.transforms import v2

from tt_patchcore.batches import current_loader
from tt_patchcore.images.geometry import follow
from tt_patchcore.images.guard import stock_datasets, upright_size
from tt_patchcore.images.steps import Size, flatten, resized_size, steps_of

_BATCH_HOOKS = [f"on_{stage}_batch_start" for stage in ("train", "validation", "test", "predict")]
_SAME = 0.02  # of the pixels' spread: two resizes may round differently


class FirstSteps(v2.Compose):
    """The steps that a dataset takes over, so that a batch need not hold whole photos."""


class PhotoSizes(Callback):
    """Gives the datasets the right first steps, and tells the batch and the model each photo's size."""

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        if is_ours(pl_module):
            align_datasets(trainer, pl_module.pre_processor)

    def teardown(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        for dataset in _datasets(trainer):  # whoever reads them next does not know to skip steps
            if _steps_done(dataset):
                _set_steps(dataset, flatten(dataset.augmentations)[:-1])

    def _meet(self, trainer: Trainer, pl_module: Any, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> None:
        if not is_ours(pl_module):
            return
        loader, pre_processor = current_loader(trainer, dataloader_idx), pl_module.pre_processor
        paths, resized, done = batch.image_path or [], _resized_size(pre_processor), _steps_done(loader)
        shape = tuple(batch.image.shape[-2:])
        sizes = [shape] * len(batch.image)
        if paths and any(True for _ in stock_datasets(loader)) and all(Path(path).is_file() for path in paths):
            if resized or done:
                sizes = [upright_size(path) for path in paths]
            if not resized and steps_of(pre_processor):
                _check_one_size(paths, done)
        elif shape == resized and (roi := pl_module.model.roi) is not None:
            sizes = [roi.shape] * len(sizes)  # the user's own dataset has resized them, from a size unknown here
        batch.photo_sizes = sizes
        if batch_idx == 0 and pre_processor is not None and not _has_stock_hooks(pre_processor):
            _check_forward(trainer, pl_module, batch)
        for row, size in enumerate(sizes):
            pl_module.model.meet_photo(size, pre_processor, paths[row] if paths else "A photo")

    on_train_batch_start = on_validation_batch_start = on_test_batch_start = on_predict_batch_start = _meet


class RemainingSteps(PreProcessor):
    """Stands in for the model's pre-processor among the callbacks, and leaves out what the dataset has done."""

    def _run(
        self, trainer: Trainer, pl_module: LightningModule, batch: Batch, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if is_ours(pl_module) and type(pre_processor := pl_module.pre_processor) is PreProcessor:
            for step in steps_of(pre_processor)[len(_steps_done(current_loader(trainer, dataloader_idx))) :]:
                batch.image, batch.gt_mask = step(batch.image, batch.gt_mask)

    on_train_batch_start = on_validation_batch_start = on_test_batch_start = on_predict_batch_start = _run


def align_datasets(trainer: Trainer, pre_processor: Any, stale: Sequence[Any] | None = None) -> None:
    """`stale` are the steps that a checkpoint has replaced: Lightning loads it after the data module is set up."""
    resizes_first = _resized_size(pre_processor) is not None
    if resizes_first and stale is None:  # the data module is right, and a second resize changes nothing
        return
    steps = flatten(getattr(pre_processor, "transform", None))
    for dataset in _datasets(trainer):
        own = flatten(dataset.augmentations)
        if own and (isinstance(own[-1], FirstSteps) or any(own[-1] is step for step in (*steps, *(stale or ())))):
            own.pop()
        if resizes_first:
            own.append(steps[0])
        elif (first := _first_steps(pre_processor)) and any(True for _ in stock_datasets(dataset)):
            own.append(FirstSteps(first))
        _set_steps(dataset, own)


def is_ours(module: Any) -> bool:
    """An Engine keeps its callbacks for the next model, which may be of another kind."""
    return hasattr(getattr(module, "model", None), "meet_photo")


def _datasets(trainer: Trainer) -> list[Any]:
    found = [getattr(getattr(trainer, "datamodule", None), f"{name}_data", None) for name in ("train", "val", "test")]
    return [dataset for dataset in found if hasattr(dataset, "augmentations")]


def _set_steps(dataset: Any, steps: list[Any]) -> None:
    dataset.augmentations = v2.Compose(steps) if steps else None


def _first_steps(pre_processor: Any) -> list[Any]:
    """The steps to run in a loader's workers: torchvision's own, up to the one that gives all photos one size."""
    if type(pre_processor) is not PreProcessor:
        return []
    first = []
    for step in steps_of(pre_processor):
        stock = type(step).__module__.startswith(("torchvision.transforms.v2.", "anomalib.data.transforms."))
        if not stock or isinstance(step, v2.Lambda | v2.LinearTransformation | v2.Normalize | v2.ToPureTensor):
            break
        first.append(step)
        if isinstance(step, v2.Resize) and len(step.size or ()) == 2:
            break
    return first


def _has_stock_hooks(pre_processor: Any) -> bool:
    return isinstance(pre_processor, PreProcessor) and all(
        getattr(type(pre_processor), name) is getattr(PreProcessor, name) for name in (*_BATCH_HOOKS, "forward")
    )


def _resized_size(pre_processor: Any) -> Size | None:
    return resized_size(pre_processor) if _has_stock_hooks(pre_processor) else None


def _steps_done(loader: Any) -> list[Any]:
    dataset = next(stock_datasets(loader), None)
    last = flatten(getattr(dataset, "augmentations", None))[-1:]
    return list(last[0].transforms) if last and isinstance(last[0], FirstSteps) else []


def _check_one_size(paths: list[str], done: list[Any]) -> None:
    """anomalib stretches the images of a batch to the largest, which a later crop or pad would not undo."""
    if len(paths) > 1 and len(photos := {upright_size(path): path for path in paths}) > 1:
        sizes = {follow(done, size).size: path for size, path in photos.items()}
        if len(sizes) > 1:
            first, second, *_ = sizes.values()
            raise ValueError(
                f"{first} and {second} differ in size, and a batch would stretch one of them before it is "
                "pre-processed. Use a batch size of 1, or begin the pre-processing with Resize((height, width))."
            )


def _check_forward(trainer: Trainer, model: Any, batch: Batch) -> None:
    """The Engine runs a pre-processor's hooks, and production its `forward`. In the user's class the two may differ."""
    pre_processor, seen = model.pre_processor, copy.copy(batch)
    seen.image = batch.image.clone()
    try:
        with torch.no_grad(), torch.random.fork_rng([]):
            if isinstance(pre_processor, Callback):
                stage = "test" if trainer.testing else "predict" if trainer.predicting else "validation"
                getattr(pre_processor, f"on_{stage}_batch_start")(trainer, model, seen, 0)  # training's may augment
            deployed = pre_processor.forward(batch.image.clone())
        same = deployed.shape == seen.image.shape and (deployed - seen.image).abs().mean() <= _SAME * seen.image.std()
    except (RuntimeError, TypeError, ValueError):  # `forward` takes another kind of input
        same = False
    if not same:
        warnings.warn(
            f"The pre-processor {type(pre_processor).__name__} gives the Engine other images than it gives model(x), "
            "the commands and exports, so their verdicts will differ. The Engine runs its on_*_batch_start hooks, "
            "and they run its forward. Give anomalib's PreProcessor(transform), which does the same in both.",
            stacklevel=1,
        )
