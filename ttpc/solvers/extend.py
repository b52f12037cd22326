"""Adding points to a cloud whose own data is gone.

The old cloud's points stand in for that data. They get no tail weights: they follow the weighted data already, and
chasing the worst-fitted of them would chase corners of the cloud where no data ever was.
"""

import torch
from torch import Tensor

from ttpc.cloud import TTCloud
from ttpc.solvers.als import ALS, error_weights
from ttpc.solvers.assign import assign_all, assigner
from ttpc.solvers.layout import Layout
from ttpc.solvers.solving import solve
from ttpc.support.group import Group
from ttpc.support.progress import progress_bar
from ttpc.support.source import Source

_ROUNDS, _SWEEPS = 5, 4
_RESTARTS = 3
_SHARES = (0.25, 0.75)  # limits on the new points' share of the weight, so that neither side is drowned


def extend(old: TTCloud, source: Source, share: float, seed: int) -> TTCloud:
    """A cloud like `old`, in its dtype, that also covers `source`: this `share` of all the points so far.

    More of the same is fitted best by going on from the old cloud, and something new by starting afresh, since sweeps
    cannot move a flat far. Both are tried, and the one with the lower loss is kept.
    """
    group, layout = Group(old.device, seed), Layout(old.shape, old.ranks)
    size = 2 * min(ALS().sample_size(layout, old.dim), len(old) + source.count + 64)
    method = ALS(rounds=1, sweeps=_SWEEPS, sample=size, tail_power=0)
    share = min(max(share, _SHARES[0]), _SHARES[1])

    def mixture(weights: Tensor) -> Tensor:
        ends = weights.double().cumsum(0)
        rows = torch.searchsorted(ends, group.uniform(int(size * share)).sort().values * ends[-1])
        return torch.cat([old[group.integers(len(old), size - len(rows))], source.take(rows)])

    clouds, all_weights = [], torch.zeros(source.count, device=old.device)
    with progress_bar("Extending the cloud", 2 * _ROUNDS) as advance:
        for restarts in (0, _RESTARTS):
            cloud, weights = old, torch.full_like(all_weights, 0.05)
            for number in range(_ROUNDS):
                if number or not restarts:
                    weights += error_weights(assign_all(cloud.cores, source)[0], ALS.tail_power, group)
                start, dtype = layout if number < restarts else cloud, old.dtype if number + 1 == _ROUNDS else None
                cloud = solve(method, Source(mixture(weights), "points"), start, dtype, Group(old.device, seed), False)
                advance()
            clouds.append(cloud)
            all_weights += weights
    check = mixture(all_weights)
    return min(clouds, key=lambda cloud: float(assigner(cloud.cores, check.dtype)(check)[0].mean()))
