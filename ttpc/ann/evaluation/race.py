"""Queries a second against recall@k, in a batch and one at a time, for any index."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ttpc.ann import metrics
from ttpc.ann.index import TTIndex
from ttpc.support.progress import progress_bar

RECALLS = (0.9, 0.95)
CANDIDATES = (64, 32, 16, 8)  # tried, for each neighbour, for scoring again from the originals
GENEROUS = 64  # the effort at which recall in 10 is taken: by then it shows the codes' loss, not the buckets'
_EFFORTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 2048, 4096)
_ENOUGH = 0.97  # recall at which a sweep ends, unless it has become 30 times slower first
_HOPELESS = 2  # a sweep also ends at this many times the time in which another reached the highest of RECALLS
_CLOSE = 1.5  # a way is timed with care if it is within this factor of the index's best
_ROUNDS = 3
_SINGLES = 250  # queries in a run of single ones; the best of three such runs counts

Search = Callable[[np.ndarray], np.ndarray]  # queries to the ids of their neighbours, [n, k]


def clock() -> float:
    """Seconds; with one thread of CPU time, which other processes disturb less."""
    return time.process_time() if torch.get_num_threads() == 1 else time.perf_counter()


def seconds(work: Callable[..., object], *args: object) -> float:
    start = clock()
    work(*args)
    return clock() - start


class Lap(NamedTuple):
    setting: str
    recall: float
    per_second: float
    singles_per_second: float = math.nan


class Way(NamedTuple):
    """One way to search an index. Given an effort, `prepare` returns the search for a batch and that for one query."""

    setting: str  # with {} for the effort
    prepare: Callable[[int], tuple[Search, Search]]
    most_effort: int


@dataclass
class Race:
    name: str
    build_seconds: float
    nbytes: int
    laps: list[Lap]
    recall_in_10: float = math.nan

    def front(self, speed: str = "per_second") -> list[Lap]:
        """The laps that no other beats on both counts, by rising recall."""
        best: list[Lap] = []
        for lap in sorted(self.laps, key=lambda lap: (-lap.recall, -getattr(lap, speed))):
            if getattr(lap, speed) > (getattr(best[-1], speed) if best else 0):
                best.append(lap)
        return best[::-1]

    def per_second_at(self, recall: float, speed: str = "per_second") -> float:
        """Interpolated along the front; NaN if the recall is never reached."""
        if not (front := self.front(speed)):
            return math.nan
        times = [1 / getattr(lap, speed) for lap in front]
        return 1 / float(np.interp(recall, [lap.recall for lap in front], times, right=math.nan))


class Runner(NamedTuple):
    race: Race
    ways: Sequence[Way]
    ten: Search  # the 10 best by the vectors as they are stored, with a generous effort


def our_runner(
    name: str, index: TTIndex, originals: np.ndarray | None, build_seconds: float, nbytes: int, k: int
) -> Runner:
    """With the default beam, as users search."""

    def way(candidates: int | None) -> Way:
        def prepare(nprobe: int) -> tuple[Search, Search]:
            def search(queries: np.ndarray) -> np.ndarray:
                return index.search(queries, k, nprobe, rerank=originals, candidates=candidates)[1]

            return search, search

        return Way("nprobe={}" + (f" candidates={candidates}" if candidates else ""), prepare, len(index.cloud))

    ways = [way(None)] if originals is None else [way(k * candidates) for candidates in CANDIDATES]
    return Runner(Race(name, build_seconds, nbytes, []), ways, lambda queries: index.search(queries, 10, GENEROUS)[1])


class Track:
    """An answer is right if it is as near as the last of the true `neighbors`, [n, k, dim]."""

    def __init__(self, base: Any, queries: Tensor, neighbors: Tensor, metric: str) -> None:
        self._base, self._queries, self._metric = base, queries.numpy(), metric
        self._limits = (queries[:, None] - neighbors).square().sum(2).numpy() * (1 + 1e-5) + 1e-12

    def recall(self, ids: np.ndarray, k: int | None = None) -> float:
        """The share of each query's true neighbours, or of the first `k`, that are among its `ids`."""
        limits = self._limits[:, :k]
        found = metrics.load(self._base[ids.clip(0).ravel()], self._metric, "vectors").numpy().reshape(*ids.shape, -1)
        right = np.square(found - self._queries[:, None]).sum(2) <= limits[:, -1:]
        return float(np.minimum((right & (ids >= 0)).sum(1) / limits.shape[1], 1).mean())

    def run(self, runners: Sequence[Runner]) -> list[Race]:
        """Sweep each index once. Then time the laps that decide its figures again, all indexes taking turns.

        A machine's speed drifts, and by turns each index meets the same drift.
        """
        finals = []
        with progress_bar("Finding each index's best settings", sum(len(runner.ways) for runner in runners)) as advance:
            for race, ways, ten in runners:
                race.recall_in_10, sweeps = self.recall(ten(self._queries), 1), []
                for way in ways:
                    laps = self._sweep(way, race.per_second_at(RECALLS[-1]) / _HOPELESS)
                    sweeps.append((way, len(race.laps), laps))
                    race.laps += laps
                    advance()
                for way, first, laps in sweeps:
                    finals += [(race.laps, first + i, way, _EFFORTS[i]) for i in _deciding(laps, race)]
        with progress_bar("Timing them", _ROUNDS * len(finals)) as advance:
            for _ in range(_ROUNDS):
                for laps, number, way, effort in finals:
                    laps[number] = self._again(laps[number], *way.prepare(effort))
                    advance()
        return [runner.race for runner in runners]

    def _sweep(self, way: Way, hopeless: float) -> list[Lap]:
        laps: list[Lap] = []
        for effort in _EFFORTS:
            batch, _ = way.prepare(effort)
            start = clock()
            ids = batch(self._queries)
            per_second = len(ids) / (clock() - start)
            laps.append(Lap(way.setting.format(effort), self.recall(ids), per_second))
            if laps[-1].recall >= _ENOUGH or effort >= way.most_effort:
                break
            if per_second < laps[0].per_second / 30 or per_second < hopeless:
                break
        return laps

    def _again(self, lap: Lap, batch: Search, single: Search) -> Lap:
        runs = (self._queries[first : first + _SINGLES, None] for first in range(0, 3 * _SINGLES, _SINGLES))
        alone = max(len(run) / seconds(list, map(single, run)) for run in runs if len(run))
        return lap._replace(
            per_second=max(lap.per_second, len(self._queries) / seconds(batch, self._queries)),
            singles_per_second=float(np.fmax(lap.singles_per_second, alone)),
        )


def _deciding(laps: list[Lap], race: Race) -> list[int]:
    """Of one way's `laps`, those on either side of each reported recall at which it is close to the index's best."""
    own, chosen = Race("", 0, 0, laps), set()
    for recall in RECALLS:
        if own.per_second_at(recall) * _CLOSE >= race.per_second_at(recall):
            after = next(i for i, lap in enumerate(laps) if lap.recall >= recall)
            chosen |= {max(0, after - 1), after}
    return sorted(chosen)
