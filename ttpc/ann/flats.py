"""Lloyd's algorithm for a cloud of two cores, in which bucket (i, j) is `centre_i + axes_i @ code_j`.

It lowers the same mean squared distance as `ttpc.fit`'s ALS, but assigns with the compiled descent. A step then costs a
few microseconds a vector.
"""

import torch
from torch import Tensor

from ttpc import quantize
from ttpc.ann.tree import Tree
from ttpc.cloud import TTCloud
from ttpc.solvers.least_squares import sweep
from ttpc.solvers.start import structured_start
from ttpc.support.blocks import neighbourly_order
from ttpc.support.group import Group
from ttpc.support.progress import progress_bar

_SHARES = (4, 4, 4, 4, 4, 4, 2, 2, 2, 2, 1, 1)  # a step takes one of so many parts: early ones need no more
_SMALL = 1 << 16  # a sample that is cheap to take whole at every step
_FOR_A_FLAT = 256  # vectors that the start needs. With fewer, parts would mislead, and few steps change anything
_BEAM = 4  # half of what adding uses: a step needs a near bucket, not the nearest


def fit_flats(points: Tensor, shape: tuple[int, int], rank: int, seed: int, progress: bool) -> TTCloud:
    group = Group(points.device, seed)
    points = points[torch.randperm(len(points), generator=group.generator, device="cpu")]
    ones = torch.ones_like(points[:, 0])
    shares: tuple[int, ...] = _SHARES if len(points) >= _FOR_A_FLAT * shape[0] else (1, 1)
    shares = shares if len(points) >= _SMALL else (1,) * len(_SHARES)
    with progress_bar("Fitting the cloud", len(shares) + 1, progress) as advance:
        some = slice(_FOR_A_FLAT * max(shape))
        cores = structured_start(points[some], ones[some], shape, (rank,), group)
        advance()
        for step, share in enumerate(shares):
            part = points.tensor_split(share)[step % share]
            buckets = torch.from_numpy(Tree(cores).assign(part.numpy(), _BEAM)[1])
            cores = sweep(cores, part, ones[: len(part)], buckets, group)
            advance()
    flats, codes = quantize.centred_gauge(cores)
    typical = torch.linalg.qr(flats[..., 1:].flatten(0, 1), mode="r")[1]  # measures codes as the flats do on average
    orders = neighbourly_order(flats[..., 0].T), neighbourly_order((typical @ codes[1:, :, 0]).T)
    return TTCloud([core[:, order].float().contiguous() for core, order in zip((flats, codes), orders, strict=True)])
