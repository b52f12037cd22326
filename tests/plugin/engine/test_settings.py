"""No setting is dropped in silence."""

import os
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
import torchvision
from anomalib.metrics import F1AdaptiveThreshold
from anomalib.post_processing import PostProcessor
from lightning.pytorch.accelerators import CPUAccelerator
from PIL import Image
from torchvision.transforms import v2

from tests.helpers import FIXTURES, randn
from tests.plugin.parts import QUIET, datamodule, engine, images, model, quickly_trained, raw
from tt_patchcore import TTPatchcore, calibrate
from tt_patchcore.engine.probe import probe_image
from tt_patchcore.metrics.threshold import BoundedF1Threshold
from tt_patchcore.thresholds import FalseAlarmPostProcessor

load = TTPatchcore.load_from_checkpoint


def predicted(module, folder, **options):
    batches = engine().predict(module, data_path=folder, **options)
    return torch.cat([batch.pred_label for batch in batches])


def test_a_rate_given_on_loading_moves_the_threshold(trained, parts):
    calibrate(trained, parts / "held", 0.1)
    trained.save("calibrated.ckpt")
    held = images(parts / "held")
    for module, rate in ((load("calibrated.ckpt"), 0.1), (load("calibrated.ckpt", false_alarm_rate=0.3), 0.3)):
        scores = raw(module, held).pred_score.sort(descending=True).values
        assert module.post_processor.false_alarm_rate == rate
        assert float(module.post_processor.image_threshold) == pytest.approx(
            float(scores[round(20 * rate) - 1]), rel=1e-4
        )
    predicted(given := model(false_alarm_rate=0.3), parts / "held/000.png", ckpt_path="calibrated.ckpt")
    assert given.post_processor.image_threshold == module.post_processor.image_threshold
    with pytest.warns(UserWarning, match="thresholds are the old ones"):
        assert load(FIXTURES / "model_v1.ckpt", false_alarm_rate=0.3).post_processor.false_alarm_rate == 0.3


def test_what_the_model_was_given_wins_and_the_rest_is_as_in_training(trained, parts, checkpoint):
    trained.model.num_neighbors, trained.bit_depth, trained.post_processor.pixel_sensitivity = 3, 12, 0.7
    trained.save("changed.ckpt")
    assert (load("changed.ckpt").num_neighbors, load("changed.ckpt", bit_depth=16).bit_depth) == (3, 16)
    with pytest.warns(UserWarning, match="num_neighbors is not as in training"):
        assert load("changed.ckpt", num_neighbors=9).model.num_neighbors == 9

    module = model(post_processor=(post := PostProcessor(image_sensitivity=0.1)))
    for path, expected in (("changed.ckpt", (3, 12, 0.1, 0.7)), (checkpoint, (9, 16, 0.1, 0.5))):
        predicted(module, parts / "held/000.png", ckpt_path=path)
        assert (module.num_neighbors, module.bit_depth, post.image_sensitivity, post.pixel_sensitivity) == expected


def test_an_export_from_a_ckpt_path_keeps_what_the_model_was_given(checkpoint, trained):
    module = model(post_processor=PostProcessor(image_sensitivity=0.1))
    post = torch.load(engine().export(module, "torch", ".", ckpt_path=checkpoint), weights_only=False)[
        "model"
    ].post_processor
    assert (post.image_sensitivity, post.image_threshold) == (0.1, trained.post_processor.image_threshold)


def test_a_setting_of_the_fit_that_is_given_on_loading_is_named(checkpoint):
    with pytest.warns(UserWarning, match="bank_dtype acts only in training"):
        assert load(checkpoint, bank_dtype="int8", whiten=True).cloud.dtype == torch.float32


def test_a_post_processor_of_ones_own_is_asked_for(parts):
    class Strict(PostProcessor):
        pass

    quickly_trained(parts, post_processor=Strict()).save("strict.ckpt")
    with pytest.raises(ValueError, match=r"post_processor has code.*Strict"):
        load("strict.ckpt")
    assert type(load("strict.ckpt", post_processor=Strict()).post_processor) is Strict


