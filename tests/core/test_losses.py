import ot
import pytest
import torch

from tests.helpers import dense, distances, randn, random_cloud
from ttpc import TTCloud, losses


def leaf_cloud(shape, dim=4):
    return TTCloud([core.requires_grad_() for core in random_cloud(dim, shape, 3, dtype=torch.float64).cores])


def assert_same_with_gradients(ours, theirs, cloud):
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(torch.autograd.grad(ours, cloud.cores), torch.autograd.grad(theirs, cloud.cores))


@pytest.mark.parametrize("shape", [(4, 6), (2, 3, 4)])
@pytest.mark.parametrize("count", [1, 7, 24, 50])
def test_sliced_wasserstein_equals_pot(shape, count):
    cloud, points = leaf_cloud(shape), randn(count, 4, seed=9, dtype=torch.float64)
    directions = torch.nn.functional.normalize(randn(5, 4, seed=8, dtype=torch.float64), dim=1)
    theirs = ot.sliced_wasserstein_distance(dense(cloud.cores), points, p=1, projections=directions.T)
    assert_same_with_gradients(losses.sliced_wasserstein(cloud, points, directions), theirs, cloud)


def test_random_directions_are_uniform_on_the_sphere():
    cloud = random_cloud(3, (4, 6), 2)
    moved = cloud[:] + torch.tensor([0.0, 2.0, 0.0])  # on the sphere in 3-d, the mean of |u . v| is |v| / 2
    loss = losses.sliced_wasserstein(cloud, moved, 20_000, generator=torch.Generator().manual_seed(0))
    assert float(loss) == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize("alpha", [0, 0.1, 1])
@pytest.mark.parametrize(
    ("shape", "dim"), [((4, 6), 4), ((2, 3, 4), 4), ((30, 100), 1000)]
)  # the last spans two blocks
def test_nearest_neighbor_losses_equal_brute_force(alpha, shape, dim):
    cloud, points = leaf_cloud(shape, dim), randn(11, dim, seed=9, dtype=torch.float64)
    squares = distances(points, dense(cloud.cores)).square()
    theirs = alpha * squares.amin(1).mean() + (1 - alpha) * squares.amin(0).mean()
    assert_same_with_gradients(losses.mixed_nearest_neighbor(cloud, points, alpha), theirs, cloud)


def test_the_inverse_loss_takes_a_sample_of_the_cloud():
    cloud, points = leaf_cloud((4, 6)), randn(11, 4, seed=9, dtype=torch.float64)
    theirs = distances(points, dense(cloud.cores)[[2, 19]]).square().amin(0).mean()
    assert_same_with_gradients(
        losses.inverse_nearest_neighbor(cloud, points, indices=torch.tensor([2, 19])), theirs, cloud
    )


@pytest.mark.parametrize("loss", [losses.sliced_wasserstein, losses.nearest_neighbor, losses.inverse_nearest_neighbor])
def test_no_loss_keeps_the_dense_cloud_for_its_gradient(loss):
    cloud, kept = leaf_cloud((20, 400), 1024), []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t.numel()) or t, lambda t: t):
        loss(cloud, randn(5, 1024))
    assert sum(kept) < len(cloud) * cloud.dim / 4


def test_empty_points_are_refused():
    with pytest.raises(ValueError, match="empty"):
        losses.nearest_neighbor(random_cloud(3, (2, 2), 2), torch.ones(0, 3))
