import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.cluster import KMeans

from tests.core.solvers.two_processes import CASES, COMMON, RARE
from tests.helpers import (
    PEAK_MB,
    clustered,
    dense,
    distances,
    fit,
    needs_cuda,
    needs_linux,
    python,
    randn,
    random_cloud,
    torchrun,
)
from ttpc import TTCloud, losses
from ttpc.solvers import als, least_squares
from ttpc.solvers.assign import Assigner, assigner
from ttpc.solvers.kmeans import NearCentres
from ttpc.solvers.layout import plan
from ttpc.support.group import Group

SOLVERS = [{}, {"alpha": 0.5}, {"solver": "paper", "steps": 5}]


def error(cloud, points):
    return float(cloud.nearest(points)[0].mean())


@given(st.integers(1, 2000), st.integers(0, 10**7), st.integers(1, 10**6), st.integers(1, 5), st.integers(0, 6))
def test_the_budget_is_never_exceeded(dim, extra, count, num_cores, shrink):
    budget = dim + num_cores - 1 + extra // 10**shrink
    layout = plan(budget, count, dim, num_cores)
    assert len(layout.shape) == num_cores
    assert min(layout.shape) >= 1
    assert layout.num_parameters(dim) <= budget


@pytest.mark.parametrize("num_cores", [2, 3, 4])
def test_beats_kmeans_of_equal_size_on_unseen_points(num_cores):
    points, unseen = clustered(6000, 32), clustered(1000, 32, seed=5)
    cloud = fit(points, 2400, num_cores=num_cores, rank=4)
    centres = KMeans(2400 // 32, n_init=1, random_state=0).fit(points.numpy()).cluster_centers_
    assert 2000 < cloud.num_parameters <= 2400
    assert error(cloud, unseen) < 0.8 * distances(unseen, centres).amin(1).mean()


def test_a_budget_that_holds_the_points_keeps_them():
    points = randn(50, 6)
    assert torch.equal(fit(points, 301)[:], points)


def test_the_tail_weights_find_rare_points():
    rare = 3 + 0.1 * randn(8, 24, seed=3)
    points = torch.cat([randn(20_000, 24), rare])
    plain, tail = (
        np.median([error(fit(points, shape=(6, 32), rank=4, seed=seed, **options), rare) for seed in range(3)])
        for options in ({"tail_power": 0}, {})
    )
    assert tail < 0.4 * plain


def test_the_inverse_loss_draws_unused_points_to_the_data():
    points = clustered(1500, 8).sin()
    plain, mixed = (fit(points, shape=(8, 8, 16), rank=4, tail_power=0, alpha=alpha) for alpha in (1, 0.3))
    assert losses.inverse_nearest_neighbor(mixed, points) < 0.9 * losses.inverse_nearest_neighbor(plain, points)


@pytest.mark.parametrize("shape", [(4,), (3, 5), (3, 2, 4), (2, 3, 2, 3)])
def test_a_sweep_equals_dense_least_squares(shape, monkeypatch):
    monkeypatch.setattr(least_squares, "_DAMPING", 1e-10)
    monkeypatch.setattr(least_squares, "_CG_STEPS", 12)
    cores = random_cloud(3, shape, 2, dtype=torch.float64).cores
    points, weights = randn(400, 3, seed=9, dtype=torch.float64), randn(400, seed=8, dtype=torch.float64).exp()
    cells = torch.arange(400) % np.prod(shape)
    swept = least_squares.sweep(cores, points, weights, cells, Group(points.device, 0))
    for level, core in enumerate(cores):

        def predictions(core, level=level):
            return (dense([*cores[:level], core, *cores[level + 1 :]])[cells] * weights.sqrt()[:, None]).flatten()

        matrix = torch.func.jacfwd(predictions)(core).flatten(1)
        target = (points * weights.sqrt()[:, None]).flatten()
        cores[level] = (torch.linalg.pinv(matrix) @ target).view_as(core)
    torch.testing.assert_close(dense(swept), dense(cores), rtol=0, atol=1e-5)


def test_a_sweep_that_does_harm_is_not_kept(monkeypatch):
    points = clustered(500, 8)
    good = fit(points, shape=(6, 16), rank=4)
    monkeypatch.setattr(als, "sweep", lambda cores, *_: [2 * core for core in cores])
    assert error(fit(points, init=good), points) == pytest.approx(error(good, points), rel=1e-3)


@pytest.mark.parametrize("apart", [0, 300])
@pytest.mark.parametrize(("dim", "count", "k"), [(37, 70, 4), (9, 3, 3), (200, 1, 1)])
def test_near_centres_are_the_nearest_but_for_near_ties(dim, count, k, apart):
    points, centres = randn(201, dim), randn(count, dim, seed=1)
    points[::2] += apart
    centres[::2] += apart
    (squares, rows), every = NearCentres(centres)(points, k), distances(points, centres)
    torch.testing.assert_close(every.gather(1, rows), every.topk(k, largest=False).values, rtol=0.02, atol=0)
    torch.testing.assert_close(every.gather(1, rows).float(), squares.sqrt(), rtol=0.02, atol=0)


@pytest.mark.parametrize("kind", [Assigner, assigner])
def test_the_fast_assignment_reports_true_distances_and_is_nearly_exact(kind):
    points = clustered(3000, 32, clusters=40)
    cloud = fit(points, shape=(40, 64), rank=4, rounds=1)
    squares, cells, _ = kind(cloud.cores, points.dtype)(points)
    torch.testing.assert_close(squares, (cloud[cells] - points).square().sum(1), rtol=1e-2, atol=1e-2)
    assert (cells == distances(points, dense(cloud.cores)).argmin(1)).float().mean() > 0.97


@given(st.integers(1, 40), st.integers(1, 150), st.integers(1, 200), st.integers(1, 35), st.integers(0, 70))
def test_the_compiled_assignment_equals_torchs(dim, flats, codes, rank, n):
    cores, points = random_cloud(dim, (flats, codes), rank).cores, 3 * randn(n, dim, seed=7)
    ours, plain = (kind(cores, points.dtype)(points) for kind in (assigner, Assigner))
    true = (dense(cores)[ours.cells] - points).square().sum(1).float()
    torch.testing.assert_close(ours.squares, true, rtol=1e-3, atol=1e-2)
    assert (~torch.isclose(ours.squares, plain.squares, rtol=1e-3, atol=1e-2)).sum() <= 1  # a tie in the estimates


def test_threads_change_nothing_and_are_given_back(two_threads):
    points = clustered(30_000, 64)
    shared = fit(points, shape=(8, 64), rank=4, rounds=4)
    assert torch.get_num_threads() == 2
    with pytest.raises(ValueError, match="row 30000"):
        fit(torch.cat([points, points[:1] * torch.nan]), 5000)
    assert torch.get_num_threads() == 2
    torch.set_num_threads(1)
    assert torch.equal(shared[:], fit(points, shape=(8, 64), rank=4, rounds=4)[:])


@pytest.mark.parametrize("options", SOLVERS)
@pytest.mark.usefixtures("two_threads")
def test_a_seed_repeats_and_leaves_global_state_alone(options):
    points, state = clustered(600, 8), torch.get_rng_state()
    first, again, other = (fit(points, 300, seed=seed, **options) for seed in (1, 1, 2))
    assert torch.equal(first[:], again[:])
    assert not torch.equal(first[:], other[:])
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("options", SOLVERS)
@pytest.mark.parametrize("shape", [(8,), (8, 16), (4, 4, 4)])
@pytest.mark.parametrize(
    "points", [torch.zeros(50, 5), torch.full((50, 5), 7.0), randn(1, 5), randn(3, 5).repeat(20, 1), randn(2, 1)]
)
def test_degenerate_points_fit(points, shape, options):
    cloud = fit(points, shape=shape, rank=7, **options)
    assert (cloud.shape, cloud.ranks) == (shape, (7,) * (len(shape) - 1))
    assert error(cloud, points) < (1.5 if "solver" in options else 1e-3)


@pytest.mark.parametrize(("scale", "shift"), [(1e-8, 0), (1e8, 0), (1, 1e4)])
@pytest.mark.parametrize("shape", [(6, 64), (6, 8, 8)])
def test_units_and_origin_do_not_matter(scale, shift, shape):
    points = clustered(2000, 16)
    moved, plain = (
        np.mean([error(fit(given, shape=shape, rank=4, rounds=4, seed=seed), given) for seed in range(4)])
        for given in (points * scale + shift, points)
    )
    assert moved / scale < 1.15 * plain


def test_arrays_in_any_layout_fit_alike():
    array = (10 * clustered(300, 6)).numpy().astype(np.int16)
    expected = fit(array.astype(np.float32), 200)[:]
    for variant in (
        array,
        np.asfortranarray(array),
        array.astype(">f4"),
        array[::-1].copy()[::-1],
        array.astype(np.float16),
    ):
        assert torch.equal(fit(variant, 200)[:], expected)


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        (torch.ones(0, 4), {"budget": 99}, "empty"),
        (torch.ones(9), {"budget": 99}, "shape"),
        (torch.tensor([[1.0], [torch.inf]]), {"budget": 99}, "infinity.*row 1"),
        (np.array([["a"]]), {"budget": 99}, "real numbers"),
        (torch.ones(9, 4), {"budget": 4}, "at least 5"),
        (torch.ones(9, 4), {}, "exactly one"),
        (torch.ones(9, 4), {"shape": (2, 2)}, "needs a rank"),
        (torch.ones(9, 4), {"shape": (2, 0), "rank": 2}, "at least 1"),
        (torch.ones(9, 4), {"budget": 99, "solver": "adam"}, "'als' or 'paper'"),
        (torch.ones(9, 4), {"budget": 99, "steps": 3}, "no option 'steps'"),
        (torch.ones(9, 4), {"budget": 99, "alpha": 2}, "alpha"),
        (torch.ones(9, 4), {"budget": 99, "distributed": True}, "process group"),
        (1e25 * randn(99, 4), {"budget": 99}, "Rescale"),
    ],
)
def test_bad_input_is_refused(points, options, message):
    with pytest.raises(ValueError, match=message):
        fit(points, **options)


