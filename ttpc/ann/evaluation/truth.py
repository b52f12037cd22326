"""Ground truth: computed in blocks and cached, or read from a file and checked against the base."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ttpc.ann import metrics
from ttpc.ann.files.vectors import Vectors
from ttpc.storage import open_tensors, write_tensors
from ttpc.support.blocks import nearest_rows
from ttpc.support.progress import progress_bar
from ttpc.support.source import Source

_FORMAT, _VERSION = "ttpc.truth", 1
_CHECKED = 64  # queries that are searched exactly, to see whether a file belongs to the base
_CURE = "Give the ground truth of exactly this base, these queries and this metric; or give none, to have it computed."


def compute(base: Any, queries: Tensor, metric: str, k: int = 1) -> tuple[Tensor, Tensor]:
    """Each query's squared distances to its `k` nearest rows of `base`, and those rows: both [n, k]."""
    source = Source(base, "base vectors", "cpu", queries.shape[1])
    best, rows = queries[:, :0], queries[:, :0].long()
    with progress_bar("Exact search", source.count) as advance:
        for span, block in metrics.blocks(source, metric, "base vectors"):
            for start in range(0, len(block), 8192):
                # The product's rounding can misorder near ties, so one more is taken, and subtraction settles them.
                part = block[start : start + 8192]
                found = nearest_rows(queries, part, min(k + 1, len(part)))[1]
                squares = torch.stack([(part[column] - queries).square().sum(1) for column in found.T], 1)
                best, order = (each[:, :k] for each in torch.cat([best, squares], 1).sort(stable=True))
                rows = torch.cat([rows, found + span.start + start], 1).gather(1, order)
            advance(len(block))
    return best, rows


def cached(base: Any, queries: Tensor, metric: str, folder: Path, k: int = 1) -> Tensor:
    """[n, k]: each query's nearest rows. The cache is named by contents, so that it cannot go stale."""
    digest = hashlib.sha256(f"{metric} {tuple(queries.shape)} {k}".encode())
    for _, block in Source(base, "base vectors", "cpu").blocks():
        digest.update(block.contiguous().numpy().data)
    digest.update(queries.numpy().tobytes())
    path = folder / f"truth-{digest.hexdigest()[:24]}.safetensors"
    if not path.exists():
        write_tensors(path, {"rows": compute(base, queries, metric, k)[1]}, _FORMAT, _VERSION)
    with open_tensors(path, _FORMAT, _VERSION) as file:
        return file.get_tensor("rows").clone()


def checked(truth: Vectors, base: Any, queries: Tensor, metric: str, k: int = 1) -> Tensor:
    """[n, k]: the first columns of `truth`, once it is shown to belong to this base and these queries."""
    if truth.dtype.kind not in "iu":
        raise ValueError(f"{truth.name} holds {truth.dtype} values, not neighbour ids. {_CURE}")
    if len(truth) < len(queries):
        raise ValueError(f"{truth.name} has {len(truth)} rows for {len(queries)} queries. {_CURE}")
    if truth.shape[1] < k:
        raise ValueError(f"{truth.name} has {truth.shape[1]} neighbours a query, fewer than k={k}. {_CURE}")
    ids = truth[: len(queries)].astype(np.int64)
    if ids.max() >= len(base) or ids[:, :k].min() < 0:
        raise ValueError(
            f"{truth.name} belongs to another base: its ids run from {ids[:, :k].min()} to {ids.max()}, and this base "
            f"has {len(base)} vectors. {_CURE}"
        )
    some = np.unique(np.linspace(0, len(queries) - 1, _CHECKED).astype(np.int64))
    claimed = (metrics.load(base[ids[some, k - 1]], metric, "base vectors") - queries[some]).square().sum(1)
    if wrong := int((claimed > compute(base, queries[some], metric, k)[0][:, -1] * 1.01 + 1e-9).sum()):
        raise ValueError(
            f"{truth.name} belongs to another base, other queries or another metric: for {wrong} of {len(some)} "
            f"queries checked, the base has a nearer vector than the one it names. {_CURE}"
        )
    return torch.from_numpy(ids[:, :k].copy())
