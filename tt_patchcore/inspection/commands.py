"""`tt-patchcore train`, `predict` and `audit`. Each imports what it needs, so that help does not wait for anomalib."""

from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from jsonargparse import ArgumentError, ArgumentParser

import tt_patchcore
from ttpc.support.commands import read_settings

_NAMED = 10  # files in a list on the screen, at most


def train(
    good: list[str],
    *,
    output: str,
    defects: list[str] | None = None,
    roi: str | None = None,
    image_size: list[int] | None = None,
    false_alarm_rate: float | None = None,
    hold_out: int | None = None,
    coreset_sampling_ratio: float | None = None,
    bank_bytes: int | None = None,
    bank_dtype: str | None = None,
    position_weight: float | None = None,
    precision: str | None = None,
    backbone: str | None = None,
    layers: list[str] | None = None,
    backbone_weights: str | None = None,
    bit_depth: int | None = None,
    spill_dir: str | None = None,
    seed: int | None = None,
    model_config: str | None = None,
    audit: bool = True,
    device: str = "auto",
) -> None:
    """Train on photos of good parts, some of which are held out to set the threshold.

    Args:
        good: Files and folders of good parts.
        output: The checkpoint to write.
        defects: Files and folders of defective parts, to count how many are caught. They change nothing in the model.
        roi: An image that is white where photos are to be inspected, drawn on a photo at any resolution.
        image_size: What photos are resized to: one side, or a height and a width; by default 256.
        false_alarm_rate: The share of good images above the threshold; by default 0.05.
        hold_out: How many images set the threshold; by default a fifth, or what the rate needs, up to half.
        coreset_sampling_ratio: The bank's size, as a share of all patches; by default 0.01.
        bank_bytes: Or its size in bytes.
        bank_dtype: float32, float16, int8 or int4.
        position_weight: For parts held in a fixture, how much a patch's place counts; try 1. By default 0.
        precision: The backbone's: float32, float16 or bfloat16.
        backbone: A timm model; by default tf_efficientnet_lite0, which needs no network with the lite extra.
        layers: By default blocks.2 and blocks.4 for Lite0, and otherwise layer2 and layer3.
        backbone_weights: A local file with the backbone's weights.
        bit_depth: How many bits of a 16-bit file the camera fills; by default 16.
        spill_dir: Where embeddings wait; by default the system's temporary folder.
        seed: Seed of the split and the solver; by default 0.
        model_config: An anomalib config, whose model section gives any argument that is not given here.
        audit: Whether to look for defective photos among the good ones.
        device: Where to compute; auto takes a GPU if there is one.
    """
    options = _model_options(
        model_config,
        roi=roi,
        image_size=image_size,
        false_alarm_rate=false_alarm_rate,
        coreset_sampling_ratio=coreset_sampling_ratio,
        bank_bytes=bank_bytes,
        bank_dtype=bank_dtype,
        position_weight=position_weight,
        precision=precision,
        backbone=backbone,
        layers=layers,
        backbone_weights=backbone_weights,
        bit_depth=bit_depth,
        spill_dir=spill_dir,
        seed=seed,
    )
    done = tt_patchcore.train(good, output, defects=defects, hold_out=hold_out, audit=audit, device=device, **options)
    print(f"{output}: {Path(output).stat().st_size:,} bytes, of which the bank has {done.model.bank_nbytes:,}.")
    print(f"Trained on {len(done.trained_on):,} images. One image takes {1000 * done.seconds:.0f} ms here.")
    print(
        f"The threshold comes from {len(done.held_out):,} held-out images, which support a false-alarm rate of "
        f"{done.false_alarm_rate:.1%} on photos taken like these."
    )
    if defects:
        count = f"It catches {len(done.caught):,} of {len(done.caught) + len(done.missed):,} defective images"
        print(f"{count}, and misses:{_listed(done.missed)}" if done.missed else f"{count}.")
    if done.suspects:
        print(f"These suspects are clearly unlike the others, and were used all the same:{_listed(done.suspects)}")
        print("`tt-patchcore audit` shows where. Remove any that is defective, and train again.")


