"""A pre-processor as a list of steps, and the size that it gives."""

from collections.abc import Sequence
from typing import Any

import torch
from anomalib.pre_processing import PreProcessor
from torchvision import transforms, tv_tensors
from torchvision.transforms import v2

from ttpc.support.checks import positive_int

Size = tuple[int, int]  # height, width

MIN_IMAGE_SIDE = 32  # backbones shrink an image up to 32 times
MAX_IMAGE_SIDE = 4096  # one such image has 262,144 patches, which are 1.6 GB with wide_resnet50_2


class Stretch(v2.Transform):
    """Brings the values from `low` to `high`, which training photos used, to 0 and 1. Those beyond are clipped."""

    def __init__(self, low: float = 0.0, high: float = 1.0) -> None:
        super().__init__()
        self.low, self.high = low, high

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if isinstance(inpt, tv_tensors.Mask) or not inpt.is_floating_point() or (self.low, self.high) == (0, 1):
            return inpt
        stretched = ((inpt - self.low) * (1 / (self.high - self.low))).clamp(0, 1)
        return tv_tensors.wrap(stretched, like=inpt) if isinstance(inpt, tv_tensors.TVTensor) else stretched

    def undo(self, image: torch.Tensor) -> torch.Tensor:
        return image if (self.low, self.high) == (0, 1) else image * (self.high - self.low) + self.low


def resized_size(pre_processor: Any) -> Size | None:
    """The size, if the pre-processing begins with a resize to a fixed one."""
    steps = steps_of(pre_processor)
    size = steps[0].size if steps and isinstance(steps[0], v2.Resize) else None
    return (size[0], size[1]) if size and len(size) == 2 else None


def stretch_of(pre_processor: Any) -> Stretch:
    """Its own, or one that changes nothing."""
    return next((step for step in steps_of(pre_processor) if isinstance(step, Stretch)), Stretch())


def parse_image_size(image_size: int | Sequence[int]) -> Size:
    """(height, width) from one number or two."""
    sides = list(image_size) if isinstance(image_size, list | tuple) else [image_size, image_size]
    if len(sides) != 2:
        raise ValueError(f"image_size must be one number, or (height, width), got {image_size!r}.")
    height, width = (positive_int(side, "image_size") for side in sides)
    if min(height, width) < MIN_IMAGE_SIDE or max(height, width) > MAX_IMAGE_SIDE:
        raise ValueError(
            f"Each side of image_size must be from {MIN_IMAGE_SIDE} to {MAX_IMAGE_SIDE} pixels, got {image_size!r}. "
            "Photos of any size are resized to it; 256 and 512 are usual."
        )
    return height, width


def flatten(transform: Any) -> list[Any]:
    """The steps of a transform, however its `Compose`s are nested."""
    if type(transform) in (v2.Compose, transforms.Compose):
        return [step for part in transform.transforms for step in flatten(part)]
    return [] if transform is None else [transform]


def steps_of(pre_processor: Any) -> list[Any]:
    """What a pre-processor does to a photo. One with a `forward` of its own is a single step."""
    if isinstance(pre_processor, PreProcessor) and type(pre_processor).forward is PreProcessor.forward:
        return flatten(pre_processor.transform)
    return [] if pre_processor is None else [pre_processor]
