import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import dense, distances, randn, random_cloud
from ttpc import TTCloud
from ttpc.ann import TTIndex
from ttpc.ann.tree import Probe, Tree

shapes = st.lists(st.integers(1, 9), min_size=1, max_size=4) | st.tuples(st.integers(1, 70), st.integers(1, 70))


@given(shapes, st.integers(1, 40), st.integers(1, 20), st.sampled_from([1, 5, 40, 600]), st.booleans())
def test_a_wide_descent_finds_the_best_open_buckets(shape, dim, rank, nprobe, inner):
    cloud, queries = random_cloud(dim, shape, rank), randn(3, dim, seed=9)
    points = dense(cloud.cores)
    every = -2 * queries.double() @ points.T if inner else distances(queries, points).square()
    tolerance = 1e-5 * float(points.square().sum(1).max() + dim)
    closed = np.flatnonzero(np.random.default_rng(0).random(len(cloud)) < 0.6)[1:]
    probe = Probe(Tree(cloud.cores), inner)
    probe.open(np.arange(len(cloud)))
    probe.close(closed)
    every[:, closed] = torch.inf
    scores, buckets = probe.nearest(queries.numpy(), nprobe, len(cloud))
    np.testing.assert_allclose(scores, every.sort().values[:, : min(nprobe, len(probe))], atol=tolerance)
    np.testing.assert_allclose(scores, every.gather(1, torch.from_numpy(buckets)), atol=tolerance)
    assert all(len(set(row)) == len(row) for row in buckets.tolist())


@pytest.mark.parametrize("beam", [1, 3])
def test_a_narrow_descent_is_the_papers_beam_search(beam):
    cloud, queries = random_cloud(10, (9, 7, 20), 5), 4 * randn(200, 10)
    expected = cloud.nearest(queries, beam=beam)[1][:, 0]
    np.testing.assert_array_equal(Tree(cloud.cores).assign(queries.numpy(), beam)[1], expected)


@pytest.mark.parametrize("k", [1, 17, 500, 1500, 12_000])
@pytest.mark.parametrize("distinct", [3, 10**6])
def test_one_huge_bucket_full_of_ties_is_ranked_as_a_stable_sort_ranks_it(k, distinct):
    values = np.random.default_rng(0).integers(distinct, size=10_000)
    index = TTIndex(TTCloud([torch.zeros(1, 1, 1)]))
    index.add(values[:, None])
    ids = index.search([[-1]], k)[1][0]
    np.testing.assert_array_equal(ids[:10_000], values.argsort(kind="stable")[:k])
    assert (ids[10_000:] == -1).all()
