"""The compiled search's two steps: bound every flat for every query, then open the flats that their bounds allow.

`compiled.py` prepares the arrays and derives the bounds. Kernels run on one thread and release the GIL.
"""

from typing import NamedTuple

import numpy as np
from numpy import float32, ndarray

from ttpc.search.flats import PROMISE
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
    root,
    store,
)

_LEAST_STEP = 1e-30  # keeps its inverse finite


class Outline(NamedTuple):
    """What bounds the flats. A word is a float32, or four int8 levels. Zeros pad `rank` and the centres' `count`."""

    centres: ndarray  # [count, words], less the origin and times -2
    centre_readings: ndarray  # [count, 3]: the step, what unsigned queries add to a product, and the offset
    axes: ndarray  # [count, rank, words]
    readings: ndarray  # [count, rank, 3], likewise
    radii: ndarray  # [count]
    centre_errors: ndarray  # [count]: how far rounding has moved a centre
    axis_errors: ndarray  # [count]: how far rounding the axes can move z, for a query of length 1
    rounding: float32  # float32's worst relative error in a squared distance


class Contents(NamedTuple):
    """The points, `centre + slopes @ code`, in float32."""

    centres: ndarray  # [count, dim], less the origin
    slopes: ndarray  # [count, used / NARROW, dim, NARROW], times -2
    codes: ndarray  # [num_codes / WIDE, used, WIDE]
    norms: ndarray  # [count, num_codes / WIDE, WIDE]: |point - centre|^2, and NaN in the padding
    spreads: ndarray  # [count]: their mean
    num_codes: int


@kernel
def _fill_tile(queries: ndarray, origin: ndarray, tile: ndarray, sizes: ndarray, int8: bool) -> None:
    """Write up to WIDE queries, less the origin, into the columns of `tile`; with `int8`, as their levels plus 128.

    `sizes` [3, WIDE] gets each one's step, its squared length as rounded, and its squared error.
    """
    dim, words = len(origin), len(tile)
    values, levels = np.zeros(4 * words, float32), np.zeros(4 * words, np.uint8)
    bits, packed = values.view(np.uint32), levels.view(tile.dtype)
    for lane in range(len(queries)):
        step, own, error = float32(1), float32(0), float32(0)
        for column in range(dim):
            values[column] = queries[lane, column] - origin[column]
        if int8:
            largest = np.uint32(0)
            for column in range(dim):  # without its sign a float sorts as its bits do, and this loop is vectorised
                largest = max(largest, np.uint32(bits[column] & np.uint32(0x7FFFFFFF)))
            step = max(np.uint32(largest).view(float32), float32(_LEAST_STEP)) / float32(127)
            for column in range(dim):
                level = np.rint(values[column] * (float32(1) / step))
                own += (level * step) * (level * step)
                error += (values[column] - level * step) * (values[column] - level * step)
                levels[column] = np.int32(level + float32(128))
            for word in range(words):
                tile[word, lane] = packed[word]
        else:
            for column in range(dim):
                own += values[column] * values[column]
                tile[column, lane] = values[column]
        sizes[0, lane], sizes[1, lane], sizes[2, lane] = step, own, error


@kernel
def bound_flats(
    queries: ndarray, origin: ndarray, outline: Outline, tile: ndarray, bounds: ndarray, firsts: ndarray, owns: ndarray
) -> None:
    """Fill `bounds` [count, n], each query's most promising flat, and its squared distance from the origin.

    `tile` [words, WIDE] is room for WIDE queries. A flat's points lie in a ball, whose bound needs only the centre.
    The axes are read only if that ball comes as near to one of the tile's queries as that query's nearest centre.
    """
    centres, centre_readings, axes, readings, radii, centre_errors, axis_errors, rounding = outline
    sizes, to_centres = np.zeros((3, WIDE), float32), np.empty((len(centres), WIDE), float32)
    for start in range(0, len(queries), WIDE):
        _fill_tile(queries[start : start + WIDE], origin, tile, sizes, tile.dtype == np.dtype(np.int32))
        step, own, query_error = load(sizes, (0, 0)), load(sizes, (1, 0)), root(load(sizes, (2, 0)))
        store(owns, (start,), own)
        own, length = own * (1 - rounding), root(own)

        nearest = full(np.inf)
        for group in range(0, len(radii), ROWS):
            sums = products(centres, (group, 0), tile, (0, 0))
            for row in range(ROWS):
                store(to_centres, (group + row, 0), sums[row])
            for flat in range(group, min(group + ROWS, len(radii))):
                to_centre = load(to_centres, (flat, 0)) * centre_readings[flat, 0] - centre_readings[flat, 1]
                to_centre = to_centre * step + centre_readings[flat, 2] + own
                store(to_centres, (flat, 0), to_centre)
                nearest = if_less(to_centre, nearest, to_centre, nearest)
        nearest = root(if_less(nearest, 0, 0, nearest))

        first, least = full(0), full(np.inf)
        for flat in range(len(radii)):
            to_centre, inside = load(to_centres, (flat, 0)), full(0)
            to_ball = root(if_less(to_centre, 0, 0, to_centre)) - (radii[flat] + centre_errors[flat]) - query_error
            if lanes_below(to_ball, nearest) == 0:
                store(bounds, (flat, start), if_less(0, to_ball, to_ball * to_ball, 0))
                continue
            for axis in range(0, axes.shape[1], ROWS):
                sums = products(axes, (flat, axis, 0), tile, (0, 0))
                for row in range(ROWS):
                    z = sums[row] * readings[flat, axis + row, 0] - readings[flat, axis + row, 1]
                    z = z * step + readings[flat, axis + row, 2]
                    inside = inside + z * z
            longest = root(inside) + length * axis_errors[flat]
            reached = if_less(longest, radii[flat], longest, radii[flat])
            square = to_centre - reached * (2 * longest - reached)
            distance = root(if_less(square, 0, 0, square)) - query_error - centre_errors[flat]
            store(bounds, (flat, start), if_less(distance, 0, 0, distance * distance))
            promise = to_centre - inside * PROMISE
            first, least = if_less(promise, least, flat, first), if_less(promise, least, promise, least)
        store(firsts, (start,), first)


