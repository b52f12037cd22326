"""Fitting a cloud to serve as an index's buckets."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

import ttpc
from ttpc.ann import codecs
from ttpc.ann.flats import fit_flats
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
    """About 16 vectors a bucket, in two cores whose sizes are powers of two."""
    bits = min(24, max(0, round(math.log2(count / 16))))
    first = min(bits, bits // 2 + 1)
    return 1 << first, 1 << bits - first


def default_rank(shape: Sequence[int], dim: int) -> int:
    """For two cores, about an axis for each halving of a flat: more would leave most of its buckets empty."""
    return min(dim + 1, max(8, int(shape[-1]).bit_length()) if len(shape) <= 2 else 32)


def default_sample(buckets: int) -> int:
    return min(1 << 21, max(1 << 17, 4 * buckets))


def codec_sample(points: Tensor, seed: int) -> np.ndarray:
    return points.numpy()[np.random.default_rng(seed).permutation(len(points))[: codecs.SAMPLE]]


class Plan:
    """`TTIndex.train`'s settings, completed and checked before any vector is read."""

    def __init__(
        self,
        vectors: Any,
        shape: Sequence[int] | None,
        rank: int | None,
        codec: str,
        solver: str,
        sample: int | None,
        device: torch.device | str,
        options: Mapping[str, Any],
    ) -> None:
        source = Source(vectors, "vectors", "cpu")
        if not source.count:
            raise ValueError("vectors are empty. Pass at least one.")
        self.shape, self.device = default_shape(source.count) if shape is None else shape, device
        buckets = check_buckets(self.shape)
        self.rank = default_rank(self.shape, source.dim) if rank is None else positive_int(rank, "rank")
        self.sample = default_sample(buckets) if sample is None else positive_int(sample, "sample")
        codecs.check_codec(codec, source.dim, min(source.count, self.sample))
        if solver not in ("auto", "als", "paper"):
            raise ValueError(f"solver must be 'auto', 'als' or 'paper', got {solver!r}.")

        # Buckets should follow the density, where an anomaly bank should cover the tail. The inverse loss fills them.
        als = {"tail_power": 0, "sample": max(1 << 16, min(3 * buckets // 2, 1 << 19))}
        self._stages: list[tuple[str, dict[str, Any]]] = []
        if solver == "paper":
            first = {"preset": "ann", "beam": 8, **options}
            second = als | {"alpha": 0.999, "rounds": 32, "sweeps": 8, **first.pop("als", {})}
            self._stages = [("paper", first), ("als", second)]
        elif solver == "als" or options or len(self.shape) != 2 or torch.device(device).type != "cpu":
            self._stages = [("als", als | {"alpha": 0.75, "rounds": 8, "sweeps": 3, **options})]
        for stage in self._stages:
            make_solver(*stage)

    def fit(self, points: Tensor, seed: int, progress: bool) -> ttpc.TTCloud:
        if not self._stages:
            with torch.autocast("cpu", enabled=False):
                return fit_flats(points, (int(self.shape[0]), int(self.shape[1])), self.rank, seed, progress)
        size: dict[str, Any] = {"shape": self.shape, "rank": self.rank}
        for solver, options in self._stages:
            cloud = ttpc.fit(points, **size, solver=solver, seed=seed, device=self.device, progress=progress, **options)
            size = {"init": cloud}
        return cloud
