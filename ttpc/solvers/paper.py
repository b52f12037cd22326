"""The paper's solver: Riemannian SGD on the sliced Wasserstein and nearest-neighbour losses."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ttpc import contraction, losses
from ttpc.cloud import TTCloud
from ttpc.solvers.layout import Layout
from ttpc.solvers.riemannian import TangentSpace
from ttpc.support.checks import check_range, positive_int
from ttpc.support.group import Group
from ttpc.support.source import Source


@dataclass(frozen=True)
class PaperSGD:
    """Choose this solver to reproduce the paper, or when the cloud should follow the data's density.

    Each step projects the gradient on the tangent space, scales it to unit norm, and rounds back to the rank.

    Attributes:
        steps: Number of steps. They end early once a step is too short to change a float32.
        learning_rate: Length of the first step, as the Frobenius norm of the whole cloud's movement.
        decay: Factor on the step length, applied every `decay_every` steps.
        relative: Measure points in units of their root-mean-square spread, and steps as the root-mean-square movement
            of one point. One schedule then suits any scale and size. The paper's numbers are absolute.
        sliced_weight: Weight of the sliced Wasserstein loss, taken over `projections` directions and `sliced_sample`
            points a step.
        neighbor_weight: Weight of the nearest-neighbour losses, taken over `sample` points a step.
        alpha: Share of the direct loss among those; the inverse loss has the rest.
        cloud_sample: Points of the cloud in the inverse loss at each step; all by default.
        beam: Search the cloud with this beam, not exactly.
        pool: The most points kept in memory to draw from.
    """

    steps: int = 1280
    learning_rate: float = 0.05
    decay: float = 1 / 3
    decay_every: int = 320
    relative: bool = True
    sliced_weight: float = 1.0
    projections: int = 32
    sliced_sample: int = 8192
    neighbor_weight: float = 20.0
    sample: int = 1024
    alpha: float = 0.5
    cloud_sample: int | None = None
    beam: int | None = None
    pool: int = 1 << 19

    def __post_init__(self) -> None:
        for name in ("steps", "decay_every", "projections", "sliced_sample", "sample", "pool", "cloud_sample", "beam"):
            if (value := getattr(self, name)) is not None or name not in ("cloud_sample", "beam"):
                positive_int(value, name)
        for name in ("learning_rate", "sliced_weight", "neighbor_weight"):
            check_range(getattr(self, name), name, 0)
        check_range(self.decay, "decay", 0, 1)
        check_range(self.alpha, "alpha", 0, 1)
        if not (self.sliced_weight or self.neighbor_weight):
            raise ValueError("sliced_weight and neighbor_weight are both 0. Give one of the losses some weight.")

    @property
    def total_steps(self) -> int:
        return self.steps

    def solve(
        self, source: Source, layout: Layout, start: list[Tensor] | None, group: Group, advance: Callable[..., None]
    ) -> list[Tensor]:
        # SGD has no sums to add up, so with several processes each descends on a pool gathered from all.
        points = group.gather(source.take(group.draw(torch.ones(source.count, device=source.device), self.pool)[0]))
        deviation = points.std(0, correction=0).double()
        spread = float(deviation.norm())
        cores = start or _random_start(points, deviation, layout, group)
        unit = (spread or 1.0) if self.relative else 1.0
        typical = math.sqrt(math.prod(layout.shape))  # from one point's movement to the cloud's
        length = self.learning_rate * (spread * typical if self.relative else 1)

        for step in range(self.steps):
            if step and step % self.decay_every == 0:
                length *= self.decay
            if length <= 1e-7 * spread * typical:
                break
            space = TangentSpace(cores)
            gradient = space.gradient(lambda cores: self._loss(cores, points, unit, group))
            if norm := math.hypot(*(float(delta.norm()) for delta in gradient)):
                cores = space.retract(gradient, -length / norm)
            advance()

        # Orthogonalising drops a rank that the shape cannot fill; zeros bring it back.
        return [
            torch.nn.functional.pad(core, (0, right - core.shape[2], 0, 0, 0, left - len(core)))
            for core, (left, _, right) in zip(contraction.balance(cores), layout.core_shapes(source.dim), strict=True)
        ]

    def _loss(self, cores: list[Tensor], points: Tensor, unit: float, group: Group) -> Tensor:
        def batch(size: int) -> Tensor:
            return points if len(points) <= size else points[group.integers(len(points), size)]

        cloud = TTCloud([core.to(points.dtype) for core in cores])
        loss = points.new_zeros(())
        if self.sliced_weight:
            sliced = losses.sliced_wasserstein(
                cloud, batch(self.sliced_sample), self.projections, generator=group.generator
            )
            loss = loss + self.sliced_weight * sliced / unit
        if self.neighbor_weight:
            indices = group.integers(len(cloud), self.cloud_sample) if self.cloud_sample else None
            near = losses.mixed_nearest_neighbor(cloud, batch(self.sample), self.alpha, beam=self.beam, indices=indices)
            loss = loss + self.neighbor_weight * near / unit**2
        return loss


def _random_start(points: Tensor, deviation: Tensor, layout: Layout, group: Group) -> list[Tensor]:
    """Each flat is a small Gaussian blob about a random point. Coordinate 0 of every suffix is 1, and carries it."""
    first, *rest = (group.normal(*shape) for shape in layout.core_shapes(len(deviation)))
    first *= 0.05 * deviation[:, None, None] / math.sqrt(first.shape[2])
    first[..., 0] += points[group.integers(len(points), layout.shape[0])].T
    for core in rest:
        core /= math.sqrt(core.shape[2])
        core[0] = 0
        core[0, :, 0] = 1
    return [first, *rest]


_SHARED = PaperSGD(steps=1 << 13, relative=False, alpha=0.9, neighbor_weight=0.1)  # by the paper's experiments
PRESETS = {
    "auto": PaperSGD(),
    "mvtec": replace(_SHARED, learning_rate=1e3, decay_every=256, sample=1 << 11),
    "ann": replace(_SHARED, learning_rate=1e2, decay_every=1 << 11, sample=1 << 15),
}
