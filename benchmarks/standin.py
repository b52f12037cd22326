"""A stand-in for Deep1B, made the way it was: CNN features, PCA to 96 dimensions, unit length.

    python benchmarks/standin.py MVTEC FOLDER [--count 10000000]

The base holds Lite0 patches of the training images, first as they are and then augmented. Queries are patches of the
test images. Neighbouring patches overlap, so this is far more clustered than Deep1B.
"""

import argparse
import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torchvision.transforms import v2

from tt_patchcore import TTPatchcore, read_image
from tt_patchcore.backbones import LITE0, LITE0_LAYERS
from ttpc.storage import atomic_path
from ttpc.support.progress import progress_bar

DIM, QUERIES = 96, 10_000
AUGMENT = v2.Compose(
    [v2.RandomResizedCrop(256, scale=(0.5, 1)), v2.RandomHorizontalFlip(), v2.RandomVerticalFlip(), v2.ColorJitter(0.2)]
)


def patches(model: TTPatchcore, files: list[Path], augment: bool = False) -> Iterator[Tensor]:
    for start in range(0, len(files), 4):
        images = [read_image(file) for file in files[start : start + 4]]
        batch = torch.cat([model.pre_processor((AUGMENT(image) if augment else image)[None]) for image in images])
        yield model.model.reshape_embedding(model.model.embed(batch))


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mvtec", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--count", type=int, default=10_000_000)
    args = parser.parse_args()
    torch.manual_seed(0)
    model = TTPatchcore(LITE0, LITE0_LAYERS).eval()
    train, test = (sorted(args.mvtec.glob(f"*/{part}/*/*.png")) for part in ("train", "test"))
    sample = torch.cat(list(patches(model, train[::8])))
    mean, axes = sample.mean(0), torch.linalg.eigh(sample.T.cov())[1][:, -DIM:].flip(1)

    def write(name: str, blocks: Iterator[Tensor], count: int) -> None:
        with (
            atomic_path(args.folder / name) as scratch,
            scratch.open("wb") as file,
            progress_bar(name, count) as advance,
        ):
            file.write(np.array([count, DIM], "<u4").tobytes())
            while count:
                block = torch.nn.functional.normalize((next(blocks)[:count] - mean) @ axes, dim=1)
                file.write(block.numpy().astype("<f4").tobytes())
                count -= len(block)
                advance(len(block))

    queries = torch.cat(list(patches(model, test)))
    write("queries.fbin", iter([queries[torch.randperm(len(queries))]]), min(QUERIES, len(queries)))
    epochs = (patches(model, [train[i] for i in torch.randperm(len(train))], epoch > 0) for epoch in itertools.count())
    write("base.fbin", itertools.chain.from_iterable(epochs), args.count)


if __name__ == "__main__":
    main()
