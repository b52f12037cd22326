import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import ttpc

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


def randn(*shape, seed=0, dtype=torch.float32):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def random_cloud(dim, shape, rank, seed=0, dtype=torch.float32):
    ranks = [dim, *[rank] * (len(shape) - 1), 1]
    return ttpc.TTCloud(
        [randn(ranks[i], size, ranks[i + 1], seed=seed + i, dtype=dtype) for i, size in enumerate(shape)]
    )


def dense(cores):
    """Every point, in float64, by plain contraction."""
    points = cores[0].double()
    for core in cores[1:]:
        points = torch.tensordot(points, core.double(), 1)
    return points.reshape(len(cores[0]), -1).T


def distances(a, b):
    return torch.cdist(
        torch.as_tensor(a).double(), torch.as_tensor(b).double(), compute_mode="donot_use_mm_for_euclid_dist"
    )


def clustered(n, dim, clusters=6, seed=0):
    """Clusters that are each flat in three directions of their own. `seed` changes the points, not the clusters."""
    label = torch.arange(n) % clusters
    axes = randn(clusters, dim, 3, seed=101)[label]
    return (
        4 * randn(clusters, dim, seed=100)[label]
        + (axes @ randn(n, 3, 1, seed=seed))[..., 0]
        + 0.02 * randn(n, dim, seed=seed + 1)
    )


def fit(*args, **kwargs):
    return ttpc.fit(*args, progress=False, **kwargs)


def python(*args, check=True, env=(), **kwargs):
    """Run a new interpreter that can import the tests."""
    env = {**os.environ, "PYTHONPATH": str(ROOT), **dict(env)}
    done = subprocess.run(
        [sys.executable, *map(str, args)], capture_output=True, text=True, timeout=400, env=env, **kwargs
    )
    assert not (check and done.returncode), done.stderr[-3000:]
    return done


def torchrun(*args, **kwargs):
    launch = (
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--rdzv-backend=c10d",
        "--rdzv-endpoint=127.0.0.1:0",
        "--local-addr=127.0.0.1",
    )
    return python(*launch, *args, env={"GLOO_SOCKET_IFNAME": "lo"}, **kwargs)


PEAK_MB = "int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]) / 1024"
