"""Scoring the vectors in each query's buckets.

A coded vector is its bucket's point c plus a residual r, and with q and c taken from the cloud's centre

    |q - c - r|^2 = |q - c|^2 + (2 c.r + |r|^2) - 2 q.r

The descent found the first term, and the second is stored after the code. So one table a query serves every bucket.
"""

import numpy as np
from numba import boolean, float32, int64, uint8

from ttpc.ann.kernels.choosing import ROOM, choose
from ttpc.ann.kernels.compiling import inline, kernel, part, reads, writes
from ttpc.ann.kernels.lanes import WIDTH, float_at, prefetch, word_at
from ttpc.ann.kernels.products import dot, dot_bytes, squared_distance, times_matrix

FLAT, SCALAR, PRODUCT = range(3)
CENTROIDS = 256  # of each part of a product code
_HELD = 4096  # scores gathered before all but the best are dropped
_AHEAD = 6144  # bytes asked of memory before they are needed: a bucket is too short for the processor to guess them
_RUN = 1536  # bytes scored between two such requests
_LINE = 64


@part
def _prepare(query: np.ndarray, kind: int, parts: int, codebook: np.ndarray, table: np.ndarray) -> np.float32:
    """Fill `table` so that a score follows from a code. Returns the part of `-2 q.r` that no code changes."""
    dim, constant = len(query), np.float32(0)
    if kind == FLAT:
        for i in range(dim):
            table[i] = query[i]
    elif kind == SCALAR:
        for i in range(dim):
            constant += query[i] * codebook[i]
            table[i] = query[i] * codebook[dim + i]
    else:
        width = dim // parts
        for i in range(parts):
            times_matrix(query, i * width, width, codebook, i * width * CENTROIDS, CENTROIDS, table, i * CENTROIDS)
    return constant


@inline
def _look_up(table: np.ndarray, parts: int, data: np.ndarray, at: int) -> np.float32:
    a = b = c = d = np.float32(0)
    for i in range(0, parts & -4, 4):
        four, row = word_at(data, at + i), i * CENTROIDS
        a += float_at(table, row + (four & 255))
        b += float_at(table, row + CENTROIDS + (four >> 8 & 255))
        c += float_at(table, row + 2 * CENTROIDS + (four >> 16 & 255))
        d += float_at(table, row + 3 * CENTROIDS + (four >> 24))
    for i in range(parts & -4, parts):
        a += float_at(table, i * CENTROIDS + data[at + i])
    return (a + b) + (c + d)


@inline
def _score(
    kind: int,
    inner: bool,
    table: np.ndarray,
    dim: int,
    base: float,
    data: np.ndarray,
    first: int,
    code_bytes: int,
    rows: int,
    out: np.ndarray,
    to: int,
) -> None:
    """Of `rows` codes that follow each other from the byte `first` on."""
    parts = code_bytes - 4
    for row in range(rows):
        at = first + row * code_bytes
        if kind == PRODUCT:
            score = base + float_at(data, at + parts) + _look_up(table, parts, data, at)
        elif kind == SCALAR:
            score = base + float_at(data, at + parts) + dot_bytes(table, dim, data, at)
        elif inner:
            score = np.float32(-2) * dot(table, dim, data, at)
        else:
            score = squared_distance(table, dim, data, at)
        out[np.uint64(to + row)] = score


@inline
def _locate(bucket: int, keys: np.ndarray, starts: np.ndarray) -> tuple[int, int]:
    """The bucket's first row and its size. Without `keys`, `starts` has an entry for every bucket."""
    slot = bucket
    if len(keys):
        slot, high = 0, len(keys) - 1
        while slot < high:
            middle = (slot + high) // 2
            slot, high = (middle + 1, high) if keys[middle] < bucket else (slot, middle)
        if keys[slot] != bucket:
            return 0, 0
    return starts[slot], starts[slot + 1] - starts[slot]


