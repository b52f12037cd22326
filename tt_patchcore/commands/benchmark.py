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
    banks: list[str] | None = None,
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
    models: list[str] | None = None,
    photos: int | None = None,
    taught: list[int] | None = None,
) -> None:
    """Compare whole models, or banks of equal size, on real sets. Run it again to resume, or to add runs.

    Args:
        root: A folder with train/good and test/*, or one that holds several. Masks may lie in ground_truth.
        output: Where results.csv, results.md and results.png go.
        categories: By default, all.
        banks: Any of tt, tt-paper, tt-unwhitened, tt-float16, tt-int8, tt-int4, coreset, kmeans, random and all.
            coreset, kmeans and random also take -int8, -int4 or -pq, and they and all then -whitened.
            Without models, by default tt, coreset, kmeans, random and all.
        ratios: Bank sizes, as shares of all patches: 0.01 is 100x.
        seeds: Runs of each model and bank.
        backbone: For the banks and patchcore: a timm model. The banks also take facebook/dinov2-small.
        paper_options: Options of the paper's solver, for the bank tt-paper.
        show_paper: Print the paper's means under each table.
        bank_bytes: Bank sizes in bytes, in place of the ratios.
        image_size: The side that images are resized to; by default each model's own.
        position_weight: How much a patch's place counts, in every bank.
        models: Any of train's presets default and fast, anomalib's patchcore, anomalydino and padim, and configs.
        photos: The most training photos to draw from each set.
        taught: Numbers of defective test photos to teach our models, each in five draws.
    """
    from tt_patchcore.benchmark import report, runs, sets
    from ttpc.support.checks import positive_int

    found = sets.find_categories(Path(root), categories)
    banks = banks or ([] if models else ["tt", "coreset", "kmeans", "random", "all"])
    planned = runs.plan(list(found), models or (), banks, ratios, bank_bytes, seeds)
    photos = None if photos is None else positive_int(photos, "photos")
    setup = runs.Setup(
        backbone,
        layers,
        backbone_weights,
        paper_options or {},
        image_size,
        position_weight,
        photos,
        taught and [positive_int(count, "taught") for count in taught],
    )
    print(report.write(runs.carry_out(planned, found, Path(output), setup, device), Path(output), show_paper))
