"""From a folder of good parts to a checkpoint with a threshold."""

import os
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tt_patchcore.images.alterations import EVERYDAY
from tt_patchcore.images.finding import Paths, find_images
from tt_patchcore.images.guard import upright_size
from tt_patchcore.images.reading import open_image
from tt_patchcore.inspection.audit import LEAST_TO_JUDGE, rank
from tt_patchcore.inspection.inference import evaluating, new_model, pick_device
from tt_patchcore.inspection.inspector import Inspector
from tt_patchcore.inspection.report.taught import write_taught
from tt_patchcore.inspection.specks import try_specks
from tt_patchcore.learning import fitting, screening
from tt_patchcore.learning.calibration import Calibration, scores_of, set_thresholds
from tt_patchcore.learning.framing import fit_frame, scale_of
from tt_patchcore.learning.photos import Photos, Scored
from tt_patchcore.learning.teaching import Teaching, find_lessons, teach_from
from tt_patchcore.lightning_model import TTPatchcore
from tt_patchcore.thresholds import DEFAULT_FALSE_ALARM_RATE
from ttpc.storage import StrPath
from ttpc.support.commands import refuse_overwrite
from ttpc.support.progress import progress_bar

_SPECKLED = 3  # photos


@dataclass(frozen=True)
class Training:
    """What `train` made and found.

    Attributes:
        model: The model, with its thresholds.
        trained_on: The images in its bank.
        held_out: The images that set its thresholds. With few images, these are all in its bank too.
        false_alarm_rate: The share of good images that will exceed the threshold, on average. It is at most the rate
            that was asked for, unless too few were held out.
        seconds: The time that one image takes here, from its file to its verdict.
        suspects: Good images that are clearly unlike the others, worst first. They were used, unless left out.
        caught: The images of `defects` that the model calls defective. A taught one is judged by the others alone.
        missed: The rest of those.
        calibration: The threshold, and its errors on the images that set it.
        left_out: Good images that as a whole are unlike all others, such as a black frame. They were not used.
        products: The images of each product, if they seem to show several.
        scale: The pixels that the finest view sees for each of a photo's, along a side.
        smallest_defect: The least width, in a photo's pixels, at which a painted speck of clear contrast was found on
            each of three good photos. None if no speck was.
        teaching: What was learned from defects, if any were taught.
    """

    model: TTPatchcore = field(repr=False)
    trained_on: list[Path] = field(repr=False)
    held_out: list[Path] = field(repr=False)
    false_alarm_rate: float
    seconds: float
    suspects: list[Path]
    caught: list[Path]
    missed: list[Path]
    calibration: Calibration
    left_out: list[Path]
    products: list[list[Path]] = field(repr=False)
    scale: float = 1.0
    smallest_defect: int | None = None
    teaching: Teaching | None = None
    _held: Scored = field(default_factory=list, repr=False)  # as banks without them measured them


