"""Fitting a cloud to serve as an index's buckets."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch

import ttpc
from ttpc.ann import metrics
from ttpc.fitting import make_solver
from ttpc.support.checks import positive_int
from ttpc.support.source import Source

MAX_BUCKETS = 1 << 26


def check_buckets(shape: Sequence[int]) -> int:
    if (buckets := math.prod(positive_int(size, "each size in shape") for size in shape)) > MAX_BUCKETS:
        raise ValueError(
            f"shape {tuple(shape)} makes {buckets:,} buckets, past the limit of {MAX_BUCKETS:,}. Shrink it."
        )
    return buckets


def default_shape(count: int) -> tuple[int, ...]:
    """About 16 vectors a bucket, in powers of two: two cores up to 2,048 buckets, then three."""
    bits = min(24, max(0, round(math.log2(count / 16))))
    cores = 2 if bits <= 11 else 3
    return tuple(1 << (bits + level) // cores for level in reversed(range(cores)))


def default_sample(buckets: int) -> int:
    return min(1 << 21, max(1 << 17, 16 * buckets))


def train(
    vectors: Any,
    shape: Sequence[int] | None,
    rank: int | None,
    metric: str,
    solver: str,
    seed: int,
    sample: int | None,
    device: torch.device | str,
    progress: bool,
    options: Mapping[str, Any],
) -> ttpc.TTCloud:
    source = Source(vectors, "vectors", "cpu")
    if not source.count:
        raise ValueError("vectors are empty. Pass at least one.")
    shape = default_shape(source.count) if shape is None else shape
    buckets = check_buckets(shape)
    rank = min(32, source.dim + 1) if rank is None else rank
    most = default_sample(buckets) if sample is None else positive_int(sample, "sample")

    # Buckets should follow the density, where an anomaly bank should cover the tail. The inverse loss fills them.
    per_round = max(1 << 16, min(3 * buckets // 2, 1 << 19))
    if solver == "paper":
        first = {"preset": "ann", "beam": 8, **options}
        second = {
            "tail_power": 0,
            "alpha": 0.999,
            "rounds": 32,
            "sweeps": 8,
            "sample": per_round,
            **first.pop("als", {}),
        }
        make_solver("als", second)
    else:
        first = {"tail_power": 0, "alpha": 0.75, "rounds": 8, "sweeps": 3, "sample": per_round, **options}
    make_solver(solver, first)

    points = metrics.load(vectors, metric, "vectors", most=most, seed=seed)
    common: dict[str, Any] = {"seed": seed, "device": device, "progress": progress}
    cloud = ttpc.fit(points, shape=shape, rank=rank, solver=solver, **common, **first)
    return ttpc.fit(points, init=cloud, **common, **second) if solver == "paper" else cloud
