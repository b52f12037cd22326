"""The benchmark's results as a CSV file, Markdown tables and a plot."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from tt_patchcore.benchmark.banks import BANKS
from ttpc.storage import atomic_path, write_text
from ttpc.support import tables

Row = dict[str, Any]
METRICS = (
    "pixel_P_at_R90",
    "pixel_AUROC",
    "pixel_AUPRC",
    "image_P_at_R90",
    "image_AUROC",
    "image_AUPRC",
    "pixel_AUPRO",
)
_ERRORS = ("caught", "defects", "false_alarms", "good")
_COSTS = ("parameters", "bytes", "fit_seconds", "search_ms")
_COLUMNS = ("category", "bank", "ratio", "seed", *_COSTS, *METRICS, "bank_bytes", *_ERRORS, "image_ms")

# Means over MVTec AD's 15 categories and 16 runs, from the paper's Table 1, in the order of METRICS. It has no AUPRO.
_PAPER = {
    0.01: {"TT": (0.492, 0.980, 0.774, 0.991, 0.986, 0.994), "coreset": (0.435, 0.970, 0.762, 0.989, 0.984, 0.994)},
    0.001: {"TT": (0.415, 0.972, 0.732, 0.967, 0.961, 0.984), "coreset": (0.286, 0.942, 0.675, 0.958, 0.955, 0.983)},
}


def write(rows: Sequence[Row], folder: Path, show_paper: bool) -> str:
    """Write results.csv, results.md and results.png. Returns the Markdown."""
    tables.write_csv(folder / "results.csv", _COLUMNS, rows)
    text, banks = "Mean ± standard deviation over seeds.\n", [row for row in rows if row["bank"] in BANKS]
    if len(banks) < len(rows):
        text += _models([row for row in rows if row["bank"] not in BANKS])
    if trials := [row | trial for row in rows for trial in row.get("teaching", ())]:
        text += _teaching(trials)
    sizes = list(dict.fromkeys(_size(row) for row in banks if not _whole(row))) or [(1.0, 0)] * bool(banks)
    for size in sizes:
        text += _section([row for row in banks if _size(row) == size or _whole(row)], *size, show_paper)
    write_text(folder / "results.md", text)
    _plot(rows, folder / "results.png")
    return text


def _size(row: Row) -> tuple[float, int]:
    return row["ratio"], row["bank_bytes"]


def _whole(row: Row) -> bool:
    return row["bank"].startswith("all")


def _values(rows: Sequence[Row], column: str) -> list[Any]:
    return list(dict.fromkeys(row[column] for row in rows))


def _where(rows: Sequence[Row], **wanted: Any) -> list[Row]:
    return [row for row in rows if all(row[column] == value for column, value in wanted.items())]


def _by_seed(rows: Sequence[Row], column: str) -> np.ndarray:
    """For each seed, the mean over categories. NaN where a category has no masks."""
    return np.array(
        [np.mean([row.get(column, np.nan) for row in _where(rows, seed=seed)]) for seed in _values(rows, "seed")]
    )


def _cell(rows: Sequence[Row], column: str) -> str:
    values = _by_seed(rows, column)
    if np.isnan(values).any():
        return "n/a"
    return f"{values.mean():.3f}" + (f" ± {values.std(ddof=1):.3f}" if len(values) > 1 else "")


def _title(metric: str) -> str:
    return metric.replace("P_at_R", "P@R").replace("_", " ")


def _models(rows: Sequence[Row]) -> str:
    """A row for each model on each set, and on all. Errors are at the model's own threshold, summed over the sets."""
    metrics, sets, lines = ("image_AUROC", "pixel_AUROC", "pixel_AUPRC"), _values(rows, "category"), []
    for name, some in [*((name, _where(rows, category=name)) for name in sets), ("all", rows)]:
        for model in _values(some, "bank"):
            own = _where(some, bank=model)
            caught, bad, alarms, good = (
                sum(row[count] for row in own) / len(_values(own, "seed")) for count in _ERRORS
            )
            size, fit, image = (_by_seed(own, column).mean() for column in ("bytes", "fit_seconds", "image_ms"))
            errors = (f"{caught:.4g} of {bad:g}", f"{alarms:.4g} of {good:g}")
            costs = (f"{size:,.0f}", f"{fit:.0f}", f"{image:.0f}")
            lines.append(
                [tables.plain(name), tables.plain(model), *errors, *(_cell(own, one) for one in metrics), *costs]
            )
    header = ["set", "model", "defects caught", "false alarms", *map(_title, metrics), "bytes", "training (s)"]
    return f"\n## Models\n\n{tables.markdown([*header, 'an image (ms)'], lines)}"