def train(
    good: Paths,
    output: StrPath | None = None,
    *,
    defects: Paths | None = None,
    hold_out: int | None = None,
    audit: bool = True,
    device: str = "auto",
    calibrate_on_defects: bool = False,
    learn_defects: bool = False,
    preset: str | None = None,
    **options: Any,
) -> Training:
    """Train on the images in `good` (files or folders), some of which are held out to set the threshold.

    Args:
        good: Photos of good parts.
        output: The checkpoint to write.
        defects: Photos of defective parts. They are only counted, unless one of the two options for them is set.
        hold_out: How many images to hold out. By default a fifth, or as many as the false-alarm rate needs, up to half.
            Of fewer than 64 images, each serves both the bank and the threshold.
        audit: Whether to look for suspects among the good images.
        device: Where to compute; `auto` takes a GPU if there is one.
        calibrate_on_defects: Whether `defects` help to place the threshold, as in `calibrate`.
        learn_defects: Whether to learn them, as in `teach`. A page beside `output` shows what was learned.
        preset: `default`, or `fast`, in which DINOv2 sees a quarter of the pixels.
        options: Arguments of `TTPatchcore`. Here the default is DINOv2 with resnet18 as a second view, in four-bit
            banks of under 1 MB together; `tolerate` has light, jpeg, focus and tilt; and the seed is 0.
    """
    if (calibrate_on_defects or learn_defects) and defects is None:
        raise ValueError("calibrate_on_defects and learn_defects need photos of defective parts. Give them as defects.")
    taught = defects if learn_defects else options.get("known_defects")
    files, lessons = find_images(good), {} if taught is None else find_lessons(taught)
    bad = [] if defects is None or learn_defects else find_images(defects)
    screening.refuse_both(files, bad, "as good and as defective. Keep the two in separate folders.")
    _check_files([*files, *bad, *lessons], output, options)
    files = screening.distinct(files)
    fitting.check_count(len(files), hold_out)
    model = new_model(preset, **{"tolerate": EVERYDAY, **options}).to(pick_device(device))
    if not hasattr(model.post_processor, "false_alarm_rate"):
        raise ValueError("train sets a threshold with the default post-processor. Leave post_processor=True.")
    rate = model.post_processor.false_alarm_rate or DEFAULT_FALSE_ALARM_RATE

    fit_frame(model, files)
    model.forget_training()
    with evaluating(model.eval()), closing(Photos(model)) as photos:
        model.check_budget(photos.features(files[0]))
        photos.read(files)
        ranked = rank(photos, files).images if audit and len(files) >= LEAST_TO_JUDGE else []
        files, strays, products = screening.by_each_other(files, photos.summaries(files))
        learned, measured = fitting.learn(photos, files, fitting.split(files, hold_out, rate, photos.seed))
        teaching = teach_from(photos, lessons, measured, rate, photos.summaries(files)) if lessons else None
        if teaching and learn_defects:
            bad = teaching.caught + teaching.missed
        placing = photos.measure(bad if calibrate_on_defects else [], "Scoring the defects")
        if teaching and not placing:
            calibration, judged = teaching.calibration, None
        else:
            calibration, judged = set_thresholds(model, measured, placing, rate)
    if output is not None:
        model.save(output)
        if teaching:
            write_taught(model, teaching, Path(output).with_suffix(".taught.html"))

    inspector, caught = Inspector(model), []
    if teaching and learn_defects:
        caught = teaching.caught
        if judged:  # they have also moved the threshold
            above = (scores_of(model, judged.bad) > calibration.threshold).tolist()
            caught = [file for file, flagged in zip(bad, above, strict=True) if flagged]
    elif bad:
        with progress_bar("Trying the defects", len(bad)) as advance:
            for file in bad:
                caught += [file] * (inspector(file).verdict == "defective")
                advance()
    alarms, scale = calibration.false_alarms, scale_of(model, upright_size(str(files[0])))
    by_score = scores_of(model, measured).argsort().tolist()  # those in the middle are neither easy nor flagged anyway
    usual = [measured[row][0] for row in by_score[max(0, (len(by_score) - _SPECKLED) // 2) :][:_SPECKLED]]
    speck, seconds = try_specks(inspector, usual, scale, photos.seed)
    return Training(
        model,
        learned,
        held_out=sorted(file for file, _ in measured if file not in calibration.left_out),
        false_alarm_rate=(alarms.errors + 1) / (alarms.total + 1),
        seconds=seconds,
        suspects=[image.file for image in ranked if image.verdict == "suspect"],
        caught=caught,
        missed=[file for file in bad if file not in caught],
        calibration=calibration,
        left_out=strays,
        products=products,
        scale=scale,
        smallest_defect=speck,
        teaching=teaching,
        _held=measured,
    )


def _check_files(photos: list[Path], output: StrPath | None, options: dict[str, Any]) -> None:
    """Refuse now what would otherwise fail after the long work."""
    for file in photos:
        with open_image(file):  # reads only its header
            pass
    if output is None:
        return
    inputs = (*photos, *filter(None, (options.get("roi"), options.get("backbone_weights"))))
    refuse_overwrite(os.fspath(output), *map(os.fspath, inputs))
    if Path(output).is_dir():
        raise IsADirectoryError(f"{output} is a folder. Give the name of the checkpoint to write, such as model.ckpt.")
    Path(output).parent.mkdir(parents=True, exist_ok=True)
    if not os.access(Path(output).parent, os.W_OK):
        raise PermissionError(f"{output} lies in a folder that cannot be written to. Name another.")
