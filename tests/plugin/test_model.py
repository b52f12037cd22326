import inspect

import lightning
import pytest
import torch
from anomalib.callbacks import TilerConfigurationCallback
from anomalib.data import Folder
from anomalib.data.utils.tiler import Tiler
from anomalib.models import Patchcore
from anomalib.models.image.patchcore.anomaly_map import AnomalyMapGenerator
from sklearn.metrics import average_precision_score, roc_auc_score

from tests.helpers import FIXTURES, needs_cuda, python, randn
from tests.plugin.parts import QUIET, datamodule, engine, fit_by_hand, images, model, raw
from tt_patchcore import TTPatchcore
from tt_patchcore.anomaly_map import SeparableMapGenerator

METRICS = {f"{level}_{name}" for level in ("image", "pixel") for name in ("AUROC", "F1Score", "AUPRC", "P_at_R90")}


def test_takes_patchcores_arguments_in_their_order():
    theirs = list(inspect.signature(Patchcore).parameters)
    assert list(inspect.signature(TTPatchcore).parameters)[: len(theirs)] == theirs


@pytest.mark.parametrize(("num_neighbors", "tiled"), [(1, False), (9, False), (3, True)])
def test_scores_equal_patchcores_over_the_same_points(parts, num_neighbors, tiled):
    ours, theirs = (
        model(whiten=False, num_neighbors=num_neighbors),
        model(Patchcore, pre_trained=False, num_neighbors=num_neighbors, pre_processor=model().pre_processor),
    )
    if tiled:
        ours.model.tiler, theirs.model.tiler = Tiler(64, 32), Tiler(64, 32)
    fit_by_hand(ours, images(parts / "part/train"))
    theirs.model.feature_extractor.load_state_dict(ours.model.feature_extractor.state_dict(), strict=False)
    theirs.model.memory_bank = ours.cloud[:]
    batch = images(parts / "part/test")
    torch.testing.assert_close(raw(ours, batch)[::2], raw(theirs, batch)[::2], rtol=5e-3, atol=0)


@pytest.mark.parametrize(("patches", "pixels"), [((32, 32), (256, 256)), ((13, 7), (100, 51)), ((20, 24), None)])
def test_the_map_equals_anomalibs(patches, pixels):
    scores = randn(2, 1, *patches).abs()
    torch.testing.assert_close(SeparableMapGenerator()(scores, pixels), AnomalyMapGenerator()(scores, pixels))


def test_the_engine_logs_eight_metrics_on_raw_scores(trained, parts):
    data = datamodule(parts)
    logged = engine().test(trained, datamodule=data, verbose=False)[0]
    batch = next(iter(torch.utils.data.DataLoader(data.test_data, 99, collate_fn=data.test_data.collate_fn)))
    scores, masks = raw(trained, batch.image).anomaly_map.flatten(), batch.gt_mask.flatten()
    assert set(logged) == METRICS
    assert logged["image_AUROC"] == 1
    assert logged["pixel_AUROC"] == pytest.approx(roc_auc_score(masks, scores), abs=1e-5)
    assert logged["pixel_AUPRC"] == pytest.approx(average_precision_score(masks, scores), abs=1e-5)
    assert logged["pixel_AUPRC"] > 0.7


@pytest.mark.parametrize("options", [{}, {"val_check_interval": 0.5}, {"precision": "bf16-mixed"}])
def test_a_plain_trainer_fits_all_images_once(parts, options):
    module, trainer = model(bounded_metrics=True), lightning.Trainer(**QUIET, **options)
    trainer.fit(module, datamodule=datamodule(parts))
    assert (trainer.global_step, module.model.bank.patches_seen) == (4, 16 * 144)
    assert not len(module.model.embedding_store)
    assert not module.model.memory_bank.numel()
    assert trainer.test(module, datamodule=datamodule(parts), verbose=False)[0]["image_AUROC"] == 1


def test_without_masks_only_image_metrics_are_logged(trained, parts):
    data = Folder(
        "parts", "train/good", parts / "part", "test/spot", "test/good", num_workers=0, val_split_mode="same_as_test"
    )
    assert set(engine().test(trained, datamodule=data, verbose=False)[0]) == {
        name for name in METRICS if "image" in name
    }


@pytest.mark.parametrize("ratio", [0.001, 0.02, 1.0])
def test_one_image_is_enough(parts, ratio):
    module = fit_by_hand(model(coreset_sampling_ratio=ratio), images(parts / "part/train/good/000.png"))
    assert module.model.bank.num_parameters <= max(1, int(144 * ratio)) * 152
    assert (raw(module, images(parts / "part/test")).pred_score > 0).all()


