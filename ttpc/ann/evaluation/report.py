"""The evaluation as CSV files, Markdown and the paper's figure."""

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ttpc.ann.evaluation.buckets import Buckets, bucket_statistics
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
    summary, shown = zip(*(_bucket_rows(method, baseline, steps) for method in methods), strict=True)
    curves = [
        {"method": method.name, "shortlist": int(length), "recall": float(recall), "difference": float(recall - other)}
        for method in methods
        for length, recall, other in zip(lengths, method.recall(lengths), baseline.recall(lengths), strict=True)
    ]
    laps = [{"index": race.name, **lap._asdict()} for race in results.races for lap in race.laps]
    for name, rows in {"buckets": list(summary), "recall": curves, "speed": laps}.items():
        tables.write_csv(folder / f"{name}.csv", list(rows[0]), rows)

    text = f"{total:,} vectors, {len(baseline.shortlists):,} queries.\n"
    for table in (shown, [_race_row(race, total, results.k) for race in results.races]):
        text += "\n" + tables.markdown(list(table[0]), (list(row.values()) for row in table))
    write_text(folder / "results.md", text)
    _draw(results, lengths, folder / "results.png")
    return text


def _bucket_rows(method: Buckets, baseline: Buckets, steps: np.ndarray) -> tuple[dict[str, object], dict[str, str]]:
    """A method's row for the CSV file, and for the Markdown."""
    empty, expected = bucket_statistics(method.sizes)
    least = float(min(method.recall(steps) - baseline.recall(steps), default=0))
    numbers = {
        "method": method.name,
        "cells": len(method.sizes),
        "parameters": method.parameters,
        "empty_share": empty,
        "expected_bucket_size": expected,
        "least_recall_difference": least,
        "train_seconds": method.train_seconds,
    }
    return numbers, {
        "method": method.name,
        "parameters": f"{method.parameters:,}",
        "empty buckets": f"{empty:.1%}",
        "expected bucket size": f"{expected:.1f}",
        **{f"recall in {length:,}": f"{method.recall(length):.3f}" for length in _SHOWN},
        "least difference up to recall 0.95": f"{least:+.4f}",
        "training (s)": f"{method.train_seconds:.0f}",
    }


def _race_row(race: Race, count: int, k: int) -> dict[str, str]:
    def cell(values: list[float]) -> str:
        return " / ".join("not reached" if math.isnan(value) else f"{value:,.0f}" for value in values)

    at = f"at recall@{k} {' / '.join(map(str, RECALLS))}"
    return {
        "index": tables.plain(race.name),
        f"queries/s in a batch {at}": cell([race.per_second_at(recall) for recall in RECALLS]),
        f"one query (µs) {at}": cell([1e6 / race.per_second_at(recall, "singles_per_second") for recall in RECALLS]),
        "recall in 10": f"{race.recall_in_10:.3f}",
        "bytes a vector": f"{race.nbytes / count:.1f}",
        "build (s)": f"{race.build_seconds:.1f}",
    }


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
