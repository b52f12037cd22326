"""An embedding store of limited size, which lets common patches go and keeps the rare ones.

When it is first full, a rough bank is fitted to what it holds. From then on a patch's priority grows with its distance
from that bank, and the store keeps the patches with the highest priority over a uniform random number. So a patch's
chance to stay is in proportion to its priority, whenever it came.
"""

import torch
from torch import Tensor

from tt_patchcore.bank.embedding_store import EmbeddingStore
from tt_patchcore.bank.memory import Bank
from tt_patchcore.bank.settings import BankSettings
from ttpc.storage import StrPath
from ttpc.support.blocks import spans
from ttpc.support.checks import check_finite

LIMIT = 3_500_000_000  # bytes
_ROUGH_PATCHES = 1024  # the rough bank's size
_ROUGH_SOLVER = {"rounds": 1, "tail_power": 0, "sample": 32_000}  # it follows the density, so distance means rarity
_POWER = 6  # on the distance, as in the solver
_PRIORITIES = (0.1, 50.0)  # limits, so that common patches stay represented and a new product cannot flush out the old


class ThinnedStore(EmbeddingStore):
    """Its file stays within `limit` bytes. `seen` counts every row that was appended."""

    def __init__(self, directory: StrPath | None = None, limit: int = LIMIT) -> None:
        super().__init__(directory)
        self.limit = limit
        self.close()

    def append(self, rows: Tensor) -> None:
        room = max(0, max(1, self.limit // (rows.shape[1] * rows.element_size())) - len(self))
        if room:
            super().append(rows[:room])
        if len(rest := rows[room:]):
            check_finite(rest, "The embeddings of a training batch")
            self._exchange(rest)
            self.seen += len(rest)

    def _exchange(self, rows: Tensor) -> None:
        if not self._rough.patches_seen:
            self._start_ranking(rows.device)
        keys = self._keys_for(self._distances(rows))
        keys, best = keys.topk(min(len(self), int((keys > self._keys.min()).sum())))
        weakest, places = self._keys.topk(len(keys), largest=False)
        wins = keys > weakest
        self._keys[places[wins]] = keys[wins]
        self.overwrite(places[wins], rows[best[wins].to(rows.device)])

    def _start_ranking(self, device: torch.device) -> None:
        settings = BankSettings(min(0.02, _ROUGH_PATCHES / len(self)), solver_options=_ROUGH_SOLVER)
        self._rough.to(device).fit(self, settings, seed=0, progress=False)
        distances = torch.cat([self._distances(self[span]) for span in spans(*self.shape)])
        self._typical = float(distances.square().mean().sqrt()) or 1.0
        self._keys = self._keys_for(distances)

    def _distances(self, rows: Tensor) -> Tensor:
        return self._rough.cloud.nearest(self._rough.whiten(rows))[0][:, 0].cpu()

    def _keys_for(self, distances: Tensor) -> Tensor:
        priorities = (distances / self._typical).pow(_POWER).clamp(*_PRIORITIES)
        return priorities / (1 - torch.rand(len(distances), generator=self._generator, device="cpu"))

    def close(self) -> None:
        super().close()
        self._rough, self._typical, self._keys = Bank(), 1.0, torch.empty(0, device="cpu")
        self._generator = torch.Generator("cpu").manual_seed(0)


def store_for(settings: BankSettings, directory: StrPath | None) -> EmbeddingStore:
    """A bank that is sized by a ratio grows with the patches, and needs them all."""
    return EmbeddingStore(directory) if settings.nbytes is None else ThinnedStore(directory)
