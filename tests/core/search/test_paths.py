"""Every way that the exact search can take, against brute force."""

import copy
import gc
import pickle
import threading
import types
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

from tests.core.search.counting import Count
from tests.core.search.test_search import assert_exact
from tests.helpers import dense, distances, randn, random_cloud
from ttpc import TTCloud
from ttpc.search import exact, flats, paths, search_path
from ttpc.search.flats import Flats
from ttpc.search.precision import full_precision

HERE = search_path()
AVAILABLE = sorted({HERE, "torch", "bulk"})
needs_kernels = pytest.mark.skipif(HERE == "torch", reason="the compiled kernels do not run here")


def take(way, patch):
    patch.setattr(paths, "search_path", lambda device: way)
    patch.setattr(paths, "in_bulk", lambda device: way == "bulk")
    patch.setattr(exact, "_COMPILED_LEAST_SIZE", 0)
    patch.setattr(exact, "_COMPILED_LEAST_RANK", 0)
    patch.setattr(flats, "_FEW_PAIRS", (500, 500))


@pytest.fixture(params=AVAILABLE, scope="class")
def way(request):
    with pytest.MonkeyPatch.context() as patch:
        take(request.param, patch)
        yield request.param


def bank(dim=40, count=60, rank=9, codes=100, spread=0.3):
    """Like a fitted cloud, most of whose flats a query can rule out; and queries near it."""
    first, second = random_cloud(dim, (count, codes), rank).cores
    first[..., 1:] *= spread
    second[0] = 1
    cloud = TTCloud([first, second])
    return cloud, cloud[torch.arange(150) * 37 % len(cloud)] + 0.7 * randn(150, dim, seed=5)


