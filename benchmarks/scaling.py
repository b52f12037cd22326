"""Memory and time against the number of images, and accuracy against the number of processes, with Lite0.

python benchmarks/scaling.py memory MVTEC/screw --repeats 10 --seed 0
torchrun --standalone --nproc-per-node 2 benchmarks/scaling.py processes MVTEC/screw
"""

import argparse
import os
import resource
import time
from pathlib import Path

import lightning
import torch
import torch.distributed as dist
from anomalib.data import ImageBatch, ImageItem
from common import cell, fitted, lite, metrics, row
from torch.utils.data import DataLoader, Dataset

from tt_patchcore import read_image
from tt_patchcore.benchmark.features import extract
from tt_patchcore.images.reading import find_images

BANK_BYTES = 200_000


class Repeated(Dataset):
    """Each image `repeats` times, moved by up to 4 pixels from the second time on."""

    def __init__(self, folder: Path, repeats: int) -> None:
        self.files, self.repeats = find_images(folder), repeats

    def __len__(self) -> int:
        return len(self.files) * self.repeats

    def __getitem__(self, index: int) -> ImageItem:
        repeat, number = divmod(index, len(self.files))
        image = read_image(self.files[number])
        top, left = torch.randint(9, (2,)).tolist() if repeat else (4, 4)
        padded = torch.nn.functional.pad(image, [4] * 4, mode="replicate")
        return ImageItem(padded[:, top : top + image.shape[1], left : left + image.shape[2]].contiguous())


def memory(category: Path, repeats: int, seed: int) -> None:
    """One run a process, since the peak is the process's."""
    torch.manual_seed(seed)
    model, images = lite(bank_bytes=BANK_BYTES, seed=seed), Repeated(category / "train", repeats)
    trainer = lightning.Trainer(devices=1, max_epochs=1, logger=False, enable_checkpointing=False)
    start = time.perf_counter()
    trainer.fit(model, DataLoader(images, 8, collate_fn=ImageBatch.collate))
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    row(f"{len(images)} images", f"{peak:.0f} MB", f"{seconds:.0f} s", cell([metrics(model, extract(model, category))]))


def processes(category: Path) -> None:
    """Uneven shards: the patches are cut in the ratio 1 : 2 : ..."""
    dist.init_process_group("gloo")
    rank, size = int(os.environ["RANK"]), dist.get_world_size()
    features = extract(lite(), category)
    start, stop = (len(features.train) * r * (r + 1) // (size * (size + 1)) for r in (rank, rank + 1))
    models = [fitted(features.train[start:stop], True, bank_bytes=BANK_BYTES, seed=seed) for seed in range(8)]
    if rank == 0:
        row(category.name, f"{size} processes", cell([metrics(model, features) for model in models]))
    dist.destroy_process_group()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=("memory", "processes"))
    parser.add_argument("category", type=Path)
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if args.job == "memory":
        memory(args.category, args.repeats, args.seed)
    else:
        processes(args.category)
