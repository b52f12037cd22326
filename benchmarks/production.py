"""What thresholds from good parts, compressing and updating give on real images, with Lite0.

python benchmarks/production.py {thresholds,compress,update} MVTEC
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch
from anomalib.models import Patchcore
from common import CATEGORIES, LEGEND, cell, fitted, lite, metrics, row

import tt_patchcore
from tt_patchcore.benchmark.banks import greedy_coreset
from tt_patchcore.benchmark.features import extract
from tt_patchcore.checkpoints import write_checkpoint
from tt_patchcore.features.backbones import LITE0, LITE0_LAYERS
from tt_patchcore.images.reading import find_images
from tt_patchcore.inspection.inference import load_batches
from ttpc.support.group import Group


def thresholds(root: Path, splits: int = 5) -> None:
    """Shares of images that are flagged: the mean over the splits, and its range.

    A second fifth of the training images is used for nothing else, to tell a shift in the test set from a wrong rule.
    """
    row("category", "held out", "rate asked", "unused training images", "good test images", "defective ones")
    for name in CATEGORIES:
        features, files = extract(lite(), root / name), find_images(root / name / "train")
        shares: dict[float, list[list[float]]] = {0.05: [], 0.1: []}
        for seed in range(splits):
            order, fifth = np.random.default_rng(seed).permutation(len(files)), len(files) // 5
            held, unused, kept = np.split(order, [fifth, 2 * fifth])
            patches = features.train.unflatten(0, (len(files), -1))[kept].flatten(0, 1)
            model = fitted(patches, num_neighbors=9, seed=seed)
            batches = load_batches(model, [files[i] for i in unused] + find_images(root / name / "test"), "Scoring")
            results = [model.model(batch) for batch in batches]
            for rate, runs in shares.items():
                tt_patchcore.calibrate(model, [files[i] for i in held], rate)
                flagged = torch.cat([model.post_processor(result).pred_label for result in results]).float()
                parts = flagged[:fifth], flagged[fifth:][~features.labels], flagged[fifth:][features.labels]
                runs.append([float(part.mean()) for part in parts])
        for rate, runs in shares.items():
            cells = (f"{part.mean():.1%} ({part.min():.0%} to {part.max():.0%})" for part in np.transpose(runs))
            row(name, len(held), f"{rate:.0%}", *cells)


def compress(root: Path) -> None:
    row("category", "size", f"trained afresh: {LEGEND}", "compressed from a 10% coreset")
    for name in ("screw", "transistor"):  # on bottle every bank is near the ceiling
        features = extract(lite(), root / name)
        old = Patchcore(LITE0, LITE0_LAYERS, pre_trained=False, num_neighbors=1)
        old.model.feature_extractor.load_state_dict(lite().model.feature_extractor.state_dict(), strict=False)
        old.model.memory_bank = greedy_coreset(features.train, len(features.train) // 10, Group(torch.device("cpu"), 0))
        with tempfile.TemporaryDirectory() as folder:
            write_checkpoint(old, path := Path(folder) / "old.ckpt")
            for ratio in (0.01, 0.001):
                fresh = fitted(features.train, coreset_sampling_ratio=ratio)
                compressed = tt_patchcore.compress(path, coreset_sampling_ratio=ratio, seed=0)
                row(name, f"{1 / ratio:g}x", *(cell([metrics(model, features)]) for model in (fresh, compressed)))


def update(root: Path, seeds: int = 3, size: int = 200_000) -> None:
    row("category", f"all at once: {LEGEND}", "half, then the other half")
    features = {name: extract(lite(), root / name) for name in CATEGORIES}
    for name in ("screw", "transistor"):
        own, files, whole, halves = features[name], find_images(root / name / "train"), [], []
        for seed in range(seeds):
            whole.append(metrics(fitted(own.train, bank_bytes=size, seed=seed), own))
            first = own.train.unflatten(0, (len(files), -1))[: len(files) // 2].flatten(0, 1)
            tt_patchcore.update(model := fitted(first, bank_bytes=size, seed=seed), files[len(files) // 2 :])
            halves.append(metrics(model, own))
        row(name, cell(whole), cell(halves))

    row("model", "on transistor", "on bottle")
    pair = (features["transistor"], features["bottle"])
    model = fitted(pair[0].train, bank_bytes=size)
    row("transistor", *(cell([metrics(model, own)]) for own in pair))
    tt_patchcore.update(model, root / "bottle" / "train")
    row("transistor, then bottle", *(cell([metrics(model, own)]) for own in pair))
    model = fitted(torch.cat([own.train for own in pair]), bank_bytes=size)
    row("both at once", *(cell([metrics(model, own)]) for own in pair))


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (thresholds, compress, update)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=jobs)
    parser.add_argument("mvtec", type=Path)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "The old thresholds")
    with torch.no_grad():
        jobs[args.job](args.mvtec)
