"""faiss's indexes, given what speeds ours up: neighbouring lists side by side, and a batch scanned list by list."""

import itertools
import math
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ttpc.ann import codecs, metrics, training
from ttpc.ann.evaluation.race import CANDIDATES, GENEROUS, Search, Way, clock
from ttpc.ann.extra import require
from ttpc.support.blocks import neighbourly_order
from ttpc.support.progress import progress_bar
from ttpc.support.source import Source

_SAMPLE = 64  # vectors for each of an IVF index's centroids: within the 30 to 256 that faiss advises
_EF_SEARCH = (16, 6)  # the least breadth of an HNSW coarse quantiser's search
_UNLIMITED = 1 << 30


def default_peers(count: int, dim: int, codec: str) -> list[str]:
    """IVF indexes with 2, 4 and 16 times the square root of `count` lists, and the others that suit the codec."""
    half = round(math.log2(count) / 2)
    sizes = ((2 << half, ""), (4 << half, ""), (4 << half, "_HNSW32"), (16 << half, "_HNSW32"))
    coarse = [f"IVF{size}{kind}" for size, kind in sizes if 4 * size <= count]
    if codec == "flat":
        multi = [f"IMI2x{half - 2},Flat"] if dim % 2 == 0 and half > 2 else []
        return [*multi, *(f"{each},Flat" for each in coarse), "HNSW32,Flat"]
    if codec == "sq8":
        return [f"{each},SQ8" for each in coarse]
    parts = int(codec[2:])  # "np" spares the polysemous training, which these searches do not use
    fast_scan = [f"PQ{2 * parts}x4fs", f"PQ{2 * parts}x4fsr"] if dim % (2 * parts) == 0 else []
    return [f"{each},{code}" for code in (f"PQ{parts}np", *fast_scan) for each in coarse]


def check_peers(peers: Sequence[str], dim: int) -> None:
    for peer in peers:
        try:
            require("faiss").index_factory(dim, peer)
        except RuntimeError as error:
            raise ValueError(
                f"faiss cannot make {peer!r} for {dim}-d vectors. Give a factory string such as IVF4096,Flat."
            ) from error


def _is_graph(index: Any) -> bool:
    try:
        require("faiss").ParameterSpace().set_index_parameter(index, "efSearch", 16)
    except RuntimeError:
        return False
    return True


