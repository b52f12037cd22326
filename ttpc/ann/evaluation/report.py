"""The evaluation as CSV files, Markdown and the paper's figure."""

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ttpc.ann.evaluation.buckets import bucket_statistics
from ttpc.ann.evaluation.race import RECALLS, Race
from ttpc.ann.evaluation.run import Results
from ttpc.storage import atomic_path, write_text
from ttpc.support import tables

_SHOWN = (100, 300, 1000)  # shortlist lengths in the Markdown table


def write(results: Results, folder: Path) -> str:
    """Write buckets.csv, recall.csv, speed.csv, results.md and results.png. Returns the Markdown."""
    methods, baseline = [*results.baselines, *results.clouds], (results.baselines or results.clouds)[0]
    total = int(baseline.sizes.sum())
    lengths = np.unique(np.geomspace(1, min(total, 100_000), 100).round().astype(np.int64))
    # Between these lengths no curve changes, so the least difference over them is the least of all.
    steps = np.unique(np.concatenate([method.shortlists for method in methods]))
    steps = steps[np.isfinite(steps) & (baseline.recall(steps) <= 0.95)]
    summary = [
        {
            "method": method.name,
            "cells": len(method.sizes),
            "parameters": method.parameters,
            **dict(zip(("empty_share", "expected_bucket_size"), bucket_statistics(method.sizes), strict=True)),
            "least_recall_difference": float(min(method.recall(steps) - baseline.recall(steps), default=0)),
            "train_seconds": method.train_seconds,
        }
        for method in methods
    ]
    tables.write_csv(folder / "buckets.csv", list(summary[0]), summary)
    curves = [
        {"method": method.name, "shortlist": int(length), "recall": float(recall), "difference": float(recall - other)}
        for method in methods
        for length, recall, other in zip(lengths, method.recall(lengths), baseline.recall(lengths), strict=True)
    ]
    tables.write_csv(folder / "recall.csv", list(curves[0]), curves)
    laps = [{"index": race.name, **lap._asdict()} for race in results.races for lap in race.laps]
    tables.write_csv(folder / "speed.csv", list(laps[0]), laps)

    text = f"{total:,} vectors, {len(baseline.shortlists):,} queries.\n\n"
    text += tables.markdown(
        [
            "method",
            "parameters",
            "empty buckets",
            "expected bucket size",
            *(f"recall in {length:,}" for length in _SHOWN),
            "least difference up to recall 0.95",
            "training (s)",
        ],
        (
            [
                method.name,
                f"{method.parameters:,}",
                f"{row['empty_share']:.1%}",
                f"{row['expected_bucket_size']:.1f}",
                *(f"{recall:.3f}" for recall in method.recall(_SHOWN)),
                f"{row['least_recall_difference']:+.4f}",
                f"{method.train_seconds:.0f}",
            ]
            for method, row in zip(methods, summary, strict=True)
        ),
    )
    text += "\n" + _race_table(results.races, total, results.k)
    write_text(folder / "results.md", text)
    _draw(results, lengths, folder / "results.png")
    return text


def _race_table(races: list[Race], count: int, k: int) -> str:
    def cell(form: str, values: list[float]) -> str:
        return " / ".join("not reached" if math.isnan(value) else form.format(value) for value in values)

    at = f"at recall@{k} {' / '.join(map(str, RECALLS))}"
    return tables.markdown(
        ["index", f"queries/s in a batch {at}", f"one query (µs) {at}", "recall in 10", "bytes a vector", "build (s)"],
        (
            [
                tables.plain(race.name),
                cell("{:,.0f}", [race.per_second_at(recall) for recall in RECALLS]),
                cell("{:,.0f}", [1e6 / race.per_second_at(recall, "singles_per_second") for recall in RECALLS]),
                f"{race.recall_in_10:.3f}",
                f"{race.nbytes / count:.1f}",
                f"{race.build_seconds:.1f}",
            ]
            for race in races
        ),
    )


def _draw(results: Results, lengths: np.ndarray, path: Path) -> None:
    figure = Figure(figsize=(15, 7), layout="constrained")
    panels = figure.subplot_mosaic([["empty", "recall", "difference", "speed"], ["size", "data", "cloud", "speed"]])
    baseline = (results.baselines or results.clouds)[0]
    ticks = [f"rank {cloud.rank}\n{cloud.parameters / baseline.parameters:.0%}" for cloud in results.clouds]
    for which, (name, title) in enumerate({"empty": "share of empty buckets", "size": "expected bucket size"}.items()):
        panels[name].plot(ticks, [bucket_statistics(cloud.sizes)[which] for cloud in results.clouds], "o-k", label="TT")
        for number, other in enumerate(results.baselines):
            panels[name].axhline(
                bucket_statistics(other.sizes)[which], linestyle="--", color=f"C{number}", label=other.name
            )
        panels[name].set(title=title, xlabel=f"parameters, as a share of {baseline.name}'s", ylim=(0, None))
    for method in (*results.baselines, *results.clouds):
        style = "-" if method.rank else "--"
        panels["recall"].plot(lengths, method.recall(lengths), style, label=method.name)
        panels["difference"].plot(lengths, method.recall(lengths) - baseline.recall(lengths), style, label=method.name)
    panels["recall"].set(title="recall", xlabel="shortlist length", xscale="log")
    panels["difference"].set(title=f"recall less {baseline.name}'s", xlabel="shortlist length", xscale="log")
    for race in results.races:
        panels["speed"].plot(
            *zip(*((lap.recall, lap.per_second) for lap in race.front()), strict=True), ".-", label=race.name
        )
    panels["speed"].set(title="queries a second", xlabel=f"recall@{results.k}", yscale="log", xlim=(0.5, 1))
    for name in ("empty", "size", "recall", "difference", "speed"):
        panels[name].grid(alpha=0.3)
        panels[name].legend(fontsize=8)
    panels["cloud"].sharex(panels["data"])
    panels["cloud"].sharey(panels["data"])
    for name, (title, points) in zip(("data", "cloud"), results.pictures.items(), strict=True):
        panels[name].scatter(points[:, 0], points[:, 1], s=1, linewidths=0, alpha=0.3)
        panels[name].set(title=f"PCA of {title}", xticks=[], yticks=[])
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=80)
