"""The `tt-patchcore` command. Each function imports what it needs, so that help does not wait for anomalib."""

import warnings
from collections.abc import Sequence
from pathlib import Path

from tt_patchcore.commands.benchmark import benchmark
from tt_patchcore.inspection.commands import audit, predict, train
from ttpc.support.commands import refuse_overwrite, run


def demo(*, output: str = "results/demo", seed: int = 0) -> None:
    """Train on crops of three texture photographs, then find painted defects on unseen crops.

    Args:
        output: Where the test images, the report and the checkpoint go.
        seed: Seed of the crops, the defects and the solver.
    """
    from tt_patchcore.inspection.demo import demo

    demo(output=output, seed=seed)


def compress(
    checkpoint: str,
    output: str,
    *,
    calibration: list[str] | None = None,
    false_alarm_rate: float | None = None,
    coreset_sampling_ratio: float | None = None,
    bank_bytes: int | None = None,
    bank_dtype: str | None = None,
    seed: int = 0,
    device: str = "auto",
) -> None:
    """Turn a Patchcore checkpoint into a TTPatchcore one, without its training images or a network.

    Args:
        checkpoint: The Patchcore checkpoint, which is never changed.
        output: The checkpoint to write.
        calibration: Good images, not trained on, to set the thresholds from. Without them there are no verdicts.
        false_alarm_rate: The share of good images above the threshold; by default 0.05.
        coreset_sampling_ratio: The new size, as a share of all patches; by default 0.01, or a tenth of the old.
        bank_bytes: Or the new size in bytes.
        bank_dtype: float32, float16, int8 or int4.
        seed: Seed of the solver.
        device: Where to compute; auto takes a GPU if there is one.
    """
    from tt_patchcore.inspection import maintenance
    from tt_patchcore.inspection.inference import pick_device

    refuse_overwrite(output, checkpoint)
    given = {
        "false_alarm_rate": false_alarm_rate,
        "coreset_sampling_ratio": coreset_sampling_ratio,
        "bank_bytes": bank_bytes,
        "bank_dtype": bank_dtype,
    }
    options = {name: value for name, value in given.items() if value is not None}
    model = maintenance.compress(checkpoint, calibration=calibration, device=pick_device(device), seed=seed, **options)
    model.save(output)
    before, after = (Path(path).stat().st_size for path in (checkpoint, output))
    print(f"{output}: {after:,} bytes (was {before:,}), of which the bank has {model.bank_nbytes:,}.")


def update(
    checkpoint: str,
    images: list[str],
    *,
    output: str,
    calibration: list[str] | None = None,
    false_alarm_rate: float | None = None,
    spill_dir: str | None = None,
    device: str = "auto",
) -> None:
    """Add good images to a model, without the old ones. The bank keeps its size.

    Args:
        checkpoint: A TTPatchcore checkpoint, which is never changed.
        images: Files and folders of new good parts.
        output: The checkpoint to write.
        calibration: Other good images, to set the thresholds from. Without them there are no verdicts.
        false_alarm_rate: The share of good images above the threshold; by default the model's, or 0.05.
        spill_dir: Where the new embeddings wait; by default the system's temporary folder.
        device: Where to compute; auto takes a GPU if there is one.
    """
    from tt_patchcore.inspection import maintenance
    from tt_patchcore.inspection.inference import load_model

    refuse_overwrite(output, checkpoint)
    model = load_model(checkpoint, device)
    maintenance.update(model, images, calibration=calibration, false_alarm_rate=false_alarm_rate, spill_dir=spill_dir)
    model.save(output)
    print(f"{output}: a bank of {model.bank_nbytes:,} bytes.")


def calibrate(
    checkpoint: str, images: list[str], *, output: str, false_alarm_rate: float | None = None, device: str = "auto"
) -> None:
    """Set a model's thresholds from good images that it was not trained on.

    Args:
        checkpoint: A TTPatchcore checkpoint, which is never changed.
        images: Files and folders of good parts.
        output: The checkpoint to write.
        false_alarm_rate: The share of good images above the threshold; by default the model's, or 0.05.
        device: Where to compute; auto takes a GPU if there is one.
    """
    from tt_patchcore.inspection import maintenance
    from tt_patchcore.inspection.inference import load_model

    refuse_overwrite(output, checkpoint)
    model = load_model(checkpoint, device)
    maintenance.calibrate(model, images, false_alarm_rate)
    model.save(output)
    print(f"{output}: the threshold is a raw score of {float(model.post_processor.image_threshold):.4g}.")


def main(argv: Sequence[str] | None = None) -> int:
    commands = {
        command.__name__: command for command in (train, predict, audit, demo, compress, update, calibrate, benchmark)
    }
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Image size .* exceeds limit"
        )  # Pillow's; the photo is refused by a lower one
        return run("tt-patchcore", "PatchCore with a tensor-train bank.", commands, argv)
