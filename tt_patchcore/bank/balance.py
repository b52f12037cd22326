"""Several views' scores on one scale, so that the view that is most alarmed can speak for the model.

A view's alarm is `z = (log score - middle) / spread`, by the middle and the spread of good images' logarithms. It is
given as the score at which the first view would be as alarmed. The views' maps are scaled as their scores are, and
weighted by `z^2`: a quiet view does not thin out what flags a frame, and two alarmed ones outline it best.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

_MAD_TO_DEVIATION = 1.4826  # for a normal distribution
_USUAL_SPREAD, _USUAL_WEIGHT = 0.08, 8  # counts as so many images, since a few alone say little of their spread
_QUIET, _ALARMED = 0.5, 6.0  # the alarms between which a map's weight grows
_TINY = 1e-20


class Balance(nn.Module):
    """With one view it changes nothing, and stores nothing."""

    statistics: Tensor  # [2, views]: middles and spreads

    def __init__(self, views: int) -> None:
        super().__init__()
        self.register_buffer("statistics", torch.tensor([[0.0] * views, [1.0] * views]), persistent=views > 1)

    def learn(self, scores: Tensor) -> None:
        """From good images' scores, [images, views]. A few defective ones among them do no harm."""
        logs = scores.float().cpu().clamp_min(_TINY).log()  # a quantile takes float64, which some devices lack
        middles = logs.quantile(0.5, 0)
        variances = (_MAD_TO_DEVIATION * (logs - middles).abs().quantile(0.5, 0)).square()
        spreads = ((len(logs) * variances + _USUAL_WEIGHT * _USUAL_SPREAD**2) / (len(logs) + _USUAL_WEIGHT)).sqrt()
        with torch.inference_mode(False):  # a later export may not use a tensor made in that mode
            self.statistics = torch.stack([middles, spreads]).to(self.statistics, copy=True)

    @property
    def usual(self) -> list[float]:
        """Each view's middle score."""
        return self.statistics[0].float().exp().tolist()

    def level(self, scores: Tensor) -> Tensor:
        """Scores, [..., views], on the first view's scale."""
        middles, spreads = self.statistics.float()
        return ((scores.clamp_min(_TINY).log() - middles) * (spreads[0] / spreads) + middles[0]).exp()

    def forward(self, scores: Sequence[Tensor], maps: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """One score, [batch], and one map, [batch, 1, height, width], from each view's."""
        if len(scores) == 1:
            return scores[0], maps[0]
        own = torch.stack(list(scores), 1)
        levelled = self.level(own)
        middle, spread = self.statistics[:, 0].float()
        weights = ((levelled.log() - middle) / spread).clamp(_QUIET, _ALARMED).square()
        factors = weights / weights.sum(1, keepdim=True) * levelled / own.clamp_min(_TINY)
        return levelled.amax(1), (torch.cat(list(maps), 1) * factors[..., None, None]).sum(1, keepdim=True)
