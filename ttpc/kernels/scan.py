"""Scoring the vectors in each query's buckets.

A coded vector is its bucket's point c plus a residual r, and with q and c taken from the cloud's centre

    |q - c - r|^2 = |q - c|^2 + (2 c.r + |r|^2) - 2 q.r

The descent found the first term, and the second is stored after the code. So one table a query serves every bucket.
Where those terms cancel beyond float32, as among far-apart clusters, the contenders are scored again by subtraction.
"""

import numpy as np

from ttpc.kernels.choosing import ROOM, choose
from ttpc.kernels.compiling import Bools, Bytes, Bytes2, Floats, Floats2, Ints, Ints2, Out, inline, kernel, part
from ttpc.kernels.products import dot, entry, squared_distance, times_matrix
from ttpc.kernels.simd import LINE, NARROW, float_at, prefetch, word_at

FLAT, SCALAR, PRODUCT = range(3)
CENTROIDS = 256  # of each part of a product code
_HELD = 4096  # scores gathered before all but the best are dropped
_AHEAD = 6144  # bytes asked of memory before they are needed: a bucket is too short for the processor to guess them
_RUN = 1536  # bytes scored between two such requests
_ROUNDING = 1e-5  # generously, a score's error as a share of the terms that cancelled
_MAX_CANCELLATION = 1000  # up to this, a distance keeps three digits


@part
def _prepare(query: np.ndarray, kind: int, parts: int, codebook: np.ndarray, table: np.ndarray) -> np.float32:
    """Fill `table` so that a score follows from a code. Returns the part of `-2 q.r` that no code changes."""
    dim, constant = len(query), np.float32(0)
    if kind == SCALAR:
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
def _score(kind: int, inner: bool, table: np.ndarray, dim: int, parts: int, data: np.ndarray, at: int) -> float:
    """Of the code at this byte, less its bucket's score."""
    if kind == PRODUCT:
        return float_at(data, at + parts) + _look_up(table, parts, data, at)
    if kind == SCALAR:
        return float_at(data, at + parts) + dot(table, dim, data, at, True)
    return np.float32(-2) * dot(table, dim, data, at, False) if inner else squared_distance(table, dim, data, at)


@part
def _offset(bucket: int, levels: np.ndarray, weights: np.ndarray, out: np.ndarray, below: np.ndarray) -> None:
    """Put -2 times the bucket's point, less the origin, in `out`. `below` is scratch."""
    for level in range(len(levels) - 1, -1, -1):
        size, rank, next_rank = levels[level, 0], levels[level, 1], levels[level, 2]
        bucket, child = divmod(bucket, size)
        at = levels[level, 4] + child * rank * ((next_rank + NARROW - 1) & -NARROW)
        for row in range(rank):
            out[row] = entry(weights, levels[level, 3], rank, row, child)
            for column in range(next_rank if level + 1 < len(levels) else 0):
                out[row] += entry(weights, at, rank, row, column) * below[column]
        for row in range(rank):
            below[row] = out[row]


