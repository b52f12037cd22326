"""What goes wrong on a running line, and the verdict that it must get."""

import io
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from anomalib.data import Folder
from PIL import Image, ImageFilter
from scipy import stats

from tests.helpers import FIXTURES
from tests.plugin.parts import LITE, QUICK, SIZE, engine, images, model, part
from tt_patchcore import Inspector, TTPatchcore, calibrate, train, update
from tt_patchcore.learning.calibration import Rate
from tt_patchcore.thresholds import FalseAlarmPostProcessor, calibrate_thresholds

PLAIN = {**QUICK, "audit": False, "tolerate": []}
BLACK = np.zeros((SIZE, SIZE, 3), np.uint8)


def save(folder, frames):
    Path(folder).mkdir(parents=True, exist_ok=True)
    for number, frame in enumerate(frames):
        Image.fromarray(frame).save(Path(folder, f"{folder}_{number:02}.png"))
    return Path(folder)


def on_a_bench(seed, empty=False):
    """A small part on a plain ground, whose every patch an empty frame shares."""
    frame = np.random.default_rng(seed).normal(170, 2, (SIZE, SIZE, 3)).astype(np.uint8)
    if not empty:
        top, left = 8 + 48 * (seed % 2), 8 + 48 * (seed // 2 % 2)
        frame[top : top + 32, left : left + 32] = part(seed)[0][:32, :32]
    return frame


def flagged(inspector, frames):
    return sum(inspector(frame).verdict == "defective" for frame in frames)


def test_an_empty_frame_is_defective_everywhere_with_its_reason():
    train(save("good", map(on_a_bench, range(40))), "model.ckpt", hold_out=19, **PLAIN)
    inspector, empty = Inspector("model.ckpt", min_area=10**6), on_a_bench(99, empty=True)
    found, post = inspector(empty), inspector.model.post_processor
    assert found.raw_score < post.image_threshold  # no patch objects
    assert (found.verdict, found.score, found.regions[0][:5]) == ("defective", 1, (0, 0, SIZE, SIZE, SIZE**2))
    assert "as a whole is unlike" in found.reason
    assert not any(inspector(on_a_bench(seed)).reason for seed in range(100, 120))
    assert inspector.model(images(save("empty", [empty]))).pred_label.all()
    [batch] = engine().predict(model(), data_path="empty", ckpt_path="model.ckpt")
    assert (batch.pred_label.tolist(), batch.pred_score.tolist()) == ([True], [1])


def test_a_colour_cast_is_unlike_and_another_exposure_is_not(trained):
    pixels, inspector = part(300)[0], Inspector(trained)
    cast, darker = (np.uint8(pixels * gains) for gains in ((1, 0.85, 0.7), 0.9))
    assert inspector(cast).reason
    assert not inspector(darker).reason
    trained.model.frame_check.tint_limit.fill_(1)
    assert not inspector(cast).reason  # its look alone does not tell


def test_a_black_frame_sets_no_threshold(trained, parts):
    clean = calibrate(trained, parts / "held")
    black = save("black", [BLACK])
    with pytest.warns(UserWarning, match=r"(?s)1 of the 20 good photos.*left out.*black_00.png"):
        done = calibrate(trained, [parts / "held", black])
    assert (done.threshold, done.left_out) == (clean.threshold, [black / "black_00.png"])
    with pytest.raises(ValueError, match="update or train again"):
        calibrate(trained, black)

    shutil.copytree(parts / "held", black, dirs_exist_ok=True)
    data = Folder("x", black, num_workers=0, test_split_mode="none", val_split_mode="none")
    data.setup()
    with pytest.warns(UserWarning, match=r"(?s)left out.*black_00.png"):
        engine().validate(trained, data.train_dataloader(), verbose=False)
    assert float(trained.post_processor.image_threshold) == pytest.approx(clean.threshold, rel=1e-3)


def test_a_black_frame_enters_no_bank(parts):
    black = save("black", [BLACK])
    with pytest.warns(UserWarning, match=r"(?s)left out.*black_00.png"):
        done = train([parts / "held", black], hold_out=4, false_alarm_rate=0.2, **PLAIN)
    assert (done.left_out, done.model.model.bank.patches_seen) == ([black / "black_00.png"], 15 * 144)
    with pytest.warns(UserWarning, match=r"(?s)left out.*black_00.png"):
        update(done.model, [parts / "part/test/good", black], calibration=parts / "part/train")
    assert done.model.model.bank.patches_seen == 20 * 144
    assert Inspector(done.model)(BLACK).reason


def test_an_update_learns_an_empty_frame_only_on_insistence():
    module = train(save("good", map(on_a_bench, range(20))), hold_out=9, false_alarm_rate=0.1, **PLAIN).model
    empty, held = save("empty", [on_a_bench(99, empty=True)]), save("held", map(on_a_bench, range(30, 40)))
    with pytest.raises(ValueError, match=r"(?s)1 of the 1 good photos.*accept_unlike.*empty_00.png"):
        update(module, empty, calibration=held)
    with pytest.warns(UserWarning, match=r"(?s)1 of the 3 good photos.*left out.*empty_00.png"):
        update(module, [empty, save("more", map(on_a_bench, (50, 51)))], calibration=held)
    assert Inspector(module)(on_a_bench(98, empty=True)).reason
    update(module, empty, calibration=held, accept_unlike=True)
    assert not Inspector(module)(on_a_bench(98, empty=True)).reason


def test_one_tinted_training_photo_is_named_and_leaves_the_colour_check_on(parts):
    def tinted(seed):
        return np.uint8(part(seed)[0] * (1, 0.85, 0.7))

    with pytest.warns(UserWarning, match=r"(?s)left out.*tinted_00.png"):
        done = train([parts / "held", save("tinted", [tinted(1)])], hold_out=1, **PLAIN)
    assert Inspector(done.model)(tinted(300)).reason


def test_a_defect_among_the_calibration_photos_is_named(trained, parts):
    pixels = part(21)[0]
    pixels[40:46, 40:46] = 20
    with pytest.warns(UserWarning, match=r"(?s)far above the other good ones.*speck_00.png$"):
        calibrate(trained, [parts / "held", save("speck", [pixels])])


@pytest.mark.filterwarnings("ignore:\\d+ of the added photos")
def test_several_products_are_noticed_and_an_added_one_is_accepted(trained, parts):
    bench = save("bench", map(on_a_bench, range(12)))
    with pytest.warns(UserWarning, match="2 products.*Train one model for each"):
        done = train([parts / "held", bench], hold_out=9, false_alarm_rate=0.2, **PLAIN)
    assert sorted(map(len, done.products)) == [12, 19]
    assert Inspector(trained)(on_a_bench(50)).reason
    with pytest.warns(UserWarning, match="2 products"):
        update(
            trained,
            bench,
            calibration=[parts / "held", save("more", map(on_a_bench, range(20, 24)))],
            accept_unlike=True,
        )
    assert not any(Inspector(trained)(frame).reason for frame in (on_a_bench(50), part(50)[0]))


@pytest.mark.parametrize(
    ("good", "defects", "expected"),
    [
        ([1.0, 2.0, 4.0], [6.25, 9.0], 5),  # the middle of the gap, as a ratio
        ([1.0, 2.0, 4.0], [100.0], 6),  # gross defects say nothing of faint ones
        ([1.0, 2.0, 4.0, 9.0], [6.25, 7.0, 8.0], 5),  # one false alarm costs less than three misses
        ([1.0, 2.0, 4.0, 9.0], [1.5, 1.6, 1.7], 4),  # but the rate is a limit
    ],
)
def test_known_defects_place_the_threshold(good, defects, expected):
    calibrate_thresholds(post := FalseAlarmPostProcessor(), *[torch.tensor(good)] * 2, 0.5, torch.tensor(defects))
    assert (float(post.image_threshold), float(post.pixel_threshold)) == pytest.approx((expected, expected))


def test_train_places_the_threshold_by_defects_only_when_asked(parts):
    options = {"defects": parts / "part/test/spot", "hold_out": 9, "false_alarm_rate": 0.1, **PLAIN}
    plain, placed = (train(parts / "held", "m.ckpt", calibrate_on_defects=asked, **options) for asked in (False, True))
    assert placed.calibration.threshold == pytest.approx(1.5 * plain.calibration.threshold)
    assert (plain.calibration.misses, placed.calibration.misses, placed.calibration.false_alarms) == (
        None,
        (0, 4),
        (0, 9),
    )
    assert float(Inspector("m.ckpt").post_processor.image_threshold) == placed.calibration.threshold
    assert Rate(2, 30).interval == pytest.approx((stats.beta.ppf(0.025, 2, 29), stats.beta.ppf(0.975, 3, 28)))


@pytest.mark.parametrize("rate", [None, 0.05])
def test_a_threshold_that_defects_placed_outlasts_its_own_rate(trained, parts, rate):
    placed = calibrate(trained, parts / "held", rate, defects=parts / "part/test/spot").threshold
    trained.save("new.ckpt")
    for load in (Inspector, TTPatchcore.load_from_checkpoint):
        assert float(load("new.ckpt", false_alarm_rate=0.05).post_processor.image_threshold) == placed
    with pytest.warns(UserWarning, match="Defects helped to place the old threshold"):
        assert calibrate(trained, parts / "held").threshold < placed / 1.2


def test_an_inspector_takes_another_rate_or_sensitivity_and_leaves_the_model(trained, parts):
    calibrate(trained, parts / "held")
    held, before = sorted((parts / "held").iterdir()), float(trained.post_processor.image_threshold)
    scores = np.array([Inspector(trained)(file).raw_score for file in held])
    assert flagged(Inspector(trained, false_alarm_rate=0.25), held) == 4  # the fifth highest of 19 is the threshold
    assert flagged(Inspector(trained, sensitivity=0.55), held) == (scores > 0.9 * before).sum() > 0
    assert (float(trained.post_processor.image_threshold), flagged(Inspector(trained), held)) == (before, 0)
    for options, cause in (
        ({"sensitivity": 1}, "between"),
        ({"sensitivity": 0.6, "false_alarm_rate": 0.1}, "not both"),
    ):
        with pytest.raises(ValueError, match=cause):
            Inspector(trained, **options)
    with pytest.raises(ValueError, match="calibrate"):
        Inspector(TTPatchcore.load_from_checkpoint(FIXTURES / "model_v1.ckpt"), false_alarm_rate=0.1)


def test_few_photos_all_serve_the_bank_and_the_threshold(parts):
    with pytest.warns(UserWarning, match="too few"):
        done = train(files := sorted((parts / "held").iterdir())[:5], **PLAIN, bank_bytes=100_000)
    assert (done.trained_on, done.held_out, done.false_alarm_rate) == (files, files, 1 / 6)
    assert done.model.model.bank.patches_seen == 5 * 144
    assert flagged(Inspector(done.model), (part(seed)[0] for seed in range(200, 230))) <= 5
    assert flagged(Inspector(done.model), (parts / "part/test/spot").iterdir()) == 4


def test_the_default_model_on_real_photos(data):
    folder = data / "mvtec/bottle"
    train(sorted((folder / "train/good").iterdir())[:16], "model.ckpt", hold_out=6, audit=False, tolerate=[])
    inspector = Inspector("model.ckpt")
    assert [view.backbone for view in inspector.model.model.views] == ["facebook/dinov2-small", "resnet18"]
    assert flagged(inspector, sorted((folder / "test/good").iterdir())[:5]) <= 1
    for kind in ("broken_large", "broken_small", "contamination"):
        found = inspector(folder / "test" / kind / "000.png")
        truth = np.asarray(Image.open(folder / "ground_truth" / kind / "000_mask.png")) > 0
        assert (found.verdict, (found.mask & truth).any()) == ("defective", True), kind


def test_bottles_pass_in_a_changed_camera_and_a_discoloured_one_does_not(data):
    def as_jpeg(photo):
        photo.save(file := io.BytesIO(), "JPEG", quality=75)
        return Image.open(file)

    files = sorted((data / "mvtec/bottle/train/good").iterdir())
    options = {**LITE, "image_size": 128, "hold_out": 19, "audit": False, "solver_options": {"rounds": 3}}
    plain, tolerant = (Inspector(train(files[:59], **options, **more).model) for more in ({"tolerate": []}, {}))
    photos = [Image.open(file).convert("RGB") for file in files[-10:]]
    darker = [photo.point(lambda value: 0.8 * value) for photo in photos]
    blurred = [photo.filter(ImageFilter.GaussianBlur(1)) for photo in photos]
    assert flagged(plain, darker) >= 8
    for changed in (darker, blurred, map(as_jpeg, photos), (photo.rotate(5, 3, fillcolor="white") for photo in photos)):
        assert flagged(tolerant, changed) <= 2
    assert flagged(tolerant, (np.uint8(np.asarray(photo) * (1, 0.85, 0.7)) for photo in photos)) == 10
