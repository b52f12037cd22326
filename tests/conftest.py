import os
from pathlib import Path

import pytest
from hypothesis import settings

# The tests download DINOv2-S and resnet18 from Hugging Face, and send nothing.
os.environ["OPENVINO_TELEMETRY_OPTOUT"] = os.environ["NNCF_CI"] = os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"
os.environ.setdefault("OMP_WAIT_POLICY", "passive")  # a spinning thread would take the other worker's core
if workers := os.environ.get("PYTEST_XDIST_WORKER_COUNT"):  # share the cores out, before torch is imported
    os.environ.setdefault("OMP_NUM_THREADS", str(max(1, (os.cpu_count() or 1) // int(workers))))
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    root = Path(os.environ.get("TTPC_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not root.is_dir():
        pytest.skip(f"no real data in {root}; set TTPC_DATA")
    return root


@pytest.fixture
def two_threads():
    """A test worker may have one thread, which would hide sums that depend on the threads' timing."""
    import torch  # not at the top: OMP_NUM_THREADS is read on import

    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)
