"""Beam search down the tree of centroids, one query at a time: the paper's Algorithm 1.

A child's centroid is its parent's plus `L @ step`, where L is the product of the slices above it. So

    |q - child|^2 = |q - parent|^2 + gain - 2 (q^T L) @ step

with `gain = |child|^2 - |parent|^2` from a table. `q^T L`, the state, has only `rank` numbers below the first level.
"""

import numpy as np

from ttpc.kernels.choosing import ROOM, choose
from ttpc.kernels.compiling import Floats, Floats2, Ints2, Out, kernel
from ttpc.kernels.products import times_matrix
from ttpc.kernels.simd import NARROW, ROWS, WIDE, narrow_at, products, store


@kernel
def descend(
    queries: Floats2,
    origin: Floats,
    levels: Ints2,
    weights: Floats,
    inner: bool,
    gains: Floats,
    beam: int,
    out_scores: Out[Floats2],
    out_leaves: Out[Ints2],
) -> None:
    """Fill each query's row with its best leaves and their scores, then with -1.

    A score is a squared distance, or with `inner` -2 times the inner product. A row of `levels` holds the level's size,
    its ranks in and out, and where its steps (times -2) and slices start in `weights` and its gains in `gains`.
    """
    dim, wanted = len(origin), out_leaves.shape[1]
    stride = most_scores = 0
    most_nodes = kept = 1
    for level in range(len(levels)):
        most_nodes, most_scores = max(most_nodes, kept), max(most_scores, kept * levels[level, 0])
        kept = min(beam, kept * levels[level, 0])
        stride = max(stride, (levels[level, 2] + NARROW - 1) & -NARROW)
    room = max(dim, most_nodes * stride)
    states, next_states = np.empty(room, np.float32), np.empty(room, np.float32)
    nodes, next_nodes = np.empty(most_nodes, np.int64), np.empty(most_nodes, np.int64)
    node_scores, scores = np.empty(most_nodes, np.float32), np.empty(most_scores + NARROW, np.float32)
    chosen = np.empty(max(most_nodes, wanted), np.int64)
    values, places = np.empty(ROOM, np.float32), np.empty(ROOM, np.int64)
    # The first level is the largest, so ROWS queries share a reading of it, as far as that rounds as one alone does.
    shared = levels[0, 0] & -(4 * NARROW)
    centred, tops = np.zeros((ROWS, dim), np.float32), np.empty((ROWS, shared), np.float32)

    for query in range(len(queries)):
        turn, ready = query % ROWS, shared if query < len(queries) & -ROWS else 0
        if turn == 0:
            for other in range(min(ROWS, len(queries) - query)):
                for i in range(dim):
                    centred[other, i] = queries[query + other, i] - (np.float32(0) if inner else origin[i])
            for column in range(0, ready, WIDE):
                for other, sums in enumerate(products(centred, 0, weights, column * dim)):
                    store(tops, (other, column), sums)
        root = np.float32(0)
        for i in range(dim):
            states[i] = centred[turn, i]
            root += states[i] * (np.float32(-2) * origin[i] if inner else states[i])
        nodes[0], node_scores[0], kept = 0, root, 1
        for level in range(len(levels)):
            size, rank, next_rank = levels[level, 0], levels[level, 1], levels[level, 2]
            steps_at, slices_at, gains_at = levels[level, 3], levels[level, 4], levels[level, 5]
            for slot in range(kept):  # what one node writes past its size, the next overwrites
                first, own_gains = slot * size, gains_at + nodes[slot] * size
                at = steps_at + ready * rank
                times_matrix(states, slot * stride, rank, weights, at, size - ready, scores, first + ready)
                for child in range(0, size, NARROW):
                    product = narrow_at(tops, (turn, child)) if child < ready else narrow_at(scores, first + child)
                    store(scores, first + child, product + narrow_at(gains, own_gains + child) + node_scores[slot])

            last, ready = level == len(levels) - 1, 0
            kept = choose(scores, kept * size, wanted if last else min(beam, most_nodes), chosen, values, places)
            slice_length = rank * ((next_rank + NARROW - 1) & -NARROW)
            for slot in range(kept):
                above, child = divmod(chosen[slot], size)
                node, score = nodes[above] * size + child, scores[chosen[slot]]
                if last:
                    out_leaves[query, slot], out_scores[query, slot] = node, score
                else:
                    next_nodes[slot], node_scores[slot] = node, score
                    at = slices_at + child * slice_length
                    times_matrix(states, above * stride, rank, weights, at, next_rank, next_states, slot * stride)
            states, next_states, nodes, next_nodes = next_states, states, next_nodes, nodes
        for slot in range(kept, wanted):
            out_leaves[query, slot], out_scores[query, slot] = -1, np.inf
