"""PatchCore with resnet50, the paper's table on its features, and AnomalyDINO's method. Sets are in MVTec's layout."""

import statistics
import time
from collections.abc import Callable
from pathlib import Path

import torch
from anomalib.models import Patchcore
from anomalib.models.components import SparseRandomProjection
from common import row
from sets import accuracy, brute_force, small, test_files, trained
from torch import Tensor

from tt_patchcore import TTPatchcore, read_image
from tt_patchcore.bank.settings import BankSettings
from tt_patchcore.benchmark.banks import greedy_coreset
from tt_patchcore.images.finding import find_images
from tt_patchcore.inspection.inference import load_batches, load_model
from tt_patchcore.view import Patches, mean_of_worst
from ttpc.support.commands import run
from ttpc.support.group import Group

GRID = (32, 32)
TINY = 2.0**-40  # a row's number, times this, rides along in the greedy without changing a distance


def last_block() -> TTPatchcore:
    return TTPatchcore("facebook/dinov2-small", ["blocks.11"], precision="bfloat16").eval()


def features(model: TTPatchcore, folder: Path) -> tuple[Tensor, Tensor]:
    """All training patches, [n, dim], and the test photos', [photos, n, dim]."""
    good, bad = test_files(folder)
    train, test = (
        torch.cat([model.model.extract(batch).views[0].rows for batch in load_batches(model, files, "Features")])
        for files in (find_images(folder / "train"), [*good, *bad])
    )
    return train.flatten(0, 1), test


def judged(model: TTPatchcore, folder: Path, scores: Tensor, distances: Tensor) -> str:
    maps = [small(model.model.to_map(own[None], GRID, model.input_size)) for own in distances]
    return accuracy(folder, scores.tolist(), maps)


def patchcore(sets: list[str], *, seed: int = 0) -> None:
    """Every bank on the same features, with PatchCore's score. The coreset is picked as anomalib picks it."""
    model = TTPatchcore("resnet50", precision="bfloat16").eval()
    theirs = Patchcore("resnet50", pre_trained=False).model
    for folder in map(Path, sets):
        train, test = features(model, folder)
        torch.manual_seed(seed)
        projected = SparseRandomProjection(eps=0.9).fit(train).transform(train)
        numbered = torch.cat([projected, TINY * torch.arange(len(train))[:, None]], 1)
        picks = (greedy_coreset(numbered, len(train) // 10, Group(train.device, seed))[:, -1] / TINY).long()
        for ratio in (0.1, 0.01, 0.001):
            theirs.memory_bank = train[picks[: int(ratio * len(train))]]
            distances = torch.stack(list(map(brute_force(theirs.memory_bank), test)))
            worst = test[torch.arange(len(test)), distances.argmax(1)]
            score, nearest = theirs.nearest_neighbors(worst, 1)
            scores = theirs.compute_anomaly_score(score[:, None], nearest[:, None], worst)
            row(folder.name, f"coreset {ratio:g}", theirs.memory_bank.nbytes, judged(model, folder, scores, distances))
        for ratio in (0.01, 0.001):
            model.model.bank.fit(train, BankSettings(ratio), seed)
            found = [model.model.distances(Patches(own[None], GRID)) for own in test]
            scores, distances = torch.cat([own.score for own in found]), torch.cat([own.patches for own in found])
            row(folder.name, f"tt {ratio:g}", model.bank_nbytes, judged(model, folder, scores, distances))


def anomalydino(sets: list[str]) -> None:
    """DINOv2-S's last block at 448, all patches, cosine distances and the worst 1%; without masking or rotations."""
    model = last_block()
    for folder in map(Path, sets):
        train, test = features(model, folder)
        distances = torch.stack(list(map(brute_force(train), test))).square() / 2
        row(folder.name, train.nbytes, judged(model, folder, mean_of_worst(distances), distances))


def image(folder: str, *, models: str = "results/models", also: list[str] | None = None, turns: int = 7) -> None:
    """The median time from a decoded photo to its score and map. A rival's bank is random, in its size for this set.

    Args:
        also: More checkpoints to time.
    """
    patches = len(find_images(Path(folder, "train"))) * GRID[0] * GRID[1]
    theirs, dino = Patchcore("resnet50").eval(), last_block()
    theirs.model.memory_bank = torch.randn(patches // 10, 1536)
    search = brute_force(torch.randn(patches, 384))
    runners: dict[str, Callable[[Tensor], object]] = {
        "Patchcore, resnet50": theirs,
        "AnomalyDINO's method": lambda photo: search(dino.model.extract(dino.pre_processor(photo)).views[0].rows[0]),
        "train's default": trained(Path(folder), models),
        **{checkpoint: load_model(checkpoint, "cpu") for checkpoint in also or ()},
    }
    seconds: dict[str, list[float]] = {name: [] for name in runners}
    for file in find_images(Path(folder, "test"))[::12][: turns + 1]:
        photo = read_image(file)[None]
        for name, runner in runners.items():
            start = time.perf_counter()
            runner(photo)
            seconds[name].append(time.perf_counter() - start)
    for name, times in seconds.items():
        row(name, f"{1000 * statistics.median(times[1:]):.0f} ms")


if __name__ == "__main__":
    torch.set_grad_enabled(False)
    commands = {command.__name__: command for command in (patchcore, anomalydino, image)}
    raise SystemExit(run("rivals.py", __doc__, commands, None))
