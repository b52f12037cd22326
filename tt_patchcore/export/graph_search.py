"""The cloud's search as a static graph, for export."""

import math

import torch
from torch import Tensor, nn

from ttpc import TTCloud
from ttpc.search.exact import Flats

_MIN_PROBES = 16


class GraphSearch(nn.Module):
    """Opens a fixed number of flats, where the exact search opens as many as it must.

    The exact search's bounds rank flats badly for a defect, which lies close to many flats but far beyond their points.
    So the ranking is a ridge regression: an axis brings a flat nearer only as far as its points spread along it.
    For more than one neighbour it opens them all: the image score asks that of one patch an image.
    It holds the cores in factored form and one squared norm a point, never the points.
    """

    origin: Tensor  # [dim]
    centres: Tensor  # [count, dim], less the origin
    bases: Tensor  # [count * rank, dim]
    offsets: Tensor  # [count * rank]
    weights: Tensor  # [count, rank], from 0 to 1
    factors: Tensor  # [count, rank, used]
    codes: Tensor  # [used, num_codes]
    norms: Tensor  # [count, num_codes]

    def __init__(self, cloud: TTCloud) -> None:
        super().__init__()
        flats = Flats(cloud.cores, torch.float32)
        if flats.table is None:
            raise ValueError(f"A cloud of {len(cloud)} points is too large to export. Train a smaller bank.")
        self.count, self.rank, self.num_codes = flats.count, flats.rank, flats.num_codes
        self.probes = min(self.count, max(_MIN_PROBES, math.isqrt(self.count)))
        axes, spread, _ = torch.linalg.svd(flats.factors, full_matrices=False)  # each flat's principal axes
        variance = spread.square()
        tensors = {
            "origin": flats.origin,
            "centres": flats.basis[-flats.count :],
            "bases": (axes.mT @ flats.basis[: -flats.count].unflatten(0, (self.count, -1))).flatten(0, 1),
            "offsets": (axes.mT @ flats.offsets[: -flats.count].view(self.count, -1, 1)).flatten(),
            "weights": (variance / (variance + variance.mean() / 2)).nan_to_num(),
            "factors": axes.mT @ flats.factors,
            "codes": flats.table[0],
            "norms": flats.table[1],
        }
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor.clone())

    def __len__(self) -> int:
        return self.count * self.num_codes

    def __getitem__(self, indices: Tensor) -> Tensor:
        flats = indices // self.num_codes
        local = self.factors[flats] @ self.codes.T[indices - flats * self.num_codes][..., None]
        bases = self.bases.reshape(self.count, self.rank, -1)[flats]
        return self.origin + self.centres[flats] + (bases * local).sum(-2)

    def nearest(self, queries: Tensor, k: int) -> tuple[Tensor, Tensor]:
        queries = queries - self.origin
        z = nn.functional.linear(queries, self.bases, self.offsets).reshape(-1, self.count, self.rank)
        to_centres = queries.square().sum(1, keepdim=True) - 2 * queries @ self.centres.T + self.centres.square().sum(1)
        probes = self.probes if k == 1 else self.count
        flats = (to_centres - (self.weights * z.square()).sum(2)).topk(probes, largest=False).indices  # [n, probes]

        pulls = torch.einsum("ncr,cru->ncu", z, -2 * self.factors)
        pulls = pulls.gather(1, flats[..., None].expand(-1, -1, pulls.shape[2]))
        squares = pulls @ self.codes + self.norms[flats]  # [n, probes, num_codes], less `to_centres`
        to_centres = to_centres.gather(1, flats)
        if k == 1:  # a plain minimum is far cheaper than one that tracks its index, so find the flat first
            least, slot = (squares.amin(2) + to_centres).topk(1, largest=False)
            flat = flats.gather(1, slot)
            pull = pulls.gather(1, slot[..., None].expand(-1, -1, pulls.shape[2]))
            code = (pull @ self.codes + self.norms[flat]).argmin(2)
        else:
            least, column = (squares + to_centres[..., None]).flatten(1).topk(k, largest=False)
            slot = column // self.num_codes
            flat, code = flats.gather(1, slot), column - slot * self.num_codes
        return least.clamp_min(0).sqrt(), flat * self.num_codes + code