@pytest.mark.usefixtures("way")
class TestEachPath:
    @settings(max_examples=25)
    @given(st.integers(1, 70), st.integers(1, 40), st.integers(1, 35), st.integers(1, 140), st.integers(1, 70))
    def test_any_layout_equals_brute_force(self, dim, count, rank, codes, k):
        cloud, queries = bank(dim, count, rank, codes)
        assert_exact(cloud, torch.cat([queries[:67], cloud[[0, -1]]]), min(k, len(cloud)))

    @pytest.mark.parametrize("dtype", ["int8", "int4"])
    @pytest.mark.parametrize("skewed", [False, True])
    def test_a_cloud_of_integers(self, dtype, skewed):
        cloud, queries = bank(rank=18)
        if skewed:  # two large axes that cancel
            cloud.cores[0][..., 1:3] = 1e4 * cloud.cores[0][..., 1:2] * torch.tensor([1, -1])
            cloud.cores[1][2] = cloud.cores[1][1]
        cloud = cloud.astype(dtype)
        for k in (1, 70):
            assert_exact(copy.copy(cloud), torch.cat([queries, cloud[:3]]), k, atol=1e-4)

    @pytest.mark.parametrize("scale", [1e-25, 1e-17, 1e-12, 1e12, 1e14, 1e18, 1e30])
    def test_any_scale(self, scale):
        cloud, queries = bank()
        assert_exact(TTCloud([cloud.cores[0] * scale, cloud.cores[1]]), queries * scale, 2, atol=0)

    def test_one_channel_that_leaves_the_others_no_int8_levels(self):
        cloud, queries = bank()
        weights = torch.ones(40).index_fill(0, torch.tensor(3), 400)
        assert_exact(TTCloud([cloud.cores[0] * weights[:, None, None], cloud.cores[1]]), queries * weights, 1)

    @pytest.mark.parametrize("offset", [30, 1e3, 1e6])
    def test_groups_of_flats_far_from_each_other(self, offset):
        cloud, _ = bank()
        cloud.cores[0][:, ::2, 0] += offset
        assert_exact(cloud, cloud[::41] + 0.7 * randn(147, 40, seed=5), 2)

    @pytest.mark.parametrize("factor", [1e2, 1e7, 1e19, 1e36])
    def test_far_off_queries_among_near_ones(self, factor):
        cloud, queries = bank()
        queries[::3] *= factor
        assert_exact(cloud, queries, 2)

    def test_a_vast_flat_with_one_point_that_is_just_nearer(self):
        """Float32 cannot see how near that point is, and the flat that would win instead gives no cause for doubt."""
        second = torch.cat([torch.ones(1, 64), randn(4, 64)])
        second[1:, 0] = 0
        first = 0.1 * randn(12, 41, 5, seed=1)
        first[:, :20, 0] = 50 * randn(12, 20, seed=2)
        queries = first[:, :20, 0].T + randn(20, 12, seed=3)
        nearest = distances(queries, dense([first[:, :20], second[..., None]])).amin(1, keepdim=True).float()
        first[:, 20:40, 0] = (queries + 0.99 * nearest * torch.eye(12)[0]).T
        first[:, 20:40, 1:] *= 1e5
        assert_exact(TTCloud([first, second[..., None]]), queries, 1)

    @pytest.mark.parametrize("k", [1, 5])
    @pytest.mark.parametrize("gap", [0, 1e-3])
    def test_ties_and_gaps_far_below_an_int8_step(self, gap, k):
        cloud, queries = bank(count=6, spread=1)
        first, second = cloud.cores[0].repeat(1, 10, 1), cloud.cores[1].repeat(1, 2, 1)
        assert_exact(TTCloud([first + gap * randn(*first.shape, seed=8), second]), queries, k, rtol=3e-5)

    @pytest.mark.parametrize("setting", ["high", "medium", "autocast"])
    def test_the_callers_matmul_setting_changes_nothing_and_is_kept(self, setting):
        cloud, queries = bank()
        expected = distances(queries, dense(cloud.cores)).amin(1, keepdim=True).float()
        torch.set_float32_matmul_precision("highest" if setting == "autocast" else setting)
        try:
            before = matmul_settings()
            with RoundsAsAllowed(), torch.autocast("cpu", enabled=setting == "autocast"):
                assert (queries @ queries.T - queries.double() @ queries.double().T).abs().max() > 0.01
                torch.testing.assert_close(cloud.nearest(queries)[0], expected, rtol=1e-5, atol=0)
                assert matmul_settings() == before
                assert torch.is_autocast_enabled("cpu") == (setting == "autocast")
        finally:
            torch.set_float32_matmul_precision("highest")

    def test_threads_share_a_cloud_from_its_first_search(self, two_threads):
        cloud, queries = bank()
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(lambda shift: cloud.nearest(queries + shift)[0], [0, 1, 2, 3] * 3))
        for number, distance in enumerate(found):
            torch.testing.assert_close(distance, cloud.nearest(queries + number % 4)[0])

    def test_a_searched_cloud_can_be_pickled_and_copied(self):
        cloud, queries = bank()
        size = len(pickle.dumps(cloud := cloud.astype("int8")))
        expected = cloud.nearest(queries, 2)
        assert len(pickle.dumps(cloud)) < 1.1 * size
        for twin in (pickle.loads(pickle.dumps(cloud)), copy.deepcopy(cloud)):
            torch.testing.assert_close(twin.nearest(queries, 2), expected)

    def test_small_blocks_give_the_same(self, way, monkeypatch):
        monkeypatch.setattr(flats, "_BLOCKS", (20_000, 20_000))
        if way == "int8":
            monkeypatch.setattr("ttpc.search.compiled._BOUNDS", 1)
        assert_exact(*bank(), 3)


