"""A fixed image, to tell whether a loaded or exported model still computes what the trained one did."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

_PHOTO_SIZE = (320, 384)  # for a model that has met no photo; not square, so that a turn shows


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
    return (torch.stack(channels)[None] + 0.4).clamp(0, 1)
