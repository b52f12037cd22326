"""The index: a cloud's points are the buckets, beam search picks some, and faiss scans them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ttpc.ann import index_file, metrics, training
from ttpc.ann.lists import Lists
from ttpc.cloud import TTCloud
from ttpc.search.beam import BeamSearch
from ttpc.storage import StrPath
from ttpc.support.blocks import spans
from ttpc.support.checks import as_tensor, positive_int
from ttpc.support.progress import progress_bar
from ttpc.support.source import Source

_BEAM = 8  # for adding, and the least for searching: so a stored vector finds its own bucket first


class TTIndex:
    """Approximate nearest neighbours among vectors that are stored whole, in float32.

    Make one with `train`, `load`, or from any cloud. Arrays, tensors and `read_vectors` files go in; arrays come out.
    """

    def __init__(self, cloud: TTCloud, metric: str = "euclidean") -> None:
        training.check_buckets(cloud.shape)
        self.cloud, self.metric = cloud.to("cpu"), metrics.check_metric(metric)
        self._lists = Lists(len(cloud), cloud.dim)
        self._assign = BeamSearch(self.cloud.cores, torch.float32)
        self._probe: BeamSearch | None = None  # passes over empty buckets, so it changes with each addition

    @classmethod
    def train(
        cls,
        vectors: Any,
        shape: Sequence[int] | None = None,
        rank: int | None = None,
        *,
        metric: str = "euclidean",
        solver: str = "als",
        seed: int = 0,
        sample: int | None = None,
        device: torch.device | str = "cpu",
        progress: bool = True,
        **options: Any,
    ) -> "TTIndex":
        """An empty index whose buckets suit `vectors`.

        Args:
            vectors: `[n, dim]`. Only a sample is kept in memory.
            shape: The cloud's shape, whose product is the number of buckets. By default about one for 16 vectors.
            rank: The cloud's rank. By default up to 32.
            metric: `"euclidean"` or `"cosine"`.
            solver: `"als"`, or `"paper"` for the paper's two stages: Riemannian SGD, then ALS.
            seed: Seed of the sample and the solver.
            sample: The most vectors to train on. By default 16 a bucket, from 2**17 to 2**21.
            device: Where to train. The index itself lives on the CPU.
            progress: Show progress bars.
            options: Options of the solver. For `"paper"` they go to the first stage, and `als={...}` to the second.
        """
        metric = metrics.check_metric(metric)
        return cls(
            training.train(vectors, shape, rank, metric, solver, seed, sample, device, progress, options), metric
        )

    def __len__(self) -> int:
        return int(self._lists.sizes.sum())

    def __repr__(self) -> str:
        return f"TTIndex({len(self)} vectors, metric={self.metric!r}, {self.cloud})"

    def bucket_sizes(self) -> np.ndarray:
        """`[buckets]`: how many vectors each holds, in the order of the cloud's flat indices."""
        return self._lists.sizes.copy()

    def add(self, vectors: Any, ids: Any = None, *, spill_dir: StrPath | None = None, progress: bool = True) -> None:
        """Add all of `vectors`, or on any error none.

        `ids` are non-negative integers, one a vector; by default they count on from `len(index)`. Past 1 GiB the lists
        move to unnamed files in `spill_dir`, by default the system's temporary folder.
        """
        source = Source(vectors, "vectors", "cpu", self.cloud.dim)
        ids, first = None if ids is None else _checked_ids(ids, source.count), len(self)
        self._lists.spill(spill_dir)
        added = Lists(len(self.cloud), self.cloud.dim)
        with progress_bar("Adding vectors", source.count, progress and source.count > 100_000) as advance:
            for span, block in metrics.blocks(source, self.metric, "vectors"):
                own = np.arange(first + span.start, first + span.stop) if ids is None else ids[span]
                added.append(block.numpy(), own, self._buckets_of(block).numpy(), spill_dir)
                advance(len(block))
        self._lists.absorb(added)
        self._probe = None

    def _buckets_of(self, vectors: Tensor) -> Tensor:
        return self._assign(vectors, 1, _BEAM)[1][:, 0].contiguous()

    def search(
        self, queries: Any, k: int = 10, nprobe: int = 64, *, beam: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Distances and ids of each query's `k` nearest in its `nprobe` nearest non-empty buckets: both `[n, k]`.

        Distances are Euclidean, not squared, or `1 - cosine`. Where there are fewer than `k` candidates, the id is -1
        and the distance is the largest float32, as in faiss. Probing every bucket is exact. `beam` is the number of
        nodes kept on each level above the buckets; by default it grows with `nprobe`.
        """
        k, nprobe = positive_int(k, "k"), positive_int(nprobe, "nprobe")
        beam = None if beam is None else positive_int(beam, "beam")
        points = metrics.load(queries, self.metric, "queries", self.cloud.dim)
        distances, ids = np.empty((len(points), k), np.float32), np.empty((len(points), k), np.int64)
        for span in spans(len(points), min(nprobe, len(self.cloud))):
            buckets = self._buckets_near(points[span], nprobe, beam)
            # The scan waits on memory. Queries in order of their first bucket find each other's lists in the cache.
            order = buckets[:, 0].argsort()
            rows = order.numpy() + span.start
            distances[rows], ids[rows] = self._lists.scan(points[span][order].numpy(), buckets[order].numpy(), k)
        converted = distances / 2 if self.metric == "cosine" else np.sqrt(distances)
        return np.where(ids < 0, distances, converted), ids

    def _buckets_near(self, queries: Tensor, nprobe: int, beam: int | None = None) -> Tensor:
        """[n, at most nprobe]: buckets, nearest first, where -1 is none."""
        filled = torch.from_numpy(self._lists.sizes > 0)
        if nprobe >= int(filled.count_nonzero()):
            every = filled.nonzero()[:, 0] if filled.any() else torch.tensor([-1], device="cpu")
            return every.repeat(len(queries), 1)
        if self._probe is None:
            self._probe = BeamSearch(self.cloud.cores, torch.float32, filled)
        leaves = self.cloud.shape[-1]
        beam = beam or max(_BEAM, -(-8 * nprobe // leaves), nprobe // 8)
        squares, buckets = self._probe(queries, min(nprobe, beam * leaves), beam)
        return buckets.masked_fill_(squares.isinf(), -1)

    def save(self, path: StrPath) -> None:
        """Write one file. An earlier file stays whole until the new one is."""
        index_file.write(path, self.cloud, self.metric, self._lists)

    @classmethod
    def load(cls, path: StrPath) -> "TTIndex":
        """Open a saved index. Its vectors stay on disk, memory-mapped; adding more does not change the file."""
        cloud, metric, lists = index_file.read(path)
        index = cls(cloud, metric)
        index._lists = lists
        return index


def _checked_ids(ids: Any, count: int) -> np.ndarray:
    values = as_tensor(ids, "ids").cpu().numpy()
    if values.shape != (count,) or (count and values.dtype.kind not in "iu"):
        raise ValueError(
            f"ids must be {count} integers, one a vector, got {values.dtype} of shape {list(values.shape)}."
        )
    values = np.ascontiguousarray(values, np.int64)
    if (values < 0).any():
        raise ValueError(f"ids must be from 0 to 2**63 - 1, since -1 marks a missing neighbour; got {values.min()}.")
    return values
