"""What callbacks need to know about the batch in hand."""

from types import SimpleNamespace
from typing import Any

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


def without_padding(batch: Batch, loader: Any, batch_index: int) -> SimpleNamespace | None:
    """The batch's fields, less the images that a `DistributedSampler` repeats to even out the ranks."""
    fields = {name: getattr(batch, name) for name in (*batch.__dataclass_fields__, *vars(batch))}
    sampler = getattr(loader, "sampler", None)
    if isinstance(sampler, DistributedSampler) and loader.batch_size:
        # A rank with no image of its own keeps a repeat, or it would miss the metrics' collectives.
        own = max(1, len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas)))  # type: ignore[arg-type]
        if (keep := own - batch_index * loader.batch_size) <= 0:
            return None
        fields = {name: value[:keep] if isinstance(value, Tensor) else value for name, value in fields.items()}
    return SimpleNamespace(**fields)
