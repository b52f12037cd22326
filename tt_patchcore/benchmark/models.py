"""Whole models, ours and anomalib's. Each is trained on the same photos, and gets its threshold in the same way."""

import statistics
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import timm
import torch
from anomalib.models import AnomalyDINO, Padim, Patchcore
from torch import nn

from tt_patchcore.benchmark.scores import evaluate
from tt_patchcore.benchmark.sets import PhotoSet
from tt_patchcore.benchmark.teaching import trials
from tt_patchcore.features import dinov2
from tt_patchcore.features.weights import BackboneWeights
from tt_patchcore.images.geometry import to_photo
from tt_patchcore.images.reading import read_image
from tt_patchcore.images.resize import keep_antialiasing
from tt_patchcore.inspection.configs import read_model_section
from tt_patchcore.inspection.inference import PRESETS
from tt_patchcore.inspection.training import train
from tt_patchcore.learning.fitting import split
from tt_patchcore.lightning_model import TTPatchcore
from tt_patchcore.thresholds import DEFAULT_FALSE_ALARM_RATE, FalseAlarmPostProcessor, calibrate_thresholds
from ttpc.support.progress import progress_bar

_JUDGED = (256, 256)  # the size at which every model's maps meet the masks
_RIVALS = (Patchcore, AnomalyDINO, Padim)


def _vit_small_dinov2_by_facebook(**options: Any) -> nn.Module:
    """timm's DINOv2-S with the weights that ours has, so that one download serves both."""
    network = timm.create_model(dinov2.TIMM_NAME, dynamic_img_size=options["dynamic_img_size"])
    BackboneWeights(network, dinov2.NAME, True, None).ensure()
    return network


def describe(name: str, backbone: str, image_size: int | None) -> tuple[type, dict[str, Any]]:
    """The class and the arguments that a name or a config stands for. `backbone` is for `patchcore`."""
    named: dict[str, tuple[type, dict[str, Any]]] = {
        **{preset: (TTPatchcore, {"preset": preset}) for preset in PRESETS},
        "patchcore": (Patchcore, {"backbone": backbone}),
        "anomalydino": (AnomalyDINO, {"encoder_name": _vit_small_dinov2_by_facebook.__name__}),
        "padim": (Padim, {}),
    }
    if name not in named and not Path(name).is_file():
        raise ValueError(f"There is no model {name!r}. Give a config's file, or one of {', '.join(named)}.")
    kind, arguments = named.get(name) or read_model_section(name, (TTPatchcore, *_RIVALS))
    if name == "anomalydino" and not timm.is_model(arguments["encoder_name"]):
        timm.models.register_model(_vit_small_dinov2_by_facebook)
    if image_size and kind is TTPatchcore:
        arguments["image_size"] = image_size
    elif image_size:
        arguments["pre_processor"] = kind.configure_pre_processor((image_size, image_size))  # type: ignore[attr-defined]
    return kind, arguments


def measure(
    kind: type,
    arguments: dict[str, Any],
    photos: PhotoSet,
    seed: int,
    device: torch.device,
    output: Path,
    taught: Sequence[int],
) -> dict[str, Any]:
    """One of ours is saved to `output`. The time of an image runs from the decoded photo to its verdict."""
    start = time.perf_counter()
    if kind is TTPatchcore:
        done = train(photos.train(seed), audit=False, device=str(device), **{**arguments, "seed": seed})
        model: Any = done.model
    else:
        model = _train_rival(partial(kind, **arguments), photos.train(seed), seed, device)
    row: dict[str, Any] = {"fit_seconds": time.perf_counter() - start, "bytes": _bank_bytes(model)}
    if kind is TTPatchcore:
        model.save(output, backbone=False)
    scores, flagged, maps, seconds = [], [], [], []
    with progress_bar("Testing", len(photos.test)) as advance, torch.no_grad():
        for file in photos.test:
            photo, start = read_image(file, getattr(model, "bit_depth", 16))[None].to(device), time.perf_counter()
            found = model.model(model.pre_processor(photo))
            flagged.append(bool(model.post_processor(found).pred_label))
            seconds.append(time.perf_counter() - start)
            scores.append(float(found.pred_score))
            maps.append(to_photo(found.anomaly_map[0, 0].cpu(), model.pre_processor, photo.shape[-2:], _JUDGED))
            advance()
    row["image_ms"] = 1000 * statistics.median(seconds)
    if taught and kind is TTPatchcore:
        row["teaching"] = trials(model, done._held, photos, taught)
    return row | evaluate(photos, torch.tensor(scores), torch.stack(maps), torch.tensor(flagged))


def _train_rival(make: Callable[[], Any], files: Sequence[Path], seed: int, device: torch.device) -> Any:
    held = []
    for fold in split(files, None, DEFAULT_FALSE_ALARM_RATE, seed):
        torch.manual_seed(seed)
        with warnings.catch_warnings(action="ignore"):
            model = make().to(device).train()
        keep_antialiasing(model.pre_processor)  # as its Engine has it
        with torch.no_grad():
            for file in (file for file in files if file not in fold):
                model.model(model.pre_processor(read_image(file)[None].to(device)))
            model.fit()
            model.eval()
            held += [model.model(model.pre_processor(read_image(file)[None].to(device))) for file in fold]
    model.post_processor = FalseAlarmPostProcessor().to(device)
    scores, peaks = torch.tensor([(float(one.pred_score), float(one.anomaly_map.max())) for one in held]).T
    calibrate_thresholds(model.post_processor, scores, peaks, None)
    return model


def _bank_bytes(model: Any) -> int:
    """What a model stores beside its backbone."""
    if isinstance(model, TTPatchcore):
        return model.bank_nbytes
    state = model.model.state_dict()
    return sum(tensor.nbytes for name, tensor in state.items() if name.startswith(("memory_bank", "gaussian.")))