@pytest.mark.parametrize(
    "options", [{"precision": "float16"}, {"bank_dtype": "int8"}, {"solver": "paper", "solver_options": {"steps": 60}}]
)
def test_variants_train_and_reload_to_the_same_scores(parts, options):
    module, trainer, batch = (
        model(**options),
        engine(callbacks=[TilerConfigurationCallback(True, 64, 32)]),
        images(parts / "part/test"),
    )
    trainer.fit(module, datamodule=datamodule(parts))
    scores = raw(module, batch).pred_score
    assert scores[5:].min() > scores[:5].max()
    assert scores.dtype == getattr(torch, options.get("precision", "float32"))
    assert torch.equal(raw(TTPatchcore.load_from_checkpoint(trainer.best_model_path), batch).pred_score, scores)


def test_a_checkpoint_opens_offline_in_a_new_process(parts, tmp_path):
    torch.save(
        model(
            backbone="resnet18", layers=["layer2"], pre_trained=False
        ).model.feature_extractor.feature_extractor.state_dict(),
        "weights.pth",
    )
    module, trainer = model(backbone="resnet18", layers=["layer2"], backbone_weights=tmp_path / "weights.pth"), engine()
    trainer.fit(module, datamodule=datamodule(parts))
    (tmp_path / "weights.pth").unlink()
    torch.save({"x": (batch := images(parts / "part/test")), "y": module.eval()(batch).anomaly_map}, "expected.pt")
    script = f"""
import torch
assert torch.load({trainer.best_model_path!r}, weights_only=True)["hyper_parameters"]["pre_trained"]
from tt_patchcore import TTPatchcore
model, expected = TTPatchcore.load_from_checkpoint({trainer.best_model_path!r}).eval(), torch.load("expected.pt")
assert torch.equal(model(expected["x"]).anomaly_map, expected["y"])"""
    python("-c", script)


def test_a_version_2_checkpoint_opens_with_its_padding_and_roi():
    module = TTPatchcore.load_from_checkpoint(FIXTURES / "model_v2.ckpt").eval()
    result = module(torch.linspace(0, 1, 3 * 64 * 64).view(1, 3, 64, 64).mul(40).sin().abs())
    assert float(result.pred_score) == pytest.approx(0.625, rel=1e-3)
    assert (module.pre_processor.transform.transforms[0].padding, module.model.roi.mask.sum()) == (4, 64 * 40)
    assert not result.anomaly_map[..., 40:].any()


def test_a_version_1_checkpoint_opens_and_a_newer_one_is_refused():
    module = TTPatchcore.load_from_checkpoint(FIXTURES / "model_v1.ckpt").eval()
    result = module(torch.linspace(0, 1, 3 * 64 * 64).view(1, 3, 64, 64).mul(40).sin().abs())
    assert (float(result.pred_score), module.cloud.dtype) == (pytest.approx(0.625, rel=1e-3), torch.int8)
    for part in ("checkpoint", "bank"):
        newer = torch.load(FIXTURES / "model_v1.ckpt")
        if part == "bank":
            newer["state_dict"]["model.bank.header"][0] = 99
        else:
            newer["tt_patchcore"]["version"] = 99
        torch.save(newer, "newer.ckpt")
        with pytest.raises(ValueError, match=f"{part} has format version 99.*Upgrade"):
            TTPatchcore.load_from_checkpoint("newer.ckpt")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coreset_sampling_ratio": 0}, "coreset_sampling_ratio"),
        ({"bank_bytes": 0}, "bank_bytes"),
        ({"bank_dtype": "int2"}, "bank_dtype"),
        ({"position_weight": -1}, "position_weight"),
        ({"position_weight": float("nan")}, "position_weight"),
        ({"precision": "int8"}, "precision"),
        ({"layers": ["layer2"]}, "Choose from"),
        ({"solver_options": {"speed": 1}}, "no option"),
        ({"false_alarm_rate": 5}, "pass 0.05"),
        ({"bit_depth": 32}, "bit_depth"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        model(**options)


def test_an_untrained_model_and_too_small_a_bank_say_so(parts):
    with pytest.raises(ValueError, match="Train the model"):
        raw(model(), torch.rand(1, 3, 96, 96))
    with pytest.raises(ValueError, match="at least 624"):
        engine().fit(model(bank_bytes=600), datamodule=datamodule(parts))


def test_no_tensor_is_made_on_the_default_device(parts):
    module, batch = model(), images(parts / "part/train")
    expected = raw(fit_by_hand(model(), batch), batch)
    with torch.device("meta"):
        module.train().model(normalised := module.pre_processor(batch))
        module.fit()
        result = module.eval().model(normalised)
    torch.testing.assert_close(result, expected)


@needs_cuda
@pytest.mark.parametrize("precision", ["float32", "float16"])
def test_trains_on_cuda(parts, precision):
    metrics = engine(accelerator="cuda", devices=1).train(
        module := model(precision=precision), datamodule=datamodule(parts)
    )[0]
    assert metrics["image_AUROC"] == 1
    assert module.cuda().cloud.device.type == "cuda"
