"""Strips, large photos and many taught defects, with `train`'s defaults."""

import multiprocessing
import random
import resource
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from common import row
from PIL import Image

import tt_patchcore
from tt_patchcore.images.finding import find_images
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
    return (
        f"{time.perf_counter() - start:.1f} s",
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 976_562:.2f} GB",
    )


def memory(checkpoint: str, photo: str) -> None:
    """The time of one photo, and the peak of a new process that loads the model and inspects it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        row(*pool.submit(_inspect, checkpoint, photo).result())


def taught(checkpoint: str, defects: str, calibration: str) -> None:
    """What teaching adds to the banks' bytes, and to an image's time. The two models take turns."""
    plain, inspector = (tt_patchcore.Inspector(checkpoint) for _ in range(2))
    start, done = time.perf_counter(), tt_patchcore.teach(inspector.model, defects, calibration=calibration)
    teaching, seconds = time.perf_counter() - start, ([], [])
    for file in find_images(calibration)[:15]:
        for one, times in zip((plain, inspector), seconds, strict=True):
            start = time.perf_counter()
            one(file)
            times.append(time.perf_counter() - start)
    added = statistics.median(np.subtract(*seconds[::-1])) / statistics.median(seconds[0])
    row(len(done.learned), f"{teaching:.0f} s", inspector.model.bank_nbytes - plain.model.bank_nbytes, f"{added:+.1%}")


if __name__ == "__main__":
    raise SystemExit(run("large.py", __doc__, {one.__name__: one for one in (strips, memory, taught)}, None))
