"""`tt-patchcore compress`, `update`, `teach`, `improve` and `calibrate`."""

from pathlib import Path
from typing import TYPE_CHECKING

import tt_patchcore
from tt_patchcore.commands import options as opt
from ttpc.support.commands import refuse_overwrite

if TYPE_CHECKING:
    from tt_patchcore.learning.calibration import Calibration
    from tt_patchcore.learning.teaching import Teaching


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
    tolerate: opt.Tolerate = None,
    save_backbone: opt.SaveBackbone = True,
    accept_unlike: bool = False,
) -> None:
    """Add good images to a model, without the old ones. The bank keeps its size.

    Args:
        accept_unlike: Also add photos that as a whole are unlike the training photos, as of a new product.
    """
    model = _load(checkpoint, output, device)
    options = opt.given(calibration=calibration, false_alarm_rate=false_alarm_rate, spill_dir=spill_dir)
    tt_patchcore.update(model, images, tolerate=tolerate, accept_unlike=accept_unlike, **options)
    model.save(output, save_backbone)
    print(f"{output}: a bank of {model.bank_nbytes:,} bytes.")


def teach(
    checkpoint: opt.Checkpoint,
    defects: list[str],
    *,
    calibration: list[str],
    output: str | None = None,
    false_alarm_rate: opt.Rate = None,
    device: opt.Device = "auto",
    save_backbone: opt.SaveBackbone = True,
) -> None:
    """Teach a model photos of defective parts, so that it catches more of their like, and names their kind.

    Args:
        defects: Files and folders. Sub-folders name the kinds, and NAME_mask.png beside a photo says where to look.
        calibration: Good images that the model was not trained on.
        output: The checkpoint to write; by default NAME-taught.ckpt beside the old one.
    """
    output = output or str(Path(checkpoint).with_stem(f"{Path(checkpoint).stem}-taught"))
    model, page = _load(checkpoint, output, device), Path(output).with_suffix(".taught.html")
    done = tt_patchcore.teach(model, defects, calibration=calibration, false_alarm_rate=false_alarm_rate, report=page)
    model.save(output, save_backbone)
    print(f"{output}: the threshold is a raw score of {done.calibration.threshold:.4g}.")
    print(f"Good images flagged: {done.calibration.false_alarms}.")
    print_teaching(done, output)


def print_teaching(done: "Teaching", output: str) -> None:
    from tt_patchcore.learning.screening import listed

    total, before = len(done.caught) + len(done.missed), len(done.caught_before)
    print(
        f"Learned {len(done.learned):,} defective images. See their spots: {Path(output).with_suffix('.taught.html')}"
    )
    print(f"Before: {before:,} caught and {total - before:,} missed.")
    print(
        f"After, each by the others alone: {len(done.caught):,} caught and {len(done.missed):,} missed."
        + listed(done.missed)
    )


def improve(
    checkpoint: opt.Checkpoint,
    kept: str,
    *,
    output: str | None = None,
    force: bool = False,
    device: opt.Device = "auto",
    save_backbone: opt.SaveBackbone = True,
) -> int:
    """Make a new checkpoint from the photos that a server kept and its operator filed, and compare it with the old.

    If the new one is worse, nothing is written, and the status is 1.

    Args:
        kept: The product's folder in the server's --keep, such as kept/bottle.
        output: The checkpoint to write; by default improved/NAME.ckpt beside the old one, where no server looks.
        force: Write it even if it is worse.
    """
    from tt_patchcore.inspection import improving
    from tt_patchcore.inspection.report.taught import write_taught
    from tt_patchcore.learning.screening import listed
    from ttpc.support.tables import markdown

    output = output or str(Path(checkpoint).parent / "improved" / Path(checkpoint).name)
    done = improving.improve(model := _load(checkpoint, output, device), Path(kept))
    if done.suspects:
        print(f"These passed, but resemble the defects, and are left out. Look at them:{listed(done.suspects)}")
    if done.teaching and (refused := done.teaching.not_learned):
        print(f"Not learned now:{listed([f'{file}: {reason}' for file, reason in refused.items()])}")
    print("Each photo is judged by a model that was made without it. The old model chose the photos, which favours it.")
    sorts = ("defects missed", "false alarms flagged", "passed photos flagged")
    rows = zip(sorts, *(map(str, counts) for counts in (done.photos, done.old, done.new)), strict=True)
    print(markdown(("", "photos", "old", "new"), rows))
    if done.worse and not force:
        print(f"The new model is worse: {done.worse}. Nothing is written. Check the filed photos, or give --force.")
        return 1
    model.save(output, save_backbone)
    if done.teaching:
        write_taught(model, done.teaching, page := Path(output).with_suffix(".taught.html"))
        print(f"See the spots that it learned: {page}")
    print(f"{output}: written{f', though {done.worse}' * bool(done.worse)}. To serve it, move it over {checkpoint}.")
    return 0


def calibrate(
    checkpoint: opt.Checkpoint,
    images: opt.Good,
    *,
    output: opt.Output,
    false_alarm_rate: opt.Rate = None,
    device: opt.Device = "auto",
    defects: list[str] | None = None,
    save_backbone: opt.SaveBackbone = True,
) -> None:
    """Set a model's thresholds from good images that it was not trained on.

    Args:
        defects: Files and folders of defective parts, to place the threshold in the gap. The rate is then a limit.
    """
    model = _load(checkpoint, output, device)
    found = tt_patchcore.calibrate(model, images, false_alarm_rate, defects=defects)
    model.save(output, save_backbone)
    print(f"{output}: the threshold is a raw score of {found.threshold:.4g}.")
    print_errors(found)


def print_errors(found: "Calibration") -> None:
    print(f"Good images flagged: {found.false_alarms}.")
    if found.misses is not None:
        print(f"Defective images missed: {found.misses}.")
    print("These images placed the threshold, so expect somewhat more errors on new ones.")


def _load(checkpoint: str, output: str, device: str) -> "tt_patchcore.TTPatchcore":
    from tt_patchcore.inspection.inference import load_model

    refuse_overwrite(output, checkpoint)
    return load_model(checkpoint, device)