def _teaching(rows: Sequence[Row]) -> str:
    """Means over the draws. In the last rows, counts are summed over the sets."""
    counts = (
        "defects",
        "missed before",
        "missed",
        "good",
        "false alarms before",
        "false alarms",
        "named",
        "named rightly",
    )
    lines = []
    for name, some in [*((name, _where(rows, category=name)) for name in _values(rows, "category")), ("all", rows)]:
        for model, trial in dict.fromkeys((row["bank"], row["trial"]) for row in some):
            own = _where(some, bank=model, trial=trial)
            sums = (
                np.mean([row.get(count, np.nan) for row in own]) * len(_values(own, "category")) for count in counts
            )
            areas = (f"{np.mean([row[area] for row in own]):.3f}" for area in ("AUROC before", "AUROC"))
            lines.append(
                [*map(tables.plain, (name, model, trial)), *(f"{one:.4g}".replace("nan", "") for one in sums), *areas]
            )
    return f"\n## Teaching\n\n{tables.markdown(['set', 'model', 'trial', *counts, 'AUROC before', 'AUROC'], lines)}"


def _section(rows: Sequence[Row], ratio: float, nbytes: int, show_paper: bool) -> str:
    """The paper's table (a row for each category, the banks side by side under each metric), then a summary."""
    banks = _values(sorted(rows, key=_whole), "bank")
    groups = [(tables.plain(name), _where(rows, category=name)) for name in _values(rows, "category")]
    wide = tables.markdown(
        ["category", *(f"{_title(metric)}, {bank}" for metric in METRICS for bank in banks)],
        (
            [name, *(_cell(_where(own, bank=bank), metric) for metric in METRICS for bank in banks)]
            for name, own in [*groups, ("mean", list(rows))]
        ),
    )
    summary = []
    for bank in banks:
        own = _where(rows, bank=bank)
        size, fit, search = (_by_seed(own, column).mean() for column in ("bytes", "fit_seconds", "search_ms"))
        summary.append(
            [bank, *(_cell(own, metric) for metric in METRICS), f"{size:,.0f}", f"{fit:.1f}", f"{search:.1f}"]
        )
    for bank, means in _PAPER.get(ratio, {}).items() if show_paper else ():
        summary.append([f"the paper's {bank}, 15 categories", *(f"{mean:.3f}" for mean in means), "", "", "", ""])
    header = ["bank", *map(_title, METRICS), "bytes", "fit (s)", "search (ms an image)"]
    title = f"{nbytes:,} bytes" if nbytes else f"{1 / ratio:g}x"
    return f"\n## {title}\n\n{wide}\n{tables.markdown(header, summary)}"


def _plot(rows: Sequence[Row], path: Path) -> None:
    figure = Figure(figsize=(14, 6), layout="constrained")
    panels = figure.subplots(2, 4, sharex=True).flatten()
    for axes, metric in zip(panels, METRICS, strict=False):
        for bank in _values(rows, "bank"):
            own = _where(rows, bank=bank)
            points = [[row for row in own if _size(row) == size] for size in sorted(set(map(_size, own)))]
            values = [_by_seed(point, metric) for point in points]
            axes.errorbar(
                [_by_seed(point, "bytes").mean() for point in points],
                [value.mean() for value in values],
                [value.std(ddof=min(1, len(value) - 1)) for value in values],
                label=bank,
                marker="o",
                linestyle="-" if bank.startswith("tt") else "--",
            )
        axes.set(xscale="log", title=_title(metric))
        axes.grid(alpha=0.3)
    figure.supxlabel("bytes in the bank")
    panels[-1].axis("off")
    panels[-1].legend(*panels[0].get_legend_handles_labels(), loc="center")
    with atomic_path(path) as scratch:
        figure.savefig(scratch, dpi=90)
