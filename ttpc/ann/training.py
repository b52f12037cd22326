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
from ttpc.search.precision import full_precision
from ttpc.solvers.kmeans import NearCentres
from ttpc.solvers.layout import MAX_RANK
from ttpc.solvers.start import structured_start
from ttpc.support.checks import positive_int
from ttpc.support.group import Group
from ttpc.support.source import Source

MAX_BUCKETS = 1 << 26
TRIAL_QUERIES = 128  # that show how wide a beam must be
_TRIAL_VECTORS, _TRIAL_FLATS = (2048, 8192), 32  # the least and the most vectors that show what a flat explains
_LEAST_CODES, _MOST_FLATS = 8, 1 << 14  # with fewer codes, opening a flat costs more than it saves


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


def explained_share(points: Tensor, seed: int) -> float:
    """The share of a cluster's variance that lies along its 7 leading axes, on vectors that did not choose them."""
    group = Group(points.device, seed)
    points = points[torch.randperm(len(points), generator=group.generator, device="cpu")[: _TRIAL_VECTORS[1]]]
    unseen, seen = points.tensor_split([len(points) // 8])
    flats = structured_start(seen, torch.ones_like(seen[:, 0]), (_TRIAL_FLATS, 1), (8,), group)[0].transpose(0, 1)
    own = flats[NearCentres(flats[..., 0].float())(unseen)[1][:, 0]]
    offsets, axes = unseen - own[..., 0], (own[..., 1:] / own[..., 1:].norm(dim=1, keepdim=True)).nan_to_num()
    return float(((offsets[:, None] @ axes).square().sum() / offsets.square().sum()).nan_to_num(1))


def suited_shape(shape: Sequence[int], points: Tensor, seed: int) -> tuple[int, ...]:
    """As many buckets, in up to 8 times the flats where a flat explains less than half of its vectors' variance.

    It explains about 0.65 of image patches, 0.3 of Deep1B and 0.2 of sentence embeddings.
    """
    share = explained_share(points, seed) if len(points) >= _TRIAL_VECTORS[0] else 1
    doublings = round(2 * math.log2(0.5 / max(share, 0.01)))
    factor = max(1, min(1 << max(0, doublings), 8, shape[1] // _LEAST_CODES, _MOST_FLATS // shape[0]))
    return shape[0] * factor, shape[1] // factor


def default_sample(buckets: int) -> int:
    return min(1 << 21, max(1 << 17, 4 * buckets))


def codec_sample(points: Tensor, seed: int, codec: str) -> np.ndarray:
    count = TRIAL_QUERIES if codec == "flat" else codecs.SAMPLE
    return points.numpy()[np.random.default_rng(seed).permutation(len(points))[:count]]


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
        self._free, self.rank = shape is None, None if rank is None else positive_int(rank, "rank")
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
        with torch.no_grad(), full_precision(points.device):
            shape = suited_shape(self.shape, points, seed) if self._free else self.shape
            # Vectors that need more flats also need every axis that the kernels, which pad to 16, give for nothing.
            rank = default_rank(shape, points.shape[1]) if shape == self.shape else min(MAX_RANK, shape[1])
            if not self._stages:
                return fit_flats(points, (int(shape[0]), int(shape[1])), self.rank or rank, seed, progress)
        size: dict[str, Any] = {"shape": shape, "rank": self.rank or rank}
        for solver, options in self._stages:
            cloud = ttpc.fit(points, **size, solver=solver, seed=seed, device=self.device, progress=progress, **options)
            size = {"init": cloud}
        return cloud
