"""Stand-ins for Deep1B, made the way it was: CNN features, PCA to 96 dimensions, unit length.

    python benchmarks/ann/standin.py ROOT... FOLDER [--count 10000000] [--even]

Each ROOT holds categories in MVTec's layout. The base holds Lite0 patches of the training images, first as they are
and then augmented. Queries are patches of the test images. Neighbouring patches overlap, so this is far more clustered
than Deep1B.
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
from tt_patchcore.features.backbones import LITE0, LITE0_LAYERS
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


def epochs(model: TTPatchcore, files: list[Path]) -> Iterator[Tensor]:
    for epoch in itertools.count():
        yield from patches(model, [files[i] for i in torch.randperm(len(files))], epoch > 0)


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("roots", type=Path, nargs="+")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--count", type=int, default=10_000_000)
    parser.add_argument("--even", action="store_true", help="Give each category the same share of base and queries.")
    args = parser.parse_args()
    torch.manual_seed(0)
    model = TTPatchcore(LITE0, LITE0_LAYERS).eval()
    categories = sorted(path.parent for root in args.roots for path in root.glob("*/train"))
    shares = [[category] for category in categories] if args.even else [categories]
    train, test = (
        [sorted(file for category in share for file in category.glob(f"{part}/*/*.png")) for share in shares]
        for part in ("train", "test")
    )
    step = [max(1, len(files) // 20) if args.even else 8 for files in train]
    sample = torch.cat([block for files, n in zip(train, step, strict=True) for block in patches(model, files[::n])])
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

    def drawn(blocks: Iterator[Tensor], count: int) -> Tensor:
        rows = torch.cat(list(blocks))
        return rows[torch.randperm(len(rows))[:count]]

    queries = torch.cat([drawn(patches(model, files), QUERIES // len(test)) for files in test])
    write("queries.fbin", iter([drawn(iter([queries]), QUERIES)]), len(queries))
    in_turn = itertools.chain.from_iterable(zip(*(epochs(model, files) for files in train), strict=True))
    write("base.fbin", in_turn, args.count)


if __name__ == "__main__":
    main()
