"""What adding one vector to an index costs, and the query after it, against the number of buckets."""

import statistics
import time

import numpy as np
import torch

from ttpc import TTCloud
from ttpc.ann import TTIndex

DIM, RANK, VECTORS, TRIALS = 96, 8, 200_000, 100

if __name__ == "__main__":
    torch.manual_seed(0)
    vectors = np.random.default_rng(0).standard_normal((VECTORS + TRIALS, DIM), np.float32)
    for side in (256, 2048):
        index = TTIndex(TTCloud([torch.randn(DIM, side, RANK) / RANK, torch.randn(RANK, side, 1)]))
        index.add(vectors[:VECTORS], progress=False)
        adding, searching = [], []
        for vector in vectors[VECTORS:, None]:
            start = time.perf_counter()
            index.add(vector)
            adding.append(time.perf_counter() - start)
            index.search(vector, 1, 8)
            searching.append(time.perf_counter() - start - adding[-1])
        cells = (f"{1000 * statistics.median(times):.2f} ms" for times in (adding, searching))
        print(f"| {side**2:,} | {' | '.join(cells)} |")
