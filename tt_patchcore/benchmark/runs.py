"""Runs each (category, model or bank, size, seed) once, and keeps every result as soon as it exists."""

import hashlib
import json
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch

from tt_patchcore.bank.settings import BankSettings
from tt_patchcore.benchmark import models
from tt_patchcore.benchmark.banks import BANKS, fit_bank
from tt_patchcore.benchmark.scores import evaluate
from tt_patchcore.benchmark.sets import PhotoSet
from tt_patchcore.features.normalisation import IMAGENET
from tt_patchcore.images.finding import find_images
from tt_patchcore.inspection.inference import pick_device
from tt_patchcore.learning.photos import Photos
from tt_patchcore.lightning_model import TTPatchcore
from ttpc.fitting import make_solver
from ttpc.storage import check_version, write_text
from ttpc.support.checks import check_range, positive_int
from ttpc.support.progress import progress_bar

_VERSION = 1


class Run(NamedTuple):
    category: str
    bank: str  # or a whole model
    ratio: float
    seed: int
    bank_bytes: int = 0  # where given, it replaces the ratio


class Setup(NamedTuple):
    """What all runs in one output folder share."""

    backbone: str
    layers: list[str] | None
    backbone_weights: str | None
    paper_options: dict[str, Any]
    image_size: int | None = 256
    position_weight: float = 0.0
    photos: int | None = None
    taught: list[int] | None = None


class Features(NamedTuple):
    """One backbone's patches of a set, for every bank."""

    model: TTPatchcore
    train: torch.Tensor  # [n, dim]
    test: torch.Tensor  # [photos, patches, dim]
    grid: Sequence[int]


def plan(
    names: Sequence[str],
    whole: Sequence[str],
    banks: Sequence[str],
    ratios: Sequence[float],
    bank_bytes: Sequence[int] | None,
    seeds: int,
) -> list[Run]:
    """Every run that the options ask for, once."""
    if unknown := [bank for bank in banks if bank not in BANKS]:
        raise ValueError(f"There is no bank {unknown[0]!r}. Choose from {', '.join(BANKS)}.")
    for ratio in ratios:
        check_range(ratio, "each ratio", 1e-12, 1)
    sizes = [(1.0, positive_int(size, "bank_bytes")) for size in bank_bytes or ()] or [(ratio, 0) for ratio in ratios]
    runs = [
        Run(name, bank, 1.0, 0) if bank.startswith("all") else Run(name, bank, ratio, seed, nbytes)
        for name in names
        for ratio, nbytes in sizes
        for seed in range(positive_int(seeds, "seeds"))
        for bank in banks
    ]
    runs += [Run(name, model, 1.0, seed) for name in names for seed in range(seeds) for model in whole]
    return list(dict.fromkeys(runs))


def carry_out(
    runs: Sequence[Run], sets: Mapping[str, Path], folder: Path, setup: Setup, device: str
) -> list[dict[str, Any]]:
    """A row for each run. Those that `folder` already holds are not measured again."""
    make_solver("paper", setup.paper_options)
    names = [name for name in dict.fromkeys(run.bank for run in runs) if name not in BANKS]
    whole = {name: models.describe(name, setup.backbone, setup.image_size) for name in names}
    options: dict[str, Any] = {name: getattr(setup, name) for name in ("backbone_weights", "position_weight")}
    model = TTPatchcore(setup.backbone, setup.layers, image_size=setup.image_size, **options).to(pick_device(device))
    recipe = model.model.views[0].recipe
    settings = {
        **setup._asdict(),
        "layers": list(recipe.layers),
        "image_size": setup.image_size or recipe.image_size,
        "normalisation": list(map(list, recipe.normalisation)),
        **{f"images of {name}": _fingerprint(path) for name, path in sets.items()},
        **{f"settings of {name}": repr(arguments) for name, (_, arguments) in whole.items()},
    }
    state = _load_state(folder / "state.json", settings)
    rows = [Run._field_defaults | row for row in state["rows"]]
    done = {Run(*(row[field] for field in Run._fields)): row for row in rows}
    for name, path in sets.items():
        photos, features = PhotoSet(path, setup.photos), None
        for run in (run for run in runs if run.category == name and run not in done):
            if run.bank in whole:
                output = folder / "models" / Path(run.bank).stem / str(run.seed) / f"{name}.ckpt"
                found = models.measure(*whole[run.bank], photos, run.seed, model.device, output, setup.taught or ())
            else:
                found = measure(run, features := features or _extract(model, photos), photos, setup)
            done[run] = run._asdict() | found
            write_text(folder / "state.json", json.dumps({**state, "rows": list(done.values())}))
            print(
                f"[{sum(run in done for run in runs)}/{len(runs)}] {name}, {run.bank}, "
                f"{found['bytes']:,} bytes, seed {run.seed}: image AUROC {found['image_AUROC']:.3f}",
                flush=True,
            )
    return [done[run] for run in runs]


def _extract(model: TTPatchcore, photos: PhotoSet) -> Features:
    files, reader, found = photos.train(seed=0), Photos(model.eval(), keep=False), []
    with progress_bar("Features", len(files) + len(photos.test)) as advance:
        for file in (*files, *photos.test):
            found.append(reader.features(file).views[0])
            advance()
    train, test = (torch.cat([own.rows for own in some]) for some in (found[: len(files)], found[len(files) :]))
    return Features(model, train.flatten(0, 1), test, found[0].grid)


def measure(run: Run, features: Features, photos: PhotoSet, setup: Setup) -> dict[str, Any]:
    """A bank's score for an image is its largest distance, or with DINOv2 the mean of the worst 1%."""
    size = BankSettings(run.ratio, run.bank_bytes or None, position_weight=setup.position_weight)
    start, view = _clock(features.train), features.model.model.views[0]
    bank = fit_bank(run.bank, features.train, size, run.seed, setup.paper_options)
    fitted = _clock(features.train)
    distances = torch.stack([bank.distances(image) for image in features.test])
    searched = _clock(features.train)
    scores = view.mean_of_worst(distances) if view.averages_worst else distances.amax(1)
    return {
        "parameters": bank.parameters,
        "bytes": bank.nbytes,
        "fit_seconds": fitted - start,
        "search_ms": 1000 * (searched - fitted) / len(distances),
        **evaluate(photos, scores, view.to_map(distances, features.grid, features.model.input_size)[:, 0].cpu()),
    }


def _clock(where: torch.Tensor) -> float:
    if not where.is_cpu:
        torch.accelerator.synchronize(where.device)
    return time.perf_counter()


def _fingerprint(folder: Path) -> str:
    files = [(file.relative_to(folder).as_posix(), file.stat().st_size) for file in find_images(folder)]
    return hashlib.sha256(json.dumps(files).encode()).hexdigest()


def _load_state(path: Path, settings: dict[str, Any]) -> dict[str, Any]:
    """What an earlier call left, if it measured the same thing."""
    if not path.exists():
        return {"version": _VERSION, "settings": settings, "rows": []}
    try:
        state = json.loads(path.read_bytes())
        version, unstated = state["version"], {**Setup._field_defaults, "normalisation": list(map(list, IMAGENET))}
        earlier = unstated | state["settings"]
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged. Remove it to start again.") from error
    check_version(version, _VERSION, str(path))
    if not any(row["bank"] == "tt-paper" for row in state["rows"]):
        del earlier["paper_options"]
    if changed := [name for name, value in settings.items() if earlier.get(name, value) != value]:
        raise ValueError(f"{path.parent} holds results for other {changed[0]}. Give another --output, or remove it.")
    return {**state, "settings": earlier | settings}
