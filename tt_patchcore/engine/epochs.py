"""How many passes training makes: one, unless more were asked for and each gives other images."""

import random
from typing import Any

import numpy as np
import torch
from anomalib.pre_processing import PreProcessor
from lightning.pytorch import Trainer

from ttpc.support.group import Group

_UNSET = 1000  # what Lightning makes of max_epochs=None


class Epochs:
    """The epochs of one fit. The bank is fitted, validated and saved after the last only."""

    def __init__(self, trainer: Trainer, model: Any) -> None:
        self._trainer, self._interval = trainer, trainer.check_val_every_n_epoch
        self._last = trainer.current_epoch
        if (wanted := trainer.max_epochs or 0) > self._last + 1 and wanted != _UNSET:
            varies = _varies(trainer.train_dataloader) or _has_training_hook(model.pre_processor)
            if Group(model.device, 0, trainer.world_size > 1).total(varies):
                self._last = wanted - 1

    @property
    def is_last(self) -> bool:
        trainer = self._trainer
        return trainer.current_epoch >= self._last or trainer.should_stop or trainer.global_step == trainer.max_steps

    def schedule_validation(self) -> None:
        self._trainer.check_val_every_n_epoch = self._interval if self.is_last else self._last + 1


def _has_training_hook(pre_processor: Any) -> bool:
    """anomalib's other place for augmentations."""
    return getattr(type(pre_processor), "on_train_batch_start", None) not in (None, PreProcessor.on_train_batch_start)


def _varies(loader: Any) -> bool:
    """Whether reading an image draws random numbers or, from a generator of its own, differs the second time."""
    dataset = getattr(loader, "dataset", None)
    if dataset is None or isinstance(dataset, torch.utils.data.IterableDataset) or not len(dataset):
        return True  # it cannot be tried, so the user's number holds

    def generators() -> tuple[Any, ...]:
        _, numbers, position, *_ = np.random.get_state()
        return torch.get_rng_state().tolist(), np.asarray(numbers).tolist(), position, random.getstate()

    before, first, second = generators(), dataset[0], dataset[0]
    first, second = (torch.as_tensor(getattr(item, "image", 0)) for item in (first, second))
    return generators() != before or not torch.equal(first, second)
