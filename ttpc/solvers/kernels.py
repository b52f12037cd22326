"""The assignment step of `assign.py`, compiled for x86 processors. Kernels run on one thread and release the GIL."""

from typing import NamedTuple

import numpy as np
from numpy import float32, ndarray

from ttpc.support.simd import (
    NARROW,
    ROWS,
    WIDE,
    full,
    if_less,
    kernel,
    lanes_below,
    load,
    lowest_lane,
    narrow_products,
    products,
    store,
)

_BATCH = 8 * ROWS  # points that share one reading of the centres


class Packed(NamedTuple):
    """An `Assigner`'s tensors, padded and cut into vectors. Padded flats and codes are infinitely far."""

    origin: ndarray  # [dim]
    directions: ndarray  # [count / WIDE, dim, WIDE]: -2 (centre - origin)
    offsets: ndarray  # [count]: |centre - origin|^2
    centres: ndarray  # [count, dim]
    axes: ndarray  # [count, rank / NARROW, dim, NARROW]
    ridges: ndarray  # [count, rank / NARROW, rank, NARROW]
    codes: ndarray  # [num_codes / WIDE, rank, WIDE], times -2
    norms: ndarray  # [count, num_codes]


@kernel
def nearest_centres(points: ndarray, cloud: Packed, flats: ndarray) -> None:
    """Fill `flats` [n, k], nearest first."""
    n, dim = points.shape
    rows, scores = (
        np.zeros((_BATCH, cloud.directions.shape[1]), float32),
        np.empty((_BATCH, len(cloud.offsets)), float32),
    )
    least, last = np.empty(flats.shape[1], float32), flats.shape[1] - 1
    for start in range(0, n, _BATCH):
        filled = min(_BATCH, n - start)
        for row in range(filled):
            for column in range(dim):
                rows[row, column] = points[start + row, column] - cloud.origin[column]
        for block in range(len(cloud.directions)):
            for group in range(0, filled, ROWS):
                sums = products(rows, (group, 0), cloud.directions, (block, 0, 0))
                for row in range(ROWS):
                    store(scores, (group + row, block * WIDE), sums[row] + load(cloud.offsets, (block * WIDE,)))
        for row in range(filled):
            least[:], point = np.finfo(float32).max, start + row
            for first in range(0, scores.shape[1], WIDE):
                values = load(scores, (row, first))
                mask = lanes_below(values, least[last])
                while mask:
                    flat, place = first + lowest_lane(mask), last
                    while place and scores[row, flat] < least[place - 1]:
                        least[place], flats[point, place] = least[place - 1], flats[point, place - 1]
                        place -= 1
                    least[place], flats[point, place] = scores[row, flat], flat
                    mask &= (mask - 1) & lanes_below(values, least[last])


@kernel
def project(
    points: ndarray, cloud: Packed, flats: ndarray, order: ndarray, pulls: ndarray, squares: ndarray, estimates: ndarray
) -> None:
    """For each pair of a point and one of its `flats`, taken in the flats' `order`: as `Assigner._project`."""
    pairs, tried, dim = flats.ravel(), flats.shape[1], points.shape[1]
    offsets = np.zeros((ROWS, cloud.axes.shape[2]), float32)
    own, weighted = np.zeros((ROWS, pulls.shape[1]), float32), np.zeros((ROWS, pulls.shape[1]), float32)
    start = 0
    while start < len(order):
        flat, filled = pairs[order[start]], 0
        while filled < ROWS and start + filled < len(order) and pairs[order[start + filled]] == flat:
            pair, total = order[start + filled], float32(0)
            point = pair // tried
            for column in range(dim):
                offset = points[point, column] - cloud.centres[flat, column]
                offsets[filled, column] = offset
                total += offset * offset
            squares[pair] = total
            filled += 1
        for part in range(cloud.axes.shape[1]):
            sums = narrow_products(offsets, (0, 0), cloud.axes, (flat, part, 0, 0))
            for row in range(ROWS):
                store(own, (row, part * NARROW), sums[row])
        for part in range(cloud.axes.shape[1]):
            sums = narrow_products(own, (0, 0), cloud.ridges, (flat, part, 0, 0))
            for row in range(ROWS):
                store(weighted, (row, part * NARROW), sums[row])
        for row in range(filled):
            pair, gain = order[start + row], float32(0)
            for axis in range(own.shape[1]):
                pulls[pair, axis] = own[row, axis]
                gain += own[row, axis] * weighted[row, axis]
            estimates[pair] = squares[pair] - gain
        start += filled


@kernel
def scan(pulls: ndarray, cloud: Packed, flats: ndarray, least: ndarray, codes: ndarray) -> None:
    """For each pull and its flat, the least `norm - 2 pull . code`, and that code."""
    rows, values = np.zeros((ROWS, cloud.codes.shape[1]), float32), np.empty((ROWS, cloud.norms.shape[1]), float32)
    lanes = np.empty(WIDE, float32)
    for start in range(0, len(pulls), ROWS):
        filled = min(ROWS, len(pulls) - start)
        for row in range(filled):
            for axis in range(rows.shape[1]):
                rows[row, axis] = pulls[start + row, axis]
        for block in range(len(cloud.codes)):
            sums = products(rows, (0, 0), cloud.codes, (block, 0, 0))
            for row in range(ROWS):
                flat = flats[start + min(row, filled - 1)]
                store(values, (row, block * WIDE), sums[row] + load(cloud.norms, (flat, block * WIDE)))
        for row in range(filled):
            lowest, blocks = full(np.inf), full(0)
            for block in range(len(cloud.codes)):
                own = load(values, (row, block * WIDE))
                lowest, blocks = if_less(own, lowest, own, lowest), if_less(own, lowest, block, blocks)
            store(lanes, (0,), lowest)
            best, mask = 0, lanes_below(lowest, lanes[0]) & ~1
            while mask:
                best = lowest_lane(mask)
                mask &= (mask - 1) & lanes_below(lowest, lanes[best])
            least[start + row] = lanes[best]
            store(lanes, (0,), blocks)
            codes[start + row] = int(lanes[best]) * WIDE + best