class RoundsAsAllowed(TorchDispatchMode):
    """Like a GPU, rounds the factors of float32 products where torch's setting lets it."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        product = func.overloadpacket.__name__.strip("_") in ("mm", "addmm", "bmm", "baddbmm")
        if product and args[-1].dtype == torch.float32 and torch.backends.cuda.matmul.fp32_precision == "tf32":
            args = (*args[:-2], *(factor.bfloat16().float() for factor in args[-2:]))
        return func(*args, **(kwargs or {}))


def matmul_settings():
    backends = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
    return torch.get_float32_matmul_precision(), *(backend.fp32_precision for backend in backends)


def test_the_matmul_setting_returns_only_when_the_last_thread_leaves():
    inside, leave, cpu = threading.Event(), threading.Event(), torch.device("cpu")

    def stay():
        with full_precision(cpu):
            inside.set()
            leave.wait()

    torch.set_float32_matmul_precision("medium")
    try:
        with full_precision(cpu):
            (thread := threading.Thread(target=stay)).start()
            inside.wait()
        during = matmul_settings()
        leave.set()
        thread.join()
        assert (during, matmul_settings()) == (("highest", "ieee", "ieee"), ("medium", "tf32", "bf16"))
    finally:
        torch.set_float32_matmul_precision("highest")


@needs_kernels
@pytest.mark.parametrize("heavy_tails", [False, True])
def test_no_bound_exceeds_its_flats_nearest_point_and_most_rule_it_out(heavy_tails):
    from ttpc.search.compiled import CompiledSearch

    cloud, queries = bank(codes=2, rank=5) if heavy_tails else bank(spread=0.15)  # two codes make the bounds tight
    if heavy_tails:
        queries = queries * randn(150, 40, seed=6).mul(2).exp()
    truth = distances(queries, dense(cloud.cores)).view(150, 60, -1).amin(2).square().numpy()
    bounds = CompiledSearch(Flats(cloud.cores, torch.float32)).bound(queries.numpy())[0][:, :150].T
    assert (bounds <= truth).all()
    assert np.mean(bounds > truth.min(1, keepdims=True)) > 0.7


@needs_kernels
def test_int8_sums_hold_when_every_level_is_the_largest():
    from ttpc.search.compiled import CompiledSearch

    first = torch.zeros(64, 2, 5)
    first[:, 0, 0], first[:, 1, 0] = 1, -1
    flats, queries = Flats([first, torch.ones(5, 3, 1)], torch.float32), torch.tensor([[3.0], [-3.0]]).repeat(1, 64)
    bounds = CompiledSearch(flats).bound(queries.numpy())[0][:, :2]
    np.testing.assert_allclose(bounds, 64 * np.array([[4, 16], [16, 4]]), rtol=0.01)


def test_a_gpu_searches_an_image_in_100_operations_and_5_syncs(monkeypatch):
    take("bulk", monkeypatch)
    cloud, queries = bank()
    cloud.nearest(queries := queries.repeat(7, 1))
    with Count() as count:
        cloud.nearest(queries)
    assert 0 < count.operations <= 100
    assert 0 < count.syncs <= 5


@pytest.mark.parametrize("handle", ["cores", "state", "source"])
def test_a_cloud_that_owns_its_cores_never_answers_for_older_ones(handle):
    cloud, queries = bank()
    source = cloud.state_dict()
    cloud = TTCloud.from_state_dict(source)
    cloud.nearest(queries)
    {"cores": lambda: cloud.cores[0], "state": lambda: cloud.state_dict()["core0"], "source": lambda: source["core0"]}[
        handle
    ]().numpy()[:] *= 2
    found, indices = cloud.nearest(queries)
    torch.testing.assert_close(found[:, 0], (cloud[indices[:, 0]] - queries).norm(dim=1))


@needs_kernels
def test_a_four_bit_cloud_and_its_search_hold_about_four_bytes_a_parameter():
    cloud, queries = bank(384, 140, 16, 1024)
    cloud = cloud.astype("int4")
    cloud.nearest(queries)
    cloud.nearest(cloud[:1], 9)
    cloud.nearest(cloud[:1])
    assert 2 < array_bytes(cloud) / cloud.num_parameters < 4.2


def array_bytes(root):
    seen, waiting = {}, [root]
    while waiting:
        if id(thing := waiting.pop()) not in seen and not isinstance(thing, type | types.FunctionType):
            seen[id(thing)] = thing
            waiting += gc.get_referents(thing)
    return sum(thing.nbytes for thing in seen.values() if isinstance(thing, torch.Tensor | np.ndarray))