def predict(
    checkpoint: str,
    images: list[str],
    *,
    output: str = "results/predict",
    min_area: float = 0,
    heat_maps: bool = True,
    report: bool = True,
    bit_depth: int | None = None,
    device: str = "auto",
) -> int:
    """Inspect images, and write a report, tables and heat maps.

    The exit status is 1 if any file could not be scored.

    Args:
        checkpoint: A TTPatchcore checkpoint.
        images: Files and folders.
        output: The folder for report.html, predictions.csv, regions.csv and heat_maps/.
        min_area: Regions of fewer pixels of the photo are ignored, and a photo with no other region is good.
        heat_maps: Whether to write heat_maps/.
        report: Whether to write report.html.
        bit_depth: How many bits of a 16-bit file the camera fills. By default, as in training.
        device: Where to compute; auto takes a GPU if there is one.
    """
    rows = tt_patchcore.predict_files(
        checkpoint, images, output, heat_maps, report=report, min_area=min_area, bit_depth=bit_depth, device=device
    )
    return _conclude(Path(output) / "predictions.csv", (row["verdict"] for row in rows), report)


def audit(
    good: list[str],
    *,
    output: str = "results/audit",
    roi: str | None = None,
    image_size: list[int] | None = None,
    precision: str | None = None,
    backbone: str | None = None,
    layers: list[str] | None = None,
    backbone_weights: str | None = None,
    bit_depth: int | None = None,
    spill_dir: str | None = None,
    seed: int | None = None,
    model_config: str | None = None,
    device: str = "auto",
) -> int:
    """Rank good photos by how unlike the others they are, to find defective ones among them.

    The exit status is 1 if any file could not be scored.

    Args:
        good: Files and folders of good parts. None is changed or removed.
        output: The folder for report.html and audit.csv.
        roi: An image that is white where photos are to be inspected, drawn on a photo at any resolution.
        image_size: What photos are resized to: one side, or a height and a width; by default 256.
        precision: The backbone's: float32, float16 or bfloat16.
        backbone: A timm model; by default tf_efficientnet_lite0, which needs no network with the lite extra.
        layers: By default blocks.2 and blocks.4 for Lite0, and otherwise layer2 and layer3.
        backbone_weights: A local file with the backbone's weights.
        bit_depth: How many bits of a 16-bit file the camera fills; by default 16.
        spill_dir: Where embeddings wait; by default the system's temporary folder.
        seed: Seed of the samples; by default 0.
        model_config: An anomalib config, whose model section gives any argument that is not given here.
        device: Where to compute; auto takes a GPU if there is one.
    """
    options = _model_options(
        model_config,
        roi=roi,
        image_size=image_size,
        precision=precision,
        backbone=backbone,
        layers=layers,
        backbone_weights=backbone_weights,
        bit_depth=bit_depth,
        spill_dir=spill_dir,
        seed=seed,
    )
    images = tt_patchcore.audit(good, output, device=device, **options)
    if suspects := [image.file for image in images if image.verdict == "suspect"]:
        print(f"These suspects are clearly unlike the others:{_listed(suspects)}")
    return _conclude(Path(output) / "audit.csv", (image.verdict for image in images), report=True)


def _model_options(config: str | None, **flags: Any) -> dict[str, Any]:
    """Arguments of `TTPatchcore`: the flags that were given, over those of the config."""
    given = {name: value for name, value in flags.items() if value is not None}
    if size := given.get("image_size"):
        given["image_size"] = size[0] if len(size) == 1 else tuple(size)
    options = {} if config is None else _read_model_section(config)
    if "coreset_sampling_ratio" in given:  # the model would let the config's bytes override it
        options.pop("bank_bytes", None)
    if "backbone" in given and given["backbone"] != options.get("backbone"):
        options = {name: value for name, value in options.items() if name not in ("layers", "backbone_weights")}
    return options | given


def _read_model_section(config: str) -> dict[str, Any]:
    """As anomalib reads it, so a pre-processor may be given by its `class_path`."""
    section = read_settings(config).get("model")
    if not isinstance(section, dict) or not str(section.get("class_path")).endswith(".TTPatchcore"):
        raise ValueError(f"{config} has no model section with `class_path: tt_patchcore.TTPatchcore`. Add one.")
    written = section.get("init_args") or {}
    parser = ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(tt_patchcore.TTPatchcore)
    try:
        values = parser.instantiate_classes(parser.parse_object(written))
    except ArgumentError as error:
        raise ValueError(f"{config} has a wrong model section: {error}") from error
    return {name: values[name] for name in ("backbone", *written)}


def _listed(files: Sequence[Path]) -> str:
    more = [f"and {len(files) - _NAMED:,} more"] if len(files) > _NAMED else []
    return "".join(f"\n  {line}" for line in (*files[:_NAMED], *more))


def _conclude(table: Path, verdicts: Iterable[str], report: bool) -> int:
    counts = Counter(verdicts)
    print(f"{table}: " + ", ".join(f"{count} {verdict}" for verdict, count in counts.items()))
    if report:
        print(f"Open the report in a browser: {table.with_name('report.html')}")
    return int("error" in counts)
