import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import PEAK_MB, dense, distances, needs_cuda, needs_linux, python, randn, random_cloud
from ttpc import TTCloud
from ttpc.search import beam, flats

shapes = st.lists(st.integers(1, 7), min_size=1, max_size=4).map(tuple)


def assert_exact(cloud, queries, k, rtol=2e-4, atol=1e-6, **options):
    found, indices = cloud.nearest(queries, k, **options)
    every = distances(queries, dense(cloud.cores))
    torch.testing.assert_close(found.double(), every.topk(k, largest=False).values, rtol=rtol, atol=atol)
    torch.testing.assert_close(found.double(), every.gather(1, indices), rtol=rtol, atol=atol)
    assert (indices.sort(1).values.diff() > 0).all()


@given(st.integers(1, 12), shapes, st.integers(1, 9), st.floats(0, 1), st.integers(0, 99))
def test_exact_search_equals_brute_force(dim, shape, rank, share, seed):
    cloud = random_cloud(dim, shape, rank, seed)
    queries = torch.cat([3 * randn(20, dim, seed=seed + 9), cloud[[0, -1]]])
    assert_exact(cloud, queries, max(1, int(share**3 * len(cloud))))


@pytest.mark.parametrize("k", [1, 3, 300])
def test_exact_with_many_flats_and_codes(k):
    assert_exact(random_cloud(24, (96, 288), 5), randn(150, 24, seed=7), k)


def test_exact_with_wide_points():
    assert_exact(random_cloud(1024, (32, 32), 8), randn(300, 1024, seed=7), 2)


@pytest.mark.parametrize("flaw", ["zero slice", "repeated axis", "equal codes", "all zero"])
def test_exact_with_degenerate_cores(flaw):
    first, second = random_cloud(6, (5, 9), 4).cores
    if flaw == "zero slice":
        first[:, 2] = 0
    elif flaw == "repeated axis":
        first[..., 1] = first[..., 0]
    else:
        second[:] = second[:, :1] * (flaw == "equal codes")
    assert_exact(TTCloud([first, second]), randn(40, 6, seed=5), 7)


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize("offset", [1e3, 1e6])
def test_exact_far_from_the_origin(offset, apart):
    first, second = random_cloud(8, (6, 40), 4).cores
    second[0] = 1
    first[..., 0] += offset * (randn(8, 6, seed=3) if apart else 1)
    cloud = TTCloud([first, second])
    queries = cloud[::3] + randn(80, 8, seed=4)
    assert_exact(cloud, queries, 3)
    if not apart:
        assert_exact(cloud, queries, 3, rtol=1e-3, beam=6)


@pytest.mark.parametrize("scale", [1e-25, 1e22])
def test_exact_where_squares_leave_float32(scale):
    first, second = random_cloud(5, (4, 9), 3).cores
    assert_exact(TTCloud([first * scale, second]), randn(20, 5, seed=4) * scale, 2, atol=0)


def test_clouds_too_large_for_tables_give_the_same_answers(monkeypatch):
    monkeypatch.setattr(flats, "_CODE_BLOCK", 7)
    monkeypatch.setattr(beam, "_TABLE_LIMIT", 5)
    cloud, queries = random_cloud(6, (4, 5, 3, 2), 3), randn(30, 6, seed=8)
    assert_exact(cloud, queries, 11)
    assert_exact(cloud, queries, 11, rtol=1e-3, beam=60)


@needs_linux
def test_memory_stays_far_below_the_points():
    script = f"""
import torch, ttpc
cloud = ttpc.TTCloud([torch.randn(256, 1000, 4), torch.randn(4, 200_000, 1)])  # 200 GB as points
before = {PEAK_MB}
found, _ = cloud.nearest(cloud[torch.arange(200) * 999_983] + 0.5, 2)
assert found[:, 0].max() <= 8.001 and {PEAK_MB} - before < 400"""
    python("-c", script)


def test_cores_changed_in_place_are_searched_anew():
    cloud, queries = random_cloud(4, (3, 5), 2), randn(9, 4, seed=5)
    cloud.nearest(queries)
    cloud.cores[0].mul_(-2)
    assert_exact(cloud, queries, 2)


def algorithm_1(cloud, query, width):
    """The paper's beam search, on dense centroids."""
    points, nodes, count = dense(cloud.cores), [0], 1
    for size in cloud.shape:
        count *= size
        centroids = points.view(count, -1, cloud.dim).mean(1)
        children = [node * size + child for node in nodes for child in range(size)]
        nodes = sorted(children, key=lambda node: float((centroids[node] - query).norm()))[:width]
    return nodes


@given(shapes, st.integers(2, 5), st.integers(1, 6), st.integers(0, 99))
def test_beam_search_visits_the_nodes_of_algorithm_1(shape, rank, width, seed):
    cloud, queries = random_cloud(5, shape, rank, seed, torch.float64), randn(4, 5, seed=seed + 9, dtype=torch.float64)
    _, indices = cloud.nearest(queries, min(width, len(cloud)), beam=width)
    assert indices.tolist() == [algorithm_1(cloud, query, width) for query in queries]


def test_a_wide_beam_is_exact_and_a_narrow_one_is_not():
    cloud, queries = random_cloud(8, (12, 20, 96), 4), 3 * randn(50, 8, seed=9)
    assert_exact(cloud, queries, 5, rtol=1e-3, beam=240)
    assert (cloud.nearest(queries, beam=1)[0] > 1.01 * cloud.nearest(queries)[0]).any()
    assert cloud.nearest(queries[:3], 2, beam=2)[1].tolist() == [algorithm_1(cloud, query, 2) for query in queries[:3]]


@pytest.mark.parametrize(
    ("queries", "options", "message"),
    [
        (torch.ones(2, 5), {}, "dimension 5, expected 4"),
        (torch.ones(4), {}, "shape"),
        (torch.tensor([[0.0] * 4, [torch.nan] * 4]), {}, "NaN.*row 1"),
        (torch.ones(2, 4), {"k": 16}, "15 points"),
        (torch.ones(2, 4), {"k": 0}, "k must"),
        (torch.ones(2, 4), {"k": 6, "beam": 1}, "Widen"),
    ],
)
def test_bad_queries_are_refused(queries, options, message):
    with pytest.raises(ValueError, match=message):
        random_cloud(4, (3, 5), 2).nearest(queries, **options)


@pytest.mark.parametrize("options", [{}, {"beam": 2}])
def test_no_queries_give_no_rows(options):
    assert [part.shape for part in random_cloud(4, (3, 5), 2).nearest(torch.ones(0, 4), 2, **options)] == [(0, 2)] * 2


@needs_cuda
@pytest.mark.parametrize("options", [{}, {"beam": 64}])
def test_cuda_agrees_with_the_cpu(options):
    cloud, queries = random_cloud(16, (8, 8, 32), 4), randn(99, 16, seed=7)
    found = cloud.to("cuda").nearest(queries.cuda(), 3, **options)[0]
    torch.testing.assert_close(found, cloud.nearest(queries, 3)[0].cuda(), rtol=1e-3, atol=1e-4)
