"""Small made-up images, and models that train on them in a second."""

import csv
from pathlib import Path

import numpy as np
import torch
from anomalib.data import MVTecAD
from anomalib.engine import Engine

from tt_patchcore import TTPatchcore, read_image
from tt_patchcore.images.finding import find_images

SIZE = 96
LITE = {"backbone": "tf_efficientnet_lite0", "layers": ("blocks.2", "blocks.4")}
QUICK = {**LITE, "image_size": SIZE, "solver_options": {"rounds": 1}}  # for `train`
QUIET = {"accelerator": "cpu", "enable_progress_bar": False, "enable_model_summary": False, "logger": False}


def part(seed, defect=False, checked=False):
    """Noisy stripes, or checks, and the mask of a red spot."""
    rng = np.random.default_rng(seed)
    y, x = np.mgrid[:SIZE, :SIZE]
    wave = np.sin(x / 3 + rng.uniform(0, 6)) * (np.sign(np.sin(y / 5)) if checked else 1)
    pixels = (100 + 50 * wave + y / 2)[..., None] + rng.normal(0, 4, (SIZE, SIZE, 3))
    mask = defect & (np.hypot(y - rng.integers(24, 72), x - rng.integers(24, 72)) < 11)
    pixels[mask] = (250, 20, 20)
    return pixels.clip(0, 255).astype(np.uint8), mask


def model(kind=TTPatchcore, **options):
    defaults = {**LITE, "pre_processor": kind.configure_pre_processor((SIZE, SIZE)), "visualizer": False}
    if kind is TTPatchcore:
        defaults |= {"coreset_sampling_ratio": 0.04, "seed": 0}
    return kind(**{**defaults, **options})


def datamodule(root, **options):
    return MVTecAD(root, "part", train_batch_size=4, eval_batch_size=4, num_workers=0, **options)


def engine(**options):
    return Engine(**{**QUIET, **options})


def images(folder):
    return torch.stack([read_image(file) for file in find_images(folder)])


def raw(module, batch):
    with torch.no_grad():
        return module.eval().model(module.pre_processor(batch))


def fit_by_hand(module, batch):
    module.train().model(module.pre_processor(batch))
    module.fit()
    return module.eval()


def table(path):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def quickly_trained(root, **options):
    """Four images, one round, no thresholds."""
    return fit_by_hand(model(solver_options={"rounds": 1}, **options), images(root / "part/train")[:4])
