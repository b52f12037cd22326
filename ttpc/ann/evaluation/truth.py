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


def compute(base: Any, queries: Tensor, metric: str) -> tuple[Tensor, Tensor]:
    """Each query's squared distance to its nearest row of `base`, and that row: both [n]."""
    source = Source(base, "base vectors", "cpu", queries.shape[1])
    best, rows = torch.full_like(queries[:, 0], torch.inf), torch.zeros_like(queries[:, 0], dtype=torch.long)
    with progress_bar("Exact search", source.count) as advance:
        for span, block in metrics.blocks(source, metric, "base vectors"):
            for start in range(0, len(block), 8192):
                # The matrix product's rounding can misorder near ties, so its best two are settled by subtraction.
                part = block[start : start + 8192]
                found = nearest_rows(queries, part, min(2, len(part)))[1]
                squares, which = (part[found] - queries[:, None]).square().sum(2).min(1)
                rows = torch.where(squares < best, found.gather(1, which[:, None])[:, 0] + span.start + start, rows)
                best = torch.minimum(best, squares)
            advance(len(block))
    return best, rows


def digest_of(vectors: Any, settings: str) -> "hashlib._Hash":
    """For naming a cache by contents, so that it cannot go stale."""
    digest = hashlib.sha256(settings.encode())
    for _, block in Source(vectors, "base vectors", "cpu").blocks():
        digest.update(block.contiguous().numpy().data)
    return digest


def cached(base: Any, queries: Tensor, metric: str, folder: Path) -> Tensor:
    """[n]: each query's nearest row."""
    digest = digest_of(base, f"{metric} {tuple(queries.shape)}")
    digest.update(queries.numpy().tobytes())
    path = folder / f"truth-{digest.hexdigest()[:24]}.safetensors"
    if not path.exists():
        write_tensors(path, {"rows": compute(base, queries, metric)[1]}, _FORMAT, _VERSION)
    with open_tensors(path, _FORMAT, _VERSION) as file:
        return file.get_tensor("rows").clone()


def checked(truth: Vectors, base: Any, queries: Tensor, metric: str) -> Tensor:
    """[n]: the first column of `truth`, once it is shown to belong to this base and these queries."""
    if truth.dtype.kind not in "iu":
        raise ValueError(f"{truth.name} holds {truth.dtype} values, not neighbour ids. {_CURE}")
    if len(truth) < len(queries):
        raise ValueError(f"{truth.name} has {len(truth)} rows for {len(queries)} queries. {_CURE}")
    ids = truth[: len(queries)].astype(np.int64)
    if ids.max() >= len(base) or ids[:, 0].min() < 0:
        raise ValueError(
            f"{truth.name} belongs to another base: its ids run from {ids[:, 0].min()} to {ids.max()}, and this base "
            f"has {len(base)} vectors. {_CURE}"
        )
    some = np.unique(np.linspace(0, len(queries) - 1, _CHECKED).astype(np.int64))
    claimed = (metrics.load(base[ids[some, 0]], metric, "base vectors") - queries[some]).square().sum(1)
    if wrong := int((claimed > compute(base, queries[some], metric)[0] * 1.01 + 1e-9).sum()):
        raise ValueError(
            f"{truth.name} belongs to another base, other queries or another metric: for {wrong} of {len(some)} "
            f"queries checked, the base has a nearer vector than the one it names. {_CURE}"
        )
    return torch.from_numpy(ids[:, 0].copy())
