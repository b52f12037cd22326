"""The paper's measures of an index's buckets, for a TT cloud and for GNO-IMI."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ttpc.ann import metrics
from ttpc.ann.evaluation.gno_imi import GnoImi
from ttpc.ann.evaluation.race import clock
from ttpc.ann.files.vectors import Vectors
from ttpc.ann.index import TTIndex
from ttpc.support.blocks import spans
from ttpc.support.source import Source

_ORDERED = 2048  # buckets put in order for each query
_SEEN = 16384  # cells that either method scores to find those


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


def of_index(name: str, index: TTIndex, seconds: float, queries: Tensor, neighbors: Tensor) -> Buckets:
    probe, sizes = index._lists.view(None)[0], index.bucket_sizes()
    beam = -(-_SEEN // index.cloud.shape[-1])
    targets = torch.from_numpy(index._tree.assign(neighbors.numpy())[1])
    lengths = shortlists(
        lambda part: torch.from_numpy(probe.nearest(part.numpy(), _ORDERED, beam)[1]), queries, targets, sizes
    )
    return Buckets(name, max(index.cloud.ranks, default=1), index.cloud.num_parameters, seconds, sizes, lengths)


def of_baseline(
    name: str, size: int, base: Vectors, sample: Tensor, queries: Tensor, neighbors: Tensor, metric: str, seed: int
) -> Buckets:
    start = clock()
    model = GnoImi.train(sample, size, generalized=name == "GNO-IMI", seed=seed)
    trained, sizes = clock() - start, np.zeros(len(model), np.int64)
    for _, block in metrics.blocks(Source(base, "vectors", "cpu"), metric, "vectors"):
        np.add.at(sizes, model.nearest(block)[1][:, 0].numpy(), 1)
    filled, beam = torch.from_numpy(sizes > 0), max(32, -(-_SEEN // size))
    lengths = shortlists(
        lambda part: model.nearest(part, _ORDERED, beam, filled)[1], queries, model.nearest(neighbors)[1][:, 0], sizes
    )
    return Buckets(name, None, model.num_parameters, trained, sizes, lengths)
