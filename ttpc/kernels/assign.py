"""The assignment step of `solvers/assign.py`."""

from typing import NamedTuple

import numpy as np
from numpy import float32

from ttpc.kernels.compiling import Floats, Floats2, Floats3, Floats4, Ints, Ints2, Out, kernel
from ttpc.kernels.simd import (
    NARROW,
    ROWS,
    WIDE,
    at_most,
    if_less,
    lowest_lane,
    narrow_products,
    products,
    store,
    wide,
    wide_at,
)


class Packed(NamedTuple):
    """An `Assigner`'s tensors, padded and cut into panels. Padded codes are infinitely far."""

    centres: Floats2  # [count, dim]
    axes: Floats4  # for each flat, panels of [dim, rank]
    ridges: Floats4  # and of [rank, rank]
    codes: Floats3  # panels of [rank, num_codes], times -2
    norms: Floats2  # [count, num_codes]


@kernel
def project(
    points: Floats2,
    cloud: Packed,
    flats: Ints2,
    order: Ints,
    pulls: Out[Floats2],
    squares: Out[Floats],
    estimates: Out[Floats],
) -> None:
    """For the pairs of a point and one of its `flats` that `order` lists, flat by flat: as `Assigner._project`."""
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
def scan(pulls: Floats2, cloud: Packed, flats: Ints, least: Out[Floats], codes: Out[Ints]) -> None:
    """For each pull and its flat, the least `norm - 2 pull . code`, and that code."""
    rows, values = np.zeros((ROWS, cloud.codes.shape[1]), float32), np.empty((ROWS, cloud.norms.shape[1]), float32)
    lanes = np.empty(WIDE, float32)
    for start in range(0, len(pulls), ROWS):
        filled = min(ROWS, len(pulls) - start)
        for row in range(filled):
            for axis in range(rows.shape[1]):
                rows[row, axis] = pulls[start + row, axis]
        for first in range(0, values.shape[1], WIDE):
            sums = products(rows, (0, 0), cloud.codes, first * rows.shape[1])
            for row in range(ROWS):
                flat = flats[start + min(row, filled - 1)]
                store(values, (row, first), sums[row] + wide_at(cloud.norms, (flat, first)))
        for row in range(filled):
            lowest, firsts = wide(np.inf), wide(0)
            for first in range(0, values.shape[1], WIDE):
                own = wide_at(values, (row, first))
                lowest, firsts = if_less(own, lowest, own, lowest), if_less(own, lowest, first, firsts)
            store(lanes, 0, lowest)
            best, mask = 0, at_most(lowest, lanes[0]) & ~1
            while mask:
                best = lowest_lane(mask)
                mask &= (mask - 1) & at_most(lowest, lanes[best])
            least[start + row] = lanes[best]
            store(lanes, 0, firsts)
            codes[start + row] = int(lanes[best]) + best
