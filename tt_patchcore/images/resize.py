"""The training-time pre-processing, in a form that can be exported and that every runtime computes alike.

anomalib turns antialiasing off for `model(x)` and for exports, so a large photo reaches the backbone with noise that
training never saw. Here the antialiased resize is matrix products, which any runtime has. Positions are integers, since
a runtime may hold floats in 16 bits.
"""

import math
from typing import Any

import torch
from anomalib.data.transforms import ExportableCenterCrop
from anomalib.pre_processing import PreProcessor
from anomalib.pre_processing.utils.transform import get_exportable_transform
from torch import Tensor, nn
from torch.nn import functional
from torchvision import transforms
from torchvision.transforms import InterpolationMode, v2

from tt_patchcore.images.steps import flatten

_BAND = 16  # new pixels in one product. They need only a band of the old ones, so the work follows the photo's area


def keep_antialiasing(pre_processor: nn.Module | None) -> None:
    """Make `pre_processor(x)` do what its training transform does, unless it has an export transform of its own."""
    if isinstance(pre_processor, PreProcessor) and pre_processor.transform is not None:
        present = pre_processor.export_transform
        if (
            present is None
            or isinstance(present, Steps)
            or _describe(present) == _describe(get_exportable_transform(pre_processor.transform))
        ):
            pre_processor.export_transform = Steps(flatten(pre_processor.transform))


def _describe(transform: Any) -> list[Any]:
    """What a copy has in common with its original. The text of a plain object would hold its address."""
    return [repr(step) if isinstance(step, v2.Transform) else type(step) for step in flatten(transform)]


class Steps(nn.Module):
    """Runs the steps; while being exported, forms of them that neither branch on a photo's size nor draw numbers."""

    def __init__(self, steps: list[Any]) -> None:
        super().__init__()
        self.transforms = steps  # not sub-modules: the training transform has them

    def forward(self, images: Tensor) -> Tensor:
        for step in self.transforms:
            images = _in_graph(step, images) if torch.compiler.is_exporting() else step(images)
        return images


def _in_graph(step: Any, images: Tensor) -> Tensor:
    if type(step) in (v2.Resize, transforms.Resize) and step.antialias:
        mode = InterpolationMode(step.interpolation)
        if mode in (InterpolationMode.BILINEAR, InterpolationMode.BICUBIC):
            return MatrixResize(step, cubic=mode == InterpolationMode.BICUBIC).by_matrices(images)
    if type(step) is nn.Sequential:
        return Steps(list(step))(images)
    if type(step) in (v2.CenterCrop, transforms.CenterCrop, ExportableCenterCrop):
        return _crop(_crop(images, 2, step.size[0]), 3, step.size[1])
    if type(step) is v2.GaussianBlur and step.sigma[0] == step.sigma[1]:
        return step.transform(images, {"sigma": list(step.sigma)})
    fixed_angle = type(step) is v2.RandomRotation and step.degrees[0] == step.degrees[1]
    if fixed_angle and not step.expand and not isinstance(step.fill, dict):
        return _rotate(images, step)
    if type(step).__module__.startswith("torchvision.transforms.v2") and getattr(step, "p", None) in (0, 1):
        if isinstance(step, v2.RandomApply):
            return Steps(flatten(v2.Compose(step.transforms)) if step.p else [])(images)
        return step.transform(images, step.make_params([images])) if step.p else images
    return step(images)


