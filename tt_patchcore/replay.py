"""Training data for an update: the old cloud's own points stand in for the patches that are gone."""

from typing import Any

import torch
from torch import Tensor

from ttpc import TTCloud

_MAX_OLD_PER_NEW = 8  # bounds the time of a small update; the solver's reweighting evens out the rest
_LEAST_OLD = 1 << 16


class Replay:
    """Rows drawn from `cloud`, about as many as it has `seen`, followed by `patches`."""

    def __init__(self, cloud: TTCloud, seen: int, patches: Any, seed: int) -> None:
        self._cloud, self._patches = cloud, patches
        count = min(seen, max(_LEAST_OLD, len(cloud), _MAX_OLD_PER_NEW * patches.shape[0]))
        generator = torch.Generator("cpu").manual_seed(seed)
        self._indices = torch.randint(len(cloud), (count,), generator=generator, device="cpu")
        self.shape = (count + patches.shape[0], cloud.dim)

    def __getitem__(self, span: slice) -> Tensor:
        start, stop, _ = span.indices(self.shape[0])
        old = len(self._indices)
        new = self._patches[max(0, start - old) : max(0, stop - old)]
        return torch.cat([self._cloud[self._indices[start:stop]], new])
