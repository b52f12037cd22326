"""Memory and time against the number and size of images, and accuracy against processes and against thinning.

python benchmarks/scaling.py memory MVTEC/screw --repeats 10 --seed 0
python benchmarks/scaling.py large MVTEC/screw --size 1024
python benchmarks/scaling.py thinned MVTEC/screw --size 512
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
from lightning.pytorch.callbacks import LambdaCallback
from torch.utils.data import DataLoader, Dataset
from workloads import wide_resnet

from tt_patchcore import TTPatchcore, read_image
from tt_patchcore.bank.thinning import LIMIT, ThinnedStore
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


def large(category: Path, size: int, batches: int | None) -> None:
    """The training images through an untrained wide_resnet50_2, with anomalib's default batch of 32."""
    with torch.no_grad():
        weights = wide_resnet(category, None).model.feature_extractor.state_dict()
    model = TTPatchcore(
        pre_trained=False, precision="bfloat16", image_size=size, bank_bytes=2_000_000, bank_dtype="int4"
    )
    model.model.feature_extractor.load_state_dict(weights)
    store, files = model.model.embedding_store, []
    watch = LambdaCallback(
        on_train_batch_end=lambda *_: files.append((store.shape[0] * store.shape[1] * 4, store.seen))
    )
    trainer = lightning.Trainer(
        devices=1, limit_train_batches=batches, logger=False, enable_checkpointing=False, callbacks=[watch]
    )
    start = time.perf_counter()
    trainer.fit(model, DataLoader(Repeated(category / "train", 1), 32, collate_fn=ImageBatch.collate))
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    row(
        size,
        f"{files[-1][1]:,} patches",
        f"{files[-1][0] / 1e9:.2f} GB of disk",
        f"{peak / 1e9:.2f} GB",
        f"{seconds:.0f} s",
    )


def thinned(category: Path, size: int, seeds: int = 3) -> None:
    """The store keeps the share of the patches that it would of 320 images at 1024 with wide_resnet50_2."""
    features, share = extract(lite(image_size=size), category), LIMIT / (320 * 128**2 * 1536 * 4)
    store = ThinnedStore(limit=int(features.train.nbytes * share))
    for patches in features.train.split(features.test[0, ..., 0].numel()):
        store.append(patches)
    options = {"image_size": size, "bank_bytes": BANK_BYTES, "bank_dtype": "int4"}
    row(
        f"{share:.0%}, by rarity",
        cell([metrics(fitted(store, seed=seed, **options), features) for seed in range(seeds)]),
    )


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
    parser.add_argument("job", choices=("memory", "large", "thinned", "processes"))
    parser.add_argument("category", type=Path)
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--size", type=int, default=512)
    parser.add_argument("--batches", type=int, help="for large: only so many")
    args = parser.parse_args()
    if args.job == "memory":
        memory(args.category, args.repeats, args.seed)
    elif args.job == "large":
        large(args.category, args.size, args.batches)
    elif args.job == "thinned":
        torch.no_grad()(thinned)(args.category, args.size)
    else:
        processes(args.category)
