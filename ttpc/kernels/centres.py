"""Squared distances from many queries to all of some centres, by int8 products.

Rounding moves each query and each centre by a length that is measured, and a distance by no more than their sum.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy import float32
from torch import Tensor

from ttpc.kernels.compiling import Bools, Floats, Floats2, Ints2, Out, Words3, kernel
from ttpc.kernels.simd import (
    NARROW,
    ROWS,
    TOP_LEVEL,
    WIDE,
    below,
    if_less,
    padded,
    products,
    store,
    wide,
    wide_at,
    zeros,
)

_LEAST_STEP = 1e-30  # keeps its inverse finite
_MOST_BLUR = 0.15  # of a distance: up to this, rounding changes the order of near ties only


class Centres(NamedTuple):
    origin: Floats  # [dim]
    words: Words3  # [1, count, words], less the origin and times -2. Zeros pad `count`
    readings: Floats2  # [count, 3]: the step, what unsigned queries add to a product, and the offset
    errors: Floats  # [count]: how far rounding has moved a centre
    rounding: float32  # the share by which squared lengths are lowered, to allow for float32


def in_words(vectors: Tensor) -> tuple[np.ndarray, Tensor, Tensor]:
    """`vectors` [..., dim] as the kernels multiply them; their readings, without the offset; what they have become."""
    steps = (vectors.abs().amax(-1, keepdim=True) / TOP_LEVEL).float()
    levels = (vectors / steps).nan_to_num_().round_().clamp_(-TOP_LEVEL, TOP_LEVEL)
    readings = torch.cat([steps, 128 * steps * levels.sum(-1, keepdim=True), torch.zeros_like(steps)], -1).float()
    return padded(levels.to(torch.int8), ROWS, 4).view(np.int32), readings, levels * steps


def rounded_centres(origin: Tensor, centred: Tensor, rounding: float = 0) -> tuple[Centres, Tensor]:
    """`centred` [count, dim] for the kernels, and what they have become."""
    words, readings, rounded = in_words(-2 * centred[None])
    rounded = rounded[0] / -2
    readings[0, :, 2] = (1 - rounding) * rounded.square().sum(1)
    errors = padded((centred - rounded).norm(dim=1).float())
    return Centres(padded(origin), words, padded(readings[0]), errors, float32(rounding)), rounded


def empty_tile(centres: Centres) -> np.ndarray:
    """Room for the panels of WIDE queries."""
    return zeros(WIDE // NARROW, centres.words.shape[2], NARROW, dtype=np.int32)


@kernel
def to_centres(queries: Floats2, centres: Centres, tile: Out[Words3], sizes: Out[Floats2], out: Out[Floats2]) -> None:
    """Fill `out` [padded count, WIDE] for up to WIDE queries, and the columns of `tile` with their levels plus 128.

    `sizes` [3, WIDE] gets each one's step, its squared length as rounded, and its squared error.
    """
    origin, words, readings, _, rounding = centres
    values, levels = np.zeros(4 * tile.shape[1], float32), np.zeros(4 * tile.shape[1], np.uint8)
    bits, packed = values.view(np.uint32), levels.view(np.int32)
    for lane in range(len(queries)):
        own, error, largest = float32(0), float32(0), np.uint32(0)
        for column in range(len(origin)):
            values[column] = queries[lane, column] - origin[column]
        for column in range(len(origin)):  # without its sign a float sorts as its bits do, and this is vectorised
            largest = max(largest, np.uint32(bits[column] & np.uint32(0x7FFFFFFF)))
        step = max(np.uint32(largest).view(float32), float32(_LEAST_STEP)) / float32(127)
        for column in range(len(origin)):
            level = np.rint(values[column] * (float32(1) / step))
            own += (level * step) * (level * step)
            error += (values[column] - level * step) * (values[column] - level * step)
            levels[column] = np.int32(level + float32(128))
        for word in range(len(packed)):
            tile[lane // NARROW, word, lane % NARROW] = packed[word]
        sizes[0, lane], sizes[1, lane], sizes[2, lane] = step, own, error

    steps, owns = wide_at(sizes, (0, 0)), wide_at(sizes, (1, 0)) * (1 - rounding)
    for group in range(0, len(readings), ROWS):
        sums = products(words, (0, group, 0), tile, 0)
        for row in range(ROWS):
            at = min(group + row, len(readings) - 1)
            product = (sums[row] * readings[at, 0] - readings[at, 1]) * steps
            store(out, (group + row, 0), product + readings[at, 2] + owns)


@kernel
def nearest_centres(
    points: Floats2, centres: Centres, tile: Out[Words3], squares: Out[Floats2], nearest: Out[Ints2], sharp: Out[Bools]
) -> None:
    """Fill `squares` and `nearest` [n, k], nearest first; and whether rounding has left the first distance `sharp`."""
    k, sizes, every = nearest.shape[1], np.zeros((3, WIDE), float32), np.empty((centres.words.shape[1], WIDE), float32)
    least, whose = np.empty((k, WIDE), float32), np.zeros((k, WIDE), float32)
    for start in range(0, len(points), WIDE):
        to_centres(points[start : start + WIDE], centres, tile, sizes, every)
        least[:] = np.inf
        for centre in range(len(centres.errors)):
            square, number = wide_at(every, (centre, 0)), wide(centre)
            for place in range(k if below(square, wide_at(least, (k - 1, 0))) else 0):
                held, held_number = wide_at(least, (place, 0)), wide_at(whose, (place, 0))
                store(least, (place, 0), if_less(square, held, square, held))
                store(whose, (place, 0), if_less(square, held, number, held_number))
                square, number = if_less(square, held, held, square), if_less(square, held, held_number, number)
        for lane in range(min(WIDE, len(points) - start)):
            for place in range(k):
                squares[start + lane, place], nearest[start + lane, place] = least[place, lane], whose[place, lane]
            blur = np.sqrt(sizes[2, lane]) + centres.errors[nearest[start + lane, 0]]
            sharp[start + lane] = blur * blur <= _MOST_BLUR**2 * least[0, lane]
