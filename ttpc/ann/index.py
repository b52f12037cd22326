"""The index: a cloud's points are the buckets, beam search picks some, and their vectors are scanned."""

import io
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch

from ttpc.ann import metrics, training
from ttpc.ann.codecs import Codec
from ttpc.ann.rerank import Originals
from ttpc.ann.store import index_file, merging
from ttpc.ann.store.lists import Lists
from ttpc.ann.store.segment import Rows
from ttpc.ann.tree import REACH, Tree
from ttpc.cloud import TTCloud
from ttpc.kernels.rows import check_bytes, to_distances
from ttpc.storage import StrPath
from ttpc.support.blocks import spans
from ttpc.support.checks import as_tensor, positive_int
from ttpc.support.progress import progress_bar
from ttpc.support.source import Source

_QUIET = 100_000  # an addition of up to this many vectors shows no progress


class TTIndex:
    """Approximate nearest neighbours among vectors that are stored whole or as short codes.

    Make one with `train`, `load`, or from any cloud. Arrays, tensors and `read_vectors` files go in; arrays come out.
    Any threads may call any methods at once: a search sees each `add` and `remove` whole or not at all.
    """

    def __init__(self, cloud: TTCloud, metric: str = "euclidean") -> None:
        training.check_buckets(cloud.shape)
        self.cloud, self.metric = cloud.to("cpu"), metrics.check_metric(metric)
        self._tree = Tree(self.cloud.cores)
        self._start_with(Codec(cloud.dim), REACH)

    def _start_with(self, codec: Codec, reach: float) -> None:
        self._codec, self._lists = codec, Lists(self._tree, codec, self.metric == "inner_product", reach)

    @classmethod
    def train(
        cls,
        vectors: Any,
        shape: Sequence[int] | None = None,
        rank: int | None = None,
        *,
        metric: str = "euclidean",
        codec: str = "flat",
        solver: str = "auto",
        seed: int = 0,
        sample: int | None = None,
        device: torch.device | str = "cpu",
        progress: bool = True,
        **options: Any,
    ) -> "TTIndex":
        """An empty index whose buckets and codes suit `vectors`.

        Args:
            vectors: `[n, dim]`. Only a sample is kept in memory.
            shape: The cloud's shape, whose product is the number of buckets. By default about one for 16 vectors,
                in as many flats as the sample asks for.
            rank: The cloud's rank. By default up to 16 for two cores, and 32 for more.
            metric: `"euclidean"`, `"cosine"` or `"inner_product"`.
            codec: `"flat"` stores vectors whole, `"sq8"` a byte a number, and `"pqM"`, as in `"pq16"`, M bytes.
            solver: `"als"`, or `"paper"` for the paper's two stages: Riemannian SGD, then ALS. `"auto"` is a faster
                ALS of the index's own for two cores on the CPU without `options`, and otherwise `"als"`.
            seed: Seed of the sample and the solver.
            sample: The most vectors to train on. By default 4 a bucket, from 2**17 to 2**21.
            device: Where to train. The index itself lives on the CPU.
            progress: Show progress bars.
            options: Options of the solver. For `"paper"` they go to the first stage, and `als={...}` to the second.
        """
        plan = training.Plan(vectors, shape, rank, codec, solver, sample, device, options)
        points = metrics.load(vectors, metrics.check_metric(metric), "vectors", most=plan.sample, seed=seed)
        index = cls(plan.fit(points, seed, progress), metric)
        tree, trained, some = index._tree, index._codec, training.codec_sample(points, seed, codec)
        if codec != "flat":
            trained = Codec.train(codec, some - tree.points(tree.assign(some)[1]), seed)
        index._start_with(trained, tree.reach_for(some[: training.TRIAL_QUERIES]))
        return index

    @property
    def codec(self) -> str:
        return self._codec.name

    def __len__(self) -> int:
        return self._lists.count

    def __repr__(self) -> str:
        return f"TTIndex({len(self)} vectors, metric={self.metric!r}, codec={self.codec!r}, {self.cloud})"

    def bucket_sizes(self) -> np.ndarray:
        """`[buckets]`: how many vectors each holds, in the order of the cloud's flat indices."""
        with self._lists.gate:
            return self._lists.sizes.copy()

    def add(self, vectors: Any, ids: Any = None, *, spill_dir: StrPath | None = None, progress: bool = True) -> None:
        """Add all of `vectors`, or on any error none.

        `ids` are non-negative integers, one a vector. By default they count on from `len(index)`, or once anything was
        removed, from past the largest id so far. Past 1 GiB the lists move to unnamed files in `spill_dir`, by default
        the system's temporary folder.
        """
        source, lists = Source(vectors, "vectors", "cpu", self._codec.dim), self._lists
        ids = None if ids is None else _checked_ids(ids, "ids", source.count)
        with (
            lists.gate.changing,
            progress_bar("Adding vectors", source.count, progress and source.count > _QUIET) as advance,
        ):
            first = len(self) if lists.unused_id is None else lists.unused_id
            if ids is None and first + source.count >= 1 << 63:
                raise ValueError(f"The ids after {first} do not fit 63 bits. Give these vectors ids of your own.")
            blocks = self._encoded(source, ids, first, advance)
            lists.extend(merging.packed(blocks, len(lists.sizes), spill_dir), spill_dir)

    def _encoded(
        self, source: Source, ids: np.ndarray | None, first: int, advance: Callable[..., None]
    ) -> Iterator[Rows]:
        for span, given in source.blocks():
            block = metrics.prepared(given, self.metric, "vectors", span.start).numpy()
            buckets = self._tree.assign(block)[1]
            checks = np.empty((len(block), self._codec.check_bytes), np.uint8)
            if self.codec == "flat":
                codes = block.view(np.uint8)
            else:
                points = self._tree.points(buckets)
                centred = None if self.metric == "inner_product" else points - self._tree.origin
                codes = self._codec.encode(block - points, centred)
                check_bytes(given.float().contiguous().numpy().view(np.uint8), checks.reshape(-1))
            yield Rows(buckets, codes, first + np.arange(span.start, span.stop) if ids is None else ids[span], checks)
            advance(len(block))

    def remove(self, ids: Any) -> None:
        """Remove every vector that has one of `ids`; if an id is unknown, none. The file shrinks at the next `save`."""
        self._lists.remove(np.unique(_checked_ids(ids, "ids")))

    def reconstruct(self, ids: Any) -> np.ndarray:
        """`[n, dim]`: the vectors as they are stored, so decoded, and for cosine of length 1. One id gives `[dim]`."""
        flat = _checked_ids(ids, "ids")
        vectors, copies = np.empty((len(flat), self._codec.dim), np.float32), np.zeros(len(flat), np.int64)
        for which, rows in self._lists.read(flat):
            whole = self.codec == "flat"
            vectors[which] = (
                rows.codes.view("<f4") if whole else self._tree.points(rows.buckets) + self._codec.decode(rows.codes)
            )
            np.add.at(copies, which, 1)
        if (copies > 1).any():
            raise ValueError(f"Several vectors have the id {flat[copies > 1][0]}. Remove it, and add the one you want.")
        return vectors if isinstance(ids, set | frozenset) else vectors.reshape(*np.shape(ids), self._codec.dim)

    def search(
        self,
        queries: Any,
        k: int = 10,
        nprobe: int = 64,
        *,
        beam: int | None = None,
        rerank: Any = None,
        candidates: int | None = None,
        only: Any = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Distances and ids of each query's `k` nearest in its `nprobe` nearest non-empty buckets: both `[n, k]`.

        Distances are Euclidean, not squared; or `1 - cosine`; or inner products, the largest first. Where there are
        fewer than `k` candidates, the id is -1 and the distance is the worst float32, as in faiss.

        Args:
            queries: `[n, dim]`.
            k: Neighbours for each query.
            nprobe: Buckets to scan. Probing every one is exact for the vectors as they are stored.
            beam: Nodes kept on each level above the buckets. By default it grows with `nprobe`, as the sample asked.
            rerank: The vectors that were added, or their file, each in the row of its id. The best by their codes are
                scored again from these, so the distances are exact.
            candidates: How many are scored again. By default `4 * k`, and at least 64.
            only: Ids to search among. Buckets without any do not count towards `nprobe`.
        """
        k, nprobe = positive_int(k, "k"), positive_int(nprobe, "nprobe")
        beam = None if beam is None else positive_int(beam, "beam")
        if candidates is not None and (rerank is None or positive_int(candidates, "candidates") < k):
            raise ValueError(f"candidates={candidates} needs rerank=, and must be at least k={k}.")
        plain = only is None and rerank is None and metrics.is_one_query(queries, self._codec.dim)
        if plain and (answer := self._lists.search_one(queries, metrics.NUMBERS[self.metric], k, nprobe, beam)):
            return answer
        only = None if only is None else np.unique(_checked_ids(only, "only"))
        points, lists = metrics.queries(queries, self.metric, self._codec.dim), self._lists
        with lists.gate:
            originals = None if rerank is None else Originals(rerank, self._codec.dim)
            exact = originals is None or self.codec == "flat"
            depth = k if exact else min(int(candidates or max(64, 4 * k)), max(k, lists.count))
            probe, segments = lists.view(only)

            def best(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                found = lists.scan(segments, block, probe.nearest(block, nprobe, beam), depth)
                if originals is None:
                    return found[:2]
                return (
                    originals.verified(block, self.metric, found)
                    if exact
                    else originals.best(block, self.metric, found, k)
                )

            if len(points) <= 1:
                scores, ids = best(points)
            else:
                parts = [best(points[span]) for span in spans(len(points), max(depth, min(nprobe, len(probe))))]
                scores, ids = map(np.concatenate, zip(*parts, strict=True))
        to_distances(scores, ids, metrics.NUMBERS[self.metric])
        return scores, ids

    def save(self, path: StrPath) -> None:
        """Write one file. An earlier file stays whole until the new one is. What is copied from a file is checked."""
        index_file.save(path, self.cloud, self.metric, self._codec, self._lists)

    def verify(self) -> None:
        """Read the whole file that the index was loaded from, and raise a ValueError if a byte of it has changed.

        So does a file of format 1 or 2, which has no checksum. Vectors that are only in memory are not checked.
        """
        for segment in self._lists.segments:
            if segment.file:
                segment.file.verify()

    @classmethod
    def load(cls, path: StrPath) -> "TTIndex":
        """Open a saved index. Its vectors stay on disk, memory-mapped; adding or removing does not change the file.

        A file of up to 256 MiB is checked whole. For the vectors of a larger one, call `verify`.
        """
        contents = index_file.load(path)
        index = cls(contents.cloud, contents.metric)
        index._fill(contents)
        return index

    def _fill(self, contents: index_file.Contents) -> None:
        self._start_with(contents.codec, contents.reach)
        self._lists.extend(contents.segments)
        self._lists.unused_id = contents.unused_id

    def __getstate__(self) -> dict[str, Any]:
        """A pickle or a copy holds the bytes of the index's file, so it depends on no path and carries the version."""
        index_file.write(file := io.BytesIO(), self.cloud, self.metric, self._codec, self._lists)
        own = ("cloud", "metric", "_tree", "_codec", "_lists")
        return {name: value for name, value in vars(self).items() if name not in own} | {"_file": file.getvalue()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        contents = index_file.unpickle(state["_file"])
        TTIndex.__init__(self, contents.cloud, contents.metric)
        self._fill(contents)
        vars(self).update((name, value) for name, value in state.items() if name != "_file")


def _checked_ids(ids: Any, name: str, count: int | None = None) -> np.ndarray:
    """Flat int64 ids; with `count`, exactly so many in a row."""
    values = as_tensor(list(ids) if isinstance(ids, set | frozenset) else ids, name).cpu().numpy()
    if (count is not None and values.shape != (count,)) or (values.size and values.dtype.kind not in "iu"):
        wanted = "integers" if count is None else f"{count} integers, one a vector"
        raise ValueError(f"{name} must be {wanted}, got {values.dtype} of shape {list(values.shape)}.")
    values = np.ascontiguousarray(values, np.int64).reshape(-1)
    if (values < 0).any():
        raise ValueError(f"{name} must be from 0 to 2**63 - 1, since -1 marks a missing neighbour; got {values.min()}.")
    return values
