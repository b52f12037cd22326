"""`train` and anomalib's Engine make the same model from the same photos and settings."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from anomalib.data import Folder, ImageBatch, ImageItem
from anomalib.post_processing import PostProcessor
from PIL import Image
from torch.utils.data import DataLoader

from tests.plugin.inspection.test_verdicts import BLACK, PLAIN, on_a_bench, save
from tests.plugin.parts import LITE, QUICK, engine, images, raw
from tt_patchcore import Inspector, TTPatchcore, train
from tt_patchcore.cli import main
from tt_patchcore.learning import photos

SETTINGS = {**QUICK, "image_size": 64, "extra_views": ["resnet18"], "bank_bytes": 30_000, "bank_dtype": "int4"}
SETTINGS |= {"tolerate": ["light", "tilt"], "false_alarm_rate": 0.2, "seed": 3}


def good_only(folder):
    return Folder("x", folder, train_batch_size=5, num_workers=0, test_split_mode="none", val_split_mode="none")


def loader(frames, labels=None, **options):
    items = [
        ImageItem(torch.tensor(frame).permute(2, 0, 1) / 255, gt_label=torch.tensor(labels[number] if labels else 0))
        for number, frame in enumerate(frames)
    ]
    return DataLoader(items, 4, collate_fn=ImageBatch.collate, **options)


def assert_same(first, second, batch):
    torch.testing.assert_close(raw(first, batch).pred_score, raw(second, batch).pred_score, rtol=1e-4, atol=0)
    for name in ("image_threshold", "pixel_threshold"):
        torch.testing.assert_close(*(getattr(one.post_processor, name) for one in (first, second)), rtol=1e-4, atol=0)


def test_with_the_same_photos_held_out(parts):
    black = save("black", [BLACK])
    with pytest.warns(UserWarning, match=r"(?s)left out.*black_00.png"):
        done = train([parts / "held", black], hold_out=9, audit=False, **SETTINGS)
    Path("held").mkdir()
    for folder, files in ((black, done.trained_on), ("held", done.held_out)):
        for file in files:
            shutil.copy(file, folder)
    (learned := good_only(black)).setup()
    (held := good_only("held")).setup()
    with pytest.warns(UserWarning, match=r"(?s)left out.*black_00.png"):
        engine().fit(module := TTPatchcore(**SETTINGS), learned.train_dataloader(), held.train_dataloader())
    assert module.model.bank.patches_seen == (10 + 32) * 64
    assert_same(done.model, module, images(parts / "part/test"))


def test_from_one_config_without_validation(parts):
    settings = {name: value for name, value in SETTINGS.items() if name not in ("tolerate", "layers")}
    config = {"model": {"class_path": "tt_patchcore.TTPatchcore", "init_args": settings}}
    Path("model.yaml").write_text(yaml.safe_dump(config))
    words = f"{parts / 'part/train'} --output train.ckpt --model_config model.yaml --audit false"
    assert main(["train", *words.split()]) == 0
    (trainer := engine(limit_val_batches=0)).fit(TTPatchcore(**settings), datamodule=good_only(parts / "part/train"))
    by_train, by_engine = map(TTPatchcore.load_from_checkpoint, ("train.ckpt", trainer.best_model_path))
    assert by_train.tolerate == []
    assert_same(by_train, by_engine, images(parts / "part/test"))


def test_a_loader_of_tensors_is_screened_and_altered_also_when_the_disk_holds_few(monkeypatch):
    monkeypatch.setattr(photos, "_MOST_BYTES", 10 * (144 * 152 + 3 * 96 * 96) * 4)
    frames = [*map(on_a_bench, range(15)), BLACK, *map(on_a_bench, range(15, 19))]
    with pytest.warns(UserWarning, match=r"(?s)left out.*image 000016"):
        engine().fit(module := TTPatchcore(**QUICK, tolerate=["light"]), loader(frames))
    assert module.model.bank.patches_seen == (19 + 2 * 32) * 144


@pytest.mark.parametrize("post", [lambda: True, PostProcessor])
def test_empty_frames_among_the_validation_defects_leave_the_f1_threshold_alone(post):
    def specked(seed):
        (frame := on_a_bench(seed))[44:48, 44:48] = 60
        return frame

    engine().fit(module := TTPatchcore(**QUICK, post_processor=post()), loader(map(on_a_bench, range(24))))
    frames, thresholds = [*map(on_a_bench, range(30, 36)), *map(specked, range(40, 43))], []
    for count in (0, 12):
        empty = [on_a_bench(seed, empty=True) for seed in range(count)]
        engine().validate(module, loader(frames + empty, [0] * 6 + [1] * (3 + count)), verbose=False)
        thresholds.append(float(module.post_processor.image_threshold))
    lowest = min(Inspector(module)(frame).raw_score for frame in frames[6:])
    assert thresholds == [pytest.approx(lowest, rel=1e-4)] * 2


def test_each_view_is_fed_from_the_photo_whichever_comes_first(parts):
    files, dino = sorted((parts / "held").iterdir())[:3], {"backbone": "facebook/dinov2-small", "layers": ["blocks.0"]}
    options = {"hold_out": 1, "audit": False, "tolerate": [], "bank_bytes": 20_000, "solver_options": {"rounds": 1}}
    train(files, "both.ckpt", **LITE, extra_views=[dino], **options)
    both, photo = TTPatchcore.load_from_checkpoint("both.ckpt").eval(), images(files[0])
    for view, own, alone in zip(
        both.model.views,
        both.model.extract(both.pre_processor(photo)).views,
        (TTPatchcore(**LITE), TTPatchcore(**dino)),
        strict=True,
    ):
        expected = alone.model.extract(alone.pre_processor(photo)).views[0]
        torch.testing.assert_close(own.rows, expected.rows, atol=1e-3, rtol=1e-3)
        distances = torch.rand(1, 1024, generator=torch.Generator().manual_seed(0))
        blurred = alone.model.views[0].to_map(distances, own.grid, alone.input_size)
        torch.testing.assert_close(
            view.to_map(distances, own.grid, (96, 96)), torch.nn.functional.interpolate(blurred, 96, mode="bilinear")
        )


def thermal(seed, spot=0, warmer=0):
    frame = 29_315 + on_a_bench(seed)[..., 0].astype(np.int32) * 4 + warmer
    frame[44:54, 44:54] += spot
    frame[3, 3] = 65_535  # a hot pixel
    return frame.astype(np.uint16)


@pytest.mark.parametrize("by_engine", [False, True])
def test_a_narrow_range_is_learned_and_no_frame_is_stretched_by_its_own(by_engine):
    folder = save("thermal", [*map(thermal, range(24)), np.zeros((96, 96), np.uint16)])
    with pytest.warns(UserWarning, match=r"(?s)left out.*thermal_24"):
        if by_engine:
            module = TTPatchcore(**QUICK, false_alarm_rate=0.05)
            engine(limit_val_batches=0).fit(module, datamodule=good_only(folder))
            module.save("model.ckpt")
        else:
            train(folder, "model.ckpt", **{**PLAIN, "tolerate": ["jpeg", "light"]})
    inspector = Inspector("model.ckpt")
    frames = [thermal(50, spot=200), thermal(51, warmer=3000), thermal(52, warmer=-3000), *map(thermal, range(60, 66))]
    verdicts = [inspector(frame).verdict == "defective" for frame in frames]
    assert verdicts[:3] == [True] * 3
    assert sum(verdicts[3:]) <= 1
    Image.fromarray(frames[0]).save("spot.tif")
    [batch] = engine().predict(TTPatchcore(**QUICK), data_path="spot.tif", ckpt_path="model.ckpt")
    assert float(batch.pred_score) == pytest.approx(inspector("spot.tif").score, abs=1e-4)
