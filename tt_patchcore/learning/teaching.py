"""From photos of defects, with or without masks, to the spots that a model keeps of them."""

import math
import os
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import cv2
import numpy as np
import torch
from torch import Tensor

from tt_patchcore.bank.taught import SPOT, size_of
from tt_patchcore.images.finding import Paths, find_images
from tt_patchcore.images.geometry import place
from tt_patchcore.images.guard import upright_size
from tt_patchcore.images.masks import read_defects
from tt_patchcore.learning import calibration
from tt_patchcore.learning.calibration import Calibration
from tt_patchcore.learning.photos import Model, Photos, Scored
from tt_patchcore.learning.regression import taught_as
from tt_patchcore.learning.screening import digest, in_banks, listed
from tt_patchcore.torch_model import Measured
from tt_patchcore.view import Distances, View

MOST_TAUGHT = 1000  # photos
_MASK = re.compile(r"(.+)[_.-]mask", re.IGNORECASE)
_GROSS = 2.0  # times a usual distance
_SAME_FRAME = 1e-4  # between summaries: no more than rounding

Lessons = Mapping[Path, tuple[str | None, Path | None]]  # each photo's kind and mask


@dataclass(frozen=True)
class Teaching:
    """What was taught, and what it brought. Each photo is judged by what the others taught, never by itself.

    Attributes:
        learned: The photos whose defects the model now knows, with their kinds.
        not_learned: The others, with the reason.
        caught_before: The defective photos that the model flagged without this teaching.
        caught: Those that it flags now.
        missed: Those that pass now.
        calibration: The new threshold, and the good photos above it.
    """

    learned: dict[Path, str | None]
    not_learned: dict[Path, str]
    caught_before: list[Path]
    caught: list[Path]
    missed: list[Path]
    calibration: Calibration
    _spots: dict[Path, np.ndarray] = field(repr=False)  # [n, 2]: the kept patches' x and y, as shares of the frame


def find_lessons(paths: Paths, taught: int = 0) -> Lessons:
    """A folder's sub-folders name the kinds. `NAME_mask.png` is the mask of `NAME.*` beside it, and no photo."""
    lessons = {}
    for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths):
        files = find_images(path)
        masks = {
            (other.parent, name[1]): other
            for folder in {file.parent for file in files}
            for other in sorted(folder.iterdir())
            if (name := _MASK.fullmatch(other.stem)) and (other in files or not path.is_dir())
        }
        for file in files:
            if not _MASK.fullmatch(file.stem):
                kind = file.relative_to(path).parts[0] if path not in (file, file.parent) else None
                lessons[file] = kind, masks.pop((file.parent, file.stem), None)
        if strays := [mask for mask in masks.values() if path.is_dir()]:
            warnings.warn(
                f"These are named as masks, but have no photo, and are left out:{listed(strays)}", stacklevel=3
            )
    if not lessons:
        raise ValueError("The defects' folder holds only masks. Give the photos, with NAME_mask.png beside NAME.png.")
    if taught + len(lessons) > MOST_TAUGHT:
        raise ValueError(
            f"A model learns at most {MOST_TAUGHT:,} defective photos, and these make {taught + len(lessons):,}. Give "
            "those that it misses, and a few of each kind."
        )
    return lessons


def teach_from(
    photos: Photos, lessons: Lessons, good: Scored, rate: float | None, others: Tensor | None = None
) -> Teaching:
    """Teach, and set the thresholds. `good` are held out, and `others` the summaries of any more good photos."""
    bad = photos.measure(list(lessons), "Reading the defects")
    marked = {file: _marked(photos, file, photo, mask) for file, photo in bad if (mask := lessons[file][1])}
    return teach_measured(
        photos.model, bad, {file: kind for file, (kind, _) in lessons.items()}, good, rate, others, marked
    )


