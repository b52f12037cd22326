"""Solvers and their variants on one category at 1000x, with Lite0.

python benchmarks/solvers.py {paper,variants} MVTEC/transistor
"""

import argparse
import time
from pathlib import Path

import torch
from common import LEGEND, cell, fitted, lite, metrics, row

import ttpc
from tt_patchcore.benchmark.features import Features, extract


def paper(features: Features) -> None:
    """No whitening, so that only the solver differs."""
    solvers = {
        "default": ("als", {}),
        "paper": ("paper", {}),
        "paper, mvtec preset, alpha 0.9": ("paper", {"preset": "mvtec", "alpha": 0.9}),
        "paper, mvtec preset, alpha 0.1": ("paper", {"preset": "mvtec", "alpha": 0.1}),
        "paper, mvtec preset, 32 points on one direction": (
            "paper",
            {"preset": "mvtec", "projections": 1, "sliced_sample": 32},
        ),
    }
    row("solver", "fit", LEGEND)
    for name, (solver, options) in solvers.items():
        start = time.perf_counter()
        model = fitted(
            features.train, coreset_sampling_ratio=0.001, whiten=False, solver=solver, solver_options=options
        )
        row(name, f"{time.perf_counter() - start:.0f} s", cell([metrics(model, features)]))


def variants(features: Features, seeds: int = 2) -> None:
    """One change at a time to the default cloud, within its size."""
    runs: dict[str, list] = {}
    for seed in range(seeds):
        model = fitted(features.train, coreset_sampling_ratio=0.001, seed=seed)
        bank, default = model.model.bank, model.cloud
        patches, budget = bank.whiten(features.train), default.num_parameters
        runs.setdefault("default, num_neighbors=1", []).append(metrics(model, features))
        model.model.num_neighbors = 9
        runs.setdefault("default, num_neighbors=9", []).append(metrics(model, features))
        model.model.num_neighbors = 1
        changes = {
            "three cores": {"budget": budget, "num_cores": 3},
            "with the inverse loss, alpha 0.9": {"budget": budget, "alpha": 0.9},
            "then 128 steps of the paper's solver": {
                "init": default,
                "solver": "paper",
                "steps": 128,
                "learning_rate": 0.01,
            },
        }
        for name, options in changes.items():
            bank._cloud = ttpc.fit(patches, seed=seed, **options)
            runs.setdefault(name, []).append(metrics(model, features))
    row("variant", LEGEND)
    for name, results in runs.items():
        row(name, cell(results))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=("paper", "variants"))
    parser.add_argument("category", type=Path)
    args = parser.parse_args()
    with torch.no_grad():
        {"paper": paper, "variants": variants}[args.job](extract(lite(), args.category))
