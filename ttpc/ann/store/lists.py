"""An index's vectors, by bucket: what a search reads, and what `add` and `remove` change.

A change is prepared aside under the gate's `changing`, where it may fail, and is then published while no search runs.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ttpc.ann.codecs import Codec
from ttpc.ann.store import merging
from ttpc.ann.store.gate import Gate
from ttpc.ann.store.segment import Rows, Segment
from ttpc.ann.tree import Probe, Tree
from ttpc.kernels.compiling import in_parallel
from ttpc.kernels.scan import FLAT, scan
from ttpc.kernels.single import search_one
from ttpc.storage import StrPath

Found = tuple[np.ndarray, np.ndarray, np.ndarray]  # scores, ids and check bytes: each [n, k], best first
_STRETCH = 1 << 19  # bytes of neighbouring buckets that stay in a core's own cache
_LEAST_BUCKET, _LEAST_READS = 1 << 13, 3  # bytes in a bucket, and queries for it, that repay going stretch by stretch
_LARGEST_ID = np.iinfo(np.int64).max


class Lists:
    def __init__(self, tree: Tree, codec: Codec, inner: bool, reach: float) -> None:
        self._tree, self._codec, self._inner, self.reach = tree, codec, inner, reach
        self.segments: tuple[Segment, ...] = ()
        self.sizes = np.zeros(math.prod(tree.shape), np.int64)
        self.count = 0
        self.unused_id: int | None = None  # past every id so far; kept from the first removal on
        self.gate = Gate()
        self._probe = Probe(tree, inner, reach)

    def readable(self) -> tuple[Segment, ...]:
        """The segments, unless a file has been overwritten."""
        for segment in self.segments:
            if segment.file:
                segment.file.require_in_place()
        return self.segments

    def extend(self, added: Sequence[Segment], spill_dir: StrPath | None = None) -> None:
        """Take on new segments. The caller holds `changing`."""
        if not added:
            return
        segments = merging.tidied((*self.segments, *added), len(self.sizes), spill_dir)
        unused_id = self._unused_after(added) if self.unused_id is not None else None
        buckets, counts = _total_sizes(added, len(self.sizes))
        with self.gate.alone():
            self._probe.open(buckets[self.sizes[buckets] == 0])
            self.sizes[buckets] += counts
            self.segments, self.count, self.unused_id = segments, self.count + int(counts.sum()), unused_id

    def _unused_after(self, segments: Sequence[Segment]) -> int:
        return min(_LARGEST_ID, max([self.unused_id or 0, *(segment.largest_id + 1 for segment in segments)]))

    def remove(self, ids: np.ndarray) -> None:
        """Remove the vectors with these distinct ids."""
        with self.gate.changing:
            found = self._find(ids, "ids")
            buckets, counts = np.unique(_buckets_of(found), return_counts=True)
            unused_id = self._unused_after(self.segments)
            with self.gate.alone():
                for segment, _, rows in found:
                    segment.remove(rows)
                self.sizes[buckets] -= counts
                self._probe.close(buckets[self.sizes[buckets] == 0])
                self.segments = tuple(segment for segment in self.segments if segment.live)
                self.count, self.unused_id = self.count - int(counts.sum()), unused_id

    def _find(self, ids: np.ndarray, name: str) -> list[tuple[Segment, np.ndarray, np.ndarray]]:
        """For each segment that has any of `ids`: itself, their places in `ids`, and its rows."""
        found = [(segment, *segment.find(ids)) for segment in self.readable()]
        missing = np.ones(len(ids), bool)
        for _, which, _ in found:
            missing[which] = False
        if missing.any():
            raise ValueError(
                f"The index has no vector with the id {ids[missing][0]} ({missing.sum()} of {len(ids)} in {name} are "
                "unknown). Give only ids that were added and not removed."
            )
        return [each for each in found if len(each[1])]

    def read(self, ids: np.ndarray) -> list[tuple[np.ndarray, Rows]]:
        """The rows with these ids, in parts, each with its places in `ids`."""
        with self.gate:
            return [(which, segment.read(rows)) for segment, which, rows in self._find(ids, "ids")]

    def view(self, only: np.ndarray | None) -> tuple[Probe, list[tuple[Segment, np.ndarray, bool]]]:
        """What a search of all ids, or `only` these, has to read. It holds while the caller stays in the `gate`."""
        if only is None:
            return self._probe, [(segment, segment.removed, False) for segment in self.readable()]
        found, probe, marked = self._find(only, "only"), Probe(self._tree, self._inner, self.reach), []
        probe.open(np.unique(_buckets_of(found)))
        for segment, _, rows in found:
            marks = np.zeros(segment.count, bool)
            marks[rows] = True
            marked.append((segment, marks, True))
        return probe, marked

    def search_one(
        self, query: np.ndarray, metric: int, k: int, nprobe: int, beam: int | None
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Distances and ids for a contiguous float32 [1, dim]. None unless it is sound and there is one segment."""
        with self.gate:
            if len(self.readable()) != 1:
                return None
            segment, codec, tree = self.segments[0], self._codec, self._tree
            found = np.empty((1, k), np.float32), np.empty((1, k), np.int64)
            route, layout = (*tree.tables, tree.spread, *self._probe.route(nprobe, beam)), segment.layout
            stored = segment.data, segment.keys, segment.starts, layout.code_bytes, layout.label_bytes, segment.removed
            sound = search_one(query, metric, *route, codec.kind, codec.table, *stored, *found)
        return found if sound else None

    def scan(
        self,
        segments: Sequence[tuple[Segment, np.ndarray, bool]],
        queries: np.ndarray,
        probed: tuple[np.ndarray, np.ndarray],
        k: int,
    ) -> Found:
        """The `k` best in each query's `probed` buckets."""
        shape, tree, codec, (scores, buckets) = (len(queries), k), self._tree, self._codec, probed
        if not segments:
            return np.full(shape, np.inf, np.float32), np.full(shape, -1), np.zeros(shape, np.uint8)
        # The scan waits on memory. Queries in order of their first bucket find each other's vectors in the cache.
        order, opened = buckets[:, 0].argsort(), max(1, len(self._probe))

        def best_of(segment: Segment, marks: np.ndarray, mark: bool) -> Found:
            found = (np.empty(shape, np.float32), np.empty(shape, np.int64), np.empty(shape, np.uint8))
            shared = buckets.size >= _LEAST_READS * opened and segment.nbytes >= _LEAST_BUCKET * opened
            width = -(-_STRETCH * len(self.sizes) // segment.nbytes) if shared and codec.kind == FLAT else 0
            probes = np.sort(buckets.view(np.uint64)).view(np.int64) if width else buckets  # so that -1 stays last
            scoring = (probes, scores, *tree.tables, tree.spread, self._inner, codec.kind, codec.table)
            layout = segment.layout
            stored = (segment.data, segment.keys, segment.starts, layout.code_bytes, layout.label_bytes, marks, mark)
            given = (*scoring, *stored, *found)
            in_parallel(lambda span: scan(queries, _tasks(order[span], probes, width), *given), len(order))
            return found

        return functools.reduce(_better, (best_of(*segment) for segment in segments))


def _tasks(queries: np.ndarray, probes: np.ndarray, width: int) -> np.ndarray:
    """Each query whole; or its sorted `probes` cut at every `width` buckets, so that a stretch is read once for all."""
    if not width:
        tasks = np.zeros((len(queries), 3), np.int64)
        tasks[:, 0], tasks[:, 2] = queries, probes.shape[1]
        return tasks
    stretches = probes[queries].view(np.uint64) // np.uint64(width)
    rows, starts = np.nonzero(np.diff(stretches, prepend=~stretches[:, :1]))
    stops = np.roll(starts, -1)
    stops[stops == 0] = probes.shape[1]
    return np.stack([queries[rows], starts, stops], 1)[stretches[rows, starts].argsort()]


def _better(first: Found, second: Found) -> Found:
    scores, ids, checks = (np.concatenate(pair, 1) for pair in zip(first, second, strict=True))
    best = np.arange(len(ids))[:, None], scores.argsort(1, kind="stable")[:, : first[0].shape[1]]
    return tuple(np.ascontiguousarray(each[best]) for each in (scores, ids, checks))  # type: ignore[return-value]


def _buckets_of(found: Sequence[tuple[Segment, np.ndarray, np.ndarray]]) -> np.ndarray:
    return np.concatenate([np.zeros(0, np.int64), *(segment.buckets_of(rows) for segment, _, rows in found)])


def _total_sizes(segments: Sequence[Segment], count: int) -> tuple[np.ndarray, np.ndarray]:
    """The buckets in which new `segments` have vectors, and how many."""
    if len(segments) == 1 and len(segments[0].keys):
        return segments[0].keys, np.diff(segments[0].starts)
    sizes = np.zeros(count, np.int64)
    for segment in segments:
        sizes[segment.keys if len(segment.keys) else slice(None)] += np.diff(segment.starts)
    return (buckets := sizes.nonzero()[0]), sizes[buckets]
