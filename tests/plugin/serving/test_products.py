import errno
import hashlib
import shutil
from pathlib import Path

import pytest
import torch

from tests.plugin.serving.conftest import inspect, wait_for
from tests.plugin.serving.test_requests import metric
from tt_patchcore import Inspector
from tt_patchcore.serving import products as products_module
from tt_patchcore.serving.products import Products
from tt_patchcore.thresholds import calibrate_thresholds, clear_thresholds


def listed(client):
    return {model["name"]: model for model in client.get("/models").json()}


@pytest.mark.filterwarnings("ignore:The model has no threshold")
def test_checkpoints_are_followed_and_a_broken_one_leaves_the_old_serving(start, trained, good):
    client, file = start(), Path("models/part.ckpt")
    old = inspect(client, good).json()
    low = torch.full((19,), old["raw_score"] / 2)
    calibrate_thresholds(trained.post_processor, low, low, 0.05)
    trained.save("strict.ckpt")
    clear_thresholds(trained.post_processor)
    trained.save("bare.ckpt")
    new = Path("strict.ckpt").read_bytes()
    middle = len(new) // 2

    for data, cause in [
        (new[:middle], "half copied"),
        (Path("bare.ckpt").read_bytes(), "no threshold"),
        (new[:middle] + bytes(4096) + new[middle + 4096 :], "damaged"),
    ]:
        file.write_bytes(data)
        wait_for(lambda cause=cause: cause in (listed(client)["part"]["problem"] or ""))
        answer = inspect(client, good).json()
        assert (answer["verdict"], answer["checkpoint"]) == ("good", old["checkpoint"])
    assert "part.ckpt" in listed(client)["part"]["problem"] and metric(client, "checkpoint_broken", model="part") == 1

    file.write_bytes(new)
    wait_for(lambda: listed(client)["part"]["problem"] is None)
    answer = inspect(client, good).json()
    assert (answer["verdict"], answer["checkpoint"]["sha256"]) == ("defective", hashlib.sha256(new).hexdigest())
    assert listed(client)["part"]["inspected"] == 5

    Path("models/other.ckpt").write_bytes(b"")
    file.unlink()
    wait_for(lambda: list(listed(client)) == ["other"])
    assert [inspect(client, good, name).status_code for name in ("part", "other")] == [404, 409]
    assert client.get("/health").status_code == 503


@pytest.fixture
def folder(checkpoint):
    Path("models").mkdir()
    Path("models/part.ckpt").write_bytes(Path(checkpoint).read_bytes())
    return Path("models")


def test_a_file_that_changes_while_it_loads_is_not_served_under_the_old_hash(folder, inspector):
    def load(file):
        file.write_bytes(b"another")
        return inspector

    products = Products(folder, load)
    products.refresh()
    assert not products.serving


def test_a_product_outlasts_a_lost_folder_and_a_file_that_is_deleted_to_be_replaced(folder, inspector):
    products = Products(folder, lambda _: inspector)
    products.refresh()
    folder.rename("away")
    for _ in range(3):
        products.refresh()
    assert "cannot be read" in products.problems["part"]
    Path("away").rename(folder)
    products.refresh()
    assert not products.problems
    (folder / "part.ckpt").unlink()
    products.refresh()
    assert list(products.serving) == ["part"]


def test_a_refused_checkpoint_is_tried_again_when_weights_arrive(folder, inspector):
    def load(file):
        file.with_name("weights.pth").read_bytes()
        return inspector

    products = Products(folder, load)
    products.refresh()
    assert list(products.problems) == ["part"]
    (folder / "weights.pth").touch()
    products.refresh()
    assert list(products.serving) == ["part"] and not products.problems


def test_an_error_of_the_disk_shows_in_the_health_and_does_not_end_the_following(start, checkpoint, monkeypatch):
    client = start()

    def fail(_):
        raise OSError(errno.EIO, "Input/output error")

    with monkeypatch.context() as patch:
        patch.setattr(products_module, "weight_files", fail)
        patch.setattr(products_module, "LOST_SECONDS", 0.5)
        wait_for(lambda: client.head("/health").status_code == 503)
    shutil.copy(checkpoint, "models/other.ckpt")
    wait_for(lambda: client.get("/health").json() == {"status": "ok", "models": 2, "broken": 0})


def test_an_idle_product_gives_up_its_tables_and_keeps_its_scores(start, good, monkeypatch):
    monkeypatch.setattr(products_module, "_READY", 1)
    client = start(["idle", "busy", "last"], load=lambda file: Inspector(file, device="cpu"))
    scores = {inspect(client, good, name).json()["raw_score"] for name in ("idle", "busy", "busy", "last")}
    serving = client.products.serving
    wait_for(
        lambda: [name for name in sorted(serving) if serving[name].inspector.model.cloud._searches] == ["busy", "last"]
    )
    assert scores == {inspect(client, good, "idle").json()["raw_score"]}
