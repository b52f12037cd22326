"""`tt-patchcore compress`, `update` and `calibrate`."""

from pathlib import Path

import tt_patchcore
from tt_patchcore.commands import options as opt
from ttpc.support.commands import refuse_overwrite


def compress(
    checkpoint: str,
    output: opt.Output,
    *,
    calibration: opt.Calibration = None,
    false_alarm_rate: opt.Rate = None,
    coreset_sampling_ratio: opt.Ratio = None,
    bank_bytes: opt.BankBytes = None,
    bank_dtype: opt.BankDtype = None,
    seed: opt.Seed = 0,
    device: opt.Device = "auto",
) -> None:
    """Turn a Patchcore checkpoint into a TTPatchcore one, without its training images or a network.

    By default the new bank has the size of 0.01 of all patches, or a tenth of the old one.

    Args:
        checkpoint: The Patchcore checkpoint, which is never changed.
    """
    from tt_patchcore.inspection.inference import pick_device

    refuse_overwrite(output, checkpoint)
    bank = opt.given(coreset_sampling_ratio=coreset_sampling_ratio, bank_bytes=bank_bytes, bank_dtype=bank_dtype)
    rest = opt.given(calibration=calibration, false_alarm_rate=false_alarm_rate, seed=seed)
    model = tt_patchcore.compress(checkpoint, device=pick_device(device), **bank, **rest)
    model.save(output)
    before, after = (Path(path).stat().st_size for path in (checkpoint, output))
    print(f"{output}: {after:,} bytes (was {before:,}), of which the bank has {model.bank_nbytes:,}.")


def update(
    checkpoint: opt.Checkpoint,
    images: opt.Good,
    *,
    output: opt.Output,
    calibration: opt.Calibration = None,
    false_alarm_rate: opt.Rate = None,
    spill_dir: opt.SpillDir = None,
    device: opt.Device = "auto",
) -> None:
    """Add good images to a model, without the old ones. The bank keeps its size."""
    model = _load(checkpoint, output, device)
    tt_patchcore.update(model, images, calibration=calibration, false_alarm_rate=false_alarm_rate, spill_dir=spill_dir)
    model.save(output)
    print(f"{output}: a bank of {model.bank_nbytes:,} bytes.")


def calibrate(
    checkpoint: opt.Checkpoint,
    images: opt.Good,
    *,
    output: opt.Output,
    false_alarm_rate: opt.Rate = None,
    device: opt.Device = "auto",
) -> None:
    """Set a model's thresholds from good images that it was not trained on."""
    model = _load(checkpoint, output, device)
    tt_patchcore.calibrate(model, images, false_alarm_rate)
    model.save(output)
    print(f"{output}: the threshold is a raw score of {float(model.post_processor.image_threshold):.4g}.")


def _load(checkpoint: str, output: str, device: str) -> "tt_patchcore.TTPatchcore":
    from tt_patchcore.inspection.inference import load_model

    refuse_overwrite(output, checkpoint)
    return load_model(checkpoint, device)
