"""The smallest few of many scores, in order.

A heap spends its time on mispredicted branches. So the scores are dealt into groups: the n-th smallest of the groups'
minima bounds the n-th smallest of all, few scores pass that bound, and counting gives each of those its place.
"""

import numpy as np

from ttpc.kernels.compiling import inline, part
from ttpc.kernels.simd import NARROW, at_most, below, count_lanes, if_less, lowest_lane, narrow, narrow_at, store

LARGEST = np.finfo(np.float32).max
_MOST_COUNTED = 1024  # counting is quadratic; past this many, a heap is the faster
ROOM = _MOST_COUNTED + 2 * NARROW  # the length of `choose`'s scratch arrays


@part
def choose(
    scores: np.ndarray, count: int, wanted: int, chosen: np.ndarray, values: np.ndarray, places: np.ndarray
) -> int:
    """Put the places of the `wanted` smallest finite of `scores[:count]` in `chosen`, and return how many there are.

    Ties go to the earlier. `scores` has a lane's room after `count`; `values` and `places` are scratch.
    """
    groups = (2 * wanted + NARROW - 1) & -NARROW
    if groups > _MOST_COUNTED:
        return _choose_by_heap(scores, count, wanted, chosen)
    store(scores, count, narrow(np.inf))
    bound = _bound(scores, count, wanted, groups, values) if count > groups else LARGEST

    passed = 0
    for start in range(0, count, NARROW):
        bits = at_most(narrow_at(scores, start), bound)
        while bits:
            place = start + lowest_lane(bits)
            values[passed], places[passed] = scores[place], place
            passed, bits = passed + 1, bits & (bits - 1)
        if passed > _MOST_COUNTED:
            return _choose_by_heap(scores, count, wanted, chosen)

    store(values, passed, narrow(np.inf))
    found = min(wanted, passed)
    for rank in range(found):
        chosen[rank] = -1
    for i in range(passed):
        rank = _count_below(values, passed, values[i])
        while rank < found and chosen[rank] >= 0:
            rank += 1
        if rank < found:
            chosen[rank] = places[i]
    return found


@inline
def _bound(scores: np.ndarray, count: int, wanted: int, groups: int, minima: np.ndarray) -> np.float32:
    for first in range(0, groups, NARROW):
        least = narrow(LARGEST)
        for start in range(first, count, groups):
            own = narrow_at(scores, start)
            least = if_less(own, least, own, least)
        store(minima, first, least)
    bound = -LARGEST
    for i in range(groups):
        bound = max(bound, minima[i] if _count_below(minima, groups, minima[i]) < wanted else -LARGEST)
    return bound


@inline
def _count_below(values: np.ndarray, count: int, value: float) -> int:
    found = 0
    for start in range(0, count, NARROW):
        found += count_lanes(below(narrow_at(values, start), value))
    return found


@part
def _choose_by_heap(scores: np.ndarray, count: int, wanted: int, heap: np.ndarray) -> int:
    size = place = 0
    while place < count and size < wanted:
        if scores[place] <= LARGEST:
            heap[size] = place
            size += 1
        place += 1
    for node in range(size // 2 - 1, -1, -1):
        _sink(scores, heap, size, node, heap[node])
    root = np.int64(0)
    for later in range(place, count):
        if scores[later] < scores[heap[root]]:
            _sink(scores, heap, size, root, later)
    for end in range(size - 1, 0, -1):
        last, heap[end] = heap[end], heap[root]
        _sink(scores, heap, end, root, last)
    return size


@part
def _sink(scores: np.ndarray, heap: np.ndarray, size: int, node: int, place: int) -> None:
    """Put `place` at or below `node`, in a heap whose root is the worst."""
    while 2 * node + 1 < size:
        child = 2 * node + 1
        if child + 1 < size and (scores[heap[child + 1]], heap[child + 1]) > (scores[heap[child]], heap[child]):
            child += 1
        if (scores[heap[child]], heap[child]) < (scores[place], place):
            break
        heap[node] = heap[child]
        node = child
    heap[node] = place
