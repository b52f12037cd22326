"""Which of the photos that were given as good are fit to learn from. The others are named."""

import hashlib
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from tt_patchcore.bank.frame_check import Sorting
from tt_patchcore.learning.photos import Model

_NAMED = 10  # files in a message, at most


class Screened(NamedTuple):
    kept: list[Path]
    left_out: list[Path]
    products: list[list[Path]]  # if there are several


def listed(files: Sequence[object]) -> str:
    more = [f"and {len(files) - _NAMED:,} more"] if len(files) > _NAMED else []
    return "".join(f"\n  {line}" for line in (*files[:_NAMED], *more))


def refuse_both(first: Sequence[Path], second: Sequence[Path], why: str) -> None:
    if both := {file.resolve() for file in first} & {file.resolve() for file in second}:
        raise ValueError(f"{min(both)} is given both {why}")


def distinct(files: Sequence[Path]) -> list[Path]:
    """A copy of a learned image would score too low, so copies count once."""
    contents = {digest(file): file for file in reversed(files)}
    if copies := sorted(set(files) - set(contents.values())):
        warnings.warn(f"Exact copies count once: {len(copies)} of the images, such as {copies[0]}.", stacklevel=3)
    return [file for file in files if file not in copies]


def digest(file: Path) -> int:
    """0 for a photo that is no file."""
    if not file.is_file():
        return 0
    with file.open("rb") as stream:
        return int.from_bytes(hashlib.file_digest(stream, "sha256").digest()[:7])


def remember(model: Model, files: Sequence[Path]) -> None:
    model.model.learned |= set(map(digest, files)) - {0}


def in_banks(model: Model, files: Sequence[Path]) -> list[Path]:
    return [file for file in files if model.model.learned and digest(file) in model.model.learned]


def name_learned(model: Model, calibration: Sequence[Path]) -> None:
    if learned := in_banks(model, calibration):
        warnings.warn(
            f"The model has learned {len(learned)} of the {len(calibration)} calibration photos. They score too low, "
            f"so more good parts will be flagged than asked for. Give photos that it has not seen:{listed(learned)}",
            stacklevel=3,
        )


def by_each_other(files: Sequence[Path], summaries: Tensor) -> Screened:
    """For a new model: leave out the few that as a whole are unlike the rest."""
    sorting = Sorting.of(summaries)
    if strays := [files[row] for row in sorting.strays]:
        count = f"{len(strays)} of the good photos are as a whole unlike the others"
        warnings.warn(f"{count}. They are left out.{listed(strays)}", stacklevel=3)
    return Screened([file for file in files if file not in strays], strays, name_products(files, sorting))


def name_products(files: Sequence[Path], sorting: Sorting) -> list[list[Path]]:
    if len(products := [[files[row] for row in rows] for rows in sorting.products]) < 2:
        return []
    warnings.warn(
        f"The photos seem to show {len(products)} products. They get one threshold, which the most variable sets, so "
        "the others' defects can pass. Train one model for each product:"
        + listed([f"{len(own)} like {own[0]}" for own in products]),
        stacklevel=4,
    )
    return products


def by_model(model: Model, files: Sequence[Path], summaries: Tensor, cure: str, most: float) -> list[Path]:
    """For a trained model: those that it calls unlike, to be left out. More than the share `most` is an error."""
    unlike = [file for file, odd in zip(files, model.model.frame_check(summaries).tolist(), strict=True) if odd]
    count = f"{len(unlike)} of the {len(files)} good photos are as a whole unlike the training photos"
    if len(unlike) > most * len(files):
        raise ValueError(f"{count}. {cure}:{listed(unlike)}")
    if unlike:
        warnings.warn(f"{count}, and are left out. {cure}:{listed(unlike)}", stacklevel=4)
    return unlike
