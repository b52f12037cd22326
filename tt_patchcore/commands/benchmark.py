"""`tt-patchcore benchmark`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tt_patchcore.commands import options as opt


def benchmark(
    *,
    root: str,
    output: str = "results/benchmark",
    categories: list[str] | None = None,
    banks: Sequence[str] = ("tt", "coreset", "kmeans", "random", "all"),
    ratios: Sequence[float] = (0.01, 0.001),
    seeds: int = 3,
    backbone: str = "wide_resnet50_2",
    layers: opt.Layers = None,
    backbone_weights: opt.Weights = None,
    paper_options: dict[str, Any] | None = None,
    show_paper: bool = False,
    device: opt.Device = "auto",
    bank_bytes: list[int] | None = None,
    image_size: int | None = None,
    position_weight: float = 0.0,
) -> None:
    """Compare banks of equal size on a folder in MVTec's layout. Run it again to resume, or to add runs.

    Args:
        root: The folder that holds the categories.
        output: Where results.csv, results.md and results.png go.
        categories: By default, all.
        banks: Any of tt, tt-paper, tt-unwhitened, tt-float16, tt-int8, tt-int4, coreset, kmeans, random and all.
            coreset, kmeans and random also take -int8, -int4 or -pq, and they and all then -whitened.
        ratios: Bank sizes, as shares of all patches: 0.01 is 100x.
        seeds: Runs of each bank.
        backbone: A timm model, or facebook/dinov2-small.
        paper_options: Options of the paper's solver, for the bank tt-paper.
        show_paper: Print the paper's means under each table.
        bank_bytes: Bank sizes in bytes, in place of the ratios.
        image_size: The side that images are resized to; by default 256, and 448 for DINOv2.
        position_weight: How much a patch's place counts, in every bank.
    """
    from tt_patchcore.benchmark import report, runs

    planned = runs.plan(Path(root), categories, banks, ratios, bank_bytes, seeds)
    setup = runs.Setup(backbone, layers, backbone_weights, paper_options or {}, image_size, position_weight)
    rows = runs.carry_out(planned, Path(root), Path(output), setup, device)
    print(report.write(rows, Path(output), show_paper))
