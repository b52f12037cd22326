"""A cloud's tree of centroids, laid out for the compiled descent."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ttpc import contraction
from ttpc.kernels.compiling import in_parallel
from ttpc.kernels.descent import descend
from ttpc.kernels.simd import NARROW, empty, panels
from ttpc.support.blocks import spans

BEAM = 8  # for adding, and the least for searching: so a stored vector finds its own bucket first
REACH = 8.0  # buckets that a descent scores for each that it gives, unless a sample says otherwise
_TRIED_BEAMS = (4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 256)
_TRIED_PROBES, _AGREEMENT = 64, 0.95  # a beam is wide enough if it gives this share of the widest one's buckets


class Tree:
    """What no addition changes. `kernels/descent.py` says what steps and gains are."""

    def __init__(self, cores: Sequence[Tensor]) -> None:
        cores = [core.detach().cpu().double() for core in cores]
        self._cores = [core.float() for core in cores]
        self.shape = contraction.sizes(cores)
        marginals = contraction.marginals(cores)
        origin = marginals[0].mean(1).float()
        self.origin = origin.numpy()
        steps = [marginals[0] - origin[:, None], *(each - each.mean(1, keepdim=True) for each in marginals[1:])]

        levels: list[tuple[int, ...]] = []
        pieces, nodes, at, gains_at = [], 1, 0, 0
        for core, step in zip(cores, steps, strict=True):
            rank, size, next_rank = core.shape
            own_steps = panels(-2 * step.float()).ravel()
            slices = panels(core.transpose(0, 1).float()).ravel() if len(levels) + 1 < len(cores) else own_steps[:0]
            levels.append((size, rank, next_rank, at, at + len(own_steps), gains_at))
            pieces += [own_steps, slices]
            nodes *= size
            at, gains_at = at + len(own_steps) + len(slices), gains_at + nodes
        self.levels = np.array(levels, np.int64)
        self.weights = np.concatenate(pieces, out=empty(at))
        self.gains = np.zeros(gains_at + NARROW, np.float32)
        self.gains[: self.shape[0]] = steps[0].square().sum(0).numpy()
        self.tables = self.origin, self.levels, self.weights  # what every kernel reads of the tree
        self.spread = float(self.gains.max())
        if len(cores) > 1:
            self._fill_gains(cores, steps, 1, 0, cores[0].transpose(0, 1), steps[0].T)

    def _fill_gains(
        self, cores: list[Tensor], steps: list[Tensor], level: int, first: int, bases: Tensor, centroids: Tensor
    ) -> None:
        """Below the nodes from `first` on, whose L are `bases` [nodes, dim, rank] and `centroids` [nodes, dim]."""
        core, step, last = cores[level], steps[level], level == len(cores) - 1
        rank, size, next_rank = core.shape
        for span in spans(len(bases), rank * max(size, rank) if last else size * bases.shape[1] * next_rank):
            basis, centroid, start = bases[span], centroids[span], (first + span.start) * size
            gains = ((basis.mT @ basis @ step + 2 * basis.mT @ centroid[..., None]) * step).sum(1)
            self.gains[self.levels[level, 5] + start :][: gains.numel()] = gains.flatten().numpy()
            if not last:
                below = torch.einsum("ndr,rcs->ncds", basis, core).flatten(0, 1)
                children = (centroid[:, None] + (basis @ step).mT).flatten(0, 1)
                self._fill_gains(cores, steps, level + 1, start, below, children)

    def points(self, buckets: np.ndarray) -> np.ndarray:
        """[n, dim], in float32."""
        with torch.autocast("cpu", enabled=False):
            return contraction.select(self._cores, torch.from_numpy(buckets)).contiguous().numpy()

    def assign(self, vectors: np.ndarray, beam: int = BEAM) -> tuple[np.ndarray, np.ndarray]:
        """Each float32 vector's squared distance to its bucket, and the bucket: both [n]."""
        squares, buckets = self.descend(vectors, False, self.gains, beam, 1)
        if (buckets < 0).any():
            raise ValueError("The squared distances from these vectors to the cloud overflow float32. Rescale them.")
        return squares[:, 0], buckets[:, 0]

    def descend(
        self, queries: np.ndarray, inner: bool, gains: np.ndarray, beam: int, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        scores, buckets = np.empty((len(queries), count), np.float32), np.empty((len(queries), count), np.int64)
        tables = (*self.tables, inner, gains, beam)
        if len(queries) == 1:  # sharing out would take a tenth of its time
            descend(queries, *tables, scores, buckets)
        else:
            in_parallel(lambda span: descend(queries[span], *tables, scores[span], buckets[span]), len(queries))
        return scores, buckets

    def reach_for(self, vectors: np.ndarray) -> float:
        """The reach that queries like these need. The less a flat's centre says of its points, the larger it is."""
        if len(self.shape) != 2 or self.shape[0] <= BEAM:
            return REACH
        best = self.descend(vectors, False, self.gains, _TRIED_BEAMS[-1], _TRIED_PROBES)[1]
        for beam in _TRIED_BEAMS:
            found = self.descend(vectors, False, self.gains, beam, _TRIED_PROBES)[1]
            if (best[..., None] == found[:, None]).any(2).mean() >= _AGREEMENT:
                break
        return beam * self.shape[1] / _TRIED_PROBES


class Probe:
    """The tree as a search sees it: a node with no vector below it is closed, by an infinite gain."""

    def __init__(self, tree: Tree, inner: bool, reach: float = REACH) -> None:
        self._tree, self._inner, self._reach = tree, inner, reach
        self._gains = np.full_like(tree.gains, np.inf)
        # For each level, how many open children each node above it has; and how many of its nodes are open.
        self._children = [np.zeros(math.prod(tree.shape[:level]), np.int32) for level in range(len(tree.shape))]
        self._open = [0] * len(tree.shape)

    def __len__(self) -> int:
        return self._open[-1]

    def open(self, buckets: np.ndarray) -> None:
        """Open distinct buckets that are closed."""
        self._switch(buckets, 1)

    def close(self, buckets: np.ndarray) -> None:
        """Close distinct buckets that are open."""
        self._switch(buckets, -1)

    def _switch(self, nodes: np.ndarray, sign: int) -> None:
        for level in reversed(range(len(self._open))):
            places = self._tree.levels[level, 5] + nodes
            self._gains[places] = np.inf if sign < 0 else 0 if self._inner else self._tree.gains[places]
            self._open[level] += sign * len(nodes)
            parents, counts = np.unique(nodes // self._tree.shape[level], return_counts=True)
            before = self._children[level][parents]
            self._children[level][parents] = after = before + sign * counts
            nodes = parents[(before == 0) | (after == 0)]

    def beam_for(self, nprobe: int) -> int:
        """Enough nodes that their open buckets are `reach` times `nprobe`, however sparse those are."""
        parents = self._open[-2] if len(self._open) > 1 else 1
        return max(BEAM, nprobe // 8, math.ceil(self._reach * nprobe * parents / max(1, self._open[-1])))

    def route(self, nprobe: int, beam: int | None) -> tuple[np.ndarray, int, int]:
        """A descent's gains, its beam, and the buckets it can give."""
        every = max(1, self._open[-1])
        beam = every if nprobe >= every else min(every, beam or self.beam_for(nprobe))
        return self._gains, beam, min(nprobe, every)

    def nearest(self, queries: np.ndarray, nprobe: int, beam: int | None) -> tuple[np.ndarray, np.ndarray]:
        """Scores and open buckets, best first: both [n, at most nprobe], where -1 is no bucket."""
        return self._tree.descend(queries, self._inner, *self.route(nprobe, beam))