class Workshop:
    """Builds indexes of one base. Those with the same coarse quantiser share its centroids and their time."""

    def __init__(self, base: Any, metric: str, folder: Path, seed: int) -> None:
        self._faiss = require("faiss")
        self._base, self._metric, self._folder, self._seed = base, metric, folder, seed
        self._clustered: dict[str, tuple[np.ndarray, float]] = {}

    def build(self, factory: str) -> tuple[Any, float, int]:
        """The index as users have it, read from a file; the seconds of training and adding; and the file's size."""
        index, seconds = self._fresh(factory)
        with tempfile.NamedTemporaryFile(dir=self._folder) as file:
            self._faiss.write_index(index, file.name)
            del index
            return self._faiss.read_index(file.name), seconds, Path(file.name).stat().st_size

    def _sample(self, most: int) -> np.ndarray:
        return metrics.load(self._base, self._metric, "vectors", most=most, seed=self._seed).numpy()

    def _fresh(self, factory: str) -> tuple[Any, float]:
        faiss, earlier = self._faiss, 0.0
        index = faiss.index_factory(self._base.shape[1], factory)
        with progress_bar(f"Building {factory}", len(self._base)) as advance:
            if re.match(r"IVF\d+(_HNSW32)?,", factory) and isinstance(index, faiss.IndexIVF):
                centroids, earlier = self._centroids(index, factory.split(",")[0])
                sample, start = self._sample(codecs.SAMPLE), clock()
                index.quantizer.add(centroids)
            else:
                sample = self._sample(training.default_sample(len(self._base) // 16))
                start = clock()
            index.train(sample)
            blocks = (
                block for _, block in metrics.blocks(Source(self._base, "vectors", "cpu"), self._metric, "vectors")
            )
            # One call adds a graph's upper levels first. Block by block, it can leave parts that no search reaches.
            for block in [metrics.load(self._base, self._metric, "vectors")] if factory.startswith("HNSW") else blocks:
                index.add(block.numpy())
                advance(len(block))
        return index, earlier + clock() - start

    def _centroids(self, ivf: Any, name: str) -> tuple[np.ndarray, float]:
        faiss = self._faiss
        if name not in self._clustered:
            sample, start = self._sample(_SAMPLE * ivf.nlist), clock()
            clustering = faiss.Clustering(ivf.d, ivf.nlist, ivf.cp)
            clustering.min_points_per_centroid = 1
            clustering.train(sample, faiss.IndexHNSWFlat(ivf.d, 32) if "HNSW" in name else faiss.IndexFlatL2(ivf.d))
            seconds = clock() - start
            centroids = torch.from_numpy(faiss.vector_to_array(clustering.centroids)).view(ivf.nlist, ivf.d)
            self._clustered[name] = centroids[neighbourly_order(centroids)].numpy(), seconds
        return self._clustered[name]


class Peer:
    """A built index. With `originals`, an IndexFlat of the base, its best candidates are scored again."""

    def __init__(self, index: Any, originals: Any, k: int) -> None:
        self._faiss = faiss = require("faiss")
        self._index, self._originals, self._k = index, originals, k
        ivf = faiss.try_extract_index_ivf(index)
        self._ivf = ivf and faiss.downcast_index(ivf)
        self._quantizer = ivf and faiss.downcast_index(ivf.quantizer)
        self._bare = isinstance(index, faiss.IndexIVF)  # with nothing before or after it
        self._graph = ivf is None and _is_graph(index)

    def ten(self, queries: np.ndarray) -> np.ndarray:
        self._set(GENEROUS, 2 * GENEROUS)
        return self._index.search(queries, 10)[1]

    def ways(self) -> list[Way]:
        breadths = _EF_SEARCH if isinstance(self._quantizer, self._faiss.IndexHNSW) else (0,)
        depths: Sequence[int] = (1,) if self._originals is None else CANDIDATES
        if self._originals is not None and isinstance(self._ivf, self._faiss.IndexIVFFastScan):
            depths = (*CANDIDATES[:-1], 128, 256)  # its codes are coarser
        by_list = (True, False) if self._bare and isinstance(self._ivf, self._faiss.IndexIVFFlat) else (False,)
        return [self._way(*each) for each in itertools.product(breadths, depths, by_list)]

    def _set(self, effort: int, breadth: int) -> None:
        if self._ivf is not None:
            self._ivf.nprobe = min(effort, self._ivf.nlist)
            if isinstance(self._quantizer, self._faiss.IndexHNSW):
                self._quantizer.hnsw.efSearch = max(effort, breadth)
        elif self._graph:
            self._faiss.ParameterSpace().set_index_parameter(self._index, "efSearch", effort)

    def _way(self, breadth: int, depth: int, by_list: bool) -> Way:
        whole = self._index
        if depth > 1:
            whole = self._faiss.IndexRefine(self._index, self._originals)
            whole.k_factor = depth

        def plain(queries: np.ndarray) -> np.ndarray:
            return whole.search(queries, self._k)[1]

        def prepare(effort: int) -> tuple[Search, Search]:
            self._set(effort, breadth)
            if by_list:
                return self._by_list, plain
            # Fast-scan groups a batch by list itself.
            ordered = self._bare and not isinstance(self._ivf, self._faiss.IndexIVFFastScan)
            return (lambda queries: self._in_order(queries, depth)) if ordered else plain, plain

        knob = "nprobe={}" if self._ivf is not None else "efSearch={}" if self._graph else ""
        setting = knob + f" efSearch>={breadth}" * bool(breadth) + f" candidates={depth * self._k}" * (depth > 1)
        setting += " by list" * by_list
        return Way(setting, prepare, self._ivf.nlist if self._ivf is not None else _UNLIMITED if knob else 1)

    def _by_list(self, queries: np.ndarray) -> np.ndarray:
        """Each pair of a query and a list as a search of its own, so that a list is read once for all its queries."""
        ivf, k, nprobe = self._ivf, self._k, self._ivf.nprobe
        coarse, lists = (each.reshape(-1, 1) for each in self._quantizer.search(queries, nprobe))
        squares, ids = np.empty((len(lists), k), np.float32), np.empty((len(lists), k), np.int64)
        ivf.nprobe = 1
        for some in np.array_split(lists[:, 0].argsort(), 1 + len(lists) // 256):
            squares[some], ids[some] = ivf.search_preassigned(queries[some // nprobe], k, lists[some], coarse[some])
        ivf.nprobe = nprobe
        best = squares.reshape(len(queries), -1).argpartition(range(k), 1)[:, :k]
        return np.take_along_axis(ids.reshape(len(queries), -1), best, 1)

    def _in_order(self, queries: np.ndarray, depth: int) -> np.ndarray:
        squares, lists = self._quantizer.search(queries, self._ivf.nprobe)
        order = lists[:, 0].argsort()
        queries = queries[order]
        count = depth * self._k
        squares, ids = self._ivf.search_preassigned(queries, count, lists[order], squares[order])
        if depth > 1:
            pointer = self._faiss.swig_ptr
            self._originals.compute_distance_subset(len(ids), pointer(queries), count, pointer(squares), pointer(ids))
            best = np.where(ids < 0, np.inf, squares).argpartition(range(self._k), 1)[:, : self._k]
            ids = np.take_along_axis(ids, best, 1)
        found = np.empty_like(ids)
        found[order] = ids
        return found
