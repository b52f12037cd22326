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
    """What bounds the flats. `dim`, `rank` and the centres' `count` are padded with zeros to multiples of four."""

    centres: ndarray  # [count, dim], less the origin
    floors: ndarray  # [count]: |centre|^2, less what rounding can add to a bound
    radii: ndarray  # [count]
    axes: ndarray  # [count, rank, dim] in float32, or [count, rank, dim / 4] of four int8 levels each
    readings: ndarray  # [count, rank, 3]: an axis' step, what unsigned queries add to its product, and its offset
    errors: ndarray  # [count]: how far rounding the axes can move z, for a query of length 1
    rounding: float32  # float32's worst relative error in a squared distance


class Contents(NamedTuple):
    """The points: `centre + slopes @ code`."""

    slopes: ndarray  # [count, used / NARROW, dim, NARROW], times -2
    codes: ndarray  # [num_codes / WIDE, used, WIDE]
    norms: ndarray  # [count, num_codes / WIDE, WIDE]: |point - centre|^2, and NaN in the padding
    spreads: ndarray  # [count]: their mean
    num_codes: int


@kernel
def _round_tile(tile: ndarray, packed: ndarray, steps: ndarray, errors: ndarray) -> None:
    """Each column of `tile` as levels from -127 to 127 plus 128, four to a word; its step; its squared error."""
    largest = full(_LEAST_STEP)
    for row in range(len(tile)):
        values = load(tile, (row, 0))
        size = if_less(values, 0, 0 - values, values)
        largest = if_less(largest, size, size, largest)
    store(steps, (0,), largest * (1 / 127))
    store(errors, (0,), full(0))
    for word in range(len(packed)):
        for lane in range(WIDE):
            inverse, levels, error = float32(1) / steps[lane], 0, float32(0)
            for byte in range(4):
                value = tile[4 * word + byte, lane]
                level = np.rint(value * inverse)
                error += (value - level * steps[lane]) * (value - level * steps[lane])
                levels |= (int(level) + 128) << 8 * byte
            packed[word, lane] = levels
            errors[lane] += error


@kernel
def bound_flats(
    queries: ndarray,
    origin: ndarray,
    outline: Outline,
    tile: ndarray,
    columns: ndarray,
    bounds: ndarray,
    firsts: ndarray,
    lengths: ndarray,
) -> None:
    """Fill `bounds` [count, n], each query's most promising flat, and its distance from the origin.

    `tile` [dim, WIDE] is room for WIDE queries. `columns` is room for their int8 form, or else `tile` itself.
    """
    centres, floors, radii, axes, readings, errors, rounding = outline
    steps, query_errors = np.ones(WIDE, float32), np.zeros(WIDE, float32)
    to_centres = np.empty((ROWS, WIDE), float32)
    for start in range(0, len(queries), WIDE):
        filled, own = min(WIDE, len(queries) - start), full(0)
        for row in range(len(origin)):
            for lane in range(filled):
                tile[row, lane] = queries[start + lane, row] - origin[row]
        for row in range(len(origin)):
            own = own + load(tile, (row, 0)) * load(tile, (row, 0))
        if len(columns) < len(tile):
            _round_tile(tile, columns, steps, query_errors)
        step, query_error, length = load(steps, (0,)), root(load(query_errors, (0,))), root(own)
        store(lengths, (start,), length)
        own, length = own * (1 - rounding), length + query_error

        first, least = full(0), full(np.inf)
        for flat in range(len(radii)):
            if flat % ROWS == 0:
                for row, product in enumerate(products(centres, (flat, 0), tile, (0, 0))):
                    store(to_centres, (row, 0), own - 2 * product)
            to_centre, inside = load(to_centres, (flat % ROWS, 0)) + floors[flat], full(0)
            for axis in range(0, axes.shape[1], ROWS):
                sums = products(axes, (flat, axis, 0), columns, (0, 0))
                for row in range(ROWS):
                    z = sums[row] * readings[flat, axis + row, 0] - readings[flat, axis + row, 1]
                    z = z * step + readings[flat, axis + row, 2]
                    inside = inside + z * z
            longest = root(inside) + query_error + length * errors[flat]
            reached = if_less(longest, radii[flat], longest, radii[flat])
            store(bounds, (flat, start), to_centre - reached * (2 * longest - reached))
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
    centres, radii, rounding = outline.centres, outline.radii, outline.rounding
    slopes, codes, norms, spreads, num_codes = contents
    differences, pulls = room  # [ROWS, dim], [ROWS, used]
    n, last, opened = len(queries), squares.shape[1] - 1, 0
    worst = np.full(len(firsts), np.nan, float32)  # of each query's k best; nothing compares with the padding
    worst[:n] = np.inf
    members = np.empty(len(firsts), np.int64)
    to_centre, limits, values = np.empty(ROWS, float32), np.empty(ROWS, float32), np.empty((ROWS, WIDE), float32)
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
            limits[:] = np.nan
            for row in range(min(ROWS, count - group)):
                query, total = members[group + row], float32(0)
                for column in range(len(origin)):
                    difference = queries[query, column] - origin[column] - centres[flat, column]
                    differences[row, column] = difference
                    total += difference * difference
                to_centre[row] = total
                limits[row] = rounding * (total + radii[flat] * radii[flat]) - total
                limits[row] += worst[query]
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
                        lane, mask, place = lowest_lane(mask), mask & (mask - 1), last
                        square = values[row, lane] + to_centre[row]
                        if square < squares[query, last]:
                            while place and square < squares[query, place - 1]:
                                squares[query, place] = squares[query, place - 1]
                                indices[query, place] = indices[query, place - 1]
                                place -= 1
                            squares[query, place] = square
                            indices[query, place] = flat * num_codes + block * WIDE + lane
                    worst[query] = squares[query, last]
                    limits[row] = rounding * (to_centre[row] + radii[flat] * radii[flat]) - to_centre[row]
                    limits[row] += worst[query]
    return opened
