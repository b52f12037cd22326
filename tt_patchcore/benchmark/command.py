"""`tt-patchcore benchmark`: its options, apart from the runner so that help does not wait for anomalib."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any


def benchmark(
    *,
    root: str,
    output: str = "results/benchmark",
    categories: list[str] | None = None,
    banks: Sequence[str] = ("tt", "coreset", "kmeans", "random", "all"),
    ratios: Sequence[float] = (0.01, 0.001),
    seeds: int = 3,
    backbone: str = "wide_resnet50_2",
    layers: list[str] | None = None,
    backbone_weights: str | None = None,
    paper_options: dict[str, Any] | None = None,
    show_paper: bool = False,
    device: str = "auto",
) -> None:
    """Compare banks of equal size on a folder in MVTec's layout. Run it again to resume, or to add runs.

    Args:
        root: The folder that holds the categories.
        output: Where results.csv, results.md and results.png go.
        categories: By default, all.
        banks: Any of tt, tt-paper, tt-unwhitened, tt-float16, tt-int8, coreset, kmeans, random and all;
            the last four also with -whitened.
        ratios: Bank sizes, as shares of all patches: 0.01 is 100x.
        seeds: Runs of each bank.
        backbone: A timm model.
        layers: By default layer2 and layer3, or blocks.2 and blocks.4 for Lite0.
        backbone_weights: A local file with the backbone's weights.
        paper_options: Options of the paper's solver, for the bank tt-paper.
        show_paper: Print the paper's means under each table.
        device: Where to compute; auto takes a GPU if there is one.
    """
    from tt_patchcore.benchmark import report, runner

    runs = runner.plan(Path(root), categories, banks, ratios, seeds)
    rows = runner.carry_out(
        runs, Path(root), Path(output), backbone, layers, backbone_weights, paper_options or {}, device
    )
    print(report.write(rows, Path(output), show_paper))