@kernel(
    *(reads(float32, 2), reads(int64), reads(int64, 2), reads(float32, 2)),
    *(reads(float32), boolean, int64, reads(float32)),
    *(reads(uint8), reads(int64), reads(int64), int64, int64, reads(boolean), boolean),
    *(writes(float32, 2), writes(int64, 2), writes(uint8, 2)),
)
def scan(
    queries: np.ndarray,
    order: np.ndarray,
    buckets: np.ndarray,
    bucket_scores: np.ndarray,
    origin: np.ndarray,
    inner: bool,
    kind: int,
    codebook: np.ndarray,
    data: np.ndarray,
    keys: np.ndarray,
    starts: np.ndarray,
    code_bytes: int,
    label_bytes: int,
    marks: np.ndarray,
    wanted_mark: bool,
    out_scores: np.ndarray,
    out_ids: np.ndarray,
    out_checks: np.ndarray,
) -> None:
    """For the queries in `order`, put the best of one segment's rows in the outputs, and then the id -1.

    Given `marks`, only rows with the `wanted_mark` count. `store/segment.py` describes `data`, `keys` and `starts`.
    """
    dim, nprobe, k = queries.shape[1], buckets.shape[1], out_ids.shape[1]
    parts, row_bytes, capacity = code_bytes - 4, code_bytes + label_bytes, max(_HELD, 4 * k)
    run = max(1, _RUN // code_bytes)
    query = np.empty(dim, np.float32)
    table = np.empty(parts * CENTROIDS if kind == PRODUCT else dim, np.float32)
    firsts, sizes = np.empty(nprobe, np.int64), np.empty(nprobe, np.int64)
    scores, labels = np.empty(capacity + WIDTH, np.float32), np.empty(capacity, np.int64)
    best_scores, best_labels, chosen = np.empty(k, np.float32), np.empty(k, np.int64), np.empty(k, np.int64)
    values, places = np.empty(ROOM, np.float32), np.empty(ROOM, np.int64)

    for number in order:
        probes = 0
        while probes < nprobe and buckets[number, probes] >= 0:
            firsts[probes], sizes[probes] = _locate(buckets[number, probes], keys, starts)
            prefetch(data, firsts[probes] * row_bytes)
            probes += 1
        for i in range(dim):
            query[i] = queries[number, i] if inner or kind == FLAT else queries[number, i] - origin[i]
        constant = _prepare(query, kind, parts, codebook, table)

        held = lead = next_probe = ahead = ahead_end = 0
        for probe in range(probes):
            first, size, base = firsts[probe], sizes[probe], bucket_scores[number, probe] + constant
            for done in range(0, size, run):
                rows = min(run, size - done)
                while lead < _AHEAD and (ahead < ahead_end or next_probe < probes):
                    if ahead >= ahead_end:
                        ahead = firsts[next_probe] * row_bytes
                        ahead_end, next_probe = ahead + sizes[next_probe] * code_bytes, next_probe + 1
                    asked = min(ahead_end - ahead, _AHEAD - lead)
                    for line in range(ahead & -_LINE, ahead + asked, _LINE):
                        prefetch(data, line)
                    ahead, lead = ahead + asked, lead + asked
                lead -= rows * code_bytes

                _score(
                    kind,
                    inner,
                    table,
                    dim,
                    base,
                    data,
                    first * row_bytes + done * code_bytes,
                    code_bytes,
                    rows,
                    scores,
                    held,
                )
                label = first * row_bytes + size * code_bytes + done * label_bytes
                for i in range(np.uint64(rows)):
                    labels[np.uint64(held) + i] = label + np.int64(i) * label_bytes
                if len(marks):
                    for row in range(rows):
                        if marks[first + done + row] != wanted_mark:
                            scores[held + row] = np.inf
                held += rows
                if held + run > capacity:
                    held = choose(scores, held, k, chosen, values, places)
                    for row in range(held):
                        best_scores[row], best_labels[row] = scores[chosen[row]], labels[chosen[row]]
                    for row in range(held):
                        scores[row], labels[row] = best_scores[row], best_labels[row]

        found = choose(scores, held, k, chosen, values, places)
        for i in range(found, k):
            out_scores[number, i], out_ids[number, i] = np.inf, -1
        for i in range(found):
            label = labels[chosen[i]]
            out_scores[number, i] = scores[chosen[i]]
            out_ids[number, i] = word_at(data, label) | (word_at(data, label + 4) << 32 if label_bytes >= 8 else 0)
            out_checks[number, i] = data[label + label_bytes - 1]