@part
def _measure(query: np.ndarray, offset: np.ndarray, kind: int, codebook: np.ndarray, code: np.ndarray) -> float:
    """The squared distance by subtraction."""
    dim, width, result = len(query), len(query) // len(code), 0.0
    for i in range(dim):
        if kind == SCALAR:
            residual = codebook[i] + codebook[dim + i] * np.float64(code[i])
        else:
            residual = entry(codebook, i // width * width * CENTROIDS, width, i % width, np.int64(code[i // width]))
        result += (query[i] + (offset[i] + residual) / 2) ** 2
    return result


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


@kernel
def scan(
    queries: Floats2,
    tasks: Ints2,
    buckets: Ints2,
    bucket_scores: Floats2,
    origin: Floats,
    levels: Ints2,
    weights: Floats,
    spread: float,
    inner: bool,
    kind: int,
    codebook: Floats,
    data: Bytes,
    keys: Ints,
    starts: Ints,
    code_bytes: int,
    label_bytes: int,
    marks: Bools,
    wanted_mark: bool,
    out_scores: Out[Floats2],
    out_ids: Out[Ints2],
    out_checks: Out[Bytes2],
) -> None:
    """Put each query's best of one segment's rows in the outputs, and then the id -1.

    A task is a query and the start and stop of some of its probes. A query with several takes them from left to right.
    Given `marks`, only rows with the `wanted_mark` count. `ann/store/segment.py` describes `data`, `keys` and `starts`.
    `spread` is the largest squared distance of a first-level node from the origin.
    """
    dim, nprobe, k = queries.shape[1], buckets.shape[1], out_ids.shape[1]
    parts, row_bytes, capacity = code_bytes - 4, code_bytes + label_bytes, max(_HELD, 4 * k)
    run = max(1, _RUN // code_bytes)
    query, shift = np.empty(dim, np.float32), np.zeros(dim, np.float32)
    for i in range(0 if inner or kind == FLAT else dim):
        shift[i] = origin[i]
    table = query if kind == FLAT else np.empty(parts * CENTROIDS if kind == PRODUCT else dim, np.float32)
    firsts, sizes = np.empty(nprobe, np.int64), np.empty(nprobe, np.int64)
    scores, labels = np.empty(capacity + NARROW, np.float32), np.empty(capacity, np.int64)
    best_scores, best_labels, chosen = np.empty(k, np.float32), np.empty(k, np.int64), np.empty(k, np.int64)
    values, places = np.empty(ROOM, np.float32), np.empty(ROOM, np.int64)
    offset, scratch = np.empty((2, levels[:, 1].max()), np.float64)

    turn, doubt = 0, -np.inf  # a query that is taken again measures every score up to `doubt`
    while turn < len(tasks):
        number, start, stop = tasks[turn, 0], tasks[turn, 1], tasks[turn, 2]
        probes = start
        while probes < stop and buckets[number, probes] >= 0:
            firsts[probes], sizes[probes] = _locate(buckets[number, probes], keys, starts)
            prefetch(data, firsts[probes] * row_bytes)
            probes += 1
        for i in range(dim):
            query[i] = queries[number, i] - shift[i]
        constant = np.float32(0) if kind == FLAT else _prepare(query, kind, parts, codebook, table)

        held = lead = ahead = ahead_end = 0
        while start and held < k and out_ids[number, held] >= 0:  # until the last task, these are the labels' places
            scores[held], labels[held] = out_scores[number, held], out_ids[number, held]
            held += 1
        next_probe = start
        for probe in range(start, probes):
            first, size, placed = firsts[probe], sizes[probe], False
            base = np.float32(0) if kind == FLAT else bucket_scores[number, probe] + constant
            for done in range(0, size, run):
                rows = min(run, size - done)
                while lead < _AHEAD and (ahead < ahead_end or next_probe < probes):
                    if ahead >= ahead_end:
                        ahead = firsts[next_probe] * row_bytes
                        ahead_end, next_probe = ahead + sizes[next_probe] * code_bytes, next_probe + 1
                    asked = min(ahead_end - ahead, _AHEAD - lead)
                    for line in range(ahead & -LINE, ahead + asked, LINE):
                        prefetch(data, line)
                    ahead, lead = ahead + asked, lead + asked
                lead -= rows * code_bytes

                at = first * row_bytes + done * code_bytes
                for row in range(rows):
                    score = base + _score(kind, inner, table, dim, parts, data, at + row * code_bytes)
                    scores[np.uint64(held + row)] = score
                for row in range(rows if doubt > -np.inf else 0):
                    if scores[held + row] <= doubt:
                        if not placed:
                            _offset(buckets[number, probe], levels, weights, offset, scratch)
                        code, placed = data[at + row * code_bytes :][:parts], True
                        scores[held + row] = _measure(query, offset, kind, codebook, code)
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
        if found and kind != FLAT and not inner and doubt == -np.inf:
            terms = spread + abs(bucket_scores[number, 0])
            for i in range(dim):
                terms += query[i] * query[i]
            if scores[chosen[0]] * _MAX_CANCELLATION < terms:
                doubt = scores[chosen[found - 1]] + _ROUNDING * (terms + abs(scores[chosen[found - 1]]))
                continue
        turn, doubt = turn + 1, -np.inf
        for i in range(found, k):
            out_scores[number, i], out_ids[number, i] = np.inf, -1
        for i in range(found):
            label = labels[chosen[i]]
            out_scores[number, i], out_ids[number, i] = scores[chosen[i]], label
            if stop == nprobe:
                out_ids[number, i] = word_at(data, label) | (word_at(data, label + 4) << 32 if label_bytes >= 8 else 0)
                out_checks[number, i] = data[label + label_bytes - 1]
