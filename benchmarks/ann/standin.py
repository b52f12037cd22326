"""A stand-in for Deep1B, made the way it was: CNN features, PCA to 96 dimensions, unit length.

    python benchmarks/ann/standin.py ROOT... FOLDER [--count 200000]

Each ROOT holds categories in MVTec's layout, and each category has the same share. The base holds Lite0 patches of the
training images, and the queries those of the test images. Neighbouring patches overlap, so this is far more clustered
than Deep1B.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from tt_patchcore import TTPatchcore, read_image
from ttpc.storage import atomic_path

DIM, POOL, QUERIES = 96, 10_000, 3000  # the queries come from a pool with as many patches of each category


def patches(model: TTPatchcore, files: list[Path]) -> Iterator[Tensor]:
    for start in range(0, len(files), 4):
        batch = torch.cat([model.pre_processor(read_image(file)[None]) for file in files[start : start + 4]])
        yield model.model.extract(batch).views[0].rows.flatten(0, 1)


def drawn(rows: Tensor, count: int) -> Tensor:
    return rows[torch.randperm(len(rows))[:count]]


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("roots", type=Path, nargs="+")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--count", type=int, default=200_000)
    args = parser.parse_args()
    torch.manual_seed(0)
    model = TTPatchcore("tf_efficientnet_lite0").eval()
    categories = sorted(path.parent for root in args.roots for path in root.glob("*/train"))
    train, test = ([sorted(each.glob(f"{part}/*/*.png")) for each in categories] for part in ("train", "test"))
    sample = torch.cat([block for files in train for block in patches(model, files[:: max(1, len(files) // 20)])])
    mean, axes = sample.mean(0), torch.linalg.eigh(sample.T.cov())[1][:, -DIM:].flip(1)

    def write(name: str, rows: Tensor) -> None:
        with atomic_path(args.folder / name) as scratch:
            np.save(scratch, torch.nn.functional.normalize((rows - mean) @ axes).numpy())

    queries = [drawn(torch.cat(list(patches(model, files))), POOL // len(test)) for files in test]
    write("queries.npy", drawn(torch.cat(queries), QUERIES))
    base: list[Tensor] = []
    turns = zip(*(patches(model, [files[i] for i in torch.randperm(len(files))]) for files in train), strict=False)
    while (count := sum(map(len, base))) < args.count:
        if (blocks := next(turns, None)) is None:
            raise SystemExit(f"A category runs out of training images after {count:,} patches. Lower --count.")
        base += blocks
    write("base.npy", torch.cat(base)[: args.count])


if __name__ == "__main__":
    main()
