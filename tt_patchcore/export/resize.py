"""The training-time resize, in a form that every runtime computes alike.

anomalib turns antialiasing off for `model(x)` and for exports, so a large photo reaches the backbone with noise that
training never saw. Here the antialiased resize is two matrix products, which any runtime has.
"""

import copy

import torch
from anomalib.pre_processing import PreProcessor
from anomalib.pre_processing.utils.transform import convert_center_crop_transform
from torch import Tensor, nn
from torchvision.transforms import InterpolationMode
from torchvision.transforms.v2 import Compose, Resize


def keep_antialiasing(pre_processor: nn.Module | None) -> None:
    """Make `pre_processor(x)` do what its training transform does."""
    if isinstance(pre_processor, PreProcessor) and pre_processor.transform is not None:
        transform = convert_center_crop_transform(copy.deepcopy(pre_processor.transform))
        pre_processor.export_transform = _replace_resizes(transform)


def _replace_resizes(transform: nn.Module) -> nn.Module:
    if isinstance(transform, Compose):
        return Compose([_replace_resizes(step) for step in transform.transforms])
    if isinstance(transform, Resize) and transform.antialias:
        mode = InterpolationMode(transform.interpolation)
        if mode in (InterpolationMode.BILINEAR, InterpolationMode.BICUBIC):
            return MatrixResize(transform, cubic=mode == InterpolationMode.BICUBIC)
    return transform


class MatrixResize(nn.Module):
    """Runs `resize`; while being exported, its equal in matrix products."""

    def __init__(self, resize: Resize, cubic: bool) -> None:
        super().__init__()
        self.resize, self.cubic = resize, cubic

    def forward(self, images: Tensor) -> Tensor:
        return self.by_matrices(images) if torch.compiler.is_exporting() else self.resize(images)

    def by_matrices(self, images: Tensor) -> Tensor:
        size = self.resize.size
        if size is None or len(size) != 2:  # a rule for the shorter or the longer edge
            size = self.resize(images[:1, :1]).shape[-2:]
        vertical, horizontal = (
            self._weights(old, new, images) for old, new in zip(images.shape[-2:], size, strict=True)
        )
        return vertical @ (images @ horizontal.T)

    def _weights(self, old: int, new: int, like: Tensor) -> Tensor:
        """[new, old]: a filter about each new pixel, as wide as the larger of an old and a new pixel."""
        sources = torch.arange(old, device=like.device, dtype=torch.float32) + 0.5
        scale = (sources[-1] + 0.5) / new
        targets = (torch.arange(new, device=like.device, dtype=torch.float32) + 0.5) * scale
        x = (sources - targets[:, None]).abs() / scale.clamp_min(1)
        if self.cubic:  # Keys' kernel with a = -0.5
            weights = torch.where(x < 1, (1.5 * x - 2.5) * x * x + 1, -0.5 * (x - 1) * (2 - x).clamp_min(0) ** 2)
        else:
            weights = (1 - x).clamp_min(0)
        return (weights / weights.sum(1, keepdim=True)).to(like.dtype)
