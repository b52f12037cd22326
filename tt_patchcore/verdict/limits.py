"""What a score must exceed, read from any of anomalib's post-processors. `level` is `image` or `pixel`."""

from typing import Any

import torch
from anomalib.post_processing import PostProcessor
from torch import Tensor

NO_THRESHOLD = (
    "The model has no threshold, so it gives raw scores and no verdicts. Set one from good images that it was not "
    "trained on: validate it, or run `tt-patchcore calibrate`."
)


def has_threshold(post: Any) -> bool:
    return isinstance(post, PostProcessor) and not post.image_threshold.isnan()


def raw_limit(post: PostProcessor, level: str) -> Tensor:
    """For a raw score: the threshold, moved by the sensitivity."""
    threshold, span, sensitivity = _settings(post, level)
    return threshold + (0.5 - sensitivity) * torch.where(span.isnan(), 2 * threshold, span)


def verdict_limit(post: PostProcessor, level: str) -> Tensor:
    """For a score that leaves the post-processor. anomalib takes 1 less the sensitivity, normalised or not."""
    (_, span, sensitivity), raw = _settings(post, level), raw_limit(post, level)
    return torch.where(span.isnan(), raw, 1 - sensitivity) if post.enable_normalization else raw


def _settings(post: PostProcessor, level: str) -> tuple[Tensor, Tensor, float]:
    threshold, low, high, sensitivity = (
        getattr(post, f"{level}_{name}") for name in ("threshold", "min", "max", "sensitivity")
    )
    return threshold, high - low, sensitivity
