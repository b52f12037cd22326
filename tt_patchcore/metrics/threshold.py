"""The threshold that maximises F1, in a fixed amount of memory."""

import torch
from anomalib.metrics import AnomalibMetric
from torch import Tensor

from tt_patchcore.metrics.ranking import Ranking, bin_floor


class BoundedF1Threshold(AnomalibMetric, Ranking):
    """Equals anomalib's `F1AdaptiveThreshold` on scores cut to 12 significant bits, which moves each by under 0.05%."""

    def __init__(self, fields: list[str]) -> None:
        super().__init__(fields=fields, strict=False, bounded=True)

    def compute(self) -> Tensor:
        bins = self.histogram.sum(0).nonzero()[:, 0].cpu()
        negatives, positives = self.histogram.cpu()[:, bins].flip(1).cumsum(1).flip(1).double()  # from each bin up
        if not positives[0]:
            return bin_floor(bins[-1] + 1).to(self.device)  # above all that was seen
        f1 = 2 * positives / (positives + negatives + positives[0])
        return bin_floor(bins[torch.argmax(f1)]).to(self.device)
