"""A whole search of one query in one call, since entering four kernels would take as long as their work."""

import numpy as np
from numba import boolean, float32, int64, uint8

from ttpc.ann.kernels.compiling import kernel, reads, writes
from ttpc.ann.kernels.descent import descend
from ttpc.ann.kernels.rows import COSINE, INNER_PRODUCT, admit, to_distances
from ttpc.ann.kernels.scan import scan


@kernel(
    *(reads(float32, 2), int64, reads(float32), reads(int64, 2), reads(float32), reads(float32), int64, int64),
    *(int64, reads(float32), reads(uint8), reads(int64), reads(int64), int64, int64, reads(boolean)),
    *(writes(float32, 2), writes(int64, 2)),
)
def search_one(
    given: np.ndarray,
    metric: int,
    origin: np.ndarray,
    levels: np.ndarray,
    weights: np.ndarray,
    gains: np.ndarray,
    beam: int,
    nprobe: int,
    kind: int,
    codebook: np.ndarray,
    data: np.ndarray,
    keys: np.ndarray,
    starts: np.ndarray,
    code_bytes: int,
    label_bytes: int,
    removed: np.ndarray,
    distances: np.ndarray,
    ids: np.ndarray,
) -> bool:
    """Fill `distances` and `ids` from one segment. False if the query cannot be searched."""
    query, inner = given.copy(), metric == INNER_PRODUCT
    if admit(given, metric == COSINE, query) >= 0:
        return False
    scores, buckets = np.empty((1, nprobe), np.float32), np.empty((1, nprobe), np.int64)
    descend(query, origin, inner, levels, weights, gains, beam, scores, buckets)
    scoring = (query, np.zeros(1, np.int64), buckets, scores, origin, inner, kind, codebook)
    stored = (data, keys, starts, code_bytes, label_bytes, removed, False)
    scan(*(scoring + stored + (distances, ids, np.empty(ids.shape, np.uint8))))
    to_distances(distances, ids, metric)
    return True
