"""Running a solver, whatever the caller has set."""

import torch

from ttpc.cloud import TTCloud
from ttpc.quantize import INT4
from ttpc.search.precision import full_precision
from ttpc.solvers.als import ALS
from ttpc.solvers.layout import Layout
from ttpc.solvers.paper import PaperSGD
from ttpc.support.group import Group
from ttpc.support.progress import progress_bar
from ttpc.support.source import Source


def solve(
    method: ALS | PaperSGD,
    source: Source,
    init: TTCloud | Layout,
    dtype: torch.dtype | None,
    group: Group,
    progress: bool,
) -> TTCloud:
    """Go on from a cloud, or start afresh with a layout. Callers may have gradients off or half precision on."""
    with (
        torch.inference_mode(False),
        torch.no_grad(),
        full_precision(source.device),
        progress_bar("Fitting the cloud", method.total_steps, progress and group.rank == 0) as advance,
    ):
        layout, start = Layout(init.shape, init.ranks), None
        if isinstance(init, TTCloud):
            start = [core.to(source.device, torch.float64, copy=True) for core in init.cores]
        if dtype == INT4 and isinstance(method, ALS):
            return method.solve_in_four_bits(source, layout, start, group, advance)
        cores = method.solve(source, layout, start, group, advance)
        cloud = TTCloud([group.agree(core.to(source.dtype)).contiguous() for core in cores])
        return cloud if dtype is None else cloud.astype(dtype)
