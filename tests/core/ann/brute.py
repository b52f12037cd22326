import numpy as np

from tests.helpers import distances


def assert_best(result, queries, vectors, metric="euclidean", ids=None, atol=2e-3):
    """`result` holds the best of `vectors`, whose ids are `ids`, in any order of ties."""
    found, found_ids = result
    if metric == "inner_product":
        found, every = -found, -queries.astype(np.float64) @ vectors.T
    elif metric == "cosine":
        every, atol = distances(unit(queries), vectors).numpy() ** 2 / 2, atol / 100
    else:
        found, every = found**2, distances(queries, vectors).numpy() ** 2
    rows = found_ids if ids is None else np.vectorize(list(ids).index)(found_ids)
    np.testing.assert_allclose(found, np.sort(every)[:, : found.shape[1]], atol=atol, rtol=1e-5)
    np.testing.assert_allclose(found, np.take_along_axis(every, rows, 1), atol=atol, rtol=1e-5)
    assert all(len(set(row)) == len(row) for row in rows.tolist())


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
