"""Checkpoint files: read without pickle, written whole or not at all."""

import io
import pickle
from collections.abc import Mapping
from contextvars import ContextVar
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import lightning
import torch
from anomalib.engine.plugins.checkpoint_io import AnomalibCheckpointIO
from anomalib.utils.serialization import anomalib_safe_globals
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins import TorchCheckpointIO
from torch import nn

from tt_patchcore.engine import components, saved_state
from tt_patchcore.engine.callers import model_to_export
from tt_patchcore.engine.photos import align_datasets
from tt_patchcore.engine.ranks import withdraw_folder
from tt_patchcore.features import named_weights
from tt_patchcore.images.steps import flatten
from tt_patchcore.thresholds import FalseAlarmPostProcessor, set_rate
from ttpc.storage import StrPath, atomic_path

USE_UPDATE = "To add images to a trained model, use tt_patchcore.update, or `tt-patchcore update`."

_opened: ContextVar[Any] = ContextVar("opened", default=None)  # Lightning does not tell its hooks the file's name


class CheckpointMixin:
    """Lightning's hooks for saving and loading."""

    _trainer: Trainer | None
    pre_processor: Any

    @cached_property
    def restorer(self) -> saved_state.Restorer:
        """The model sets its own; this one is for Torch exports that were written before it did."""
        return saved_state.Restorer(self, {})

    def save(self, path: StrPath, backbone: bool = True) -> None:
        """Write a checkpoint without a trainer. An earlier file stays whole until the new one is.

        With `backbone=False` it names the backbone's weights and their hash, and does not hold them.
        """
        write_checkpoint(self, path, backbone)  # type: ignore[arg-type]

    # anomalib's two hooks are not called: they store some transforms as None, and overwrite what the user gave.

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        components.connect(self)
        saved_state.save(self, checkpoint)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        trainer = self._trainer if self._trainer is not None and self._trainer.state.stage is not None else None
        if trainer is not None and trainer.training:
            withdraw_folder(trainer)
            raise ValueError(f"Training cannot go on from a checkpoint. To train anew, give none. {USE_UPDATE}")
        before = flatten(getattr(self.pre_processor, "transform", None))
        file = _opened.get() if trainer is None else trainer.ckpt_path
        folder = Path(file).parent if isinstance(file, str | Path) else None
        self.restorer.before_tensors(checkpoint, trainer is not None, folder)
        if trainer is not None and before != flatten(getattr(self.pre_processor, "transform", None)):
            align_datasets(trainer, self.pre_processor, stale=before)

    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        keys = super().load_state_dict(state_dict, strict, assign)  # type: ignore[misc]
        self.restorer.after_tensors(strict)
        return keys

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **kwargs: Any) -> Self:
        """As in Lightning: further arguments overrule those of training."""
        if isinstance(template := model_to_export(), CheckpointMixin):
            kwargs = {**template.restorer.given_processors(), **kwargs}
        if kwargs.get("pre_processor", True) is not True:
            kwargs.setdefault("image_size", None)
        if isinstance(post := kwargs.get("post_processor", True), nn.Module) or not post:
            kwargs.setdefault("false_alarm_rate", None)  # the checkpoint's reaches it with the thresholds
        token = _opened.set(checkpoint_path.name if isinstance(checkpoint_path, io.BufferedReader) else checkpoint_path)
        try:
            model = super().load_from_checkpoint(checkpoint_path, *args, **kwargs)  # type: ignore[misc]
        except pickle.UnpicklingError:
            if isinstance(checkpoint_path, str | Path) and Path(checkpoint_path).is_file():
                read_checkpoint(checkpoint_path)  # says why
            raise
        finally:
            _opened.reset(token)
        # Lightning has mixed these with the stored arguments, so the hooks could not tell that they were given.
        model.bit_depth = kwargs.get("bit_depth", model.bit_depth)
        if kwargs.get("false_alarm_rate") is not None:
            if not isinstance(model.post_processor, FalseAlarmPostProcessor):
                raise ValueError("false_alarm_rate needs a post-processor, and this model was trained without one.")
            set_rate(model.post_processor, kwargs["false_alarm_rate"])
        return model


class AtomicCheckpointIO(AnomalibCheckpointIO):
    """Lightning writes to the system's temporary folder and moves the file, which across disks is a plain copy."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: StrPath, storage_options: Any = None) -> None:
        if "://" in str(path) or storage_options is not None:
            super().save_checkpoint(checkpoint, str(path), storage_options)
        else:
            _write(checkpoint, path)


def save_atomically(trainer: Trainer) -> None:
    """Give the trainer atomic saves, unless the user gave it a plugin of their own."""
    present = trainer.strategy.checkpoint_io
    if type(present) in (TorchCheckpointIO, AnomalibCheckpointIO):
        trainer.strategy.checkpoint_io = AtomicCheckpointIO(getattr(present, "extra_safe_globals", None))


def write_checkpoint(model: LightningModule, path: StrPath, backbone: bool = True) -> None:
    """A checkpoint like a trainer's, without the state of its loops."""
    checkpoint = {
        "pytorch-lightning_version": lightning.__version__,
        "state_dict": model.state_dict(),
        "hyper_parameters": dict(model.hparams),
    }
    model.on_save_checkpoint(checkpoint)
    if not backbone:
        named_weights.take_out(model, checkpoint)
    _write(checkpoint, path)


def _write(checkpoint: dict[str, Any], path: StrPath) -> None:
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        torch.save(checkpoint, file)


def read_checkpoint(path: StrPath) -> dict[str, Any]:
    if not Path(path).is_file():
        raise FileNotFoundError(f"{path} is not a file. Give a checkpoint, such as weights/lightning/model.ckpt.")
    try:
        with anomalib_safe_globals(), Path(path).open("rb") as file:
            checkpoint = torch.load(file, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise ValueError(_why_unsafe(path)) from error
    except (RuntimeError, EOFError, OSError, LookupError, ValueError) as error:
        raise ValueError(f"{path} is truncated, damaged or no checkpoint. Copy it again.") from error
    if not isinstance(checkpoint, dict) or not {"state_dict", "hyper_parameters"} <= checkpoint.keys():
        raise ValueError(f"{path} is not a Lightning checkpoint. Give the .ckpt file that training wrote.")
    return checkpoint


def _why_unsafe(path: StrPath) -> str:
    try:
        with anomalib_safe_globals():
            names = sorted(torch.serialization.get_unsafe_globals_in_checkpoint(path))
    except (ValueError, RuntimeError, pickle.UnpicklingError):
        names = []
    if any(name.startswith("torch.nn.") for name in names) and not any(name.startswith("anomalib.") for name in names):
        return (
            f"{path} holds its backbone as a pickled module, which is not safe to load. If you trust the file, open it "
            "with load_from_checkpoint(path, weights_only=False), and save it again as a TTPatchcore."
        )
    return (
        f"{path} is no checkpoint, or holds pickled objects, which are not safe to load. If an older anomalib "
        "wrote it and you trust it, load it there and save it again with anomalib 2.7 or later."
    )
