"""The evaluation from start to end: build each index, measure its buckets, and race it."""

import math
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ttpc.ann import codecs, metrics, training
from ttpc.ann.evaluation import buckets, peers, race
from ttpc.ann.evaluation.buckets import Buckets
from ttpc.ann.evaluation.race import clock
from ttpc.ann.extra import require
from ttpc.ann.files.vectors import Vectors
from ttpc.ann.index import TTIndex
from ttpc.cloud import TTCloud
from ttpc.support.checks import positive_int

_DRAWN = 50_000  # points in a PCA picture


@dataclass
class Settings:
    metric: str
    shape: Sequence[int] | None
    ranks: Sequence[int] | None
    solver: str
    solver_options: Mapping[str, Any]
    baselines: Sequence[str]
    baseline_size: int | None
    peers: Sequence[str] | None
    seed: int
    device: str
    codec: str

    def __post_init__(self) -> None:
        if self.metric == "inner_product":
            raise ValueError("The evaluation orders buckets by distance. Use the metric euclidean or cosine.")
        self.baselines = [name for name in self.baselines if name != "none"]
        if set(self.baselines) - {"GNO-IMI", "NO-IMI"}:
            raise ValueError(f"baselines must be GNO-IMI, NO-IMI, both or none, got {list(self.baselines)}.")
        self.ranks = sorted({positive_int(rank, "each rank") for rank in self.ranks or ()})
        if self.baseline_size is not None:
            positive_int(self.baseline_size, "baseline_size")


@dataclass
class Results:
    k: int
    baselines: list[Buckets] = field(default_factory=list)
    clouds: list[Buckets] = field(default_factory=list)
    races: list[race.Race] = field(default_factory=list)
    pictures: dict[str, np.ndarray] = field(default_factory=dict)  # each [n, 2]


def evaluate(base: Vectors, queries: Tensor, nearest: Tensor, settings: Settings, folder: Path) -> Results:
    """`nearest` [n, k] holds each query's true nearest rows of `base`."""
    metric, seed, (count, dim) = settings.metric, settings.seed, base.shape
    cells, k = training.check_buckets(settings.shape or training.default_shape(count)), nearest.shape[1]
    codecs.check_codec(settings.codec, dim, count)
    names = peers.default_peers(count, dim, settings.codec) if settings.peers is None else settings.peers
    peers.check_peers(names := [name for name in names if name != "none"], dim)

    sample = metrics.load(base, metric, "vectors", most=training.default_sample(cells), seed=seed)
    rows = base if base.mapped is None else base.mapped
    true = metrics.load(rows[nearest.numpy().ravel()], metric, "vectors").unflatten(0, nearest.shape)
    track, results, neighbors = race.Track(rows, queries, true, metric), Results(k), true[:, 0].contiguous()
    # Product codes alone never reach the recalls that are raced for, so both sides rerank, from memory.
    originals = base[:].astype(np.float32, copy=False) if settings.codec.startswith("pq") else None

    runners = []
    ranks: Sequence[int | None] = settings.ranks or ()
    for rank in ranks or [None]:
        path = folder / f".{secrets.token_hex(6)}.ttindex"
        try:
            trained, built = _build(base, rank, settings, path)
            index, nbytes = TTIndex.load(path), path.stat().st_size  # race it as users have it: mapped from a file
        finally:
            path.unlink(missing_ok=True)
        name = f"TT rank {rank or max(index.cloud.ranks, default=1)}"
        results.clouds.append(buckets.of_index(name, index, trained, queries, neighbors))
        results.pictures = _pictures(sample, index.cloud, name, seed)
        runners.append(race.our_runner(name, index, originals, built, nbytes, k))

    size = settings.baseline_size or round(math.sqrt(cells))
    results.baselines = [
        buckets.of_baseline(name, size, base, sample, queries, neighbors, metric, seed) for name in settings.baselines
    ]
    if names:
        workshop, flat = peers.Workshop(base, metric, folder, seed), None
        if originals is not None:
            flat = require("faiss").IndexFlatL2(dim)
            flat.add(metrics.queries(originals, metric, dim))
        for name in names:
            theirs, built, nbytes = workshop.build(name)
            peer = peers.Peer(theirs, flat, k)
            runners.append(race.Runner(race.Race(name, built, nbytes, []), peer.ways(), peer.ten))
    results.races = track.run(runners)
    return results


def _build(base: Vectors, rank: int | None, settings: Settings, path: Path) -> tuple[float, float]:
    """Save an index. Returns the seconds of training, and of training and adding."""
    start = clock()
    chosen = {name: getattr(settings, name) for name in ("metric", "codec", "solver", "seed", "device")}
    index = TTIndex.train(base, settings.shape, rank, **chosen, **settings.solver_options)
    trained = clock() - start
    index.add(base, spill_dir=path.parent)
    built = clock() - start
    index.save(path)
    return trained, built


def _pictures(sample: Tensor, cloud: TTCloud, name: str, seed: int) -> dict[str, np.ndarray]:
    generator = torch.Generator("cpu").manual_seed(seed)
    data = sample[torch.randint(len(sample), (_DRAWN,), generator=generator)]
    points = cloud[torch.randint(len(cloud), (_DRAWN,), generator=generator)]
    axes = torch.linalg.eigh(torch.atleast_2d(data.T.cov()))[1][:, [-1, max(-2, -data.shape[1])]]
    return {"the data": (data @ axes).numpy(), name: (points @ axes).numpy()}
