"""Lets processes with different numbers of training batches finish together."""

from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch.nn.parallel import DistributedDataParallel

from ttpc.support.group import Group


class UnevenShards(Callback):
    """A collective at each step would hang the job once one process runs out of batches. There are two of them."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if isinstance(trainer.model, DistributedDataParallel):
            trainer.model.broadcast_buffers = False  # none changes while embeddings are collected

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        # Lightning starts each step by broadcasting whether SIGTERM has come, and has no switch or hook for that.
        # So a process that is done goes on answering the broadcast until the others are done too.
        if trainer.world_size == 1:
            return
        answer = getattr(trainer.fit_loop.epoch_loop, "_broadcast_sigterm_tensor", None)
        done = (
            trainer.is_last_batch
            or batch_idx + 1 >= trainer.num_training_batches
            or trainer.global_step == trainer.max_steps
        )
        group = Group(pl_module.device, 0, distributed=True)
        while group.total(not done) and done:
            if answer is None:
                raise RuntimeError(
                    "With this version of Lightning, every process needs the same number of training batches. Leave "
                    "use_distributed_sampler=True."
                )
            answer()