def _crop(images: Tensor, axis: int, new: int) -> Tensor:
    """As torchvision's centre crop, which rounds a half to even, and pads a photo that is too small with zeros."""
    old = images.shape[axis]
    spare, missing = torch.sym_max(old - new, 0), torch.sym_max(new - old, 0)
    sources = torch.arange(new, device=images.device) + ((spare + spare // 2 % 2) // 2 - missing // 2)
    kept = sources.clamp_min(0).minimum(torch.full_like(sources, old - 1))
    return images.index_select(axis, kept) * (kept == sources).to(images.dtype).reshape(-1, *[1] * (3 - axis))


def _rotate(images: Tensor, step: v2.RandomRotation) -> Tensor:
    """As torchvision's rotation, which fills its grid in a way that torch writes as an invalid graph."""
    (height, width), angle = images.shape[-2:], math.radians(step.degrees[0])
    left, top = step.center or (width / 2, height / 2)
    x = torch.arange(width, device=images.device) + (0.5 - left)
    y = torch.arange(height, device=images.device)[:, None] + (0.5 - top)
    columns, rows = math.cos(angle) * x - math.sin(angle) * y + left, math.sin(angle) * x + math.cos(angle) * y + top
    grid = torch.stack([columns * (2 / width) - 1, rows * (2 / height) - 1], 2).expand(images.shape[0], -1, -1, -1)
    both = torch.cat([images, torch.ones_like(images[:, :1])], 1)
    both = functional.grid_sample(both, grid.to(both), InterpolationMode(step.interpolation).value, align_corners=False)
    if step.fill is None:
        return both[:, :-1]
    fill = images.new_tensor(step.fill).reshape(-1, 1, 1)
    return (both[:, :-1] - fill) * both[:, -1:] + fill


class MatrixResize(nn.Module):
    """Runs `resize`; while being exported, its equal in matrix products."""

    def __init__(self, resize: v2.Resize, cubic: bool) -> None:
        super().__init__()
        self.resize, self.cubic = resize, cubic

    def forward(self, images: Tensor) -> Tensor:
        return self.by_matrices(images) if torch.compiler.is_exporting() else self.resize(images)

    def by_matrices(self, images: Tensor) -> Tensor:
        size = self.resize.size
        if not isinstance(size, list | tuple) or len(size) != 2:  # a rule for the shorter or the longer edge
            size = self.resize(images[:1, :1]).shape[-2:]
        return self._rows(self._rows(images, size[0]).mT, size[1]).mT

    def _rows(self, images: Tensor, new: int) -> Tensor:
        """With `new` rows: a filter about each, as wide as the larger of an old and a new pixel."""
        old, device = images.shape[-2], images.device
        if isinstance(old, int) and isinstance(new, int) and old == new:
            return images
        # In these units the middle of old pixel i lies at (2 i + 1) new, and that of new pixel j at (2 j + 1) old.
        width: Any = 2 * torch.sym_max(old, new)
        reach = width * (2 if self.cubic else 1)
        targets = (2 * torch.arange((new + _BAND - 1) // _BAND * _BAND, device=device) + 1).clamp_max(2 * new - 1) * old
        targets = targets.reshape(-1, _BAND, 1)
        starts = (targets[:, :1] - reach).clamp_min(0).div(2 * new, rounding_mode="trunc")
        sources = starts + torch.arange(((_BAND - 1) * old + reach) // new + 2, device=device)  # [bands, 1, span]
        kept = sources.minimum(torch.full_like(starts, old - 1))
        gaps = ((2 * sources + 1) * new - targets).abs()
        if self.cubic:  # Keys' kernel with a = -0.5
            x = gaps.float() / width
            weights = torch.where(x < 1, (1.5 * x - 2.5) * x * x + 1, -0.5 * (x - 1) * (2 - x).clamp_min(0) ** 2)
        else:
            weights = (width - gaps).clamp_min(0).float() * (1 / width)
        weights = weights * (kept == sources) * (2 * new / width)  # sums near 1, whose logarithm 16 bits can hold
        # OpenVINO rewrites a division, and a product of unequal ranks, and forgets that they must stay in float32.
        weights = weights * weights.sum(2, keepdim=True).log().neg().exp()
        weights = weights.to(images.dtype).reshape(*[1] * (images.dim() - 2), *weights.shape)
        bands = images.index_select(-2, kept.flatten()).unflatten(-2, (kept.shape[0], kept.shape[2]))
        return (weights @ bands).flatten(-3, -2)[..., :new, :]
