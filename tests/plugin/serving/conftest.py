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
from tt_patchcore.serving.mqtt import Broker, Publisher
from tt_patchcore.serving.products import Products
from tt_patchcore.serving.record import writer
from tt_patchcore.serving.record.photos import Keep
from tt_patchcore.serving.server import bind, configured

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
    monkeypatch.setattr(writer, "SECONDS", 60)  # a busy machine is no disk that hangs
    original = Path(checkpoint).read_bytes()

    def load(file):
        return inspector if file.read_bytes() == original else Inspector(file, device="cpu")

    def start(names=("part",), keep=None, token=None, max_bytes=10**6, queue=8, load=load, mqtt=None):
        Path("models").mkdir(exist_ok=True)
        for name in names:
            shutil.copy(checkpoint, f"models/{name}.ckpt")
        products = Products(Path("models").resolve(), load)
        record = keep and writer.Record(Keep(Path("kept").resolve(), keep), sending=bool(mqtt))
        if record:
            products.recall = record.history
        products.refresh()
        app = create_app(
            products, record, token, max_bytes, queue, mqtt and Publisher(Broker.at(mqtt), products, record)
        )
        own = stack.enter_context(ExitStack())
        listener, server = own.enter_context(bind("127.0.0.1", 0)), uvicorn.Server(configured(app))
        (thread := threading.Thread(target=server.run, args=([listener],))).start()
        own.callback(thread.join)
        own.callback(setattr, server, "should_exit", True)
        wait_for(lambda: server.started)
        address = f"http://127.0.0.1:{listener.getsockname()[1]}"
        client = own.enter_context(httpx.Client(base_url=address, timeout=120, trust_env=False, verify=False))
        client.stop, client.record, client.products = own.close, record, products
        return client

    with ExitStack() as stack:
        yield start


def inspect(client, photo, name="part", **options):
    return client.post(f"/models/{name}/inspect", content=photo.read_bytes(), **options)
