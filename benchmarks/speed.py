"""The bank's fit and search against anomalib's coreset, each row a ratio from one run.

python benchmarks/speed.py MVTEC [--only fit search default] [--cache FOLDER]
"""

import argparse
import functools

import torch
from anomalib.models.components import KCenterGreedy
from common import row
from workloads import Workload, Workloads, race, seconds

from tt_patchcore.bank import Bank, BankSettings
from ttpc.search import search_path

_TIMED_PICKS = 40  # of anomalib's greedy, before our fit and again after it. Every pick takes as long as any other


def fitted(patches: torch.Tensor, settings: BankSettings) -> tuple[Bank, float]:
    Bank().fit(patches[:1024], BankSettings(0.1), seed=0, progress=False)  # loads the compiled kernels
    return (bank := Bank()), seconds(functools.partial(bank.fit, patches, settings, seed=0, progress=False))


def show(what: str, ours: float, theirs: float) -> None:
    row(what, f"{ours:,.1f}", f"{theirs:,.1f}", f"{theirs / ours:.1f}")


def against_greedy(load: Workload, settings: BankSettings, ratio: float) -> Bank:
    patches = load.patches.float()
    greedy = KCenterGreedy(patches, ratio)
    picks, greedy.coreset_size = greedy.coreset_size, 1
    start = seconds(greedy.select_coreset_idxs)  # its random projection
    greedy.update_distances(0)

    def pick() -> None:
        for _ in range(_TIMED_PICKS):
            greedy.update_distances(greedy.get_new_idx())

    before, (bank, ours), after = seconds(pick), fitted(patches, settings), seconds(pick)
    show(f"fit (s), {load.name}, {ratio:g}", ours, start + (before + after) * (picks - 1) / (2 * _TIMED_PICKS))
    return bank


def against_search(load: Workload, bank: Bank, ratio: float) -> None:
    coreset, queries = load.stock(ratio).model, load.queries * 5
    times = race(
        {
            "ours": (lambda patches: bank.cloud.nearest(bank.whiten(patches)), queries),
            "theirs": (lambda patches: coreset.nearest_neighbors(patches, 1), queries),
        }
    )
    show(f"search (ms), {load.name}, {len(coreset.memory_bank):,} patches against {bank.cloud.shape}", *times.values())


def fit(loads: Workloads) -> None:
    against_search(loads.resnet50, against_greedy(loads.resnet50, BankSettings(0.01), 0.01), 0.01)


def search(loads: Workloads) -> None:
    for load, ratio in ((loads.resnet50, 0.001), (loads.lite, 0.01), (loads.lite, 0.001)):
        against_search(load, fitted(load.patches.float(), BankSettings(ratio))[0], ratio)


def default(loads: Workloads) -> None:
    """One of the two banks that `tt-patchcore train` makes, against a coreset of as many numbers."""
    load, nbytes = loads.resnet18, 480_000
    ratio = 2 * nbytes / load.patches.numel()
    against_search(load, against_greedy(load, BankSettings(nbytes=nbytes, dtype="int4"), ratio), ratio)


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (fit, search, default)}
    parser = argparse.ArgumentParser(description=__doc__)
    Workloads.add_arguments(parser)
    parser.add_argument("--only", nargs="+", choices=jobs, default=list(jobs), help="the rows to measure")
    args = parser.parse_args()
    workloads = Workloads(args)
    print(f"threads: {torch.get_num_threads()}, search path: {search_path()}\n")
    row("", "ours", "anomalib", "times faster")
    with torch.no_grad():
        for name in args.only:
            jobs[name](workloads)
