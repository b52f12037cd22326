"""Looking for defective photos among the good ones, which would teach a bank that their defects are normal."""

import math
import random
import sys
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tt_patchcore.bank.balance import Balance
from tt_patchcore.bank.embedding_store import EmbeddingStore
from tt_patchcore.bank.whitening import POSITION_COLUMNS
from tt_patchcore.images.finding import Paths, find_images
from tt_patchcore.images.geometry import to_photo
from tt_patchcore.images.reading import read_image
from tt_patchcore.inspection.inference import evaluating, new_model, pick_device
from tt_patchcore.inspection.outliers import patch_distances
from tt_patchcore.inspection.report.page import Report
from tt_patchcore.inspection.report.pictures import Picture, stretched
from tt_patchcore.learning.framing import fit_frame
from tt_patchcore.learning.photos import Photos
from tt_patchcore.verdict.regions import find_regions
from ttpc.storage import StrPath
from ttpc.support.progress import progress_bar
from ttpc.support.tables import write_csv

_LEAST_TO_RANK = 3  # images; two are equally unlike each other
LEAST_TO_JUDGE = 10  # images; fewer say too little about their own spread to call one a suspect
_DEVIATIONS = 6  # above the median, for a suspect. Good images' scores have a long tail, and often reach 4
_LEAST_DEVIATION = 0.05  # of the median: among near copies, any small difference would be many deviations
_MAD_TO_DEVIATION = 1.4826  # for a normal distribution
_OUTLINED = 10  # the first so many get an outline in the report, suspects or not


class Audited(NamedTuple):
    """One image. Its `verdict` is `suspect`, `ordinary`, or `error` for a file that has no score."""

    file: Path
    score: float | None
    verdict: str


class Ranking(NamedTuple):
    """The images, worst first, with what it takes to show where."""

    images: list[Audited]
    limit: float | None  # the score above which an image is a suspect
    distances: dict[Path, tuple[int, Tensor]]  # the most alarmed view, and its patches'


def audit(good: Paths, output: StrPath | None = None, *, device: str = "auto", **options: Any) -> list[Audited]:
    """Rank the images in `good` (files or folders) by how unlike the others they are, worst first.

    The folder `output` gets `audit.csv` and `report.html`. `options` are arguments of `TTPatchcore`, as for `train`;
    those that count are the backbone's, the pre-processing, `roi` and `bit_depth`. No image is changed or removed.
    """
    files = find_images(good, doubtful=True)
    model = new_model(**options).to(pick_device(device))
    if output is not None:
        Path(output).mkdir(parents=True, exist_ok=True)
    errors: dict[Path, str] = {}
    fit_frame(model, files)
    with evaluating(model), closing(Photos(model)) as photos:
        photos.read(files, errors)
        if len(readable := [file for file in files if file not in errors]) < _LEAST_TO_RANK:
            too_few = f"An audit compares at least {_LEAST_TO_RANK} images, and has {len(readable)}. Give more."
            raise ValueError(next(iter(errors.values()), too_few))
        ranking = rank(photos, readable)
        for file, message in errors.items():
            print(message, file=sys.stderr)
            ranking.images.append(Audited(file, None, "error"))
        if output is not None:
            rows = ({"file": str(file), "score": "" if score is None else score} for file, score, _ in ranking.images)
            write_csv(Path(output) / "audit.csv", ("file", "score"), rows)
            _report(photos, ranking, errors).write(Path(output) / "report.html")
    return ranking.images


def rank(photos: Photos, files: Sequence[Path]) -> Ranking:
    """An image's score is its oddest patches' distance from the other images. The model's banks play no part."""
    model, files = photos.model, random.Random(photos.seed).sample(files, len(files))
    views, by_view = model.model.views, []
    with progress_bar("Auditing", len(views) * len(files)) as advance:
        for place, view in enumerate(views):
            columns = slice(-POSITION_COLUMNS if view.learns_positions else None)
            patches = (photos.features(file).views[place].rows[0, :, columns] for file in files)
            with closing(EmbeddingStore(view.embedding_store.directory)) as store:
                by_view.append(patch_distances(patches, store, model.device, photos.seed, advance))

    by_image = list(zip(*by_view, strict=True))
    scores = torch.stack([torch.stack([own.max() for own in image]) for image in by_image])  # [images, views]
    balance = Balance(len(views)).cpu()
    balance.learn(scores)
    scores, alarmed = balance.level(scores).max(1)
    limit = _limit(scores.numpy())
    images, maps = [], {}
    for row in scores.argsort(descending=True, stable=True).tolist():
        file, score, place = files[row], float(f"{scores[row]:.7g}"), int(alarmed[row])
        images.append(Audited(file, score, "suspect" if limit is not None and score > limit else "ordinary"))
        maps[file] = place, by_image[row][place]
    return Ranking(images, limit, maps)


def _limit(scores: np.ndarray) -> float | None:
    """From the median and the median deviation, which the suspects themselves hardly move."""
    median = np.median(scores)
    if len(scores) < LEAST_TO_JUDGE or not median:
        return None
    deviation = max(_MAD_TO_DEVIATION * np.median(np.abs(scores - median)), _LEAST_DEVIATION * median)
    return float(median + _DEVIATIONS * deviation)


def _report(photos: Photos, ranking: Ranking, errors: dict[Path, str]) -> Report:
    notes = [
        "The score says how unlike all the others a photo's oddest spot is.",
        "Look at the first ones, flagged or not, and remove those that show a defect.",
    ]
    model, page = photos.model, Report("Audit of good photos", notes, ranking.limit)
    with progress_bar("Drawing the report", len(ranking.images)) as advance:
        for place, (file, score, verdict) in enumerate(ranking.images):
            advance()
            if score is None:
                page.add_error(file, errors[file])
                continue
            image, seen = read_image(file, model.bit_depth), photos.features(file)
            view, distances = ranking.distances[file]
            spread = model.model.views[view].to_map(distances[None].to(model.device), seen.views[view].grid, seen.size)
            heat = to_photo(spread[0, 0].cpu(), model.pre_processor, image.shape[-2:]).numpy()
            # Blurring lowered the peak. Put back at the score, it meets the limit at 0.5, as a threshold does.
            heat = heat * (score / max(heat.max(), 1e-12)) / (2 * ranking.limit) if ranking.limit else stretched(heat)
            least_area = 0 if verdict == "suspect" or place < _OUTLINED else math.inf
            regions, mask = find_regions(heat, 0.5 if ranking.limit else math.inf, heat.clip(0, 1), least_area)
            page.add(file, verdict, score, Picture.of(model, image, heat), regions, mask)
    return page
