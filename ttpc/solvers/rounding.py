"""Rounding a fitted cloud to four bits, so that what is not yet rounded makes up for what is.

The codes are rounded first, and the first core is solved again for them. Then each flat's axes are rounded one by
one. The error of each is pushed onto the remaining axes and the centre, as far as the codes that the flat's own
points use are correlated.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ttpc import quantize
from ttpc.cloud import TTCloud
from ttpc.solvers.assign import assigner
from ttpc.solvers.least_squares import FirstCore
from ttpc.support.group import Group


def round_to_four_bits(
    cores: Sequence[Tensor], points: Tensor, weights: Tensor, flats: Tensor, group: Group
) -> TTCloud:
    """`points`, with their `weights` and nearby `flats`, are a sample that the cloud was fitted to."""
    cores = [group.agree(core) for core in quantize.centred_gauge(cores)]
    scales = [quantize.choose_scales(core, level, quantize.INT4) for level, core in enumerate(cores)]
    cores[1:] = [core.double() for core in quantize.unpack(quantize.pack(cores, quantize.INT4, scales))[0][1:]]
    cells = assigner(cores, points.dtype)(points, flats).cells
    solved = FirstCore(cores, points, weights.double() / group.sum(weights.sum()), cells, group)
    cores[0], scales[0] = (group.agree(part) for part in _round_in_turn(solved.slices, solved.inverse_moments))
    return TTCloud.from_state_dict(quantize.pack(cores, quantize.INT4, scales))


def _round_in_turn(slices: Tensor, inverse_moments: Tensor) -> tuple[Tensor, Tensor]:
    """A first core and its scales, from `slices` [flats, rank, dim]. The centre, coordinate 0, comes last."""
    # Row j of this factor says how the least-squares solution of the later coordinates moves with coordinate j.
    factor = torch.linalg.cholesky_ex(inverse_moments.flip(1, 2), upper=True)[0]
    pushes = factor / factor.diagonal(dim1=1, dim2=2)[..., None]
    slices, scales = slices.flip(1), []
    for axis in range(slices.shape[1] - 1):
        scales.append(quantize.four_bit_scales(vectors := slices[:, axis]))
        error = vectors - quantize.four_bit_levels(vectors, scales[-1]) * scales[-1]
        slices[:, axis:].addcmul_(pushes[:, axis, axis:, None], error[:, None], value=-1)
    scales.append(quantize.eight_bit_scales(slices[:, -1]))
    return slices.flip(1).permute(2, 0, 1), torch.stack(scales[::-1], 2).transpose(0, 1)
