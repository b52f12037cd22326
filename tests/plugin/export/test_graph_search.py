import pytest
import torch

from tests.helpers import clustered, dense, distances, fit, randn, random_cloud
from tt_patchcore.export import graph_search
from tt_patchcore.export.graph_search import GraphSearch
from ttpc import TTCloud


@pytest.fixture(scope="module")
def cloud():
    return fit(clustered(4000, 32, clusters=30), shape=(160, 64), rank=4, rounds=1)


@pytest.mark.parametrize("dtype", ["float32", "float16", "int8", "int4"])
@pytest.mark.parametrize("k", [1, 9])
def test_the_fixed_search_matches_the_exact_one(cloud, dtype, k):
    cloud = cloud.astype(dtype)
    queries, graph = clustered(300, 32, clusters=30, seed=4) + randn(300, 32), GraphSearch(cloud)
    found, indices = graph.nearest(queries, k)
    torch.testing.assert_close(found, cloud.nearest(queries, k)[0], rtol=1e-3, atol=0)
    torch.testing.assert_close(graph[indices], cloud[indices], rtol=0, atol=1e-4)


def test_the_fixed_search_is_not_drawn_to_flats_whose_points_are_far_away():
    """All 100 flats pass close to every query, and only their points' spread tells them apart."""
    first = randn(17, 100, 17) * torch.logspace(0, -2, 17)
    first[:, :, 0] *= 3
    codes = torch.cat([torch.ones(1, 64), randn(16, 64, seed=1)])[..., None]
    cloud, queries = TTCloud([first, codes]), 5 * randn(500, 17, seed=2)
    expected = torch.cdist(queries, cloud[torch.arange(len(cloud))]).amin(1, keepdim=True)
    torch.testing.assert_close(GraphSearch(cloud).nearest(queries, 1)[0], expected, rtol=1e-3, atol=0)


@pytest.mark.parametrize("neighbours", [1, 9])
def test_tiles_never_find_too_little_and_keep_the_score(cloud, neighbours, monkeypatch):
    monkeypatch.setattr(graph_search, "_SCANNED", 1)
    monkeypatch.setattr(graph_search, "_SHORTLIST_FACTOR", 3)
    patches = (clustered(3000, 32, clusters=30, seed=4) + 0.3 * randn(3000, 32)).view(2, 1500, 32)
    patches[0, 7] = 4 * randn(32, seed=2)
    found, scores = GraphSearch(cloud)(patches, neighbours)
    points = dense(cloud.cores)
    for image, ours, score in zip(patches, found, scores, strict=True):
        least, nearest = distances(image, points).min(1)
        assert (ours > 0.999 * least).all()
        assert (ours / least).mean() < 1.005
        worst = least.argmax()
        around = points[distances(points[nearest[worst], None], points)[0].topk(neighbours, largest=False).indices]
        weight = 1 - distances(image[worst, None], around).softmax(1)[0, 0] if neighbours > 1 else 1
        assert score == pytest.approx(float(weight * least[worst]), rel=1e-3)


def test_a_lone_patch_brings_its_own_flat_into_its_tiles_shortlist(cloud, monkeypatch):
    monkeypatch.setattr(graph_search, "_SHORTLIST_FACTOR", 0)
    monkeypatch.setattr(graph_search, "_AGAIN", 10**6)  # no second look
    points = clustered(30_000, 32, clusters=30, seed=4)
    patches = torch.cat([points[::30], points[1:25]]) + 0.3 * randn(1024, 32)
    found = GraphSearch(cloud)(patches[None], 1)[0][0]
    assert (found / distances(patches, dense(cloud.cores)).amin(1)).max() < 2


@pytest.mark.parametrize(("shape", "rank"), [((5,), 1), ((50, 1), 1), ((1, 3), 2), ((3, 4, 5), 9)])
def test_the_smallest_banks_are_searched_too(shape, rank):
    cloud, patches = random_cloud(6, shape, rank), randn(40, 6, seed=9)
    expected = distances(patches, dense(cloud.cores)).amin(1).float()
    torch.testing.assert_close(GraphSearch(cloud)(patches[None], 9)[0][0], expected, rtol=1e-3, atol=0)
