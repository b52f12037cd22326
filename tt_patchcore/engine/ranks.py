"""Several processes: started only when asked for, with one results folder and one list of predictions."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from anomalib.data import Batch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch.utils.data import DistributedSampler

from tt_patchcore.batches import current_loader, gather

_VERSION_FOLDER = re.compile(r"v\d+")


def asks_for_several(arguments: dict[str, Any]) -> bool:
    """Whether these trainer arguments, or a launcher, say how many devices to use."""
    launched = any(os.environ.get(name, "1") not in ("", "1") for name in ("WORLD_SIZE", "SLURM_NTASKS"))
    chosen = any(arguments.get(name) not in (None, "auto") for name in ("devices", "strategy"))
    return launched or chosen or arguments.get("num_nodes", 1) > 1


class Ranks(Callback):
    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Each process's Engine has made a version folder, and only the first one's will hold the checkpoint."""
        if stage != "fit" or trainer.world_size == 1:
            return
        own = Path(trainer.default_root_dir)
        shared = Path(trainer.strategy.broadcast(str(own)))
        if own != shared:
            _remove_if_empty(own)
        trainer.strategy.barrier()
        if trainer.is_global_zero:
            _point_latest(shared)

    def on_predict_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Give every process the predictions of all, in the dataset's order."""
        loop = trainer.predict_loop
        if trainer.world_size == 1 or not loop.return_predictions:
            return
        for index, batches in enumerate([loop.predictions] if loop.num_dataloaders == 1 else loop.predictions):
            batch_sampler = getattr(current_loader(trainer, index), "batch_sampler", None)
            if not isinstance(sampler := getattr(batch_sampler, "sampler", None), DistributedSampler):
                continue  # the user has shared the images out, or has not
            items = [item for batch in batches for item in batch]
            merged = dict(gather(trainer, list(zip(sampler, items, strict=False))))  # without a sampler's repeats
            ordered, size = [merged[place] for place in sorted(merged)], batch_sampler.batch_size  # type: ignore[union-attr]
            if batches:
                batches[:] = _collate(type(batches[0]), ordered, size)


def _collate(kind: type[Batch], items: list[Any], size: int) -> list[Batch]:
    """Batches of up to `size`. An image of another shape begins a new one, or it would be stretched."""
    groups: list[list[Any]] = []
    for item in items:
        if not groups or len(groups[-1]) == size or item.image.shape != groups[-1][0].image.shape:
            groups.append([])
        groups[-1].append(item)
    for group in groups:
        if any(item.mask_path is None for item in group):  # a batch has a path for all or for none
            for item in group:
                item.mask_path = None
    return [kind.collate(group) for group in groups]


def withdraw_folder(trainer: Trainer) -> None:
    """After a fit was refused: take back the Engine's new version folder, so that `latest` is the trained one again."""
    folder = Path(trainer.default_root_dir)
    if _remove_if_empty(folder):
        others = [other for other in folder.parent.iterdir() if _VERSION_FOLDER.fullmatch(other.name)]
        if others:
            _point_latest(max(others, key=lambda other: int(other.name[1:])))


def _remove_if_empty(folder: Path) -> bool:
    with suppress(OSError):
        if _VERSION_FOLDER.fullmatch(folder.name) and (folder.parent / "latest").is_symlink():
            folder.rmdir()
            return True
    return False


def _point_latest(folder: Path) -> None:
    if _VERSION_FOLDER.fullmatch(folder.name) and (latest := folder.parent / "latest").is_symlink():
        latest.unlink(missing_ok=True)
        latest.symlink_to(folder, target_is_directory=True)
