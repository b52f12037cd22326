"""`tt-patchcore train`, `predict`, `audit` and `demo`."""

from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Unpack

import tt_patchcore
from tt_patchcore.commands import options as opt
from tt_patchcore.commands.maintenance import print_errors, print_teaching


def train(
    good: opt.Good,
    *,
    output: opt.Output,
    defects: list[str] | None = None,
    calibrate_on_defects: bool = False,
    learn_defects: bool = False,
    hold_out: int | None = None,
    audit: bool = True,
    save_backbone: opt.SaveBackbone = True,
    device: opt.Device = "auto",
    **options: Unpack[opt.ModelOptions],
) -> None:
    """Train on photos of good parts, some of which are held out to set the threshold.

    Args:
        defects: Files and folders of defective parts, to count how many are caught.
        calibrate_on_defects: Whether the defects also help to place the threshold, as in calibrate.
        learn_defects: Whether to learn the defects, as in teach. Their sub-folders name their kinds.
        hold_out: How many images set the threshold; by default a fifth, or what the rate needs, up to half.
            Of fewer than 64 images, each serves both the bank and the threshold.
        audit: Whether to look for defective photos among the good ones.
    """
    from tt_patchcore.learning.screening import listed

    arguments = opt.model_arguments(options)
    arguments.update(defects=defects, calibrate_on_defects=calibrate_on_defects, learn_defects=learn_defects)
    done = tt_patchcore.train(good, output, hold_out=hold_out, audit=audit, device=device, **arguments)
    if not save_backbone:
        done.model.save(output, backbone=False)
    backbones = " and ".join(view.backbone for view in done.model.model.views)
    print(f"{output}: {Path(output).stat().st_size:,} bytes, of which the bank has {done.model.bank_nbytes:,}.")
    print(f"Trained on {len(done.trained_on):,} images with {backbones}.", end=" ")
    print(f"One image takes {1000 * done.seconds:.0f} ms here.")
    seen = "No painted speck was found on every photo tried, so expect it to see only gross defects."
    if done.smallest_defect:
        seen = (
            f"By painted specks, the smallest defect that it can be expected to see is {done.smallest_defect} pixels."
        )
    print(f"It sees the photos at a scale of {done.scale:.2g}. {seen}")
    if left_out := sorted({*done.left_out, *done.calibration.left_out}):
        print(f"Left out, as unlike all the others:{listed(left_out)}")
    source = (
        "of them, each scored by a bank without it" if set(done.held_out) & set(done.trained_on) else "held-out images"
    )
    print(
        f"The threshold comes from {len(done.held_out):,} {source}, which support a false-alarm rate of "
        f"{done.false_alarm_rate:.1%} on photos taken like these."
    )
    if done.teaching:
        print_teaching(done.teaching, output)
    if calibrate_on_defects:
        print_errors(done.calibration)
    if defects and (calibrate_on_defects or not learn_defects):
        count = f"It catches {len(done.caught):,} of {len(done.caught) + len(done.missed):,} defective images"
        print(f"{count}, and misses:{listed(done.missed)}" if done.missed else f"{count}.")
    if suspects := [file for file in done.suspects if file not in left_out]:
        print(f"These suspects are clearly unlike the others, and were used all the same:{listed(suspects)}")
        print("`tt-patchcore audit` shows where. Remove any that is defective, and train again.")


def predict(
    checkpoint: opt.Checkpoint,
    images: list[str],
    *,
    output: str = "results/predict",
    min_area: float = 0,
    heat_maps: bool = True,
    report: bool = True,
    bit_depth: opt.BitDepth = None,
    device: opt.Device = "auto",
    false_alarm_rate: opt.Rate = None,
    sensitivity: float | None = None,
) -> int:
    """Inspect photos and videos, and write a report, tables and heat maps.

    The exit status is 1 if any file could not be scored.

    Args:
        images: Files and folders. Each frame of a video, and each page of a TIFF, is inspected.
        output: The folder for report.html, predictions.csv, regions.csv and heat_maps/, which replace earlier ones.
        min_area: Regions of fewer pixels of the photo are ignored, and a photo with no other region is good.
        heat_maps: Whether to write heat_maps/.
        report: Whether to write report.html.
        sensitivity: In place of false_alarm_rate: a photo is flagged above a score of 1 less this; by default 0.5.
    """
    options = opt.given(bit_depth=bit_depth, device=device, false_alarm_rate=false_alarm_rate, sensitivity=sensitivity)
    rows = tt_patchcore.predict_files(
        checkpoint, images, output, heat_maps, report=report, min_area=min_area, **options
    )
    return _conclude(Path(output) / "predictions.csv", (row["verdict"] for row in rows), report)


def audit(
    good: opt.Good, *, output: str = "results/audit", device: opt.Device = "auto", **options: Unpack[opt.FeatureOptions]
) -> int:
    """Rank good photos by how unlike the others they are, to find defective ones among them.

    No photo is changed or removed. The exit status is 1 if any file could not be scored.

    Args:
        output: The folder for report.html and audit.csv.
    """
    from tt_patchcore.learning.screening import listed

    images = tt_patchcore.audit(good, output, device=device, **opt.model_arguments(options))
    if suspects := [image.file for image in images if image.verdict == "suspect"]:
        print(f"These suspects are clearly unlike the others:{listed(suspects)}")
    return _conclude(Path(output) / "audit.csv", (image.verdict for image in images), report=True)


def demo(*, output: str = "results/demo", seed: opt.Seed = 0) -> None:
    """Train on crops of a photograph of gravel, then find painted defects on unseen crops.

    Args:
        output: Where the test images, the report and the checkpoint go.
    """
    from tt_patchcore.inspection.demo import demo

    demo(output=output, seed=seed)


def _conclude(table: Path, verdicts: Iterable[str], report: bool) -> int:
    counts = Counter(verdicts)
    print(f"{table}: " + ", ".join(f"{count} {verdict}" for verdict, count in counts.items()))
    if report:
        print(f"Open the report in a browser: {table.with_name('report.html')}")
    return int("error" in counts)