@pytest.mark.parametrize("kind", [PostProcessor, FalseAlarmPostProcessor])
def test_without_normalisation_raw_scores_meet_the_raw_threshold(kind, checkpoint, trained, parts):
    module = load(checkpoint, post_processor=kind(enable_normalization=False)).eval()
    for one in (module, trained):
        one.model.frame_check.load_state_dict({})  # it would flag the spots at any threshold
    for sensitivity in (0.5, 0.1):
        module.post_processor.image_sensitivity = trained.post_processor.image_sensitivity = sensitivity
        result, expected = module(batch := images(parts / "part/test")), trained(batch)
        assert torch.equal(result.pred_score, raw(trained, batch).pred_score)
        assert not result.pred_label[:5].any()
        assert torch.equal(result.pred_label, expected.pred_label)
        assert torch.equal(result.pred_mask, expected.pred_mask)

    module.post_processor = kind(enable_normalization=False)
    engine().validate(module, datamodule=datamodule(parts), verbose=False)
    labels = predicted(module, parts / "part/test")
    assert (labels[:5].sum(), labels[5:].sum() >= 3) == (0, True)


def test_nothing_outside_the_roi_moves_a_threshold_or_is_flagged(parts):
    mask = np.zeros((96, 96), np.uint8)
    mask[:12] = 255  # every defect lies below
    Image.fromarray(mask).save("top.png")
    module = quickly_trained(parts, roi="top.png", false_alarm_rate=0.5)
    engine().validate(module, datamodule=datamodule(parts), verbose=False)
    post, result = module.post_processor, raw(module, batch := images(parts / "part/test"))
    assert float(post.image_threshold) == pytest.approx(float(result.pred_score.median()), rel=1e-4)
    post.pixel_sensitivity = 1.5
    for shown in (module(batch), engine().predict(module, data_path=parts / "held/000.png")[0]):
        assert shown.pred_mask[..., :11, :].all()
        assert not shown.pred_mask[..., 11:, :].any()
        assert not shown.anomaly_map[..., 11:, :].any()


def test_training_on_from_a_checkpoint_or_with_a_spent_engine_names_update(parts):
    (trainer := engine()).fit(model(solver_options={"rounds": 1}), datamodule=datamodule(parts))
    with pytest.raises(ValueError, match=r"cannot go on from a checkpoint.*update"):
        engine().fit(model(), datamodule=datamodule(parts), ckpt_path=trainer.best_model_path)
    assert Path("results/TTPatchcore/MVTecAD/part/latest/weights/lightning/model.ckpt").is_file()
    with pytest.raises(ValueError, match=r"used up its epochs.*update"):
        trainer.fit(model(), datamodule=datamodule(parts))


@pytest.mark.parametrize(("augmented", "plain", "passes"), [(True, False, 3), (True, True, 3), (False, False, 1)])
def test_more_epochs_give_more_patches_where_images_vary(parts, augmented, plain, passes, monkeypatch):
    data = datamodule(parts, train_augmentations=v2.RandomHorizontalFlip(0.01) if augmented else None)
    module, fits = model(solver_options={"rounds": 1}), []
    monkeypatch.setattr(module, "fit", lambda: fits.append(TTPatchcore.fit(module)))
    limits = {"max_epochs": 3, "limit_train_batches": 1, "limit_val_batches": 1}
    trainer = lightning.Trainer(**QUIET, **limits) if plain else engine(**limits)
    trainer.fit(module, datamodule=data)
    saved = load(trainer.checkpoint_callback.best_model_path)
    assert (saved.model.bank.patches_seen, len(fits)) == (passes * 4 * 144, 1)
    assert saved.post_processor.image_threshold > 0


