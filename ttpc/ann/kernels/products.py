"""Products and distances of short vectors. Each operand is an array and the index at which it starts."""

import numpy as np

from ttpc.ann.kernels.compiling import inline, part
from ttpc.ann.kernels.lanes import (
    WIDTH,
    add,
    float_at,
    load,
    load_bytes,
    multiply_add,
    padded,
    splat,
    store,
    subtract,
    total,
)
from ttpc.support import simd


def aligned(size: int, dtype: type) -> np.ndarray:
    """An empty array that starts on a cache line."""
    return simd.empty(-(-size * np.dtype(dtype).itemsize // 4)).view(dtype)[:size]


def panels(matrices: np.ndarray) -> np.ndarray:
    """Matrices [count, rows, columns] as `times_matrix` reads them: one after another, in panels of 16 columns."""
    count, rows, columns = matrices.shape
    wide = np.pad(matrices, ((0, 0), (0, 0), (0, padded(columns) - columns)))
    laid = aligned(wide.size, np.float32)
    laid.reshape(count, -1, rows, WIDTH)[:] = wide.reshape(count, rows, -1, WIDTH).swapaxes(1, 2)
    return laid


@inline
def times_matrix(
    vector: np.ndarray, start: int, rows: int, matrix: np.ndarray, at: int, columns: int, out: np.ndarray, to: int
) -> None:
    """`vector @ matrix`, written in whole lanes. Four sums run at once, since each addition waits for its last."""
    panel, column = rows * WIDTH, 0
    while column + 3 * WIDTH < columns:
        a = b = c = d = splat(0)
        for row in range(rows):
            factor, here = splat(float_at(vector, start + row)), at + row * WIDTH
            a = multiply_add(factor, load(matrix, here), a)
            b = multiply_add(factor, load(matrix, here + panel), b)
            c = multiply_add(factor, load(matrix, here + 2 * panel), c)
            d = multiply_add(factor, load(matrix, here + 3 * panel), d)
        store(out, to + column, a)
        store(out, to + column + WIDTH, b)
        store(out, to + column + 2 * WIDTH, c)
        store(out, to + column + 3 * WIDTH, d)
        column, at = column + 4 * WIDTH, at + 4 * panel
    while column < columns:
        a = b = c = d = splat(0)
        for row in range(0, rows - 3, 4):
            here = at + row * WIDTH
            a = multiply_add(splat(float_at(vector, start + row)), load(matrix, here), a)
            b = multiply_add(splat(float_at(vector, start + row + 1)), load(matrix, here + WIDTH), b)
            c = multiply_add(splat(float_at(vector, start + row + 2)), load(matrix, here + 2 * WIDTH), c)
            d = multiply_add(splat(float_at(vector, start + row + 3)), load(matrix, here + 3 * WIDTH), d)
        for row in range(rows - rows % 4, rows):
            a = multiply_add(splat(float_at(vector, start + row)), load(matrix, at + row * WIDTH), a)
        store(out, to + column, add(add(a, b), add(c, d)))
        column, at = column + WIDTH, at + panel


@part
def four_times_matrix(vectors: np.ndarray, rows: int, matrix: np.ndarray, columns: int, out: np.ndarray) -> None:
    """`times_matrix` of four consecutive vectors, with the same rounding, reading a large matrix once for all four."""
    panel, column, width = rows * WIDTH, 0, (columns + WIDTH - 1) & -WIDTH
    while column < width & -(4 * WIDTH):
        a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = splat(0)
        for row in range(rows):
            left, right = load(matrix, column * rows + row * WIDTH), load(matrix, column * rows + row * WIDTH + panel)
            a, b = splat(float_at(vectors, row)), splat(float_at(vectors, rows + row))
            c, d = splat(float_at(vectors, 2 * rows + row)), splat(float_at(vectors, 3 * rows + row))
            a0, a1 = multiply_add(a, left, a0), multiply_add(a, right, a1)
            b0, b1 = multiply_add(b, left, b0), multiply_add(b, right, b1)
            c0, c1 = multiply_add(c, left, c0), multiply_add(c, right, c1)
            d0, d1 = multiply_add(d, left, d0), multiply_add(d, right, d1)
        for number, (first, second) in enumerate(((a0, a1), (b0, b1), (c0, c1), (d0, d1))):
            store(out, number * width + column, first)
            store(out, number * width + column + WIDTH, second)
        column += 2 * WIDTH
    for number in range(4):
        times_matrix(
            vectors, number * rows, rows, matrix, column * rows, columns - column, out, number * width + column
        )


@inline
def squared_distance(query: np.ndarray, dim: int, data: np.ndarray, at: int) -> float:
    """To the float32 vector among the bytes of `data`."""
    sums, whole = splat(0), dim & -WIDTH
    for i in range(0, whole, WIDTH):
        difference = subtract(load(query, i), load(data, at + 4 * i))
        sums = multiply_add(difference, difference, sums)
    result = total(sums)
    for i in range(whole, dim):
        rest = float_at(query, i) - float_at(data, at + 4 * i)
        result += rest * rest
    return result


@inline
def dot(query: np.ndarray, dim: int, data: np.ndarray, at: int) -> float:
    """With the float32 vector among the bytes of `data`."""
    sums, whole = splat(0), dim & -WIDTH
    for i in range(0, whole, WIDTH):
        sums = multiply_add(load(query, i), load(data, at + 4 * i), sums)
    result = total(sums)
    for i in range(whole, dim):
        result += float_at(query, i) * float_at(data, at + 4 * i)
    return result


@inline
def dot_bytes(query: np.ndarray, dim: int, data: np.ndarray, at: int) -> float:
    """With `dim` unsigned bytes."""
    sums, whole = splat(0), dim & -WIDTH
    for i in range(0, whole, WIDTH):
        sums = multiply_add(load(query, i), load_bytes(data, at + i), sums)
    result = total(sums)
    for i in range(whole, dim):
        result += float_at(query, i) * np.float32(data[at + i])
    return result
