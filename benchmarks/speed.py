"""The bank's fit and search against anomalib's coreset, each row a ratio from one run.

python benchmarks/speed.py MVTEC [--only fit search default]
"""

import argparse
import functools
import statistics
from collections.abc import Callable
from pathlib import Path

import torch
from anomalib.models.components import KCenterGreedy
from anomalib.models.image.patchcore.torch_model import PatchcoreModel
from common import row
from torch import Tensor

from tt_patchcore import TTPatchcore, read_image
from tt_patchcore.bank import Bank, BankSettings
from tt_patchcore.images.finding import find_images
from ttpc.ann.evaluation.race import seconds
from ttpc.search import search_path

_TIMED_PICKS = 40  # of anomalib's greedy, before our fit and again after it. Every pick takes as long as any other
_TIMED_IMAGES = 12


class Workload:
    """One backbone's patches of a category's training images, and as queries those of test images of every kind."""

    def __init__(self, backbone: str, category: Path, most: int | None = None) -> None:
        self.name, self._model = backbone, TTPatchcore(backbone).eval()
        self.patches = torch.cat([self._embed(file) for file in find_images(category / "train")[:most]])
        tests = find_images(category / "test")
        self.queries = [self._embed(file) for file in tests[:: max(1, len(tests) // _TIMED_IMAGES)][:_TIMED_IMAGES]]

    def _embed(self, file: Path) -> Tensor:
        return self._model.model.extract(self._model.pre_processor(read_image(file)[None])).views[0].rows[0]


def race(searches: list[Callable[[Tensor], object]], queries: list[Tensor]) -> list[float]:
    """Median milliseconds of each search. They take turns, so that a slow moment hits them all."""
    times: list[list[float]] = [[] for _ in searches]
    for turn in range(0, len(queries), 4):
        for search, own in zip(searches, times, strict=True):
            search(queries[0])
            own += [1000 * seconds(search, patches) for patches in queries[turn : turn + 4]]
    return [statistics.median(own) for own in times]


def fitted(patches: Tensor, settings: BankSettings) -> tuple[Bank, float]:
    Bank().fit(patches[:1024], BankSettings(0.1), seed=0, progress=False)  # loads the compiled kernels
    return (bank := Bank()), seconds(functools.partial(bank.fit, patches, settings, seed=0, progress=False))


def show(what: str, ours: float, theirs: float) -> None:
    row(what, f"{ours:,.1f}", f"{theirs:,.1f}", f"{theirs / ours:.1f}")


def against_greedy(load: Workload, settings: BankSettings, ratio: float) -> Bank:
    greedy = KCenterGreedy(load.patches, ratio)
    picks, greedy.coreset_size = greedy.coreset_size, 1
    start = seconds(greedy.select_coreset_idxs)  # its random projection
    greedy.update_distances(0)

    def pick() -> None:
        for _ in range(_TIMED_PICKS):
            greedy.update_distances(greedy.get_new_idx())

    before, (bank, ours), after = seconds(pick), fitted(load.patches, settings), seconds(pick)
    show(f"fit (s), {load.name}, {ratio:g}", ours, start + (before + after) * (picks - 1) / (2 * _TIMED_PICKS))
    return bank


def against_search(load: Workload, bank: Bank, ratio: float) -> None:
    """anomalib's search takes the same time whichever patches it holds, and does not run its backbone."""
    coreset = PatchcoreModel(["layer2"], "resnet18", pre_trained=False)
    coreset.memory_bank = load.patches[:: round(1 / ratio)].contiguous()
    searches = [lambda rows: bank.cloud.nearest(bank.whiten(rows)), lambda rows: coreset.nearest_neighbors(rows, 1)]
    times = race(searches, load.queries * 5)
    show(f"search (ms), {load.name}, {len(coreset.memory_bank):,} patches against {bank.cloud.shape}", *times)


def fit(root: Path) -> None:
    load = Workload("resnet50", root / "transistor")
    against_search(load, against_greedy(load, BankSettings(0.01), 0.01), 0.01)


def search(root: Path) -> None:
    for backbone, ratios in {"resnet50": [0.001], "tf_efficientnet_lite0": [0.01, 0.001]}.items():
        load = Workload(backbone, root / "transistor")
        for ratio in ratios:
            against_search(load, fitted(load.patches, BankSettings(ratio))[0], ratio)


def default(root: Path) -> None:
    """One of the two banks that `tt-patchcore train` makes, against a coreset of as many numbers."""
    load, nbytes = Workload("resnet18", root / "screw", most=250), 480_000
    ratio = 2 * nbytes / load.patches.numel()
    against_search(load, against_greedy(load, BankSettings(nbytes=nbytes, dtype="int4"), ratio), ratio)


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (fit, search, default)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path, help="MVTec AD")
    parser.add_argument("--only", nargs="+", choices=jobs, default=list(jobs), help="the rows to measure")
    args = parser.parse_args()
    print(f"threads: {torch.get_num_threads()}, search path: {search_path()}\n")
    row("", "ours", "anomalib", "times faster")
    with torch.no_grad():
        for name in args.only:
            jobs[name](args.root)