def test_channels_last_features_are_read_as_such():
    options = {"pre_trained": False, "pre_processor": False}
    inner = model(backbone="swin_tiny_patch4_window7_224", layers=["layers.0", "layers.1"], **options).model
    embedding = inner.views[0].embed(batch := randn(1, 3, 224, 224))
    features = inner.feature_extractor(batch)["layers.0"]
    assert embedding.shape == (1, 96 + 192, 56, 56)
    torch.testing.assert_close(embedding[0, :96, 5, 9], features[0, 4:7, 8:11].mean((0, 1)))
    own = torchvision.models.SwinTransformer([4, 4], 12, [2], [1], [4, 4])
    assert model(backbone=own, layers=["features.1"], **options).model.views[0].embed(batch).shape == (1, 12, 56, 56)


def test_a_module_as_the_backbone_is_asked_for_and_gets_its_weights(parts):
    module = quickly_trained(parts, backbone=torchvision.models.resnet18(), layers=["layer1"])
    module.save("own.ckpt")
    with pytest.raises(ValueError, match=r"backbone is code.*ResNet.*backbone="):
        load("own.ckpt")
    expected, photo = module(probe_image(module)).pred_score, probe_image(module)
    assert torch.equal(load("own.ckpt", backbone=torchvision.models.resnet18()).eval()(photo).pred_score, expected)
    assert torch.equal(torch.load(module.to_torch("."), weights_only=False)["model"](photo).pred_score, expected)

    released = torch.load("own.ckpt")
    released["hyper_parameters"]["backbone"] = torchvision.models.resnet18()
    torch.save(released, "released.ckpt")
    with pytest.raises(ValueError, match=r"backbone as a pickled module.*weights_only=False"):
        load("released.ckpt")
    load("released.ckpt", weights_only=False).save("mended.ckpt")
    assert torch.load("mended.ckpt")["hyper_parameters"]["backbone"] == "a module: ResNet"


@pytest.mark.parametrize(
    ("options", "expected"), [({}, 1), ({"devices": "auto"}, 1), ({"devices": 2}, 2), ({"strategy": "ddp"}, 4)]
)
def test_several_devices_are_used_only_when_asked_for(options, expected, monkeypatch):
    monkeypatch.setattr(CPUAccelerator, "auto_device_count", staticmethod(lambda: 4))
    monkeypatch.setattr(os, "environ", dict(os.environ))
    monkeypatch.setattr(lightning.Trainer, "fit", lambda *_: None)
    (trainer := engine(**options)).fit(model())
    assert trainer.trainer.num_devices == expected


@pytest.mark.parametrize("shift", [0, -3, 1e4])
def test_the_bounded_threshold_is_anomalibs_on_scores_cut_to_twelve_bits(shift):
    truth = randn(4000, seed=1) > 1
    scores = randn(4000) + 2 * truth + shift
    cut = (scores.view(torch.int32) & ~0xFFF).view(torch.float32)
    ours, theirs = BoundedF1Threshold(["s", "t"]), F1AdaptiveThreshold(fields=["s", "t"])
    ours.update(type("Batch", (), {"s": scores, "t": truth}))
    theirs.update(type("Batch", (), {"s": cut, "t": truth}))
    assert float(ours.compute()) == pytest.approx(float(theirs.compute()), rel=5e-4)


def test_bounded_validation_keeps_no_pixels(checkpoint, trained, parts):
    module, held = load(checkpoint, bounded_metrics=True), []

    class Weigh(lightning.Callback):
        def on_validation_batch_start(self, *_):
            states = [state for part in module.post_processor.children() for state in part.metric_state.values()]
            held.append(sum(sum(map(torch.numel, s)) if isinstance(s, list) else s.numel() for s in states))
            assert all(len(s) <= 1 for s in states if isinstance(s, list))  # many small tensors would pin the heap

    engine(callbacks=[Weigh()]).validate(module, datamodule=datamodule(parts), verbose=False)
    assert held[-1] - held[0] == 2 * 8  # a score and a label for each image
    torch.testing.assert_close(
        module.post_processor.pixel_threshold, trained.post_processor.pixel_threshold, rtol=0.01, atol=0
    )
