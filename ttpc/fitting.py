"""`fit`: from points to a cloud."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import torch

from ttpc.cloud import TTCloud
from ttpc.quantize import parse_dtype
from ttpc.search.precision import float64_device as fitting_device
from ttpc.solvers.als import ALS
from ttpc.solvers.layout import MAX_RANK, Layout, plan, uniform, verbatim
from ttpc.solvers.paper import PRESETS, PaperSGD
from ttpc.solvers.solving import solve
from ttpc.support.checks import positive_int
from ttpc.support.group import Group
from ttpc.support.source import Source


def fit(
    points: Any,
    budget: int | None = None,
    *,
    shape: Sequence[int] | None = None,
    rank: int | None = None,
    num_cores: int = 2,
    init: TTCloud | None = None,
    solver: str = "als",
    seed: int = 0,
    device: torch.device | str | None = None,
    distributed: bool = False,
    progress: bool = True,
    dtype: torch.dtype | str | None = None,
    **options: Any,
) -> TTCloud:
    """Fit a cloud to `points`. Its size comes from one of `budget`, `shape` and `init`.

    Args:
        points: `[n, dim]`: a tensor, an array, or anything with a `shape` that gives arrays when sliced, such as a
            memory map. It is read in blocks and never copied whole. Float64 points give a float64 cloud.
        budget: The most parameters the cloud may have. Shape and rank are picked to suit.
        shape: `(N1, ..., Nk)`, together with `rank`.
        rank: The rank between any two cores.
        num_cores: How many cores share a `budget`.
        init: A cloud to go on from.
        solver: `"als"`, or `"paper"` for the paper's Riemannian SGD.
        seed: The same seed, points and machine give the same cloud. Global random state is not used.
        device: Where to compute and leave the cloud. By default, where `points` are. For one without float64,
            the CPU computes.
        distributed: Fit one cloud to the points of all processes of `torch.distributed`, each passing its own.
        progress: Show a progress bar.
        dtype: How the cloud is stored, as for `astype`. ALS fits `"int4"` with the rounding in mind.
        options: Fields of `ttpc.solvers.als.ALS` or `ttpc.solvers.paper.PaperSGD`; for the latter also `preset`.
    """
    method, dtype = make_solver(solver, options), None if dtype is None else parse_dtype(dtype)
    if sum(size is not None for size in (budget, shape, init)) != 1:
        raise ValueError("Give the cloud's size in exactly one way: budget=, or shape= with rank=, or init=.")
    dim = None if init is None else init.dim
    source = points if isinstance(points, Source) else Source(points, "points", device, dim)
    home, source = source.device, source.on(fitting_device(source.device))
    group = Group(source.device, seed, distributed)
    count = int(group.total(source.count))
    if count == 0:
        raise ValueError("points are empty. Pass at least one.")
    if group.total(source.dim**2) != group.size * source.dim**2 or group.total(source.dim) != group.size * source.dim:
        raise ValueError(f"The processes' points differ in dimension: {source.dim} here.")

    rank = None if rank is None else positive_int(rank, "rank")
    if init is not None:
        layout = Layout(init.shape, init.ranks)
    elif shape is not None:
        layout = _checked_layout(shape, rank)
    else:
        budget, num_cores = positive_int(budget, "budget"), positive_int(num_cores, "num_cores")
        layout = plan(budget, count, source.dim, num_cores, rank)
        if layout == verbatim(count, num_cores):
            rows = group.gather(source.take(torch.arange(source.count, device=source.device)))
            cloud = TTCloud([rows.T[..., None].contiguous(), *(rows.new_ones(1, 1, 1) for _ in layout.ranks)])
            return (cloud if dtype is None else cloud.astype(dtype)).to(home)

    return solve(method, source, layout if init is None else init, dtype, group, progress).to(home)


def make_solver(name: str, options: Mapping[str, Any]) -> ALS | PaperSGD:
    """The solver that `name` and `options` describe."""
    options = dict(options)
    defaults: ALS | PaperSGD
    if name == "als":
        defaults = ALS()
    elif name == "paper":
        if (preset := options.pop("preset", "auto")) not in PRESETS:
            raise ValueError(f"preset must be one of {', '.join(PRESETS)}, got {preset!r}.")
        defaults = PRESETS[preset]
    else:
        raise ValueError(f"solver must be 'als' or 'paper', got {name!r}.")
    known = [field.name for field in dataclasses.fields(defaults)]
    if unknown := sorted(set(options) - set(known)):
        raise ValueError(f"The {name!r} solver has no option {unknown[0]!r}. It takes {', '.join(known)}.")
    return dataclasses.replace(defaults, **options)


def _checked_layout(shape: Sequence[int], rank: int | None) -> Layout:
    if not hasattr(shape, "__len__") or not len(shape):
        raise ValueError(f"shape must list one size for each core, such as (64, 128), got {shape!r}.")
    if rank is None and len(shape) > 1:
        raise ValueError(f"shape={tuple(shape)} needs a rank too, such as rank={MAX_RANK}.")
    return uniform([positive_int(size, "each size in shape") for size in shape], rank or 1)
