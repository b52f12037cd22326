"""Vectors as the index compares them. Cosine is Euclidean distance between unit vectors."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ttpc.kernels import rows as kernels
from ttpc.support.checks import check_finite
from ttpc.support.source import Source

NUMBERS = {"euclidean": kernels.EUCLIDEAN, "cosine": kernels.COSINE, "inner_product": kernels.INNER_PRODUCT}
_FLOAT32 = np.dtype(np.float32)
_UNUSED = np.zeros((0, 0), np.float32)


def check_metric(metric: str) -> str:
    if not isinstance(metric, str) or metric not in NUMBERS:
        raise ValueError(f"metric must be 'euclidean', 'cosine' or 'inner_product', got {metric!r}.")
    return metric


def _admitted(vectors: np.ndarray, metric: str) -> tuple[np.ndarray, int]:
    """Contiguous float32 `vectors` as they are compared, and the first row that cannot be, or -1."""
    if metric != "cosine":
        return vectors, kernels.admit(vectors, False, _UNUSED)
    units = np.empty_like(vectors)
    return units, kernels.admit(vectors, True, units)


def prepared(block: Tensor, metric: str, name: str, first_row: int = 0) -> Tensor:
    """A finite block on the CPU as it is compared, in float32."""
    if block.dtype != torch.float32:
        check_finite(block := block.float(), f"In float32, the {name}", first_row)
    vectors, row = _admitted(block.contiguous().numpy(), metric)
    if row >= 0 and not block[row].any():
        raise ValueError(
            f"Row {first_row + row} of the {name} is zero, so it has no cosine. Remove it, or use 'euclidean'."
        )
    if row >= 0:
        raise ValueError(
            f"Row {first_row + row} of the {name} has length {block[row].double().norm():.3g}, whose square float32 "
            "cannot work with. Rescale them."
        )
    return torch.from_numpy(vectors)


def blocks(source: Source, metric: str, name: str) -> Iterator[tuple[slice, Tensor]]:
    """Consecutive float32 blocks."""
    for span, block in source.blocks():
        yield span, prepared(block, metric, name, span.start)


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
    loaded = torch.empty(len(rows), source.dim, dtype=torch.float32, device="cpu")
    for span, block in blocks(source, metric, name):
        first, last = np.searchsorted(rows, (span.start, span.stop))
        loaded[first:last] = block[torch.from_numpy(rows[first:last] - span.start)]
    return loaded


def is_one_query(vectors: Any, dim: int) -> bool:
    """Whether a kernel can take it as it is."""
    shaped = type(vectors) is np.ndarray and vectors.shape == (1, dim)
    return shaped and vectors.dtype == _FLOAT32 and vectors.flags.c_contiguous and vectors.flags.aligned


def queries(vectors: Any, metric: str, dim: int) -> np.ndarray:
    """`load`, with a short cut for sound arrays: going through torch would take longer than one query does."""
    array = (
        vectors.detach().numpy()
        if type(vectors) is Tensor and vectors.is_cpu and vectors.dtype == torch.float32
        else vectors
    )
    if isinstance(array, np.ndarray) and array.shape[1:] == (dim,) and array.dtype.kind in "iuf":
        if array.dtype != np.float32:
            with np.errstate(over="ignore"):
                array = array.astype(np.float32)
        array, row = _admitted(np.ascontiguousarray(array), metric)
        if row < 0:
            return array
    return load(vectors, metric, "queries", dim).numpy()
