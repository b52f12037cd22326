"""A better model from what a server kept of one product, and whether it is better.

False alarms join the bank, and defects are taught. Passed photos show what is odd but good. They are unconfirmed, and
lack just the good parts that were flagged, so a rate set from them alone would lower the threshold in every round.
The old threshold is carried over instead, and rises only if the teaching lifts many of them over it.
"""

import copy
import math
import random
import warnings
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from tt_patchcore.images.finding import find_images
from tt_patchcore.inspection.inference import evaluating
from tt_patchcore.inspection.maintenance import add_to_banks, snapshot
from tt_patchcore.learning import screening
from tt_patchcore.learning.calibration import scores_of, summaries
from tt_patchcore.learning.photos import Photos, Scored
from tt_patchcore.learning.regression import refit
from tt_patchcore.learning.teaching import Lessons, Teaching, find_lessons, teach_from
from tt_patchcore.lightning_model import TTPatchcore
from tt_patchcore.thresholds import DEFAULT_FALSE_ALARM_RATE, FalseAlarmPostProcessor, calibrate_thresholds
from tt_patchcore.verdict.limits import has_threshold, raw_limit

LEAST_PASSED = 10
_FOLDS = 3
_SLACK = 0.02  # of the good photos: the passed ones were chosen by the old model, which so flags none of them
_DOUBTED, _MOST_SUSPECT = 1 / 3, 0.15  # shares of the passed photos
_CLEARLY = 1.0  # times the good scores' spread, above the threshold


class Errors(NamedTuple):
    missed: int  # defects
    false_alarms: int  # of the filed ones, those that are flagged
    passed_flagged: int


@dataclass(frozen=True)
class Improvement:
    """`new` counts each photo by a model that was made in the same way, but without it."""

    photos: Errors  # how many there are of each sort
    old: Errors
    new: Errors
    suspects: list[Path]  # passed photos that resemble the defects, and were left out
    teaching: Teaching | None

    @property
    def worse(self) -> str | None:
        """Why, if it is. Fewer false alarms never make up for a missed defect."""
        if (caught := self.old.missed - self.new.missed) < 0:
            return "it misses more defects"
        more_alarms = (sum(self.new[1:]) - sum(self.old[1:])) / sum(self.photos[1:])
        return "it flags more good parts" if more_alarms > _SLACK + caught / max(1, self.photos.missed) else None


def improve(model: TTPatchcore, kept: Path) -> Improvement:
    """Changes `model`, whether for the better or not."""
    if not (isinstance(model.post_processor, FalseAlarmPostProcessor) and has_threshold(model.post_processor)):
        raise ValueError("improve needs a model with the default post-processor and a threshold. Calibrate it first.")
    alarms, lessons, passed = _find(model, kept)
    with evaluating(model), closing(Photos(model)) as photos:
        photos.read([*passed, *alarms, *lessons], gone := dict[Path, str]())  # the server goes on replacing passed ones
        if reasons := [reason for file, reason in gone.items() if file not in passed]:
            raise ValueError(reasons[0])
        passed = [file for file in passed if file not in gone]
        alarms, passed = (_alike(photos, files) for files in (alarms, passed))
        if len(passed) < LEAST_PASSED:
            raise ValueError(
                f"{kept / 'passed'} has {len(passed)} different photos that the model has not learned, and improve "
                f"needs {LEAST_PASSED}. Serve more parts, or use update and teach with good photos of your own."
            )
        taught = {digest for _, digest in model.model.views[0].taught.photos}
        defects = [file for file in lessons if screening.digest(file) not in taught]
        if not (alarms or defects):
            raise ValueError(f"{kept} has no false alarm or defect that is new to the model. File some on the page.")
        maker = _Maker(model, photos, passed)
        suspects = maker.suspects(lessons) if lessons else []
        sorts = (defects, alarms, [file for file in passed if file not in suspects])
        old, new, rng = _flagged(photos, [file for files in sorts for file in files]), set(), random.Random(photos.seed)
        dealt = [file for files in sorts for file in rng.sample(files, len(files))]
        for unseen in (dealt[start::_FOLDS] for start in range(_FOLDS)):
            maker.make(alarms, lessons, without={*unseen, *suspects})
            new |= _flagged(photos, unseen)
        teaching = maker.make(alarms, lessons, without=set(suspects))
        if still := sorted(_flagged(photos, alarms) if alarms else ()):
            cure = "are still flagged, though learned. File more like them, or train again with them"
            warnings.warn(f"{len(still)} of the false alarms {cure}:{screening.listed(still)}", stacklevel=2)
    screening.remember(model, alarms)
    if teaching:  # its own verdicts were at a threshold that has been replaced
        teaching = replace(teaching, caught=sorted(new & {*defects}), missed=sorted({*defects} - new))
    errors = (Errors(len({*defects} - own), len(own & {*alarms}), len(own & {*passed})) for own in (old, new))
    return Improvement(Errors(*map(len, sorts)), next(errors), next(errors), suspects, teaching)


