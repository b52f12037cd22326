from pathlib import Path

import huggingface_hub
import numpy as np
import pytest
import torch
import yaml
from anomalib.cli import AnomalibCLI
from PIL import Image

from tests.helpers import FIXTURES, ROOT, randn
from tests.plugin.parts import LITE, SIZE, fit_by_hand, images, model, part, raw
from tt_patchcore import Inspector, TTPatchcore, train, update
from tt_patchcore.bank.balance import Balance
from tt_patchcore.features import weights
from tt_patchcore.images.alterations import EVERYDAY
from tt_patchcore.inspection import inference


def test_the_most_alarmed_view_gives_the_score():
    balance, middles, spreads = Balance(2), torch.tensor([-1.0, 2.0]), torch.tensor([0.05, 0.2])
    balance.learn(torch.cat([(middles + spreads * randn(4000, 2)).exp(), torch.full((20, 2), 1e4)]))
    alarms = torch.tensor([[3.0, 1.0], [-1.0, 3.0], [0.0, 0.0]])
    scores, _ = balance((middles + spreads * alarms).exp().unbind(1), [torch.ones(3, 1, 2, 2)] * 2)
    torch.testing.assert_close(scores.log(), torch.tensor([-0.85, -0.85, -1.0]), atol=0.01, rtol=0)


def test_what_flags_a_frame_shows_in_its_map_as_with_that_view_alone():
    balance, quiet, alarmed = Balance(2), torch.ones(1, 1, 8, 8), torch.ones(1, 1, 8, 8)
    balance.learn(torch.tensor([[1.0, 10.0]] * 5))
    quiet[..., 0, 0], alarmed[..., 4:, 4:] = 1.2, 1.5
    score, heat = balance([torch.tensor([1.0]), torch.tensor([15.0])], [quiet, 10 * alarmed])
    assert float(score) == pytest.approx(1.5)
    torch.testing.assert_close(heat, alarmed, atol=0.01, rtol=0)


def test_an_extra_view_sees_what_it_would_alone(parts):
    batch, options = images(parts / "part/train")[:3], {"solver_options": {"rounds": 1}, "bank_dtype": "int8"}
    both = fit_by_hand(model(extra_views=["resnet18"], bank_bytes=60_000, **options), batch)
    alone = model(backbone="resnet18", layers=None)
    seen = both.model.extract(both.pre_processor(batch)).views[1].rows
    torch.testing.assert_close(
        seen, alone.model.extract(alone.pre_processor(batch)).views[0].rows, atol=1e-4, rtol=1e-4
    )
    assert 50_000 < both.bank_nbytes <= 60_000
    assert both.cloud.dim == 152
    both.save("both.ckpt")
    with pytest.raises(ValueError, match="2 views and this model 1"):
        TTPatchcore.load_from_checkpoint("both.ckpt", extra_views=[])
    with pytest.raises(ValueError, match="extra_views has"):
        model(extra_views=[{"backbone": "resnet18", "size": 3}])


def test_the_recommended_config_is_trains_default_and_runs_under_anomalib(parts):
    config = ROOT / "configs/recommended.yaml"
    written = yaml.safe_load(config.read_text())["model"]["init_args"]
    assert written == {**inference.RECOMMENDED, "tolerate": list(EVERYDAY), "seed": 0}
    mask = np.zeros((SIZE, SIZE), np.uint8)
    mask[:, :72] = 255
    Image.fromarray(mask).save("mask.png")
    options = {
        "image_size": 100,
        "roi": "mask.png",
        "position_weight": 0.5,
        "bank_bytes": 80_000,
        "tolerate": "[light]",
    }
    words = [f"--model.{name}={value}" for name, value in {**options, "solver_options.rounds": 1}.items()]
    run = AnomalibCLI(["train", f"--config={config}", f"--data.root={parts}", "--data.category=part", *words])
    assert run.engine.trainer.callback_metrics["image_AUROC"] == 1

    loaded, batch = TTPatchcore.load_from_checkpoint(run.engine.best_model_path), images(parts / "part/test")
    scores = raw(run.model, batch).pred_score
    batch[..., 72:] = 0  # outside the roi
    assert torch.equal(raw(loaded, batch).pred_score, scores)
    seen = [view.bank.patches_seen for view in loaded.model.views]
    assert seen == [48 * 7 * 6, 48 * 13 * 10]  # 16 photos and 32 copies
    update(loaded, parts / "part/test/good", calibration=parts / "held", tolerate=[])
    assert [view.bank.patches_seen for view in loaded.model.views] == [53 * 7 * 6, 53 * 13 * 10]
    assert Inspector(loaded)(part(700, defect=True)[0]).verdict == "defective"


def test_each_view_has_its_own_size_unless_one_is_given():
    default = inference.new_model()
    assert [tuple(own.grid) for own in default.model.extract(torch.zeros(1, 3, 112, 224)).views] == [(8, 16), (8, 16)]
    assert default.input_size == (448, 448)
    assert torch.equal(default.pre_processor(photo := randn(1, 3, 999, 999)), default.pre_processor.transform(photo))


def test_without_a_network_train_takes_lite0_and_says_so(parts, monkeypatch):
    def no_network(*_, **__):
        raise ConnectionError("no route to host")

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", no_network)
    options = {"image_size": SIZE, "hold_out": 4, "false_alarm_rate": 0.2, "audit": False, "tolerate": []}
    with pytest.warns(UserWarning, match="no route to host.*tf_efficientnet_lite0 from the lite extra is used"):
        assert train(parts / "part/train", **options).model.model.backbone == LITE["backbone"]
    torch.save(weights._packaged_lite0(), "lite.pth")
    for hint in ({"layers": LITE["layers"]}, {"backbone_weights": "lite.pth"}):
        assert [view.backbone for view in inference.new_model(**hint).model.views] == [LITE["backbone"]]
    monkeypatch.setattr(inference, "has_packaged_lite0", lambda: False)
    with pytest.raises(RuntimeError, match="no route to host"):
        train(parts / "part/train", "model.ckpt", **options)
    assert not Path("model.ckpt").exists()


def test_a_version_3_checkpoint_opens_with_its_views_and_frame_check():
    module = TTPatchcore.load_from_checkpoint(FIXTURES / "model_v3.ckpt").eval()
    waves = torch.linspace(0, 1, 3 * 64 * 64).view(1, 3, 64, 64).mul(40).sin().abs()
    result = raw(module, torch.cat([waves, 0 * waves]))
    assert float(result.pred_score[0]) == pytest.approx(0.090355, rel=1e-3)
    assert (result.unlike.tolist(), module.tolerate, len(module.model.views)) == ([False, True], ["light"], 2)
