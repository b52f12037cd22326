"""The compiled search's two steps: bound every flat for every query, then open the flats that their bounds allow.

`search/compiled.py` prepares the arrays and derives the bounds.
"""

from typing import NamedTuple

import numpy as np
from numpy import float32

from ttpc.kernels.centres import Centres, to_centres
from ttpc.kernels.compiling import Floats, Floats2, Floats3, Floats4, Ints2, Levels4, Out, Words3, kernel
from ttpc.kernels.simd import (
    NARROW,
    ROWS,
    WIDE,
    at_most,
    equal,
    if_less,
    lowest_lane,
    narrow_at,
    narrow_products,
    products,
    root,
    store,
    wide,
    wide_at,
)


class Outline(NamedTuple):
    """What bounds the flats, in int8. Zeros pad `rank`."""

    centres: Centres
    axes: Words3  # [count, rank, words]
    readings: Floats3  # [count, rank, 3], likewise
    radii: Floats  # [count]
    axis_errors: Floats  # [count]: how far rounding the axes can move z, for a query of length 1
    promise: np.float32


class Contents(NamedTuple):
    """The points, `centre + slopes @ code`. Either `slopes` or `levels` is empty."""

    centres: Floats2  # [count, dim], less the origin
    slopes: Floats4  # for each flat, panels of [dim, used]
    levels: Levels4  # the same of a cloud that is stored in integers
    scales: Floats2  # [count, used]: -2 times the factor on each
    codes: Floats3  # panels of [used, num_codes]
    norms: Floats2  # [count, num_codes]: |point - centre|^2, and NaN in the padding
    spreads: Floats  # [count]: their mean
    num_codes: int


@kernel
def bound_flats(
    queries: Floats2, outline: Outline, tile: Out[Words3], bounds: Out[Floats2], firsts: Out[Floats], owns: Out[Floats]
) -> None:
    """Fill `bounds` [count, n], each query's most promising flat, and its squared distance from the origin.

    A flat's points lie in a ball, whose bound needs only the centre.
    The axes are read only if that ball comes as near to one of the tile's queries as that query's nearest centre.
    """
    centres, axes, readings, radii, axis_errors, share = outline
    sizes, every = np.zeros((3, WIDE), float32), np.empty((centres.words.shape[1], WIDE), float32)
    for start in range(0, len(queries), WIDE):
        to_centres(queries[start : start + WIDE], centres, tile, sizes, every)
        step, own, query_error = wide_at(sizes, (0, 0)), wide_at(sizes, (1, 0)), root(wide_at(sizes, (2, 0)))
        store(owns, start, own)
        length, nearest = root(own), wide(np.inf)
        for flat in range(len(radii)):
            nearest = if_less(wide_at(every, (flat, 0)), nearest, wide_at(every, (flat, 0)), nearest)
        nearest = root(if_less(nearest, 0, 0, nearest))

        first, least = wide(0), wide(np.inf)
        for flat in range(len(radii)):
            to_centre, inside = wide_at(every, (flat, 0)), wide(0)
            to_ball = root(if_less(to_centre, 0, 0, to_centre)) - (radii[flat] + centres.errors[flat]) - query_error
            if at_most(to_ball, nearest) == 0:
                store(bounds, (flat, start), if_less(0, to_ball, to_ball * to_ball, 0))
                continue
            for axis in range(0, axes.shape[1], ROWS):
                sums = products(axes, (flat, axis, 0), tile, 0)
                for row in range(ROWS):
                    z = sums[row] * readings[flat, axis + row, 0] - readings[flat, axis + row, 1]
                    z = z * step + readings[flat, axis + row, 2]
                    inside = inside + z * z
            longest = root(inside) + length * axis_errors[flat]
            reached = if_less(longest, radii[flat], longest, radii[flat])
            square = to_centre - reached * (2 * longest - reached)
            distance = root(if_less(square, 0, 0, square)) - query_error - centres.errors[flat]
            store(bounds, (flat, start), if_less(distance, 0, 0, distance * distance))
            promise = to_centre - inside * share
            first, least = if_less(promise, least, flat, first), if_less(promise, least, promise, least)
        store(firsts, start, first)


@kernel
def open_flats(
    queries: Floats2,
    outline: Outline,
    contents: Contents,
    differences: Out[Floats2],
    bounds: Floats2,
    firsts: Floats,
    squares: Out[Floats2],
    indices: Out[Ints2],
    magnitudes: Out[Floats],
) -> None:
    """Fill `squares` and `indices` [n, k], and the largest term that cancelled in any contender for them, [n].

    Flat by flat, so that each is read once for all its queries. `differences` [ROWS, dim] is room.
    """
    origin, radii, rounding = outline.centres.origin, outline.radii, outline.centres.rounding
    centres, slopes, levels, scales, codes, norms, spreads, num_codes = contents
    pulls = np.zeros((ROWS, scales.shape[1]), float32)
    n, last = len(queries), squares.shape[1] - 1
    worst = np.full(len(firsts), np.nan, float32)  # of each query's k best; nothing compares with the padding
    worst[:n] = np.inf
    members = np.empty(len(firsts), np.int64)
    to_centre, margins, limits = np.empty(ROWS, float32), np.empty(ROWS, float32), np.empty(ROWS, float32)
    values = np.empty((ROWS, WIDE), float32)
    for turn in range(2 * len(radii)):
        flat, count = turn % len(radii), 0
        for start in range(0, n, WIDE):
            mask = equal(wide_at(firsts, start), flat)
            if turn >= len(radii):
                mask = ~mask & at_most(wide_at(bounds, (flat, start)), wide_at(worst, start))
            while mask:
                members[count] = start + lowest_lane(mask)
                count += members[count] < n
                mask &= mask - 1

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
            for axis in range(0, scales.shape[1], NARROW):
                at = (flat, axis // NARROW, 0, 0)
                if len(levels):
                    pull = narrow_products(differences, 0, levels, at)
                else:
                    pull = narrow_products(differences, 0, slopes, at)
                for row in range(ROWS):
                    store(pulls, (row, axis), pull[row] * narrow_at(scales, (flat, axis)))

            for first in range(0, norms.shape[1], WIDE):
                sums, own = products(pulls, 0, codes, first * pulls.shape[1]), wide_at(norms, (flat, first))
                contenders = 0
                for row in range(ROWS):
                    contenders |= at_most(sums[row] + own, limits[row])
                if not contenders:
                    continue
                for row in range(ROWS):
                    store(values, (row, 0), sums[row] + own)
                for row in range(ROWS):
                    mask = at_most(wide_at(values, (row, 0)), limits[row])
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
                            indices[query, place] = flat * num_codes + first + lane
                            worst[query] = squares[query, last]
                            limits[row] = worst[query] + margins[row]
                        mask &= (mask - 1) & at_most(wide_at(values, (row, 0)), limits[row])
