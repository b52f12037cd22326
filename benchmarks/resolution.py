"""What a higher resolution does to a category, alone and together with a lower one, with Lite0.

python benchmarks/resolution.py MVTEC/transistor
"""

import argparse
import dataclasses
from pathlib import Path

import torch
from common import fitted, lite, row
from torch.nn import functional

from tt_patchcore.benchmark.features import extract
from tt_patchcore.benchmark.scores import evaluate

BANK_BYTES = 200_000
COLUMNS = ("image_AUROC", "pixel_AUROC", "pixel_AUPRC", "pixel_P_at_R90", "pixel_AUPRO")


@torch.no_grad()
def main(category: Path) -> None:
    """Two scales keep a bank each, so twice the bytes. Each one's distances count in units of its training patches'."""
    grids = []
    for size in (256, 512):
        features = extract(lite(image_size=size), category)
        model = fitted(features.train, bank_bytes=BANK_BYTES, bank_dtype="int4").model
        unit = model.nearest_neighbors(features.train[::97], 1)[0].mean()
        distances = model.nearest_neighbors(features.test.flatten(0, 2), 1)[0] / unit
        grids.append(functional.interpolate(distances.view(-1, 1, *features.test.shape[1:3]), size=64).flatten(1))
    features = dataclasses.replace(features, train=features.train[:0])
    row(category.name, *COLUMNS)
    for name, distances in (("256", grids[0]), ("512", grids[1]), ("their mean", (grids[0] + grids[1]) / 2)):
        found = evaluate(distances, features)
        row(name, *(f"{found[column]:.3f}" for column in COLUMNS))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("category", type=Path)
    main(parser.parse_args().category)
