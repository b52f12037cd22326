"""Queries a second against recall@1, for our index and for faiss's."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ttpc.ann import metrics
from ttpc.ann.extra import require
from ttpc.ann.index import TTIndex
from ttpc.support.progress import progress_bar
from ttpc.support.source import Source

_EFFORTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 2048, 4096)
_BEAMS = (3, 5, 8, None)
_ENOUGH = 0.98  # recall at which a sweep ends, unless it has become 100 times slower first


class Lap(NamedTuple):
    setting: str
    recall: float
    per_second: float


@dataclass
class Race:
    name: str
    build_seconds: float
    nbytes: int
    laps: list[Lap]

    def front(self) -> list[Lap]:
        """The laps that no other beats on both counts, by rising recall."""
        best: list[Lap] = []
        for lap in sorted(self.laps, key=lambda lap: (-lap.recall, -lap.per_second)):
            if not best or lap.per_second > best[-1].per_second:
                best.append(lap)
        return best[::-1]

    def per_second_at(self, recall: float) -> float:
        """Interpolated along the front; NaN if the recall is never reached."""
        front = self.front()
        times = [1 / lap.per_second for lap in front]
        return 1 / float(np.interp(recall, [lap.recall for lap in front], times, right=math.nan))


def default_peers(count: int, dim: int) -> list[str]:
    half = round(math.log2(count) / 2)  # IVF indexes of about 1 and 4 times the square root of the count
    ivf = [f"IVF{1 << bits},Flat" for bits in (half, half + 2) if 1 << bits <= count]
    return [*([f"IMI2x{half - 2},Flat"] if dim % 2 == 0 and half > 2 else []), *ivf, "HNSW32,Flat"]


def check_peers(peers: Sequence[str], dim: int) -> None:
    for peer in peers:
        try:
            require("faiss").index_factory(dim, peer)
        except RuntimeError as error:
            raise ValueError(
                f"faiss cannot make {peer!r} for {dim}-d vectors. Give a factory string such as IVF4096,Flat."
            ) from error


class Track:
    """All queries in one batch, on all cores. An answer is right if it is as near as the true neighbour."""

    def __init__(self, queries: Tensor, neighbors: Tensor, metric: str) -> None:
        self._queries, self._metric = queries.numpy(), metric
        self._limits = (queries - neighbors).square().sum(1).numpy() * (1 + 1e-5) + 1e-12

    def _sweep(self, name: str, search: Callable[[int], np.ndarray], label: str, most: int) -> list[Lap]:
        """`search` takes an effort, and gives squared distances [n, 1]."""
        laps: list[Lap] = []
        with progress_bar(f"Timing {name}", len(_EFFORTS)) as advance:
            for effort in _EFFORTS:
                times = []
                for _ in range(3):
                    start = time.perf_counter()
                    squares = search(effort)
                    times.append(time.perf_counter() - start)
                laps.append(
                    Lap(label.format(effort), float((squares[:, 0] <= self._limits).mean()), len(squares) / min(times))
                )
                advance()
                if laps[-1].recall >= _ENOUGH or effort >= most or laps[-1].per_second < laps[0].per_second / 100:
                    break
        return laps

    def run_ours(self, name: str, index: TTIndex, build_seconds: float, nbytes: int) -> Race:
        laps = []
        for beam in _BEAMS:

            def search(nprobe: int, beam: int | None = beam) -> np.ndarray:
                distances = index.search(self._queries, 1, nprobe, beam=beam)[0].astype(np.float64)
                return 2 * distances if self._metric == "cosine" else distances**2

            laps += self._sweep(
                f"{name}, beam {beam or 'default'}",
                search,
                f"nprobe={{}} beam={beam}",
                8 * beam if beam else len(index.cloud),
            )
        return Race(name, build_seconds, nbytes, laps)

    def run_peer(self, factory: str, base: Any, sample: Tensor) -> Race:
        faiss, start = require("faiss"), time.perf_counter()
        index = faiss.index_factory(sample.shape[1], factory)
        with progress_bar(f"Building {factory}", len(base)) as advance:
            index.train(sample.numpy())
            for _, block in metrics.blocks(Source(base, "vectors", "cpu"), self._metric, "vectors"):
                index.add(block.numpy())
                advance(len(block))
        built, written = time.perf_counter() - start, []

        def count(data: bytes) -> int:
            written.append(len(data))
            return len(data)

        faiss.write_index(index, faiss.PyCallbackIOWriter(count))
        knob = "nprobe" if faiss.try_extract_index_ivf(index) is not None else "efSearch" if "HNSW" in factory else None

        def search(effort: int) -> np.ndarray:
            if knob:
                faiss.ParameterSpace().set_index_parameter(index, knob, effort)
            return index.search(self._queries, 1)[0]

        return Race(
            factory,
            built,
            sum(written),
            self._sweep(factory, search, f"{knob}={{}}" if knob else "", _EFFORTS[-1] if knob else 1),
        )
