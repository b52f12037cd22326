"""The time of training and of one image, for each preset and each of anomalib's rivals, in one process."""

import statistics
import sys
import time
from pathlib import Path
from typing import Any

import torch
from common import row

import tt_patchcore
from tt_patchcore.benchmark.models import describe
from tt_patchcore.images.finding import find_images
from ttpc.support.commands import run

USUAL_CORESET = 21_811  # Patchcore's for transistor's 213 photos


def trained(name: str, files: list[Path]) -> Any:
    """Ours as `train` makes it, with its audit and threshold. A rival is fitted once, and gets no threshold."""
    kind, arguments = describe(name, "resnet50", None)
    if kind is tt_patchcore.TTPatchcore:
        return tt_patchcore.train(files, **arguments).model
    model = kind(**arguments).train()
    for file in files:
        model.model(model.pre_processor(tt_patchcore.read_image(file)[None]))
    model.fit()
    return model.eval()


def times(category: str, *, photos: int = 40, turns: int = 15) -> None:
    """The models take turns at each test photo. `patchcore, usual` has its rows repeated to a usual bank's size."""
    files, models, training = find_images(Path(category, "train/good"))[:photos], {}, {}
    with torch.no_grad():
        for name in ("fast", "default", "patchcore", "anomalydino", "padim"):
            start, models[name] = time.perf_counter(), trained(name, files)
            training[name] = f"{time.perf_counter() - start:.0f}"
        models["patchcore, usual"] = usual = type(models["patchcore"])("resnet50").eval()
        bank = models["patchcore"].model.memory_bank
        usual.model.memory_bank = bank[torch.arange(USUAL_CORESET) % len(bank)]
        seconds: dict[str, list[float]] = {name: [] for name in models}
        for photo in map(tt_patchcore.read_image, find_images(Path(category, "test"))[:turns]):
            for name, model in models.items():
                start = time.perf_counter()
                model(photo[None])
                seconds[name].append(time.perf_counter() - start)
    row("model", "training, s", "an image, ms")
    for name, own in seconds.items():
        row(name, training.get(name, ""), f"{1000 * statistics.median(own):.0f}")


if __name__ == "__main__":
    sys.exit(run("presets.py", __doc__, {"times": times}, None))
