"""Scoring a search's best candidates again, from the original vectors."""

import os
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ttpc.ann import metrics
from ttpc.ann.files.vectors import Vectors, read_vectors
from ttpc.ann.store.lists import Found
from ttpc.kernels.compiling import in_parallel
from ttpc.kernels.rows import rescore
from ttpc.support.blocks import spans
from ttpc.support.checks import as_tensor, check_matrix

_NO_CHECKS = np.zeros((0, 0), np.uint8)
_CURE = "Give the very vectors that were added, each in the row of its id."


def _indexable(vectors: Any) -> Any:
    """An array where that takes no copy, and otherwise something that gives rows by their numbers."""
    if isinstance(vectors, str | os.PathLike):
        vectors = read_vectors(vectors)
    if isinstance(vectors, Vectors):
        return vectors if vectors.mapped is None else vectors.mapped
    if isinstance(vectors, Tensor):
        return vectors.detach().numpy() if vectors.is_cpu and vectors.dtype == torch.float32 else vectors.detach()
    return vectors if hasattr(vectors, "shape") else as_tensor(vectors, "rerank vectors").numpy()


class Originals:
    """An array, a tensor, a `read_vectors` file or its path. Only the candidates' rows are read."""

    def __init__(self, vectors: Any, dim: int) -> None:
        vectors = vectors if isinstance(vectors, np.ndarray) else _indexable(vectors)
        check_matrix(tuple(vectors.shape), "rerank vectors", dim)
        self._vectors, self._dim = vectors, dim
        in_place = isinstance(vectors, np.ndarray) and vectors.dtype == np.float32 and vectors.flags.c_contiguous
        self._bytes = np.asarray(vectors).view(np.uint8) if in_place else None

    def best(self, queries: np.ndarray, metric: str, found: Found, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Exact scores and ids of the `k` best candidates, each of which is first matched with its check byte."""
        return self._rescored(queries, metric, found[1], found[2], k)

    def verified(self, queries: np.ndarray, metric: str, found: Found) -> tuple[np.ndarray, np.ndarray]:
        """For vectors that are stored whole: their scores are exact already, and the originals must give the same."""
        scores, ids, _ = found
        again = self._rescored(queries, metric, ids, _NO_CHECKS, ids.shape[1])[0]
        if not (same := np.isclose(again, scores, rtol=1e-5, atol=1e-5 * (metric == "cosine"))).all():
            raise ValueError(f"The rerank vectors are not the indexed ones, near row {ids[~same][0]}. {_CURE}")
        return scores, ids

    def _rescored(
        self, queries: np.ndarray, metric: str, ids: np.ndarray, checks: np.ndarray, k: int
    ) -> tuple[np.ndarray, np.ndarray]:
        scores, best = np.empty((len(ids), k), np.float32), np.empty((len(ids), k), np.int64)
        number = metrics.NUMBERS[metric]

        def work(span: slice) -> None:
            originals, rows = (self._bytes, ids[span]) if self._bytes is not None else self._gathered(ids[span])
            if (
                wrong := rescore(
                    queries[span], number, originals, rows, ids[span], checks[span], scores[span], best[span]
                )
            ) >= 0:
                raise self._mismatch(wrong)

        if self._bytes is not None:
            in_parallel(work, len(ids))
        else:
            for span in spans(len(ids), ids.shape[1] * self._dim):
                work(span)
        return scores, best

    def _gathered(self, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of `ids` as the bytes of float32, and where each id's is among them."""
        if ids.max() >= len(self._vectors):
            raise self._mismatch(int(ids.max()))
        distinct = np.unique(ids[ids >= 0])
        rows = as_tensor(self._vectors[distinct], "rerank vectors").to("cpu", torch.float32).contiguous()
        return rows.numpy().view(np.uint8), distinct.searchsorted(ids)

    def _mismatch(self, row: int) -> ValueError:
        if row >= len(self._vectors):
            return ValueError(f"rerank has {len(self._vectors):,} vectors, but the index has the id {row}. {_CURE}")
        return ValueError(f"The rerank vectors are not the indexed ones: row {row} differs from that id's. {_CURE}")
