"""Beam search down the tree of centroids: the paper's Algorithm 1, batched.

The paper carries a [dim, rank] matrix L for each candidate. Distances need only `q^T L`, a vector of `rank`, and the
nodes' squared norms, which no query changes. So below the first level nothing costs a factor `dim`.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ttpc import contraction
from ttpc.search.precision import float64_device
from ttpc.support.blocks import smallest, spans, unravel

_TABLE_LIMIT = 1 << 26  # the most nodes of one level whose squared norms are kept between searches


class BeamSearch:
    """A cloud's tree, prepared in float64 and held in `dtype`."""

    def __init__(self, cores: Sequence[Tensor], dtype: torch.dtype) -> None:
        device = cores[0].device
        cores = [core.detach().to(float64_device(device)).double() for core in cores]
        origin = contraction.marginals(cores)[0].mean(1).to(dtype)
        self.origin = origin.to(device)
        self._exact = _centre(cores, origin)
        self._exact_marginals = contraction.marginals(self._exact)
        self.shape = contraction.sizes(cores)
        self._cores = [core.to(dtype).to(device) for core in self._exact]
        self._marginals = [marginal.to(dtype).to(device) for marginal in self._exact_marginals]
        slices = self._exact[0].transpose(0, 1)
        self._grams = slices.mT @ slices
        self._norms = [self._exact_marginals[0].square().sum(0)[None].to(dtype).to(device)]  # [parents, children]
        for level in range(1, len(cores)):
            if math.prod(self.shape[: level + 1]) > _TABLE_LIMIT:
                break
            parents = torch.arange(math.prod(self.shape[:level]), device=origin.device)
            self._norms.append(self._child_norms(level, parents))

    def _child_norms(self, level: int, parents: Tensor) -> Tensor:
        """[len(parents), size]: squared norms of the nodes below `parents`."""
        marginal = self._exact_marginals[level]
        parents, parts = parents.to(marginal.device), []
        for span in spans(len(parents), max(marginal.numel(), *(len(core) ** 2 for core in self._exact[1:]))):
            first, *digits = unravel(parents[span], self.shape[:level])
            grams = self._grams[first]
            for core, digit in zip(self._exact[1:], digits, strict=False):
                slices = core.transpose(0, 1)[digit]
                grams = slices.mT @ grams @ slices
            parts.append(((grams @ marginal) * marginal).sum(1).to(self.origin.dtype))
        return torch.cat(parts).to(self.origin.device)

    def __call__(self, queries: Tensor, k: int, beam: int) -> tuple[Tensor, Tensor]:
        """Squared distances and flat indices, both [n, k], keeping `beam` nodes of each level above the leaves."""
        squares = queries.new_empty(len(queries), k)
        indices = torch.empty_like(squares, dtype=torch.long)
        widest = max(
            min(beam, math.prod(self.shape[:level])) * max(core.shape[1], len(core))
            for level, core in enumerate(self._cores)
        )
        for span in spans(len(queries), widest):
            squares[span], indices[span] = self._descend(queries[span] - self.origin, k, beam)
        return squares.clamp_min_(0), indices

    def _descend(self, queries: Tensor, k: int, beam: int) -> tuple[Tensor, Tensor]:
        n = len(queries)
        states = queries  # [n * candidates, rank]: q^T L
        nodes = torch.zeros(n, 1, dtype=torch.long, device=queries.device)
        for level, (core, marginal) in enumerate(zip(self._cores, self._marginals, strict=True)):
            size, last = core.shape[1], level == len(self.shape) - 1
            if level < len(self._norms):
                norms = self._norms[level].index_select(0, nodes.flatten())
            else:
                parents, position = nodes.flatten().unique(return_inverse=True)
                norms = self._child_norms(level, parents)[position]
            scores = norms.addmm_(states, marginal, alpha=-2).view(n, -1)
            values, chosen = smallest(scores, k if last else min(beam, scores.shape[1]))
            parent = chosen // size
            child = chosen - parent * size
            if not last:
                rows = parent + torch.arange(n, device=queries.device)[:, None] * nodes.shape[1]
                states = _advance(states, core, rows.flatten(), child.flatten())
            nodes = nodes.gather(1, parent) * size + child
        return values + queries.square().sum(1, keepdim=True), nodes


def _advance(states: Tensor, core: Tensor, rows: Tensor, children: Tensor) -> Tensor:
    """`states[row] @ core[:, child]` for each chosen pair."""
    if len(states) * core.shape[1] <= 8 * len(rows):  # one product for all children beats gathering a good share
        every = (states @ core.flatten(1)).view(-1, core.shape[2])
        return every.index_select(0, rows * core.shape[1] + children)
    return contraction.apply_slices(core.permute(2, 1, 0), children, states.index_select(0, rows))


def _centre(cores: Sequence[Tensor], origin: Tensor) -> list[Tensor]:
    """Cores of the cloud less `origin`, one rank wider, in which no large terms cancel however far away it lies.

    Each suffix vector is split into its mean and the rest; the new first coordinate is the constant 1.
    """
    means = contraction.suffix_means(cores)
    centred = []
    for level, (core, mean) in enumerate(zip(cores, means, strict=True)):
        marginal = core @ mean
        wide = (marginal - (marginal.mean(1) if level else origin)[:, None])[..., None]
        if level < len(cores) - 1:
            wide = torch.cat([wide, core], 2)
        if level > 0:
            constant = torch.zeros_like(wide[:1])
            constant[..., 0] = 1
            wide = torch.cat([constant, wide])
        centred.append(wide)
    return centred
