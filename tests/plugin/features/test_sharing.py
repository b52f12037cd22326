import gc
import weakref
from pathlib import Path

import pytest
import safetensors.torch
import torch

from tests.plugin.parts import engine, images, model, quickly_trained, raw
from tt_patchcore import Inspector, TTPatchcore
from tt_patchcore.features import sharing, weights
from tt_patchcore.inspection.inference import load_model


def network(module, view=0):
    return module.model.views[view].feature_extractor.feature_extractor


def addresses(module):
    return [tensor.data_ptr() for view in module.model.views for tensor in view.feature_extractor.state_dict().values()]


@pytest.fixture(autouse=True)
def _as_in_a_new_process(monkeypatch):
    monkeypatch.setattr(sharing, "_known", weakref.WeakValueDictionary())


@pytest.fixture(scope="module")
def photos(parts):
    return images(parts / "part/test/spot")[:1]


def test_equal_weights_are_held_once_and_new_ones_reach_only_their_own_model(parts, photos):
    made = quickly_trained(parts, precision="bfloat16")
    made.save("full.ckpt")
    made.save("named.ckpt", backbone=False)
    assert Path("named.ckpt").stat().st_size < made.bank_nbytes + 50_000
    expected = raw(made, photos).anomaly_map
    first, second, third = (load_model(name, "cpu") for name in ("full.ckpt", "full.ckpt", "named.ckpt"))
    assert addresses(first) == addresses(second) == addresses(third)
    assert all(torch.equal(raw(one, photos).anomaly_map, expected) for one in (first, second, third))
    assert (
        len(
            {
                one.model.views[0].bfloat16_copy._copy and one.model.views[0].bfloat16_copy._copy[1]
                for one in (first, third)
            }
        )
        == 1
    )
    assert not set(addresses(TTPatchcore.load_from_checkpoint("full.ckpt"))) & set(addresses(first))

    network(first).load_state_dict({key: 0.9 * value for key, value in network(first).state_dict().items()})
    second.half()
    assert not torch.allclose(raw(first, photos).anomaly_map, expected)
    assert sharing.digest_of(network(third)) == sharing.digest_of(network(made))
    assert torch.equal(raw(third, photos).anomaly_map, expected)
    first.save("changed.ckpt")
    assert not set(addresses(load_model("changed.ckpt", "cpu"))) & set(addresses(third))

    del first, second, third
    gc.collect()
    assert not sharing._known


def test_named_weights_come_from_the_package_or_a_file_and_others_are_refused(parts, photos, trained, monkeypatch):
    def offline(name):
        raise OSError("no network")

    monkeypatch.setattr(weights, "_download", offline)
    tuned = {key: (0.99 * value).contiguous() for key, value in network(trained).state_dict().items()}
    safetensors.torch.save_file(tuned, "tuned.safetensors")
    view = {"backbone": "tf_efficientnet_lite0", "backbone_weights": "tuned.safetensors"}
    made = quickly_trained(parts, extra_views=[view])
    made.save("models/part.ckpt", backbone=False)
    trained.save("plain.ckpt", backbone=False)

    with pytest.raises(ValueError, match=r"those of the lite extra are other weights.*checkpoint's folder"):
        load_model("models/part.ckpt", "cpu")
    plain = TTPatchcore.load_from_checkpoint("plain.ckpt")
    assert torch.equal(raw(plain, photos).anomaly_map, raw(trained, photos).anomaly_map)
    with pytest.raises(ValueError, match=r"those of tuned\.safetensors are other weights"):
        TTPatchcore.load_from_checkpoint("plain.ckpt", backbone_weights="tuned.safetensors")  # though `plain` has them
    with pytest.raises(ValueError, match="backbone is tf_efficientnet_lite0, not efficientnet_lite0"):
        model(backbone="efficientnet_lite0").on_load_checkpoint(torch.load("plain.ckpt", weights_only=True))

    monkeypatch.setattr(weights, "has_packaged_lite0", lambda: False)
    with pytest.raises(RuntimeError, match=r"cannot be downloaded \(no network\).*checkpoint's folder"):
        load_model("models/part.ckpt", "cpu")
    Path("models/broken.pth").write_text("words")
    Path("tuned.safetensors").rename("models/tuned.safetensors")
    loaded = load_model("models/part.ckpt", "cpu")
    assert torch.equal(raw(loaded, photos).anomaly_map, raw(made, photos).anomaly_map)
    loaded.save("whole.ckpt")
    assert "backbones" not in torch.load("whole.ckpt", weights_only=True)["tt_patchcore"]


@pytest.mark.filterwarnings("ignore:.*(num_workers|pin_memory)")
def test_the_engine_finds_the_weights_beside_its_ckpt_path(parts, trained, monkeypatch):
    trained.save("models/part.ckpt", backbone=False)
    Path("models/weights/lite0").mkdir(parents=True)
    torch.save(network(trained).state_dict(), "models/weights/lite0/model.pth")
    monkeypatch.setattr(weights, "has_packaged_lite0", lambda: False)
    blank, photo = model(pre_trained=False), parts / "part/test/spot/000.png"
    [batch] = engine().predict(blank, data_path=photo, ckpt_path="models/part.ckpt")
    assert float(batch.pred_score) == pytest.approx(Inspector(trained)(photo).score, abs=1e-3)
