import numpy as np
import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import FIXTURES, clustered, dense, distances, fit, randn, random_cloud
from ttpc import TTCloud
from ttpc.cli import main

shapes = st.lists(st.integers(1, 7), min_size=1, max_size=3).map(tuple)


@given(st.integers(1, 9), shapes, st.integers(1, 6), st.sampled_from(["int4", "int8"]))
def test_integer_clouds_count_their_bytes_and_repack_without_loss(dim, shape, rank, dtype):
    cloud = random_cloud(dim, shape, rank).astype(dtype)
    state = cloud.state_dict()
    assert cloud.nbytes == sum(tensor.nbytes for tensor in state.values())
    for again in (TTCloud.from_state_dict(state), cloud.astype(dtype), cloud.to("cpu")):
        assert (again.dtype, again.shape) == (getattr(torch, dtype), shape)
        assert all(map(torch.equal, again.cores, cloud.cores))


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_four_bits_keep_each_centre_whatever_the_gauge(scale):
    first, second = random_cloud(64, (6, 200), 8).cores
    second[0], mixing = 1, randn(8, 8, seed=5)
    first[..., 0] *= 10
    cloud = TTCloud([scale * first @ mixing, torch.tensordot(mixing.inverse(), second, 1)])
    points = dense(cloud.cores).view(6, 200, 64)
    errors = dense(cloud.astype("int4").cores).view_as(points) - points
    assert errors.mean(1).norm() < 0.02 * points.mean(1).norm()
    assert errors.norm() < 0.17 * (points - points.mean(1, keepdim=True)).norm()


def test_a_four_bit_cloud_is_searched_exactly():
    cloud, queries = random_cloud(24, (40, 96), 8).astype("int4"), randn(50, 24, seed=3)
    torch.testing.assert_close(cloud.nearest(queries)[0][:, 0], distances(queries, dense(cloud.cores)).amin(1).float())


@pytest.mark.parametrize("shape", [(12,), (12, 128), (12, 8, 16)])
def test_fitting_for_four_bits_is_no_worse_than_rounding_afterwards(shape):
    points = clustered(4000, 32, clusters=12)
    options = {"shape": shape, "rank": 4, "rounds": 2, "tail_power": 0}
    aware, rounded = fit(points, dtype="int4", **options), fit(points, **options).astype("int4")
    assert (aware.dtype, aware.nbytes) == (torch.int4, rounded.nbytes)
    ratio = aware.nearest(points)[0].square().mean() / rounded.nearest(points)[0].square().mean()
    assert ratio < (0.998 if len(shape) > 1 else 1.01)


def test_a_version_2_file_opens_and_a_damaged_one_is_named(tmp_path):
    cloud = TTCloud.load(path := FIXTURES / "cloud_v2_int4.safetensors")
    first, second = torch.arange(12.0).view(2, 3, 2), torch.arange(8.0).view(2, 4, 1)
    assert cloud.dtype == torch.int4
    torch.testing.assert_close(cloud[:].double(), dense([first, second]), rtol=0.1, atol=0.5)
    state = safetensors.torch.load_file(path)
    state["nibbles0"] = state["nibbles0"][1:].clone()
    safetensors.torch.save_file(state, tmp_path / "bad", {"format": "ttpc.cloud", "version": "2"})
    with pytest.raises(ValueError, match="bad is damaged"):
        TTCloud.load(tmp_path / "bad")


def test_the_command_writes_four_bits(tmp_path):
    np.save(vectors := tmp_path / "vectors.npy", clustered(500, 64).numpy())
    assert (
        main(["fit", str(vectors), str(tmp_path / "cloud"), "--shape", "6", "32", "--rank", "16", "--dtype", "int4"])
        == 0
    )
    assert (tmp_path / "cloud").stat().st_size < 0.7 * TTCloud.load(tmp_path / "cloud").num_parameters
