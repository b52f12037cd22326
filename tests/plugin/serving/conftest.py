"""Real servers, each on a free port of 127.0.0.1 and on a folder that the test made."""

import shutil
import threading
import time
from contextlib import ExitStack
from pathlib import Path

import httpx
import pytest
import uvicorn

from tt_patchcore import Inspector
from tt_patchcore.serving import products as products_module
from tt_patchcore.serving.app import create_app
from tt_patchcore.serving.keep import Keep
from tt_patchcore.serving.products import Products
from tt_patchcore.serving.server import bind

TOKEN = "a-token-for-these-tests"


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.fixture
def good(parts):
    return parts / "part/train/good/000.png"


@pytest.fixture
def spot(parts):
    return parts / "part/test/spot/000.png"


@pytest.fixture(scope="session")
def inspector(checkpoint):
    return Inspector(checkpoint, device="cpu")


@pytest.fixture
def start(checkpoint, inspector, monkeypatch):
    """Serves `models/`, with the checkpoint under each of `names`, and gives a client."""
    monkeypatch.setattr(products_module, "SECONDS", 0.05)
    original = Path(checkpoint).read_bytes()

    def load(file):
        return inspector if file.read_bytes() == original else Inspector(file, device="cpu")

    def start(names=("part",), keep=None, token=None, max_bytes=10**6, queue=8, load=load):
        Path("models").mkdir(exist_ok=True)
        for name in names:
            shutil.copy(checkpoint, f"models/{name}.ckpt")
        products = Products(Path("models").resolve(), load)
        products.refresh()
        app = create_app(products, keep and Keep(Path("kept").resolve(), keep), token, max_bytes, queue)
        listener = stack.enter_context(bind("127.0.0.1", 0))
        server = uvicorn.Server(uvicorn.Config(app, log_config=None, ws="none"))
        (thread := threading.Thread(target=server.run, args=([listener],))).start()
        stack.callback(thread.join)
        stack.callback(setattr, server, "should_exit", True)
        wait_for(lambda: server.started)
        address = f"http://127.0.0.1:{listener.getsockname()[1]}"
        return stack.enter_context(httpx.Client(base_url=address, timeout=120, trust_env=False, verify=False))

    with ExitStack() as stack:
        yield start


def inspect(client, photo, name="part", **options):
    return client.post(f"/models/{name}/inspect", content=photo.read_bytes(), **options)
