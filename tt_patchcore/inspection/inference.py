"""Running a model on image files, without a trainer."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from tt_patchcore.checkpoints import read_checkpoint
from tt_patchcore.features import named_weights, sharing
from tt_patchcore.features.weights import LITE0, DownloadError, has_packaged_lite0, means_lite0
from tt_patchcore.lightning_model import TTPatchcore
from ttpc.storage import StrPath

# configs/recommended.yaml says the same. DINOv2 is ahead on surfaces, and the CNN on missing or misplaced components.
RECOMMENDED: dict[str, Any] = {
    "backbone": "facebook/dinov2-small",
    "extra_views": ["resnet18"],
    "bank_bytes": 960_000,
    "bank_dtype": "int4",
    "precision": "bfloat16",
}
# DINOv2 takes most of the time, which follows its pixels. configs/fast.yaml says the same.
PRESETS: dict[str, dict[str, Any]] = {"default": {}, "fast": {"view_sizes": [224, 256]}}


def pick_device(name: str) -> torch.device:
    return torch.device(("cuda" if torch.cuda.is_available() else "cpu") if name == "auto" else name)


def new_model(preset: str | None = None, **options: Any) -> TTPatchcore:
    """An untrained model that gives the same bank each time. With no backbone named, it is the `RECOMMENDED` one."""
    options = {"seed": 0, **options}
    if preset is not None and preset not in PRESETS:
        raise ValueError(f"There is no preset {preset!r}. Choose from {', '.join(PRESETS)}.")
    fixed = [
        name for name in ("backbone", "extra_views", "image_size", "pre_processor") if options.get(name) is not None
    ]
    if (sizes := PRESETS[preset or "default"]) and fixed:
        raise ValueError(f"The preset {preset} chooses the views and their sizes. Leave {fixed[0]} out, or the preset.")
    if options.get("backbone") is not None:
        return TTPatchcore(**options)
    if not means_lite0(options.get("backbone_weights"), options.get("layers")):
        size = {"bank_bytes": None} if "coreset_sampling_ratio" in options else {}
        model = TTPatchcore(**{**RECOMMENDED, **sizes, **size, **options, "backbone": RECOMMENDED["backbone"]})
        try:
            for view in model.model.views:
                view.backbone_weights.ensure()
            return model
        except DownloadError as error:
            if options.get("backbone_weights") or not has_packaged_lite0():
                raise
            warnings.warn(f"{error} Meanwhile {LITE0} from the lite extra is used, which finds less.", stacklevel=3)
    return TTPatchcore(**{**options, "backbone": LITE0})


def load_model(checkpoint: StrPath, device: str) -> TTPatchcore:
    """`load_from_checkpoint`, with errors that name the file, and with backbones that equal models share."""
    if "tt_patchcore" not in read_checkpoint(checkpoint):
        raise ValueError(
            f"{checkpoint} is not a TTPatchcore checkpoint. Convert a Patchcore one with `tt-patchcore compress`."
        )
    with Path(checkpoint).open("rb") as file, sharing.loading():  # a path would be read as an fsspec address
        model = TTPatchcore.load_from_checkpoint(file, map_location="cpu")
    named_weights.share(model.to(pick_device(device)))
    return model.eval()


@contextmanager
def evaluating(model: TTPatchcore) -> Iterator[None]:
    training = model.training
    try:
        with torch.no_grad():
            model.eval()
            yield
    finally:
        if training:
            model.train()
