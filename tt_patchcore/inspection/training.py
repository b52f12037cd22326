"""From a folder of good parts to a checkpoint with a threshold."""

import hashlib
import logging
import math
import os
import random
import statistics
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from anomalib.data import ImageBatch
from anomalib.engine import Engine

from tt_patchcore.images.reading import Paths, UnreadableImageError, find_images, open_image, read_image
from tt_patchcore.inspection.audit import LEAST_TO_JUDGE, rank
from tt_patchcore.inspection.inference import new_model, pick_device
from tt_patchcore.inspection.inspector import Inspector
from tt_patchcore.inspection.maintenance import calibrate
from tt_patchcore.lightning_model import TTPatchcore
from tt_patchcore.thresholds import DEFAULT_FALSE_ALARM_RATE
from ttpc.storage import StrPath
from ttpc.support.checks import positive_int
from ttpc.support.commands import refuse_overwrite
from ttpc.support.progress import progress_bar

_HELD_SHARE = 0.2  # of the images, unless the false-alarm rate needs more
_TIMED_IMAGES = 5


@dataclass(frozen=True)
class Training:
    """What `train` made and found.

    Attributes:
        model: The model, with its thresholds.
        trained_on: The images in its bank.
        held_out: The images that set its thresholds.
        false_alarm_rate: The share of good images that will exceed the threshold, on average. It is at most the rate
            that was asked for, unless too few were held out.
        seconds: The time that one image takes here, from its file to its verdict.
        suspects: Good images that are clearly unlike the others, worst first. They were used like the others.
        caught: The images of `defects` that the model calls defective.
        missed: The rest of those.
    """

    model: TTPatchcore = field(repr=False)
    trained_on: list[Path] = field(repr=False)
    held_out: list[Path] = field(repr=False)
    false_alarm_rate: float
    seconds: float
    suspects: list[Path]
    caught: list[Path]
    missed: list[Path]


def train(
    good: Paths,
    output: StrPath | None = None,
    *,
    defects: Paths | None = None,
    hold_out: int | None = None,
    audit: bool = True,
    device: str = "auto",
    **options: Any,
) -> Training:
    """Train on the images in `good` (files or folders), some of which are held out to set the threshold.

    Args:
        good: Photos of good parts.
        output: The checkpoint to write.
        defects: Photos of defective parts. They are only counted, and change nothing in the model.
        hold_out: How many images to hold out. By default a fifth, or as many as the false-alarm rate needs, up to half.
        audit: Whether to look for suspects among the good images.
        device: Where to compute; `auto` takes a GPU if there is one.
        options: Arguments of `TTPatchcore`. Here the backbone is Lite0 by default, and the seed 0.
    """
    files, bad = find_images(good), [] if defects is None else find_images(defects)
    _check_files(files, bad, output, options)
    model, where = new_model(**options), pick_device(device)
    if not hasattr(model.post_processor, "false_alarm_rate"):
        raise ValueError("train sets a threshold with the default post-processor. Leave post_processor=True.")
    rate = model.post_processor.false_alarm_rate or DEFAULT_FALSE_ALARM_RATE
    learned, held = _split(files, hold_out, rate, model.hparams.seed or 0)
    suspects = _suspects(model.to(where), files) if audit and len(files) >= LEAST_TO_JUDGE else []

    _fit(model, learned, where)
    calibrate(model.to(where).eval(), held, rate)
    if output is not None:
        model.save(output)

    inspector, caught = Inspector(model), []
    with progress_bar("Trying the defects", len(bad), enabled=bool(bad)) as advance:
        for file in bad:
            if inspector(file).verdict == "defective":
                caught.append(file)
            advance()
    missed = [file for file in bad if file not in caught]
    seconds = statistics.median(_seconds(inspector, file) for file in files[:_TIMED_IMAGES])
    expected_rate = max(1, math.floor(rate * (len(held) + 1) + 1e-9)) / (len(held) + 1)
    return Training(model, learned, held, expected_rate, seconds, suspects, caught, missed)


def _check_files(good: list[Path], bad: list[Path], output: StrPath | None, options: dict[str, Any]) -> None:
    """Refuse now what would otherwise fail after the long work."""
    if both := {file.resolve() for file in good} & {file.resolve() for file in bad}:
        raise ValueError(f"{min(both)} is given both as good and as defective. Keep the two in separate folders.")
    for file in (*good, *bad):
        with open_image(file):  # reads only its header
            pass
    if output is None:
        return
    inputs = (*good, *bad, *filter(None, (options.get("roi"), options.get("backbone_weights"))))
    refuse_overwrite(os.fspath(output), *map(os.fspath, inputs))
    if Path(output).is_dir():
        raise IsADirectoryError(f"{output} is a folder. Give the name of the checkpoint to write, such as model.ckpt.")
    Path(output).parent.mkdir(parents=True, exist_ok=True)
    if not os.access(Path(output).parent, os.W_OK):
        raise PermissionError(f"{output} lies in a folder that cannot be written to. Name another.")


def _split(files: Sequence[Path], count: int | None, rate: float, seed: int) -> tuple[list[Path], list[Path]]:
    """The images to learn and to hold out. A copy of a learned image would score too low, so copies count once."""
    contents: dict[bytes, Path] = {}
    for file in files:
        with file.open("rb") as stream:
            contents.setdefault(hashlib.file_digest(stream, "sha256").digest(), file)
    distinct = list(contents.values())
    if copies := sorted(set(files) - set(distinct)):
        warnings.warn(f"Exact copies count once: {len(copies)} of the images, such as {copies[0]}.", stacklevel=3)
    if len(distinct) < 2:
        raise ValueError("Training needs at least 2 different images, and a false-alarm rate of 5% some 40. Give more.")
    if count is None:
        needed = math.ceil(1 / rate - 1 - 1e-9)
        count = min(max(needed, round(_HELD_SHARE * len(distinct)), 1), len(distinct) // 2)
    elif positive_int(count, "hold_out") >= len(distinct):
        raise ValueError(f"hold_out={count} leaves none of the {len(distinct)} images to train on. Hold out fewer.")
    held = set(random.Random(seed).sample(distinct, count))
    return [file for file in distinct if file not in held], [file for file in distinct if file in held]


def _suspects(model: TTPatchcore, files: Sequence[Path]) -> list[Path]:
    ranking = rank(model, files)
    if ranking.errors:
        first, *others = ranking.errors.values()
        raise UnreadableImageError(first + (f" {len(others)} more cannot be used either." if others else ""))
    return [image.file for image in ranking.images if image.verdict == "suspect"]


def _fit(model: TTPatchcore, files: Sequence[Path], device: torch.device) -> None:
    def batches() -> Iterator[ImageBatch]:  # of one photo each: a larger one would stretch photos to one size
        with progress_bar("Learning", len(files)) as advance:
            for file in files:
                yield ImageBatch(image=read_image(file, model.bit_depth)[None], image_path=[str(file)])
                advance()

    devices = 1 if device.index is None else [device.index]
    with tempfile.TemporaryDirectory() as workspace, quiet_lightning():
        engine = Engine(default_root_dir=workspace, barebones=True, accelerator=device.type, devices=devices)
        engine.fit(model, train_dataloaders=batches())
    model.trainer = None


def _seconds(inspector: Inspector, file: Path) -> float:
    start = time.perf_counter()
    inspector(file)
    return time.perf_counter() - start


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Without Lightning's tips, and its advice on devices, loaders and optimisers that the user did not choose."""
    before = logging.root.manager.disable
    logging.disable(max(before, logging.INFO))  # which logger Lightning writes to depends on the order of imports
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        logging.disable(before)
