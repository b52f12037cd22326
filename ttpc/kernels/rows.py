"""Kernels over whole rows: checking, copying and re-scoring them."""

import numpy as np

from ttpc.kernels.choosing import LARGEST, ROOM, choose
from ttpc.kernels.compiling import Bytes, Bytes2, Floats2, Ints, Ints2, Out, inline, kernel
from ttpc.kernels.products import dot, squared_distance
from ttpc.kernels.simd import LINE, NARROW, float_at, prefetch, word_at

EUCLIDEAN, COSINE, INNER_PRODUCT = range(3)
LONGEST = 1e18  # of a vector: the square of a distance between two such still fits float32
_GOLDEN = 0x9E3779B1  # 2^32 over the golden ratio: multiplying by it spreads low bits upwards
_ROWS_AHEAD = 8


@kernel
def admit(vectors: Floats2, unit: bool, out: Out[Floats2]) -> int:
    """The first row that cannot be searched, or -1. With `unit`, the rows are written to `out` at length 1."""
    for row in range(len(vectors)):
        squares = 0.0
        for i in range(vectors.shape[1]):
            squares += np.float64(vectors[row, i]) ** 2
        length = np.sqrt(squares)
        if not length <= LONGEST or (unit and length < 1 / LONGEST):
            return row
        if unit:
            for i in range(vectors.shape[1]):
                out[row, i] = vectors[row, i] / length
    return -1


@kernel
def to_distances(scores: Out[Floats2], ids: Ints2, metric: int) -> None:
    """Turn scores into what users are given. A missing neighbour gets the worst float32, as in faiss."""
    for row in range(len(scores)):
        for i in range(scores.shape[1]):
            score = scores[row, i]
            if metric == INNER_PRODUCT:
                scores[row, i] = -LARGEST if ids[row, i] < 0 else -score / 2
            elif ids[row, i] < 0:
                scores[row, i] = LARGEST
            else:
                scores[row, i] = max(score, 0) / 2 if metric == COSINE else np.sqrt(max(score, 0))


@kernel
def copy_rows(source: Bytes, starts: Ints, target: Out[Bytes], places: Ints, width: int) -> None:
    for row in range(len(starts)):
        start, place = np.uint64(starts[row]), np.uint64(places[row])  # unsigned, or no index is known not to wrap
        for i in range(np.uint64(width)):
            target[place + i] = source[start + i]


@inline
def _check_byte(data: np.ndarray, at: int, dim: int) -> np.uint32:
    mixed = np.uint32(0)
    for i in range(dim):
        word = np.uint32(word_at(data, at + 4 * i))
        mixed = np.uint32(mixed + np.uint32(word ^ word >> np.uint32(15)) * np.uint32((2 * i + 1) * _GOLDEN))
    return np.uint32((mixed ^ mixed >> np.uint32(16)) * np.uint32(_GOLDEN)) >> np.uint32(24)


@kernel
def check_bytes(vectors: Bytes2, out: Out[Bytes]) -> None:
    """A one-byte hash of each float32 vector, given as its bytes."""
    for row in range(len(vectors)):
        out[row] = _check_byte(vectors, row * vectors.shape[1], vectors.shape[1] // 4)


@kernel
def rescore(
    queries: Floats2,
    metric: int,
    originals: Bytes2,
    rows: Ints2,
    ids: Ints2,
    checks: Bytes2,
    out_scores: Out[Floats2],
    out_ids: Out[Ints2],
) -> int:
    """Keep the best of each query's candidates, which are `rows` of the float32 `originals`, given as bytes.

    Returns the first id whose row is missing or, given `checks`, fails its check byte; or -1.
    """
    dim, count, k = queries.shape[1], ids.shape[1], out_ids.shape[1]
    query, unit = np.empty(dim, np.float32), np.empty(dim, np.float32)
    unit_bytes = unit.view(np.uint8)
    scores, chosen = np.empty(count + NARROW, np.float32), np.empty(k, np.int64)
    values, places = np.empty(ROOM, np.float32), np.empty(ROOM, np.int64)
    for number in range(len(queries)):
        for i in range(dim):
            query[i] = queries[number, i]
        held = asked = 0
        while held < count and ids[number, held] >= 0:
            while asked < min(count, held + _ROWS_AHEAD):
                for line in range(0, 4 * dim + LINE - 1, LINE):
                    prefetch(originals, rows[number, asked] * 4 * dim + line)
                asked += 1
            at = rows[number, held] * 4 * dim
            if rows[number, held] >= len(originals):
                return ids[number, held]
            if len(checks) and _check_byte(originals, at, dim) != checks[number, held]:
                return ids[number, held]
            if metric == INNER_PRODUCT:
                scores[held] = -2 * dot(query, dim, originals, at, False)
            elif metric == COSINE:
                for i in range(dim):
                    unit[i] = float_at(originals, at + 4 * i)
                shrink = np.float32(1) / np.sqrt(dot(unit, dim, originals, at, False))
                for i in range(dim):
                    unit[i] *= shrink
                scores[held] = squared_distance(query, dim, unit_bytes, np.int64(0))
            else:
                scores[held] = squared_distance(query, dim, originals, at)
            held += 1
        found = choose(scores, held, k, chosen, values, places)
        for i in range(k):
            out_ids[number, i] = ids[number, chosen[i]] if i < found else -1
            out_scores[number, i] = scores[chosen[i]] if i < found else np.inf
    return -1
