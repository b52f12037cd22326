"""Runs each (category, bank, ratio, seed) once, and keeps every result as soon as it exists."""

import hashlib
import json
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch

from tt_patchcore.anomaly_map import SeparableMapGenerator
from tt_patchcore.backbones import LITE0, LITE0_LAYERS
from tt_patchcore.benchmark.banks import BANKS, fit_bank
from tt_patchcore.benchmark.command import benchmark as benchmark  # programs import it from here
from tt_patchcore.benchmark.features import Features, extract, find_categories
from tt_patchcore.images.reading import find_images
from tt_patchcore.inspection.inference import pick_device
from tt_patchcore.lightning_model import TTPatchcore
from tt_patchcore.metrics.ranking import Curve
from ttpc.fitting import make_solver
from ttpc.storage import check_version, write_text
from ttpc.support.checks import check_range, positive_int

_VERSION = 1


class Run(NamedTuple):
    category: str
    bank: str
    ratio: float
    seed: int


def plan(
    root: Path, categories: list[str] | None, banks: Sequence[str], ratios: Sequence[float], seeds: int
) -> list[Run]:
    """Every run that the options ask for, once."""
    names = find_categories(root, categories)
    if unknown := [bank for bank in banks if bank not in BANKS]:
        raise ValueError(f"There is no bank {unknown[0]!r}. Choose from {', '.join(BANKS)}.")
    for ratio in ratios:
        check_range(ratio, "each ratio", 1e-12, 1)
    runs = [
        Run(name, bank, 1.0, 0) if bank.startswith("all") else Run(name, bank, ratio, seed)
        for name in names
        for ratio in ratios
        for seed in range(positive_int(seeds, "seeds"))
        for bank in banks
    ]
    return list(dict.fromkeys(runs))


def carry_out(
    runs: Sequence[Run],
    root: Path,
    folder: Path,
    backbone: str,
    layers: list[str] | None,
    backbone_weights: str | None,
    paper_options: dict[str, Any],
    device: str,
) -> list[dict[str, Any]]:
    """A row for each run. Those that `folder` already holds are not measured again."""
    make_solver("paper", paper_options)
    layers = layers or list(LITE0_LAYERS if backbone.startswith(LITE0) else ("layer2", "layer3"))
    names = list(dict.fromkeys(run.category for run in runs))
    settings = {
        "backbone": backbone,
        "layers": layers,
        "backbone_weights": backbone_weights,
        "paper_options": paper_options,
    }
    settings |= {f"images of {name}": _fingerprint(root / name) for name in names}
    state = _load_state(folder / "state.json", settings)
    done = {Run(*(row[field] for field in Run._fields)): row for row in state["rows"]}
    model = TTPatchcore(backbone, layers, backbone_weights=backbone_weights).to(pick_device(device))
    for name in names:
        if not (waiting := [run for run in runs if run.category == name and run not in done]):
            continue
        features = extract(model, root / name)
        for run in waiting:
            done[run] = row = measure(run, features, model.input_size, paper_options)
            write_text(folder / "state.json", json.dumps({**state, "rows": list(done.values())}))
            print(
                f"[{sum(run in done for run in runs)}/{len(runs)}] {name}, {run.bank}, "
                f"ratio {run.ratio:g}, seed {run.seed}: image AUROC {row['image_AUROC']:.3f}",
                flush=True,
            )
    return [done[run] for run in runs]


def measure(
    run: Run, features: Features, image_size: tuple[int, int], paper_options: Mapping[str, Any]
) -> dict[str, Any]:
    """The paper's six metrics on raw scores, where an image's score is its largest patch distance."""
    start = _clock(features.train)
    bank = fit_bank(run.bank, features.train, run.ratio, run.seed, paper_options)
    fitted = _clock(features.train)
    distances = torch.stack([bank.distances(image.flatten(0, 1)) for image in features.test])
    searched = _clock(features.train)
    row = {
        **run._asdict(),
        "parameters": bank.parameters,
        "bytes": bank.nbytes,
        "fit_seconds": fitted - start,
        "search_ms": 1000 * (searched - fitted) / len(distances),
    }
    curves = {"image": Curve.from_scores(distances.amax(1), features.labels)}
    if features.masks is not None:
        maps = SeparableMapGenerator()(distances.cpu().view(-1, 1, *features.test.shape[1:3]), image_size)
        curves["pixel"] = Curve.from_scores(maps, features.masks)
    for level, curve in curves.items():
        row |= {
            f"{level}_AUROC": curve.roc_area(),
            f"{level}_AUPRC": curve.average_precision(),
            f"{level}_P_at_R90": curve.precision_at(0.9),
        }
    return row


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
        version, earlier = state["version"], state["settings"]
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged. Remove it to start again.") from error
    check_version(version, _VERSION, str(path))
    if not any(row["bank"] == "tt-paper" for row in state["rows"]):
        del earlier["paper_options"]
    if changed := [name for name, value in settings.items() if earlier.get(name, value) != value]:
        raise ValueError(f"{path.parent} holds results for other {changed[0]}. Give another --output, or remove it.")
    return {**state, "settings": earlier | settings}
