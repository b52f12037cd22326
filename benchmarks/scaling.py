"""Peak memory against the number of images, with Lite0. Each run needs a process of its own, whose peak it reads.

python benchmarks/scaling.py training MVTEC/screw
python benchmarks/scaling.py validation
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import torch
from anomalib.data import ImageBatch, ImageItem
from anomalib.engine import Engine
from common import row
from torch.utils.data import DataLoader, Dataset

from tt_patchcore import TTPatchcore, read_image
from tt_patchcore.images.finding import find_images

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


class Noise(Dataset):
    """Every other image has a marked square."""

    def __init__(self, count: int) -> None:
        self.count = count

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> ImageItem:
        mask = torch.zeros(256, 256, dtype=torch.bool)
        mask[100:130, 100:130] = index % 2
        return ImageItem(torch.rand(3, 256, 256) * ~mask, gt_label=torch.tensor(index % 2), gt_mask=mask)


def fit(train: Dataset, held_out: Dataset | None = None, **options: Any) -> tuple[float, float]:
    """The process's peak in MB, and its CPU seconds."""
    model = TTPatchcore("tf_efficientnet_lite0", visualizer=False, seed=0, **options)
    loaders = [images and DataLoader(images, 8, collate_fn=ImageBatch.collate) for images in (train, held_out)]
    with tempfile.TemporaryDirectory() as folder:
        Engine(default_root_dir=folder, logger=False, enable_progress_bar=False, enable_model_summary=False).fit(
            model, *loaders
        )
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6, time.process_time()


def compare(sizes: dict[int, Callable[[], tuple[float, float]]]) -> None:
    row("images", "peak memory", "against the first", "CPU time")
    first = None
    for count, run in sizes.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            peak, seconds = pool.submit(run).result()
        first = first or peak
        row(f"{count:,}", f"{peak:,.0f} MB", f"{peak / first - 1:+.0%}", f"{seconds:.0f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    jobs = parser.add_subparsers(dest="job", required=True)
    jobs.add_parser("training").add_argument("category", type=Path)
    jobs.add_parser("validation")
    args = parser.parse_args()
    if args.job == "training":
        sets = (Repeated(args.category / "train", repeats) for repeats in (1, 10))
        compare({len(images): partial(fit, images, bank_bytes=BANK_BYTES) for images in sets})
    else:
        options = {"bounded_metrics": True, "precision": "bfloat16", "bank_bytes": 10_000}
        compare({count: partial(fit, Noise(1), Noise(count), **options) for count in (100, 1000)})
