import pickle
import signal

import numpy as np
import pytest
import safetensors.torch
import torch

from tests.helpers import FIXTURES, dense, needs_linux, python, randn, random_cloud
from ttpc import TTCloud


@pytest.mark.parametrize("shape", [(7,), (3, 5), (2, 3, 4), (2, 3, 2, 3)])
def test_points_and_centroids_equal_the_dense_tensor(shape):
    cloud = random_cloud(4, shape, 3, dtype=torch.float64)
    points = dense(cloud.cores)
    assert (cloud.shape, len(cloud)) == (shape, len(points))
    for key in (slice(None), slice(1, 6, 2), 3, -1, [0, 5, 5], np.array([[1, 2], [3, -4]]), []):
        torch.testing.assert_close(cloud[key], points[key])
    for level in range(1, len(shape) + 1):
        torch.testing.assert_close(cloud.centroids(level), points.view(np.prod(shape[:level]), -1, 4).mean(1))


def test_many_indices_take_the_grouped_path_and_agree():
    cloud = random_cloud(64, (3, 400), 16, dtype=torch.float64)
    order = randn(1200).argsort()
    torch.testing.assert_close(cloud[order], dense(cloud.cores)[order])


@pytest.mark.parametrize("key", [15, -16, [0.5], (1, 2), [True, False]])
def test_bad_indices_are_refused(key):
    with pytest.raises(IndexError):
        random_cloud(4, (3, 5), 2)[key]


@pytest.mark.parametrize(
    "cores",
    [
        [],
        [torch.ones(2, 3)],
        [torch.ones(2, 3, 2)],
        [torch.ones(2, 3, 2), torch.ones(3, 3, 1)],
        [torch.full((2, 3, 1), torch.nan)],
    ],
)
def test_bad_cores_are_refused(cores):
    with pytest.raises(ValueError, match="cores"):
        TTCloud(cores)


@pytest.mark.parametrize(
    ("dtype", "tolerance", "shrink"), [("float32", 0, 1), ("float16", 1e-3, 2), ("int8", 2e-2, 3.7), ("int4", 0.15, 7)]
)
def test_files_round_trip_and_really_shrink(tmp_path, dtype, tolerance, shrink):
    full = random_cloud(152, (12, 256), 16)
    cloud = full.astype(dtype)
    cloud.save(path := tmp_path / "nuage é.safetensors")
    loaded = TTCloud.load(path)
    assert torch.equal(loaded[:], cloud[:])
    assert loaded.dtype == getattr(torch, dtype)
    assert (loaded[:] - full[:]).norm() <= tolerance * full[:].norm()
    assert loaded.nbytes == sum(t.nbytes for t in safetensors.torch.load_file(path).values()) <= full.nbytes / shrink
    loaded.save(path)
    assert torch.equal(TTCloud.load(path)[:], cloud[:])


def test_float16_overflow_is_refused():
    with pytest.raises(ValueError, match="too large"):
        TTCloud([torch.full((2, 2, 1), 1e6)]).astype("float16")


@pytest.mark.parametrize("name", ["float32", "int8"])
def test_version_1_files_open(name):
    cloud = TTCloud.load(FIXTURES / f"cloud_v1_{name}.safetensors")
    first, second = torch.arange(12.0).view(2, 3, 2), torch.arange(8.0).view(2, 4, 1)
    torch.testing.assert_close(cloud[:].double(), dense([first, second]), rtol=0.02 * (name == "int8"), atol=0)


def test_bad_files_are_refused_by_name(tmp_path):
    path = tmp_path / "bad.safetensors"
    random_cloud(4, (3, 5), 2).save(path)
    whole = path.read_bytes()
    for content, message in [
        (whole[:-9], "truncated"),
        (b"", "truncated"),
        (pickle.dumps([1]), "not a ttpc.cloud"),
        (whole.replace(b'"version":"1"', b'"version":"3"'), "Upgrade"),
        (whole.replace(b"core0", b"core7"), "damaged"),
        (safetensors.torch.save({"x": torch.ones(1)}), "not a ttpc.cloud"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=f"bad.safetensors.*{message}"):
            TTCloud.load(path)


@needs_linux
def test_a_kill_in_the_middle_of_a_save_leaves_the_old_file(tmp_path):
    old = random_cloud(4, (3, 5), 2)
    old.save(path := tmp_path / "cloud")
    script = f"""
import resource, signal, torch, ttpc
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))
ttpc.TTCloud([torch.ones(100, 100, 1)]).save({str(path)!r})"""
    assert python("-c", script, check=False).returncode == -signal.SIGXFSZ
    assert torch.equal(TTCloud.load(path)[:], old[:])


def test_ttpc_needs_neither_the_plugin_nor_faiss():
    python("-c", "import sys, ttpc.cli; assert not {'anomalib', 'lightning', 'timm', 'faiss'} & set(sys.modules)")
