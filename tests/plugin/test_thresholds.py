import pytest
import torch
from anomalib.data import Folder

from tests.helpers import randn
from tests.plugin.parts import datamodule, engine, fit_by_hand, images, model, raw
from tt_patchcore.thresholds import FalseAlarmPostProcessor, calibrate_thresholds


@pytest.mark.parametrize(("count", "rate", "expected"), [(19, 0.05, 0.05), (49, 0.1, 0.1), (30, 0.1, 3 / 31)])
def test_new_good_parts_exceed_the_threshold_at_the_rate(count, rate, expected):
    post, exceeded = FalseAlarmPostProcessor(), []
    for scores in torch.special.ndtr(randn(2000, count)):  # uniform, so a threshold t is exceeded at the rate 1 - t
        calibrate_thresholds(post, scores, scores, rate)
        exceeded.append(1 - float(post.image_threshold))
    assert sum(exceeded) / len(exceeded) == pytest.approx(expected, abs=0.004)


def test_too_few_images_warn():
    with pytest.warns(UserWarning, match="18 held-out good images are too few.*at least 19"):
        calibrate_thresholds(post := FalseAlarmPostProcessor(), torch.arange(18.0), torch.arange(18.0), 0.05)
    assert post.image_threshold == 17


def test_a_folder_of_good_parts_gives_a_usable_threshold(parts):
    data = Folder(
        "x",
        ["held", "part/train"],
        parts,
        num_workers=0,
        test_split_mode="none",
        val_split_mode="from_train",
        val_split_ratio=0.3,
        seed=1,
    )
    engine().fit(module := model(false_alarm_rate=0.2), datamodule=data)
    held_out = raw(module, images(list(data.val_data.samples.image_path))).pred_score
    assert float(module.post_processor.image_threshold) == pytest.approx(float(held_out.sort().values[-2]), rel=1e-4)
    assert module(images(parts / "part/test/spot")).pred_label.all()


@pytest.mark.filterwarnings("ignore:.* saw one class only")
def test_anomalibs_default_splits_of_a_good_folder_work_and_warn(parts):
    with pytest.warns(UserWarning, match="too few"):
        engine().train(module := model(), datamodule=Folder("x", "held", parts, num_workers=0))
    assert module.eval()(images(parts / "part/test/spot")).pred_label.all()


def test_a_given_rate_wins_over_f1(parts):
    engine().fit(module := model(false_alarm_rate=0.5), datamodule=datamodule(parts))
    third = raw(module, images(parts / "part/test/good")).pred_score.median()
    assert float(module.post_processor.image_threshold) == pytest.approx(float(third), rel=1e-4)


def test_without_a_threshold_there_are_no_verdicts(parts):
    module = fit_by_hand(model(visualizer=True), batch := images(parts / "part/train"))
    assert module(batch).pred_label is None
    with pytest.warns(UserWarning, match="no threshold"):
        assert engine().predict(module, data_path=parts / "held/000.png")[0].pred_label is None
