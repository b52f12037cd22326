"""The paper's measures of an index's buckets, for TT clouds of several ranks and for GNO-IMI."""

import math
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ttpc.ann import metrics, training
from ttpc.ann.evaluation import race
from ttpc.ann.evaluation.gno_imi import GnoImi
from ttpc.ann.files.vectors import Vectors
from ttpc.ann.index import TTIndex
from ttpc.search.beam import BeamSearch
from ttpc.support.blocks import spans
from ttpc.support.checks import positive_int
from ttpc.support.source import Source

_ORDERED = 2048  # buckets put in order for each query
_SEEN = 16384  # cells that either method scores to find those
_DRAWN = 50_000  # points in a PCA picture


@dataclass
class Settings:
    metric: str
    shape: Sequence[int] | None
    ranks: Sequence[int]
    solver: str
    solver_options: Mapping[str, Any]
    baselines: Sequence[str]
    baseline_size: int | None
    peers: Sequence[str] | None
    seed: int
    device: str

    def __post_init__(self) -> None:
        if not self.baselines or set(self.baselines) - {"GNO-IMI", "NO-IMI"}:
            raise ValueError(f"baselines must be GNO-IMI, NO-IMI or both, got {list(self.baselines)}.")
        self.ranks = sorted({positive_int(rank, "each rank") for rank in self.ranks})
        if self.baseline_size is not None:
            positive_int(self.baseline_size, "baseline_size")


@dataclass
class Buckets:
    """How one method divides the base."""

    name: str
    rank: int | None
    parameters: int
    train_seconds: float
    sizes: np.ndarray  # [buckets]
    shortlists: np.ndarray  # [queries]: vectors scanned up to the end of the true neighbour's bucket; inf if never

    def recall(self, lengths: Any) -> np.ndarray:
        return np.searchsorted(np.sort(self.shortlists), lengths, "right") / len(self.shortlists)


@dataclass
class Results:
    baselines: list[Buckets] = field(default_factory=list)
    clouds: list[Buckets] = field(default_factory=list)
    races: list[race.Race] = field(default_factory=list)
    pictures: dict[str, np.ndarray] = field(default_factory=dict)  # each [n, 2]


def bucket_statistics(sizes: np.ndarray) -> tuple[float, float]:
    """The share of empty buckets, and the expected size of a vector's bucket: `sum(N_i^2) / N`."""
    return float((sizes == 0).mean()), float(np.square(sizes, dtype=np.float64).sum() / max(1, sizes.sum()))


def shortlists(order: Callable[[Tensor], Tensor], queries: Tensor, targets: Tensor, sizes: np.ndarray) -> np.ndarray:
    """For each query, the vectors in the buckets that `order` lists, up to and with its target; inf if not listed."""
    lengths = []
    for span in spans(len(queries), _ORDERED):
        buckets = order(queries[span])
        scanned = torch.from_numpy(sizes)[buckets].cumsum(1).double()
        lengths.append(scanned.masked_fill_(buckets != targets[span, None], torch.inf).amin(1))
    return torch.cat(lengths).numpy()


def evaluate(base: Vectors, queries: Tensor, nearest: Tensor, settings: Settings, folder: Path) -> Results:
    """`nearest` is each query's true nearest row of `base`."""
    shape = settings.shape or training.default_shape(len(base))
    buckets = training.check_buckets(shape)
    sample = metrics.load(base, settings.metric, "vectors", most=training.default_sample(buckets), seed=settings.seed)
    neighbors = metrics.load(base[nearest.numpy()], settings.metric, "vectors")
    track = race.Track(queries, neighbors, settings.metric)
    peers = (
        race.default_peers(len(base), base.shape[1])
        if settings.peers is None
        else [peer for peer in settings.peers if peer != "none"]
    )
    race.check_peers(peers, base.shape[1])

    results = Results()
    for rank in settings.ranks:
        start = time.perf_counter()
        index = TTIndex.train(
            sample,
            shape,
            rank,
            metric=settings.metric,
            solver=settings.solver,
            seed=settings.seed,
            device=settings.device,
            **settings.solver_options,
        )
        trained = time.perf_counter() - start
        index.add(base, spill_dir=folder)
        name, sizes = f"TT rank {rank}", index.bucket_sizes()
        lengths = shortlists(_cloud_order(index), queries, index._buckets_of(neighbors), sizes)
        results.clouds.append(Buckets(name, rank, index.cloud.num_parameters, trained, sizes, lengths))
        with tempfile.TemporaryDirectory(dir=folder) as scratch:  # race the index as users have it: loaded from a file
            index.save(path := Path(scratch) / "index")
            built, index = time.perf_counter() - start, TTIndex.load(path)
            results.races.append(track.run_ours(name, index, built, path.stat().st_size))

    size = settings.baseline_size or round(math.sqrt(buckets))
    results.baselines = [
        _baseline(name, size, base, sample, queries, neighbors, settings) for name in settings.baselines
    ]
    results.races += [track.run_peer(peer, base, sample) for peer in peers]

    generator = torch.Generator("cpu").manual_seed(settings.seed)
    data = sample[torch.randint(len(sample), (_DRAWN,), generator=generator)]
    cloud = index.cloud[torch.randint(len(index.cloud), (_DRAWN,), generator=generator)]
    axes = torch.linalg.eigh(torch.atleast_2d(data.T.cov()))[1][:, [-1, max(-2, -data.shape[1])]]
    results.pictures = {"the data": (data @ axes).numpy(), results.clouds[-1].name: (cloud @ axes).numpy()}
    return results


def _cloud_order(index: TTIndex) -> Callable[[Tensor], Tensor]:
    search = BeamSearch(index.cloud.cores, torch.float32, torch.from_numpy(index.bucket_sizes() > 0))
    beam = -(-_SEEN // index.cloud.shape[-1])
    return lambda queries: search(queries, min(_ORDERED, len(index.cloud)), beam)[1]


def _baseline(
    name: str, size: int, base: Vectors, sample: Tensor, queries: Tensor, neighbors: Tensor, settings: Settings
) -> Buckets:
    start = time.perf_counter()
    model = GnoImi.train(sample, size, generalized=name == "GNO-IMI", seed=settings.seed)
    trained, sizes = time.perf_counter() - start, np.zeros(len(model), np.int64)
    for _, block in metrics.blocks(Source(base, "vectors", "cpu"), settings.metric, "vectors"):
        np.add.at(sizes, model.nearest(block)[1][:, 0].numpy(), 1)
    filled, beam = torch.from_numpy(sizes > 0), max(32, -(-_SEEN // size))
    lengths = shortlists(
        lambda part: model.nearest(part, _ORDERED, beam, filled)[1], queries, model.nearest(neighbors)[1][:, 0], sizes
    )
    return Buckets(name, None, model.num_parameters, trained, sizes, lengths)
