"""Products and distances of single vectors. Each operand is an array and the index at which it starts."""

import numpy as np

from ttpc.kernels.compiling import inline
from ttpc.kernels.simd import NARROW, bytes_at, float_at, narrow, narrow_at, store, total, word_at


@inline
def times_matrix(
    vector: np.ndarray, start: int, rows: int, matrix: np.ndarray, at: int, columns: int, out: np.ndarray, to: int
) -> None:
    """`vector @ matrix`, of panels, in whole lanes. Four sums run at once, since each addition waits for its last."""
    panel, column = rows * NARROW, 0
    while column + 3 * NARROW < columns:
        a = b = c = d = narrow(0)
        for row in range(rows):
            factor, here = float_at(vector, start + row), at + row * NARROW
            a, b = a + narrow_at(matrix, here) * factor, b + narrow_at(matrix, here + panel) * factor
            here += 2 * panel
            c, d = c + narrow_at(matrix, here) * factor, d + narrow_at(matrix, here + panel) * factor
        for number, sums in enumerate((a, b, c, d)):
            store(out, to + column + number * NARROW, sums)
        column, at = column + 4 * NARROW, at + 4 * panel
    while column < columns:
        a = b = c = d = narrow(0)
        for row in range(0, rows - 3, 4):
            here = at + row * NARROW
            a = a + narrow_at(matrix, here) * float_at(vector, start + row)
            b = b + narrow_at(matrix, here + NARROW) * float_at(vector, start + row + 1)
            c = c + narrow_at(matrix, here + 2 * NARROW) * float_at(vector, start + row + 2)
            d = d + narrow_at(matrix, here + 3 * NARROW) * float_at(vector, start + row + 3)
        for row in range(rows - rows % 4, rows):
            a = a + narrow_at(matrix, at + row * NARROW) * float_at(vector, start + row)
        store(out, to + column, (a + b) + (c + d))
        column, at = column + NARROW, at + panel


@inline
def entry(matrix: np.ndarray, at: int, rows: int, row: int, column: int) -> float:
    """Of a matrix in panels."""
    return float_at(matrix, at + (column & -NARROW) * rows + row * NARROW + column % NARROW)


@inline
def squared_distance(query: np.ndarray, dim: int, data: np.ndarray, at: int) -> float:
    """To the float32 vector among the bytes of `data`."""
    sums, whole = narrow(0), dim & -NARROW
    for i in range(0, whole, NARROW):
        difference = narrow_at(query, i) - narrow_at(data, at + 4 * i)
        sums = sums + difference * difference
    result = total(sums)
    for i in range(whole, dim):
        rest = float_at(query, i) - float_at(data, at + 4 * i)
        result += rest * rest
    return result


@inline
def dot(query: np.ndarray, dim: int, data: np.ndarray, at: int, as_bytes: bool) -> float:
    """With the float32 vector among the bytes of `data`, or with those bytes themselves, which a term must follow."""
    sums, whole = narrow(0), dim & -NARROW
    for i in range(0, whole, NARROW):
        sums = sums + narrow_at(query, i) * (bytes_at(data, at + i) if as_bytes else narrow_at(data, at + 4 * i))
    result = total(sums)
    for i in range(whole, dim):
        value = np.float32(word_at(data, at + i) & 255) if as_bytes else float_at(data, at + 4 * i)
        result += float_at(query, i) * value
    return result
