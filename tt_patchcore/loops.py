"""What the model does in Lightning's loops."""

from pathlib import Path
from typing import Any

import torch
from anomalib.data import Batch
from anomalib.models import Patchcore
from anomalib.pre_processing import PreProcessor
from anomalib.visualization import ImageVisualizer
from lightning.pytorch import Callback
from torch import Tensor

from tt_patchcore.checkpoints import USE_UPDATE, save_atomically
from tt_patchcore.engine import components
from tt_patchcore.engine.callers import engine_arguments
from tt_patchcore.engine.epochs import Epochs
from tt_patchcore.engine.learning import Learning
from tt_patchcore.engine.photos import PhotoSizes, RemainingSteps
from tt_patchcore.engine.pictures import PhotoPictures
from tt_patchcore.engine.ranks import Ranks, asks_for_several
from tt_patchcore.engine.sigterm import Sigterm
from tt_patchcore.engine.uneven_shards import UnevenShards
from tt_patchcore.engine.verdicts import Calibrating, Verdicts, inside_only
from tt_patchcore.images.guard import ImageGuard
from tt_patchcore.learning import fitting
from tt_patchcore.learning.calibration import set_thresholds
from tt_patchcore.learning.photos import Photos, Scored
from tt_patchcore.learning.teaching import Lessons, find_lessons, teach_from
from tt_patchcore.thresholds import DEFAULT_FALSE_ALARM_RATE, FalseAlarmPostProcessor
from tt_patchcore.verdict.decision import Findings


class Loops(Patchcore):
    """The hooks of `TTPatchcore`. They hand the work to `engine` and `learning`."""

    known_defects: str | Path | None = None
    _awaited: Lessons | None = None  # those, from the start of training until they are taught
    photos: Photos | None = None  # those that a trainer has given, while they wait to be screened

    @property
    def trainer_arguments(self) -> dict[str, Any]:
        """The parent's, which overrule the user's, less the number of epochs or of devices if they gave one."""
        arguments, asked = super().trainer_arguments, engine_arguments()
        if asked is None or asks_for_several(asked):
            del arguments["devices"]
        if asked is not None and (asked.get("max_epochs") or 0) > 1:
            del arguments["max_epochs"]
        return arguments

    def configure_callbacks(self) -> list[Callback]:
        callbacks = [ImageGuard(), PhotoSizes(), Learning(), UnevenShards(), Ranks(), Sigterm()]
        for component in super().configure_callbacks():
            if type(component) is PreProcessor:
                component = RemainingSteps()
            elif type(component) is ImageVisualizer:
                component = PhotoPictures(component)
            callbacks += [Calibrating(), component, Verdicts()] if component is self.post_processor else [component]
        return callbacks

    def setup(self, stage: str) -> None:
        trainer = self.trainer
        save_atomically(trainer)
        components.connect(self)
        trainer.num_sanity_val_steps = 0  # before training there is no bank to validate
        if stage == "fit" and 0 < (trainer.max_epochs or 0) <= trainer.current_epoch:
            raise ValueError(f"This Engine or Trainer has used up its epochs. Make a new one. {USE_UPDATE}")
        if stage == "fit" and self._seed is not None:
            torch.manual_seed(self._seed)  # for the loader's draws and augmentations

    def on_train_start(self) -> None:
        self.forget_training()
        self._epochs = Epochs(self.trainer, self)
        self._await(self.known_defects and find_lessons(self.known_defects))

    def on_train_epoch_start(self) -> None:
        self._epochs.schedule_validation()

    def training_step(self, batch: Batch, *args: Any, **kwargs: Any) -> Tensor:
        self.model(batch.image)
        self._is_fitted = torch.tensor([False], device=self.device)
        return torch.zeros((), requires_grad=True, device=self.device)  # Lightning wants a loss

    def fit(self) -> None:
        """Fit the bank to the embeddings collected so far, by all processes."""
        trainer = self._trainer
        if self.photos is not None:
            fitting.collect_waiting(self.photos, self._processes)
        self.fit_banks()
        self.model.balance_on_bank(self._processes > 1)
        if trainer is None or trainer.state.fn != "fit" or trainer.is_last_batch:  # else more batches are to come
            self.model.forget_embeddings()

    def on_train_epoch_end(self) -> None:
        self._epochs.schedule_validation()
        if self._epochs.is_last:
            self._hold_out_if_needed()
            super().on_train_epoch_end()
            self.model.forget_embeddings()
            self.trainer.should_stop = True  # another epoch would see the same patches

    def _hold_out_if_needed(self) -> None:
        """A rate, defects and several views need photos outside the bank. With no validation, do as `train` does."""
        photos, post = self.photos, self.post_processor
        if self._is_fitted or photos is None or self._processes > 1 or not isinstance(post, FalseAlarmPostProcessor):
            return
        all_waiting = len(photos.waiting) > 1 and not len(self.model.embedding_store) and not self.current_epoch
        if all_waiting and (post.false_alarm_rate or self._awaited or len(self.model.views) > 1):
            files, rate = fitting.screen_waiting(photos), post.false_alarm_rate or DEFAULT_FALSE_ALARM_RATE
            _, measured = fitting.learn(photos, files, fitting.split(files, None, rate, photos.seed))
            self.teach_awaited(measured)
            set_thresholds(self, measured, [], rate)

    def on_train_end(self) -> None:
        del self._epochs  # it holds the trainer, which a Torch export must not
        if self._awaited:
            raise ValueError(
                "known_defects were not taught, which takes good validation photos and the default post-processor. "
                "Give those, or teach the checkpoint with `tt-patchcore teach`."
            )

    def _await(self, lessons: Any) -> None:
        self._awaited = lessons or None
        for view in self.model.views:
            view.taught.awaited = bool(lessons)

    def teach_awaited(self, good: Scored) -> None:
        """Teach `known_defects` once, when the banks are whole and held-out good photos are at hand."""
        if self._awaited and good and not len(self.model.embedding_store):
            teach_from(Photos(self, keep=False), self._awaited, good, None)
            self._await(None)

    def predict_step(self, batch: Batch, *args: Any, **kwargs: Any) -> Batch:
        """The post-processor overwrites the batch's fields, so the verdict and the evaluator get the findings."""
        batch.findings = Findings.of(self.model(batch.image))
        return batch.update(**batch.findings._asdict())

    test_step = predict_step

    def validation_step(self, batch: Batch, *args: Any, **kwargs: Any) -> Batch:
        return inside_only(Loops.predict_step(self, batch), batch.findings.evidence.inside)