def teach_measured(
    model: Model,
    bad: Scored,
    kinds: Mapping[Path, str | None],
    good: Scored,
    rate: float | None,
    others: Tensor | None = None,
    marked: Mapping[Path, Measured] | None = None,
) -> Teaching:
    inner, marked, known = model.model, marked or {}, calibration.summaries(good).cpu()
    known = known if others is None else torch.cat([known, others])
    refused = {
        file: "It is also among the good photos."
        for file, photo in bad
        if (known - photo.summaries.cpu()).norm(dim=1).min() < _SAME_FRAME or in_banks(model, [file])
    }
    bad = [photo for photo in bad if photo[0] not in refused]
    before = calibration.judge(model, good, bad, rate)
    usual = float(torch.cat([inner.score(photo, raised=False) for _, photo in before.good]).median())
    references = [
        torch.cat([view.taught.unit(view.bank, photo.views[place].rows[0]) for _, photo in before.good])  # type: ignore[index]
        for place, view in enumerate(inner.views)
    ]
    named, places = inner.views[0].taught.photos, {}
    spots: list[list[Tensor]] = []
    sizes = []
    for file, photo in bad:
        seen, score = marked.get(file, photo), inner.score(photo, raised=False)
        if (again := taught_as(inner.views[0], file, seen.views[0])) is not None:
            named[again][0] = kinds[file] or named[again][0]
            refused[file] = "It was taught before."
        elif file not in marked and inner.frame_check(photo.summaries) and not _has_a_spot(photo, float(score) / usual):
            refused[file] = (
                "It is unlike the training photos as a whole, as an empty frame is, and is flagged for that."
            )
        elif file in marked and not seen.views[0].patches.any():
            refused[file] = "Its mask marks nothing in what is inspected."
        elif file not in marked and score <= usual:
            refused[file] = "Nothing in it stands out. A mask beside it, NAME_mask.png, would say where the defect is."
        else:
            found = [_spot(*parts) for parts in zip(inner.views, seen.views, references, strict=True)]
            if any(torch.equal(found[0][0], other[0]) for other in spots):
                refused[file] = "It is a copy of another of these."
                continue
            alarmed = int(inner.balance.level(inner.view_scores(photo, raised=False)).argmax())
            places[file] = inner.views[alarmed].middles(seen.views[alarmed].grid)[found[alarmed][1].cpu().numpy()]
            spots.append([rows for rows, _ in found])
            sizes.append(list(map(size_of, (own.patches for own in seen.views), inner.balance.usual)))
            named.append([kinds[file], digest(file)])
    if refused:
        reasons = listed([f"{file}: {reason}" for file, reason in refused.items()])
        warnings.warn(f"{len(refused)} of the defective photos are not learned:{reasons}", stacklevel=4)
    for number, view in enumerate(inner.views if named else ()):
        new = (
            torch.stack([own[number] for own in spots]) if spots else references[number][:0, None].expand(-1, SPOT, -1)
        )
        view.taught.add(view.bank, new, torch.tensor([own[number] for own in sizes], device="cpu"), named)
    done, after = calibration.set_thresholds(model, before.good, bad, rate, placing=False)
    missed = [file for file, _ in bad if file not in after.caught]
    return Teaching({file: kinds[file] for file in places}, refused, before.caught, after.caught, missed, done, places)


def _has_a_spot(photo: Measured, times_usual: float) -> bool:
    """A gross defect makes a frame unlike too, but stands out from good photos and from the rest of its own."""
    return times_usual > _GROSS and any(own.patches.max() > _GROSS * own.patches.median() for own in photo.views)


def _spot(view: View, seen: Distances, good: Tensor) -> tuple[Tensor, Tensor]:
    """The patches that lie far from the bank and are unlike any odd one of a `good` photo, and their places."""
    assert seen.rows is not None
    distances, places = seen.patches[0].topk(seen.rows.shape[1])
    worth = distances.log() - (view.taught.unit(view.bank, seen.rows[0]) @ good.T).amax(1).to(distances.device)
    best = worth.topk(min(SPOT, int((distances > 0).sum()))).indices
    best = best.repeat(math.ceil(SPOT / len(best)))[:SPOT]
    return seen.rows[0, best], places[best]


def _marked(photos: Photos, file: Path, photo: Measured, mask_file: Path) -> Measured:
    """The photo with no distance outside its mask."""
    mask, (height, width) = read_defects(mask_file), upright_size(str(file))
    if abs(math.log(mask.shape[0] * width / (mask.shape[1] * height))) > 0.02:
        raise ValueError(f"{mask_file} has another aspect ratio than {file}. Draw the mask on the whole photo.")
    in_frame, views = place(photos.model.pre_processor, (height, width)).from_photo(mask.astype(np.float32)), []
    for view, own, patches in zip(photos.model.model.views, photo.views, photos.features(file).views, strict=True):
        covered = torch.from_numpy(cv2.resize(in_frame, tuple(own.grid)[::-1], interpolation=cv2.INTER_AREA)).flatten()
        covered = covered if view.roi is None else covered[view.roi.layout(own.grid, covered.device).patches]
        distances = own.patches * (covered > 0.25 * covered.max()).to(own.patches.device)
        views.append(own._replace(patches=distances, rows=view.farthest(patches, distances)))
    return photo._replace(views=views)
