"""Strips, large photos and many taught defects, with `train`'s defaults."""

import multiprocessing
import random
import resource
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch
from common import row
from PIL import Image

import tt_patchcore
from tt_patchcore.images.finding import find_images
from tt_patchcore.inspection.inference import load_model
from tt_patchcore.learning.photos import frame_of
from ttpc.support.commands import run

PARTS = 16  # in a strip


def strips(category: str, output: str) -> None:
    """Make a set for `tt-patchcore benchmark`: good strips, and for each defective photo one that holds it."""
    rng, train, test = random.Random(0), find_images(Path(category, "train")), find_images(Path(category, "test"))
    good, bad = ([file for file in test if (file.parent.name == "good") == kind] for kind in (True, False))
    rng.shuffle(train)
    made = {"train/good": [train[start : start + PARTS] for start in range(0, len(train) - PARTS + 1, PARTS)]}
    made["test/good"], made["test/bad"] = [rng.sample(good, PARTS) for _ in range(10)], []
    for file in bad:
        made["test/bad"].append(files := rng.sample(good, PARTS - 1))
        files.insert(rng.randrange(PARTS), file)
    for folder, rows in made.items():
        Path(output, folder).mkdir(parents=True)
        for number, files in enumerate(rows):
            pixels = np.hstack([Image.open(file).convert("RGB").resize((256, 256)) for file in files])
            Image.fromarray(pixels).save(Path(output, folder, f"{number}.png"))


def _inspect(checkpoint: str, photo: str) -> tuple[str, str]:
    inspector, start = tt_patchcore.Inspector(checkpoint), time.perf_counter()
    inspector(photo)
    return f"{time.perf_counter() - start:.1f} s", _peak()


def _peak() -> str:
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 976_562:.2f} GB"


def memory(checkpoint: str, photo: str) -> None:
    """The time of one photo, and the peak of a new process that loads the model and inspects it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        row(*pool.submit(_inspect, checkpoint, photo).result())


def _train(photos: list[Path], smallest_defect: float) -> str:
    options = {"backbone": "resnet18", "bank_bytes": 480_000, "bank_dtype": "int4", "tolerate": ()}
    tt_patchcore.train(photos, hold_out=2, audit=False, smallest_defect=smallest_defect, **options)
    return _peak()


def training(photos: str, *, counts: Sequence[int] = (8, 32), smallest_defect: float = 8) -> None:
    """The peak of a new process that trains one view on so many photos."""
    for count in counts:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            row(count, pool.submit(_train, find_images(photos)[:count], smallest_defect).result())


def taught(checkpoint: str, defects: str, calibration: str) -> None:
    """What teaching adds to the banks' bytes, and to an image's time. The backbones' share stays the same."""
    plain, model = (load_model(checkpoint, "cpu") for _ in range(2))
    start, done = time.perf_counter(), tt_patchcore.teach(model, defects, calibration=calibration)
    teaching, photo, added = time.perf_counter() - start, tt_patchcore.read_image(find_images(calibration)[0]), []
    with torch.no_grad():
        start, features = time.perf_counter(), plain.model.extract(frame_of(plain, photo))
        backbones = time.perf_counter() - start
        for _ in range(50):
            clocks = [time.perf_counter()]
            for one in (plain, model):
                one.model.combine(one.model.measure(features))
                clocks.append(time.perf_counter())
            added.append(np.diff(clocks, 2)[0])
    more = f"{1000 * np.median(added):+.1f} ms, beside the backbones' {1000 * backbones:.0f}"
    row(len(done.learned), f"{teaching:.0f} s", model.bank_nbytes - plain.bank_nbytes, more)


if __name__ == "__main__":
    raise SystemExit(run("large.py", __doc__, {one.__name__: one for one in (strips, memory, training, taught)}, None))
