"""PatchCore's anomaly map, as two small matrix products."""

import torch
from anomalib.models.image.patchcore.anomaly_map import AnomalyMapGenerator
from torch import Tensor
from torch.nn import functional


class SeparableMapGenerator(AnomalyMapGenerator):
    """Gives the parent's map. Upsampling and the Gaussian blur are linear, and act on rows and columns apart."""

    def compute_anomaly_map(
        self, patch_scores: Tensor, image_size: tuple[int, int] | torch.Size | None = None
    ) -> Tensor:
        rows, columns = patch_scores.shape[-2:]
        height, width = (rows, columns) if image_size is None else image_size
        kernel = self.blur.kernel[0, 0].to(patch_scores.dtype)
        with torch.autocast(patch_scores.device.type, enabled=False):
            vertical = _spread(rows, height, kernel.sum(1))
            horizontal = _spread(columns, width, kernel.sum(0) / kernel.sum())
            return vertical.T @ (patch_scores @ horizontal)


def _spread(patches: int, pixels: int, kernel: Tensor) -> Tensor:
    """[patches, pixels]: what each patch of one axis gives to each pixel."""
    positions = torch.arange(patches, device=kernel.device)
    impulses = (positions[:, None] == positions).to(kernel.dtype)[:, None]
    padded = functional.pad(functional.interpolate(impulses, size=pixels), [len(kernel) // 2] * 2, mode="reflect")
    return functional.conv1d(padded, kernel[None, None])[:, 0]
