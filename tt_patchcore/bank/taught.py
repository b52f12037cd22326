"""What a view knows of defects: a few patches of each, and a regression that tells them from usual oddities.

    likeness(x) = sum_c weight_c exp(3 (cos(x, c) - 1))

Cosines are taken after whitening by the cloud's own covariance, which costs no bytes. The centres c are taught patches
and odd patches of good photos. A patch's distance is multiplied by `exp(gain f^2 / (f + 0.3))` for a likeness f above
0, so no distance ever falls, and a faint likeness, which good parts have too, counts for little.
"""

import json
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from tt_patchcore.bank.memory import Bank
from ttpc import quantize

SPOT = 8  # patches kept of each taught photo
_SHARPNESS, _FAINT = 3.0, 0.3
_SHRINKAGE = 0.1  # of the mean variance, added to each
_SAMPLE, _STRIDE = 8192, 7919  # points that give the covariance; a prime, so that they take every flat and code
_PARTS = ("spots", "spot_steps", "sizes", "odd", "odd_steps", "chosen", "weights", "gain", "names")


class Tables(NamedTuple):
    """Made from the stored parts and the cloud."""

    cloud: Any
    mean: Tensor  # [dim]
    whiten: Tensor  # [dim, dim]
    spots: Tensor  # [photos, SPOT, dim], at unit length
    centres: Tensor  # [centres, dim], likewise


def kernel(first: Tensor, second: Tensor) -> Tensor:
    """[..., n, m] from rows of unit length."""
    return (_SHARPNESS * (first @ second.mT - 1)).exp()


def similarity(kernels: Tensor) -> Tensor:
    """The cosine at which `kernel` has these values."""
    return 1 + kernels.log() / _SHARPNESS


def size_of(distances: Tensor, usual: float) -> float:
    """The logarithm of the number of patches that rise halfway from a `usual` score to the worst."""
    return float((distances > (distances.max() + usual) / 2).sum().log1p())


def factors(likeness: Tensor, gain: Tensor | float) -> Tensor:
    likeness = likeness.clamp_min(0)
    return (gain * likeness.square() / (likeness + _FAINT)).exp()


class Taught(nn.Module):
    """It stores patches as the bank whitens them, in eight bits, so they outlast an update of the cloud."""

    spots: Tensor  # [photos, SPOT, dim]
    spot_steps: Tensor
    sizes: Tensor  # [photos]: of their defects, as `size_of` gives them
    odd: Tensor  # [n, dim]: the centres that are good photos' patches
    odd_steps: Tensor
    chosen: Tensor  # the spots' patches that are centres
    weights: Tensor  # [centres]: those first
    gain: Tensor  # [1]
    names: Tensor  # each photo's kind and its file's digest, as JSON's bytes

    def __init__(self) -> None:
        super().__init__()
        for name in _PARTS:
            self.register_buffer(name, torch.empty(0), persistent=False)
        self.awaited = False  # whether defects are about to be taught, which needs the odd patches of good photos
        self._tables: Tables | None = None

    def __len__(self) -> int:
        return len(self.spots)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_tables": None}

    @property
    def kinds(self) -> list[str | None]:
        return [kind for kind, _ in self.photos]

    @property
    def photos(self) -> list[list[Any]]:
        return json.loads(bytes(self.names.tolist())) if len(self) else []

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self.state_dict().values())

    def tables(self, bank: Bank) -> Tables:
        if (tables := self._tables) is None or tables.cloud is not bank.cloud:
            with torch.inference_mode(False), torch.autocast(bank.device.type, enabled=False):
                cloud, places = bank.cloud, torch.arange(_SAMPLE, device=bank.device) * _STRIDE
                points = cloud[places % len(cloud)].cpu().double()
                covariance = points.T.cov()
                covariance.diagonal().add_(_SHRINKAGE * covariance.diagonal().mean() + 1e-12 * points.square().mean())
                whiten = torch.linalg.inv(torch.linalg.cholesky(covariance)).T
                mean, whiten = (part.to(bank.device, torch.float32) for part in (points.mean(0), whiten))
                spots, odd = (
                    functional.normalize(((levels * steps.float()).to(bank.device) - mean) @ whiten, dim=-1)
                    if len(levels)
                    else whiten[None, :0]
                    for levels, steps in ((self.spots, self.spot_steps), (self.odd, self.odd_steps))
                )
                chosen = spots.flatten(0, 1)[self.chosen.long().to(bank.device)]
                centres = torch.cat([chosen, odd.view(-1, len(mean))])
                self._tables = tables = Tables(cloud, mean, whiten, spots, centres)
        return tables

    def rest(self) -> None:
        """Give up the tables, as the bank does."""
        self._tables = None

    def unit(self, bank: Bank, rows: Tensor) -> Tensor:
        """Patches, [..., dim], as the kernel takes them."""
        tables = self.tables(bank)
        whitened = bank.whiten(rows.reshape(-1, rows.shape[-1]))
        return functional.normalize((whitened - tables.mean) @ tables.whiten, dim=1).reshape(rows.shape)

    def likeness(self, bank: Bank, rows: Tensor) -> Tensor:
        weights = self.weights.to(bank.device, torch.float32)
        return (kernel(self.unit(bank, rows), self.tables(bank).centres) * weights).sum(-1)

    def add(self, bank: Bank, spots: Tensor, sizes: Tensor, photos: list[list[Any]]) -> None:
        """More photos' patches, [photos, SPOT, dim], and sizes. `photos` names all, the earlier too."""
        levels, steps = (part.to(self.gain.device) for part in rounded(bank, spots))
        if len(self):
            levels, steps = torch.cat([self.spots, levels]), torch.cat([self.spot_steps.float(), steps])
        names = torch.tensor(list(json.dumps(photos).encode()), dtype=torch.uint8, device="cpu")
        self.hold(spots=levels, spot_steps=steps, sizes=torch.cat([self.sizes.float(), sizes.to(steps)]), names=names)

    def hold(self, **parts: Tensor) -> None:
        with torch.inference_mode(False):  # a later export may not use a tensor made in that mode
            for name, values in parts.items():
                setattr(self, name, values.detach().to(self.gain.device, copy=True))
        if parts.keys() - {"weights", "gain"}:
            self._tables = None

    def _save_to_state_dict(self, destination: dict[str, Tensor], prefix: str, keep_vars: bool) -> None:
        destination.update({prefix + name: getattr(self, name) for name in _PARTS if len(self)})

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *_: Any) -> None:  # type: ignore[override]
        if 0 < sum(prefix + name in state_dict for name in _PARTS) < len(_PARTS):
            raise ValueError("The checkpoint's taught defects are incomplete. Copy the file again.")
        self.hold(**{name: state_dict.get(prefix + name, torch.empty(0, device="cpu")) for name in _PARTS})


def rounded(bank: Bank, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Patches, [..., dim], as they are stored: levels and their steps."""
    whitened = bank.whiten(rows.flatten(0, -2)).view(rows.shape)
    steps = quantize.eight_bit_scales(whitened)
    return quantize.eight_bit_levels(whitened, steps).to(torch.int8), steps
