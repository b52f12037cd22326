"""Beam search down the tree of centroids, one query at a time: the paper's Algorithm 1.

A child's centroid is its parent's plus `L @ step`, where L is the product of the slices above it. So

    |q - child|^2 = |q - parent|^2 + gain - 2 (q^T L) @ step

with `gain = |child|^2 - |parent|^2` from a table. `q^T L`, the state, has only `rank` numbers below the first level.
"""

import numpy as np
from numba import boolean, float32, int64

from ttpc.ann.kernels.choosing import ROOM, choose
from ttpc.ann.kernels.compiling import kernel, reads, writes
from ttpc.ann.kernels.lanes import WIDTH, add, float_at, load, splat, store
from ttpc.ann.kernels.products import four_times_matrix, times_matrix


@kernel(
    *(reads(float32, 2), reads(float32), boolean),
    *(reads(int64, 2), reads(float32), reads(float32), int64),
    *(writes(float32, 2), writes(int64, 2)),
)
def descend(
    queries: np.ndarray,
    origin: np.ndarray,
    inner: bool,
    levels: np.ndarray,
    weights: np.ndarray,
    gains: np.ndarray,
    beam: int,
    out_scores: np.ndarray,
    out_leaves: np.ndarray,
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
        stride = max(stride, (levels[level, 2] + WIDTH - 1) & -WIDTH)
    room = max(dim, most_nodes * stride)
    states, next_states = np.empty(room, np.float32), np.empty(room, np.float32)
    nodes, next_nodes = np.empty(most_nodes, np.int64), np.empty(most_nodes, np.int64)
    node_scores, scores = np.empty(most_nodes, np.float32), np.empty(most_scores + WIDTH, np.float32)
    chosen = np.empty(max(most_nodes, wanted), np.int64)
    values, places = np.empty(ROOM, np.float32), np.empty(ROOM, np.int64)
    top_width = (levels[0, 0] + WIDTH - 1) & -WIDTH
    centred, tops = np.empty(4 * dim, np.float32), np.empty(4 * top_width, np.float32)

    for query in range(len(queries)):
        turn, together = query % 4, query < len(queries) & -4  # the first level is the largest: take it by fours
        if turn == 0:
            for other in range(min(4, len(queries) - query)):
                for i in range(dim):
                    centred[np.uint64(other * dim + i)] = queries[query + other, i] - (
                        np.float32(0) if inner else origin[i]
                    )
            if together:
                four_times_matrix(centred, dim, weights, levels[0, 0], tops)
        root = np.float32(0)
        for i in range(dim):
            states[i] = float_at(centred, turn * dim + i)
            root += states[i] * (np.float32(-2) * origin[i] if inner else states[i])
        nodes[0], node_scores[0], kept = 0, root, 1
        for level in range(len(levels)):
            size, rank, next_rank = levels[level, 0], levels[level, 1], levels[level, 2]
            steps_at, slices_at, gains_at = levels[level, 3], levels[level, 4], levels[level, 5]
            for slot in range(kept):  # what one node writes past its size, the next overwrites
                first, own_gains = slot * size, gains_at + nodes[slot] * size
                ready = together and level == 0
                if not ready:
                    times_matrix(states, slot * stride, rank, weights, steps_at, size, scores, first)
                parent = splat(node_scores[slot])
                for child in range(0, size, WIDTH):
                    product = load(tops, turn * top_width + child) if ready else load(scores, first + child)
                    store(scores, first + child, add(parent, add(product, load(gains, own_gains + child))))

            last = level == len(levels) - 1
            kept = choose(scores, kept * size, wanted if last else min(beam, most_nodes), chosen, values, places)
            slice_length = rank * ((next_rank + WIDTH - 1) & -WIDTH)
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
