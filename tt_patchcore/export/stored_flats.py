"""A cloud as an export stores it: the checkpoint's own tensors, and the steps from them to what a search reads.

The steps depend on no input, so a runtime takes them once, on loading, and the file stays near the bank's size.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ttpc import TTCloud, contraction, quantize
from ttpc.support.blocks import neighbourly_order

_MAX_POINTS = 1 << 24  # a runtime holds a squared norm for each
_LANDMARKS = 128  # at most. Sorting patches by the nearest of all centres made their tiles no better
_RIDGE = 0.25  # of a flat's mean variance: an axis with that much counts half when flats are ranked


class Tables(NamedTuple):
    """Point (i, j) is `origin + centres[i] + codes[:, j] @ slopes[i]`. A last column meets the 1 that ends a query."""

    centres: Tensor  # [count, dim]
    slopes: Tensor  # [count, rank, dim]
    codes: Tensor  # [rank, num_codes], white
    norms: Tensor  # [count, num_codes]: |point - centre|^2
    to_centres: Tensor  # [count, dim + 1]: gives |q - centre|^2 - |q|^2
    axes: Tensor  # [count, rank, dim + 1]: gives z, where |z|^2 is what a ridge regression on the slopes explains
    pulls: Tensor  # [count, rank, rank]: turns z into `-2 slopes @ (q - centre)`


class StoredFlats(nn.Module):
    """Calling it gives the `Tables`."""

    origin: Tensor  # [dim]
    mean: Tensor  # [stored rank], of the codes
    whiten: Tensor  # [rank, stored rank]
    colour: Tensor  # [rank, stored rank], which undoes it
    ridges: Tensor  # [count, 1, 1]
    turns: Tensor  # [count, rank, rank] in float16: the inverse root of `slopes slopes^T / ridge + 1`
    landmarks: Tensor  # flats from all over the cloud, in an order that keeps near ones together

    def __init__(self, cloud: TTCloud) -> None:
        super().__init__()
        if len(cloud) > _MAX_POINTS:
            raise ValueError(f"A cloud of {len(cloud)} points is too large to export. Train a smaller bank.")
        state = {name: tensor.cpu() for name, tensor in cloud.state_dict().items()}
        self._names = list(state)
        for name, tensor in state.items():  # few runtimes have the other floats
            self.register_buffer(name, tensor.float() if tensor.dtype in (torch.bfloat16, torch.float64) else tensor)

        slices, codes = (tensor.double() for tensor in self._slices_and_codes())
        mean = codes.mean(1)
        directions, spread, _ = torch.linalg.svd((codes - mean[:, None]) / codes.shape[1] ** 0.5, full_matrices=False)
        used = spread > 1e-6 * (spread[0] + mean.norm())  # less is float32's rounding of a constant
        rank = max(1, int(used.sum()))
        colour = (directions * spread * used).T[:rank]
        slopes, centres = colour @ slices, mean @ slices
        grams = slopes @ slopes.mT
        variances = grams.diagonal(dim1=1, dim2=2).sum(1)[:, None, None]
        ridges = torch.where(variances > 1e-30, _RIDGE * variances / rank, 1)
        values, vectors = torch.linalg.eigh(grams / ridges)
        derived = {
            "origin": centres.mean(0).float(),
            "mean": mean.float(),
            "whiten": (directions * torch.where(used, 1 / spread, 0)).T[:rank].float(),
            "colour": colour.float(),
            "ridges": ridges.float(),
            "turns": (vectors * (values[:, None] + 1).rsqrt()).half(),
            "landmarks": neighbourly_order(centres)[:: -(-len(centres) // _LANDMARKS)],
        }
        for name, tensor in derived.items():
            self.register_buffer(name, tensor.contiguous())
        self.count, self.rank, self.num_codes = len(centres), rank, codes.shape[1]

    def _slices_and_codes(self) -> tuple[Tensor, Tensor]:
        """[count, stored rank, dim] and [stored rank, num_codes]."""
        first, *rest = (core.float() for core in quantize.unpack({n: getattr(self, n) for n in self._names})[0])
        return first.permute(1, 2, 0), contraction.contract(rest) if rest else first.new_ones(1, 1)

    def forward(self) -> Tables:
        slices, codes = self._slices_and_codes()
        slopes, centres = self.colour @ slices, self.mean @ slices - self.origin
        codes = self.whiten @ (codes - self.mean[:, None])
        grams = slopes @ slopes.mT
        identity = torch.eye(self.rank, device=grams.device)
        system, turns = grams / self.ridges + identity, self.turns.float()
        turns = turns @ (1.5 * identity - 0.5 * (turns.mT @ system @ turns))  # Newton's step squares float16's error
        axes = (turns.mT / self.ridges.sqrt()) @ slopes
        return Tables(
            centres,
            slopes,
            codes,
            norms=((grams @ codes) * codes).sum(1),  # products of the codes alone would be stored, at great length
            to_centres=torch.cat([-2 * centres, centres.square().sum(1, keepdim=True)], 1),
            axes=torch.cat([axes, -axes @ centres[..., None]], 2),
            pulls=-2 * self.ridges.sqrt() * (turns.mT @ system),
        )
