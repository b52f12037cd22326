"""The mean and spread that a backbone's pixels are normalised with, which are those that its weights learned from."""

from typing import Any, NamedTuple

from torch import Tensor
from torchvision.transforms import v2


class Normalisation(NamedTuple):
    mean: tuple[float, ...]
    std: tuple[float, ...]

    @classmethod
    def of(cls, steps: list[Any]) -> "Normalisation | None":
        """That of the last step which normalises."""
        found = [step for step in steps if isinstance(step, v2.Normalize)]
        return cls(tuple(map(float, found[-1].mean)), tuple(map(float, found[-1].std))) if found else None

    def step(self) -> v2.Normalize:
        """A step that nobody chose, and that `adopted_by` may therefore replace."""
        step = v2.Normalize(list(self.mean), list(self.std))
        step.follows_weights = True
        return step

    def adopted_by(self, steps: list[Any]) -> list[Any]:
        def is_other(step: Any) -> bool:
            return getattr(step, "follows_weights", False) and self.of([step]) != self

        return [self.step() if is_other(step) else step for step in steps]

    def convert(self, images: Tensor, old: "Normalisation") -> Tensor:
        """Images that were normalised by `old`, as this one would have left them."""
        if old == self:
            return images
        mean, std, old_mean, old_std = (images.new_tensor(values)[:, None, None] for values in (*self, *old))
        return images * (old_std / std) + (old_mean - mean) / std


IMAGENET = Normalisation((0.485, 0.456, 0.406), (0.229, 0.224, 0.225))
UNNORMALISED = Normalisation((0.0, 0.0, 0.0), (1.0, 1.0, 1.0))
