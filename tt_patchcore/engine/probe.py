"""A fixed image, to tell whether a loaded or exported model still computes what the trained one did."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torchvision.tv_tensors import Image

from tt_patchcore.images.steps import stretch_of

_PHOTO_SIZE = (320, 384)  # for a model that has met no photo; not square, so that a turn shows
_LARGEST_SIDE, _CHEAP_SIDE = 640, 512  # no backbone demands a size above the first, so there the second will do
_SAMPLES = 16  # a side, of what a checkpoint keeps of an image
_DRAWS = 8  # a step that acts every other time is missed once in 256
# Mean differences, as shares of the mean size
_PIXEL_TOLERANCE = 0.002
_MAP_TOLERANCE = 0.01  # TF32 convolutions keep 11 bits
_HALF_MAP_TOLERANCE = 0.05  # bfloat16 keeps 8
_SCORE_TOLERANCE = 0.2  # rounding can make another patch the worst, and its neighbours then give another weight


def probe_image(model: Any, size: Sequence[int] | None = None) -> Tensor:
    """[1, 3, height, width] in [0, 1], on the CPU: a photo for `model(x)`, by default as large as the training photos.

    Checkpoints hold what it gave, so it must never change. It has no symmetry, its channels differ, and its waves run
    from coarse to fine, so that a flip, a swap of channels and another filter in a resize all show.
    """
    height, width = size or model.model.photo_size or _PHOTO_SIZE
    y = ((torch.arange(height, device="cpu") + 0.5) / height)[:, None]
    x = (torch.arange(width, device="cpu") + 0.5) / width
    channels = [
        (torch.sin((90 + 40 * c) * y * y + c) * torch.sin((170 - 50 * c) * x * x + 2 * c + 1) + x * c - y) / 5
        for c in range(3)
    ]
    photo = (torch.stack(channels)[None] + 0.4).clamp(0, 1)
    return stretch_of(getattr(model, "pre_processor", None)).undo(photo)  # or a narrow range would clip it


def record(model: Any) -> dict[str, Any]:
    """What the probe gives in each half: from a photo to the backbone's pixels, and from such pixels to a score."""
    photo_size = tuple(model.model.photo_size or _PHOTO_SIZE)
    result: dict[str, Any] = {"photo_size": photo_size, "size": photo_size, "exact": _is_exact(model)}
    if model.pre_processor is not None:
        try:
            result["size"], result["pixels"] = _pixels(model, photo_size)
        except Exception as error:  # the user's code may fail in any way, and must not cost them the training
            warnings.warn(f"The checkpoint cannot vouch for the pre-processor, which failed: {error}", stacklevel=1)
            return result
    if model.model.bank.patches_seen:
        if model.model.tiler is None and max(result["size"]) > _LARGEST_SIDE:
            result["scored_size"] = tuple(min(side, _CHEAP_SIDE) for side in result["size"])
        else:
            result["scored_size"] = result["size"]
        result["score"], result["map"] = _scores(model, result["scored_size"])
    return result


def check(model: Any, recorded: dict[str, Any], changed: Sequence[str]) -> str | None:
    """How the model now differs from `recorded`, if it does. `changed` names what is known to have changed."""
    if "pixels" in recorded and model.pre_processor is not None:
        size, pixels = _pixels(model, recorded["photo_size"])
        if size != tuple(recorded["size"]):
            return (
                f"The model was trained on images of {tuple(recorded['size'])} pixels, and this pre-processing gives "
                f"{size}. Leave image_size and pre_processor out, or give what was used in training."
            )
        if not (gap := _gap(pixels, recorded["pixels"])) <= _PIXEL_TOLERANCE:
            return (
                f"This pre-processing is not the one of training: a probe image comes out {gap:.1%} different. Leave "
                "pre_processor out, or give the one that was used in training."
            )
    if "map" in recorded and "tiler" not in changed:
        score, heat = _scores(model, recorded["scored_size"])
        tolerance = _MAP_TOLERANCE if recorded["exact"] and _is_exact(model) else _HALF_MAP_TOLERANCE
        gap = _gap(score, recorded["score"]) if "map" in changed else _gap(heat, recorded["map"])
        if gap <= tolerance and "num_neighbors" not in changed:
            gap, tolerance = _gap(score, recorded["score"]), _SCORE_TOLERANCE
        if not gap <= tolerance:
            return (
                f"The model does not score as it did when it was saved: a probe image comes out {gap:.1%} different. "
                "Give the backbone, layers and other settings of training, with the same versions of timm and "
                "anomalib, or copy the file again."
            )
    return None


def _is_exact(model: Any) -> bool:
    return model.model.views[0].bfloat16_copy is None and model.model.memory_bank.dtype == torch.float32


def _gap(found: Tensor, expected: Tensor) -> float:
    if found.shape != expected.shape:
        return math.inf
    return float((found - expected.cpu()).abs().mean() / expected.cpu().abs().mean().clamp_min(1e-12))


@contextmanager
def _probing(model: Any) -> Iterator[None]:
    """Evaluation mode, and the same random numbers every time. The model and the generator are left as they were."""
    modes = [(module, module.training) for module in model.modules()]
    try:
        with torch.no_grad(), torch.random.fork_rng([]), torch.autocast(model.device.type, enabled=False):
            torch.default_generator.manual_seed(0)
            model.eval()
            yield
    finally:
        for module, training in modes:
            module.training = training


def _pixels(model: Any, photo_size: Sequence[int]) -> tuple[tuple[int, ...], Tensor]:
    photo, run = Image(probe_image(model, photo_size).to(model.device)), model.pre_processor.forward
    with _probing(model):  # `forward` goes past the hook that would take the probe for a training photo
        before = torch.get_rng_state()
        image = run(photo.clone()).as_subclass(Tensor)
        drew = not torch.equal(before, torch.get_rng_state())  # as a flip with p=1 does too
        if drew and any(not torch.equal(run(photo.clone()), image) for _ in range(_DRAWS)):
            warnings.warn(
                "The pre-processing is random, so one photo can get different verdicts. Move the random steps to the "
                "data module's train_augmentations.",
                stacklevel=1,
            )
    return tuple(image.shape[-2:]), functional.interpolate(image.float().cpu(), _SAMPLES, mode="nearest-exact")


def _scores(model: Any, size: Sequence[int]) -> tuple[Tensor, Tensor]:
    with _probing(model):
        result = model.model(4 * (probe_image(None, size).to(model.device) - 0.4))  # spread as normalised pixels are
    heat = functional.adaptive_avg_pool2d(result.anomaly_map.float().cpu(), _SAMPLES)
    return result.pred_score.float().cpu(), heat
