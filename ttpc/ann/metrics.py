"""Vectors as the index compares them. Cosine is Euclidean distance between unit vectors."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ttpc.support.checks import check_finite
from ttpc.support.source import Source


def check_metric(metric: str) -> str:
    if metric not in ("euclidean", "cosine"):
        raise ValueError(f"metric must be 'euclidean' or 'cosine', got {metric!r}.")
    return metric


def blocks(source: Source, metric: str, name: str) -> Iterator[tuple[slice, Tensor]]:
    """Consecutive float32 blocks."""
    for span, block in source.blocks():
        if metric == "cosine":
            lengths = block.norm(dim=1, keepdim=True)
            if not lengths.all():
                row = span.start + int((lengths == 0).nonzero()[0, 0])
                raise ValueError(
                    f"Row {row} of the {name} is zero, so it has no cosine. Remove it, or use 'euclidean'."
                )
            block = block / lengths
        if block.dtype != torch.float32:
            check_finite(block := block.float(), f"In float32, the {name}", span.start)
        yield span, block.contiguous()


def load(
    vectors: Any, metric: str, name: str, dim: int | None = None, *, most: int | None = None, seed: int = 0
) -> Tensor:
    """All of `vectors` on the CPU, or a random `most` of them."""
    source = Source(vectors, name, "cpu", dim)
    rows = (
        np.arange(source.count)
        if most is None or most >= source.count
        else np.sort(np.random.default_rng(seed).choice(source.count, most, replace=False))
    )
    loaded = torch.empty(len(rows), source.dim, device="cpu")
    for span, block in blocks(source, metric, name):
        first, last = np.searchsorted(rows, (span.start, span.stop))
        loaded[first:last] = block[torch.from_numpy(rows[first:last] - span.start)]
    return loaded
