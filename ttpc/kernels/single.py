"""A whole search of one query in one call, since entering four kernels would take as long as their work."""

import numpy as np

from ttpc.kernels.compiling import Bools, Bytes, Floats, Floats2, Ints, Ints2, Out, kernel
from ttpc.kernels.descent import descend
from ttpc.kernels.rows import COSINE, INNER_PRODUCT, admit, to_distances
from ttpc.kernels.scan import scan


@kernel
def search_one(
    given: Floats2,
    metric: int,
    origin: Floats,
    levels: Ints2,
    weights: Floats,
    spread: float,
    gains: Floats,
    beam: int,
    nprobe: int,
    kind: int,
    codebook: Floats,
    data: Bytes,
    keys: Ints,
    starts: Ints,
    code_bytes: int,
    label_bytes: int,
    removed: Bools,
    distances: Out[Floats2],
    ids: Out[Ints2],
) -> bool:
    """Fill `distances` and `ids` from one segment. False if the query cannot be searched."""
    query, inner = given.copy(), metric == INNER_PRODUCT
    if admit(given, metric == COSINE, query) >= 0:
        return False
    scores, buckets = np.empty((1, nprobe), np.float32), np.empty((1, nprobe), np.int64)
    descend(query, origin, levels, weights, inner, gains, beam, scores, buckets)
    task = np.zeros((1, 3), np.int64)
    task[0, 2] = nprobe
    scoring = (query, task, buckets, scores, origin, levels, weights, spread, inner, kind, codebook)
    stored = (data, keys, starts, code_bytes, label_bytes, removed, False)
    scan(*(scoring + stored + (distances, ids, np.empty(ids.shape, np.uint8))))
    to_distances(distances, ids, metric)
    return True