@pytest.mark.parametrize("options", SOLVERS)
@pytest.mark.parametrize("shape", [(20, 96), (3, 70, 70)])
def test_no_tensor_is_made_on_the_default_device(options, shape, tmp_path):
    points = clustered(400, 8)
    expected = fit(points, shape=shape, rank=3, **options).astype("int8").nearest(points, 2)[0]
    with torch.device("meta"), torch.inference_mode():
        fit(points.numpy(), shape=shape, rank=3, **options).astype("int8").save(tmp_path / "cloud")
        cloud = TTCloud.load(tmp_path / "cloud")
        found = cloud.nearest(points, 2)[0]
        assert all(part.is_cpu for part in (*cloud.nearest(points, beam=2), cloud[[1]], cloud[:3], cloud.centroids(1)))
    torch.testing.assert_close(found, expected)


@needs_cuda
@pytest.mark.parametrize("options", SOLVERS)
def test_fits_on_cuda(options):
    points = clustered(3000, 16)
    cloud = fit(points.cuda(), 1500, **options)
    assert cloud.device.type == "cuda"
    assert error(cloud, points) < 1.2 * error(fit(points, 1500, **options), points)


@needs_linux
def test_a_memory_map_is_never_resident_whole(tmp_path):
    block = clustered(4000, 512).numpy()
    mapped = np.lib.format.open_memmap(tmp_path / "big.npy", "w+", np.float32, (300_000, 512))  # 614 MB
    mapped.reshape(-1, *block.shape)[:] = block
    mapped.flush()
    script = f"""
import numpy, ttpc
ttpc.fit(numpy.eye(40, dtype="f"), 400, rounds=1)  # loads the compiler
before = {PEAK_MB}
ttpc.fit(numpy.load({str(tmp_path / "big.npy")!r}, mmap_mode="r"), 20_000, rounds=2, sample=4000)
assert {PEAK_MB} - before < 300"""
    python("-c", script)


@needs_linux
def test_two_processes_fit_one_cloud_to_all_their_points(tmp_path):
    torchrun("-m", "tests.core.solvers.two_processes", tmp_path)
    for case, options in CASES.items():
        alone = fit(COMMON if case == "empty" else torch.cat([COMMON, RARE]), rank=4, **options)
        first, second = (TTCloud.load(tmp_path / f"{case}{rank}") for rank in (0, 1))
        assert torch.equal(first[:], second[:])
        assert error(first, COMMON) < 1.3 * error(alone, COMMON)
        assert (error(first, RARE) < (30 if case == "paper" else 5)) == (case != "empty")  # unseen, they lie 120 away
