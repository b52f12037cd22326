import numpy as np
import pytest
import torch

from tests.helpers import dense, fit, randn, random_cloud
from ttpc import losses, toys
from ttpc.fitting import make_solver
from ttpc.solvers.riemannian import TangentSpace, round_to


@pytest.mark.parametrize(("shape", "rank"), [((5,), 1), ((4, 6), 2), ((4, 6), 5), ((3, 4, 5), 2), ((2, 3, 2, 3), 2)])
def test_the_gradient_is_the_dense_one_projected_on_the_tangent_space(shape, rank):
    cores = random_cloud(3, shape, rank, dtype=torch.float64).cores
    target = randn(np.prod(shape), 3, seed=9, dtype=torch.float64)
    euclidean = 4 * (dense(cores) - target).flatten() ** 3
    # The tangent space is the range of the Jacobian of the map from cores to points.
    jacobian = torch.cat([part.flatten(1) for part in torch.func.jacfwd(lambda c: dense(c).flatten())(cores)], 1)
    expected = jacobian @ torch.linalg.pinv(jacobian, rtol=1e-10) @ euclidean

    space = TangentSpace(cores)
    deltas = space.gradient(lambda cores: ((dense(cores) - target) ** 4).sum())
    torch.testing.assert_close(dense(space.cores(deltas)).flatten(), expected)
    torch.testing.assert_close(torch.stack([delta.norm() for delta in deltas]).norm(), expected.norm())
    step = 1e-5 / float(expected.norm())
    moved = space.retract(deltas, step)
    assert [core.shape for core in moved] == [core.shape for core in cores]
    torch.testing.assert_close((dense(moved) - dense(cores)).flatten(), step * expected, rtol=0, atol=1e-8)


def test_rounding_two_cores_is_the_truncated_svd():
    cores = random_cloud(3, (4, 9), 6, dtype=torch.float64).cores
    u, s, v = torch.linalg.svd(dense(cores).T.reshape(12, 9), full_matrices=False)
    torch.testing.assert_close(dense(round_to(cores, [2])).T.reshape(12, 9), u[:, :2] * s[:2] @ v[:2])


def test_a_step_has_the_length_of_the_learning_rate():
    start, points = random_cloud(3, (4, 9), 3, dtype=torch.float64), randn(50, 3, seed=9, dtype=torch.float64)
    moved = fit(points, init=start, solver="paper", preset="mvtec", steps=1, learning_rate=1e-3)
    assert float((moved[:] - start[:]).norm()) == pytest.approx(1e-3, rel=1e-3)


@pytest.mark.parametrize(("preset", "numbers"), [("mvtec", (1e3, 256, 2**11)), ("ann", (1e2, 2**11, 2**15))])
def test_presets_hold_the_papers_schedules(preset, numbers):
    solver = make_solver("paper", {"preset": preset})
    assert (solver.learning_rate, solver.decay_every, solver.sample) == numbers
    assert (solver.steps, solver.decay, solver.projections, solver.sliced_weight, solver.neighbor_weight) == (
        2**13,
        1 / 3,
        32,
        1,
        0.1,
    )


@pytest.mark.parametrize(("scale", "shift"), [(1e-3, 0), (500, 1e4)])
def test_a_spiral_is_fitted_at_any_scale(scale, shift):
    turn = np.linspace(1, 10, 1024, dtype=np.float32)
    points = np.stack([turn * np.cos(turn), turn * np.sin(turn)], 1) * scale + shift
    cloud = fit(points, shape=(32, 32), rank=6, solver="paper", steps=240, decay_every=60)
    assert max(toys.mean_distances(cloud, points)) < 0.01


def test_als_goes_on_from_the_first_stage():
    points = toys.toy_points(1000)["circles"]
    first = fit(points, shape=(8, 4, 8), rank=3, solver="paper", steps=30)
    second = fit(points, init=first, tail_power=0, alpha=0.9)
    assert second.shape == first.shape
    assert losses.mixed_nearest_neighbor(second, points, 0.9) < 0.7 * losses.mixed_nearest_neighbor(first, points, 0.9)