@kernel
def open_flats(
    queries: ndarray,
    origin: ndarray,
    outline: Outline,
    contents: Contents,
    room: tuple[ndarray, ndarray],
    bounds: ndarray,
    firsts: ndarray,
    squares: ndarray,
    indices: ndarray,
    magnitudes: ndarray,
) -> int:
    """Fill `squares` and `indices` [n, k], and the largest term that cancelled in any contender for them, [n].

    Flat by flat, so that each is read once for all its queries. Returns the number of (query, flat) pairs opened.
    """
    radii, rounding = outline.radii, outline.rounding
    centres, slopes, codes, norms, spreads, num_codes = contents
    differences, pulls = room  # [ROWS, dim], [ROWS, used]
    n, last, opened = len(queries), squares.shape[1] - 1, 0
    worst = np.full(len(firsts), np.nan, float32)  # of each query's k best; nothing compares with the padding
    worst[:n] = np.inf
    members = np.empty(len(firsts), np.int64)
    to_centre, margins, limits = np.empty(ROWS, float32), np.empty(ROWS, float32), np.empty(ROWS, float32)
    values = np.empty((ROWS, WIDE), float32)
    for turn in range(2 * len(radii)):
        flat, count = turn % len(radii), 0
        for start in range(0, n, WIDE):
            first = load(firsts, (start,))
            mask = lanes_below(first, flat) & lanes_below(flat, first)
            if turn >= len(radii):
                mask = ~mask & lanes_below(load(bounds, (flat, start)), load(worst, (start,)))
            while mask:
                members[count] = start + lowest_lane(mask)
                count += members[count] < n
                mask &= mask - 1
        opened += count

        for group in range(0, count, ROWS):
            for row in range(ROWS):
                limits[row] = np.nan  # on a point's square less `to_centre`; none is below this one
            for row in range(min(ROWS, count - group)):
                query, total = members[group + row], float32(0)
                for column in range(len(origin)):
                    difference = queries[query, column] - origin[column] - centres[flat, column]
                    differences[row, column] = difference
                    total += difference * difference
                to_centre[row] = total
                margins[row] = rounding * (total + radii[flat] * radii[flat]) - total
                limits[row] = worst[query] + margins[row]
            for part in range(slopes.shape[1]):
                pull = narrow_products(differences, (0, 0), slopes, (flat, part, 0, 0))
                for row in range(ROWS):
                    store(pulls, (row, part * NARROW), pull[row])

            for block in range(len(codes)):
                sums, own = products(pulls, (0, 0), codes, (block, 0, 0)), load(norms, (flat, block, 0))
                contenders = 0
                for row in range(ROWS):
                    contenders |= lanes_below(sums[row] + own, limits[row])
                if not contenders:
                    continue
                for row in range(ROWS):
                    store(values, (row, 0), sums[row] + own)
                for row in range(ROWS):
                    mask = lanes_below(load(values, (row, 0)), limits[row])
                    if not mask:
                        continue
                    query = members[group + row]
                    magnitudes[query] = max(magnitudes[query], to_centre[row] + spreads[flat])
                    while mask:
                        lane, place = lowest_lane(mask), last
                        square = values[row, lane] + to_centre[row]
                        if square < worst[query]:
                            while place and square < squares[query, place - 1]:
                                squares[query, place] = squares[query, place - 1]
                                indices[query, place] = indices[query, place - 1]
                                place -= 1
                            squares[query, place] = square
                            indices[query, place] = flat * num_codes + block * WIDE + lane
                            worst[query] = squares[query, last]
                            limits[row] = worst[query] + margins[row]
                        mask &= (mask - 1) & lanes_below(load(values, (row, 0)), limits[row])
    return opened
