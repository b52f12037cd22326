"""What the model's options cost: `backbone`, `precision CATEGORY` and `validation COUNT [bounded]`."""

import resource
import statistics
import sys
import time
from pathlib import Path

import lightning
import torch
from anomalib.data import ImageBatch, ImageItem
from common import lite, row
from torch.utils.data import DataLoader, Dataset

from tt_patchcore import TTPatchcore
from tt_patchcore.images.reading import find_images
from tt_patchcore.inspection.inference import load_batches
from tt_patchcore.metrics.ranking import Curve

PRECISIONS = ("float32", "bfloat16")


def backbone() -> None:
    """Median milliseconds from one pre-processed image to its patches. The two precisions take turns."""
    row("backbone", "size", *PRECISIONS)
    for name, size in (("Lite0", 256), ("Lite0", 512), ("wide_resnet50_2", 256)):
        build = lite if name == "Lite0" else lambda **options: TTPatchcore(pre_trained=False, **options).eval()
        models, image = [build(precision=precision).model for precision in PRECISIONS], torch.randn(1, 3, size, size)
        times: list[list[float]] = [[] for _ in models]
        for _ in range(21):
            for model, own in zip(models, times, strict=True):
                start = time.perf_counter()
                model.to_patches(model.embed(image))
                own.append(1000 * (time.perf_counter() - start))
        row(name, size, *(f"{statistics.median(own):.1f}" for own in times))


def precision(category: str) -> None:
    """One bank, fitted in float32, scored in both precisions."""
    exact = lite(num_neighbors=9, coreset_sampling_ratio=0.001).train()
    for batch in load_batches(exact, find_images(Path(category, "train")), "Training"):
        exact.model(batch)
    exact.fit()
    quick = lite(num_neighbors=9, precision="bfloat16")
    quick.load_state_dict(exact.state_dict())
    files = find_images(Path(category, "test"))
    batches = list(load_batches(exact, files, "Reading"))
    old, new = (torch.cat([model.eval().model(batch).pred_score for batch in batches]) for model in (exact, quick))
    labels, moved = torch.tensor([file.parent.name != "good" for file in files]), (new / old - 1).abs()
    areas = (f"{Curve.from_scores(scores, labels).roc_area():.3f}" for scores in (old, new))
    row(Path(category).name, f"{moved.mean():.1%}", f"{moved.max():.1%}", *areas)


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


def validation(count: str, bounded: str = "") -> None:
    """The process's peak memory after a validation with masks."""
    model = lite(bounded_metrics=bool(bounded), precision="bfloat16", bank_bytes=10_000)
    train, held_out = (DataLoader(Noise(size), 4, collate_fn=ImageBatch.collate) for size in (1, int(count)))
    lightning.Trainer(max_epochs=1, devices=1, logger=False, enable_checkpointing=False).fit(model, train, held_out)
    row(count, bool(bounded), f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB")


if __name__ == "__main__":
    {"backbone": backbone, "precision": precision, "validation": validation}[sys.argv[1]](*sys.argv[2:])
