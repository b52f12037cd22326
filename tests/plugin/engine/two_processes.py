"""Run by torchrun: training on even shards; on uneven ones, with checks in the second only; and a process that dies."""

import json
import os
import sys
from pathlib import Path

import lightning
import numpy as np
import torch
from anomalib.data import ImageBatch, ImageItem
from torch.utils.data import DataLoader

from tests.plugin.parts import QUIET, datamodule, engine, model, part

RANK = int(os.environ.get("RANK", "0"))
TWO = {"devices": 2, "strategy": "ddp"}


class Die(lightning.Callback):
    def on_train_batch_end(self, trainer, pl_module, outputs, batch, batch_idx):
        if RANK and trainer.is_last_batch:
            print("the second process dies now", flush=True)
            os._exit(9)


def pictures(seeds, checked):
    return torch.tensor(np.stack([part(seed, checked=checked)[0] for seed in seeds])).permute(0, 3, 1, 2) / 255


def summary(module):
    return {"patches": module.model.bank.patches_seen, "cloud": module.cloud[::50].flatten().tolist()}


def main(parts):
    even, trainer = model(), engine(**TWO)
    metrics = trainer.train(even, datamodule=datamodule(parts))[0]
    report = {"even": {**summary(even), "metrics": metrics, "threshold": float(even.post_processor.pixel_threshold)}}
    batches = trainer.predict(even, datamodule=datamodule(parts))
    report["predicted"] = [[batch.image_path, batch.pred_score.tolist()] for batch in batches]

    own = pictures(range(2 if RANK else 16), checked=bool(RANK))
    loader = DataLoader([ImageItem(image) for image in own], 2, collate_fn=ImageBatch.collate)
    uneven = model()
    lightning.Trainer(**QUIET, **TWO, use_distributed_sampler=False, enable_checkpointing=False).fit(uneven, loader)
    Path(f"rank{RANK}.json").write_text(json.dumps({**report, "uneven": summary(uneven)}))
    if RANK == 0:
        even.save("even.ckpt")
        uneven.save("uneven.ckpt")
        torch.save(pictures(range(50, 53), checked=True), "checks.pt")

    doomed = lightning.Trainer(**QUIET, **TWO, enable_checkpointing=False, callbacks=[Die()])
    doomed.fit(survivor := model(), datamodule=datamodule(parts))
    survivor.save("survivor.ckpt")


if __name__ == "__main__":
    main(*sys.argv[1:])
