"""Checkpoint files: read without pickle, written whole or not at all."""

import pickle
from pathlib import Path
from typing import Any

import lightning
import torch
from anomalib.engine.plugins.checkpoint_io import AnomalibCheckpointIO
from anomalib.utils.serialization import anomalib_safe_globals
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins import TorchCheckpointIO

from ttpc.storage import StrPath, atomic_path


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


def write_checkpoint(model: LightningModule, path: StrPath) -> None:
    """A checkpoint like a trainer's, without the state of its loops."""
    checkpoint = {
        "pytorch-lightning_version": lightning.__version__,
        "state_dict": model.state_dict(),
        "hyper_parameters": dict(model.hparams),
    }
    model.on_save_checkpoint(checkpoint)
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
        raise ValueError(
            f"{path} is no checkpoint, or holds pickled objects, which are not safe to load. If an older anomalib "
            "wrote it and you trust it, load it there and save it again with anomalib 2.7 or later."
        ) from error
    except (RuntimeError, EOFError, OSError, LookupError, ValueError) as error:
        raise ValueError(f"{path} is truncated, damaged or no checkpoint. Copy it again.") from error
    if not isinstance(checkpoint, dict) or not {"state_dict", "hyper_parameters"} <= checkpoint.keys():
        raise ValueError(f"{path} is not a Lightning checkpoint. Give the .ckpt file that training wrote.")
    return checkpoint