def _find(model: TTPatchcore, kept: Path) -> tuple[list[Path], Lessons, list[Path]]:
    """A photo that was sent twice counts once, and as what it was filed as."""
    trays = [kept / name for name in ("false_alarms", "defects", "passed")]
    if not any(tray.is_dir() for tray in (*trays, kept / "flagged")):
        raise ValueError(f"{kept} holds no kept photos. Give one product's folder in the server's --keep: kept/NAME.")
    alarms, defects, passed = (
        {screening.digest(file): file for file in find_images(tray)}
        if any(map(Path.is_file, tray.rglob("[!.]*")))
        else {}
        for tray in trays
    )
    if both := alarms.keys() & defects.keys():
        raise ValueError(f"{alarms[min(both)]} is a false alarm, and {defects[min(both)]} the same photo. Remove one.")
    lessons = find_lessons(trays[1]) if defects else {}
    lessons = {file: lesson for file, lesson in lessons.items() if file in defects.values()}
    known = {0, *model.model.learned}  # 0 is a file that has gone
    alarms, known = {own: file for own, file in alarms.items() if own not in known}, {*known, *alarms, *defects}
    return list(alarms.values()), lessons, [file for own, file in passed.items() if own not in known]


def _alike(photos: Photos, files: list[Path]) -> list[Path]:
    cure = "To let such frames pass, use update with accept_unlike"
    unlike = screening.by_model(photos.model, files, photos.summaries(files), cure, 1) if files else []
    return [file for file in files if file not in unlike]


def _flagged(photos: Photos, files: Sequence[Path]) -> set[Path]:
    scores = scores_of(photos.model, photos.measure(files, "Comparing"))
    limit = float(raw_limit(photos.model.post_processor, "image"))
    return {file for file, score in zip(files, scores, strict=True) if score > limit}


class _Maker:
    """Makes new models, each from the old one."""

    def __init__(self, model: TTPatchcore, photos: Photos, passed: list[Path]) -> None:
        self._model, self._photos, self._restore = model, photos, snapshot(model)
        self._post, self._passed = copy.deepcopy(model.post_processor), photos.measure(passed, "Scoring")
        self._balance = {name: values.clone() for name, values in model.model.balance.state_dict().items()}
        self._before = dict(zip(passed, self._untaught(self._passed), strict=True))

    def _untaught(self, photos: Scored) -> Tensor:
        return torch.cat([self._model.model.score(photo, raised=False) for _, photo in photos]).float().cpu()

    def _undo(self) -> None:
        self._restore()
        self._model.post_processor = copy.deepcopy(self._post)

    def suspects(self, lessons: Lessons) -> list[Path]:
        """Those of the oddest passed photos that are clearly flagged when only the others show what is good."""
        ranked, count = sorted(self._passed, key=lambda photo: -self._before[photo[0]]), len(self._passed)
        doubted, trusted = ranked[: int(_DOUBTED * count)], ranked[int(_DOUBTED * count) :]
        self._teach(lessons, trusted)
        scores, rows = scores_of(self._model, doubted).topk(math.ceil(_MOST_SUSPECT * count))
        self._undo()
        spread = float(torch.stack(list(self._before.values())).log().std())
        limit = float(self._post.image_threshold) * math.exp(_CLEARLY * spread)
        return [doubted[row][0] for row in rows[scores > limit]]

    def make(self, alarms: list[Path], lessons: Lessons, without: set[Path]) -> Teaching | None:
        self._undo()
        good = [photo for photo in self._passed if photo[0] not in without]
        if alarms := [file for file in alarms if file not in without]:
            add_to_banks(self._model, self._photos, alarms, self._model.tolerate)
            good = self._photos.measure([file for file, _ in good], "Scoring")
        return self._teach({file: lesson for file, lesson in lessons.items() if file not in without}, good)

    def _teach(self, lessons: Lessons, good: Scored) -> Teaching | None:
        with warnings.catch_warnings(action="ignore"):  # they are about a threshold that is then replaced
            teaching = teach_from(self._photos, lessons, good, None) if lessons else None
            self._model.model.frame_check.remember_usual(summaries(good))
            self._model.model.balance.load_state_dict(self._balance)  # which confirmed photos had set
            self._carry_over(good)
        return teaching

    def _carry_over(self, good: Scored) -> None:
        """Calibrate as if the flagged share of good parts were there too, with the scores that it had before."""
        model, old, post = self._model, self._post, self._model.post_processor
        before, after = torch.stack([self._before[file] for file, _ in good]), self._untaught(good)
        factor = (after / before)[(before * after).topk(len(good) // 2).indices].median()
        rate = post.false_alarm_rate or DEFAULT_FALSE_ALARM_RATE
        good = refit(model, good, [], rate / 2, least=float(factor * old.image_threshold))[0]
        found = (model.model.combine(photo) for _, photo in good)
        scores, peaks = torch.tensor(
            [(float(one.pred_score), float(one.anomaly_map.max())) for one in found], device="cpu"
        ).T
        tail = old.image_threshold.float().cpu().view(1)
        if old.good_scores is not None:
            tail = torch.cat([tail, old.good_scores[old.good_scores[:, 0] > tail, 0].sort().values])
        count = max(1, math.floor(rate * (len(scores) + 1) / (1 - rate)))
        tail = factor * tail[torch.linspace(0, len(tail) - 1, count, device="cpu").round().long()]
        tail_peaks = tail * (peaks / scores).median()
        calibrate_thresholds(post, torch.cat([scores, tail]), torch.cat([peaks, tail_peaks]), rate)
