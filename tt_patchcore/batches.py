"""What callbacks need to know about the batch in hand."""

from types import SimpleNamespace
from typing import Any

import torch.distributed
from anomalib.data import Batch
from lightning.pytorch import Trainer
from torch import Tensor
from torch.utils.data import DistributedSampler


def current_loader(trainer: Trainer, index: int = 0) -> Any:
    if trainer.training:
        loaders = trainer.train_dataloader
    elif trainer.testing or trainer.predicting:
        loaders = trainer.test_dataloaders if trainer.testing else trainer.predict_dataloaders
    else:
        loaders = trainer.val_dataloaders
    if isinstance(loaders, dict):
        loaders = list(loaders.values())
    return loaders[index] if isinstance(loaders, list | tuple) else loaders


def own_count(batch: Batch, loader: Any, batch_index: int) -> int:
    """The batch's images, less those at its end that a `DistributedSampler` repeats to even out the ranks."""
    sampler = getattr(loader, "sampler", None)
    if not (isinstance(sampler, DistributedSampler) and loader.batch_size):
        return len(batch.image)
    # A rank with no image of its own keeps a repeat, or it would miss the metrics' collectives.
    own = max(1, len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas)))  # type: ignore[arg-type]
    return min(len(batch.image), max(0, own - batch_index * loader.batch_size))


def without_padding(batch: Batch, loader: Any, batch_index: int, **changed: Any) -> SimpleNamespace | None:
    """The fields of those images, if there are any."""
    keep = own_count(batch, loader, batch_index)
    fields = {name: getattr(batch, name) for name in (*batch.__dataclass_fields__, *vars(batch))} | changed
    fields = {name: value[:keep] if isinstance(value, Tensor) else value for name, value in fields.items()}
    return SimpleNamespace(**fields) if keep else None


def gather(trainer: Trainer, own: list[Any]) -> list[Any]:
    """Every process's list, joined."""
    shares = [own] * trainer.world_size
    if trainer.world_size > 1:
        torch.distributed.all_gather_object(shares, own)
    return [item for share in shares for item in share]
