"""GNO-IMI and NO-IMI (Babenko and Lempitsky, CVPR 2016), the paper's baseline: cell (i, j) is `S_i + alpha_ij T_j`."""

import torch
from torch import Tensor

from ttpc.solvers.kmeans import kmeans
from ttpc.support.blocks import nearest_rows, smallest, spans, sum_by
from ttpc.support.group import Group
from ttpc.support.progress import progress_bar

_NEAREST_S = 8


class GnoImi:
    """With `generalized=False` every alpha stays 1, which is NO-IMI."""

    def __init__(self, s: Tensor, t: Tensor, alpha: Tensor, generalized: bool = True) -> None:
        self.s, self.t, self.alpha, self.generalized = s, t, alpha, generalized

    @classmethod
    def train(
        cls, points: Tensor, size: int, *, generalized: bool = True, iterations: int = 20, seed: int = 0
    ) -> "GnoImi":
        """`size` x `size` cells, from k-means of the points and of their residuals, then alternating least squares."""
        group, ones = Group(points.device, seed), torch.ones_like(points[:, 0])
        s = kmeans(points, ones, size, group, iterations=20, sample=256 * size)
        t = kmeans(points - s[nearest_rows(points, s)[1][:, 0]], ones, size, group, iterations=20, sample=256 * size)
        model = cls(s, t, points.new_ones(size, size), generalized)
        with progress_bar("Training the baseline", iterations) as advance:
            for _ in range(iterations):
                model.solve(points, model.nearest(points)[1][:, 0])
                advance()
        return model

    def __len__(self) -> int:
        return self.alpha.numel()

    @property
    def num_parameters(self) -> int:
        return self.s.numel() + self.t.numel() + self.generalized * self.alpha.numel()

    def nearest(
        self, points: Tensor, k: int = 1, beam: int = _NEAREST_S, wanted: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Squared distances and cells, both [n, k], among the cells of the `beam` nearest S that are `wanted`."""
        beam, size = min(beam, len(self.s)), len(self.t)
        k = min(k, beam * size)
        # |x - S - a T|^2 = |x - S|^2 + (a^2 |T|^2 + 2 a S.T) - 2 a x.T
        fixed = self.alpha.square() * self.t.square().sum(1) + 2 * self.alpha * (self.s @ self.t.T)
        if wanted is not None:
            fixed.masked_fill_(~wanted.view_as(fixed), torch.inf)
        to_s, rows = nearest_rows(points, self.s, beam)
        squares, cells = points.new_empty(len(points), k), rows.new_empty(len(points), k)
        for span in spans(len(points), beam * size):
            chosen = rows[span].flatten()
            scores = fixed.index_select(0, chosen).view(-1, beam, size).add_(to_s[span, :, None])
            scores.addcmul_(
                self.alpha.index_select(0, chosen).view_as(scores), (points[span] @ self.t.T)[:, None], value=-2
            )
            squares[span], columns = smallest(scores.flatten(1), k)
            cells[span] = rows[span].gather(1, columns // size) * size + columns % size
        return squares, cells

    def solve(self, points: Tensor, cells: Tensor) -> None:
        """Least squares for each alpha, then T, then S. What has no points keeps its value."""
        i, j = cells // len(self.t), cells % len(self.t)
        residuals = points - self.s[i]
        if self.generalized:
            along = (residuals * self.t[j]).sum(1)
            self.alpha = _weighted(cells, along, self.t.square().sum(1)[j], self.alpha.flatten()).view_as(self.alpha)
        alpha = self.alpha[i, j, None]
        self.t = _weighted(j, alpha * residuals, alpha.square(), self.t)
        self.s = _weighted(i, points - alpha * self.t[j], torch.ones_like(alpha), self.s)


def _weighted(labels: Tensor, tops: Tensor, bottoms: Tensor, old: Tensor) -> Tensor:
    bottom = sum_by(labels, bottoms, len(old))
    return torch.where(bottom > 0, sum_by(labels, tops, len(old)) / bottom, old)
