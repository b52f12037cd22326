"""Photos of any shape and size."""

from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from torch.nn import functional

from tests.helpers import ROOT, randn
from tests.plugin.export.test_export import runner
from tests.plugin.inspection.test_verdicts import save
from tests.plugin.learning.test_one_path import assert_same, good_only
from tests.plugin.parts import LITE, SIZE, engine, images, part
from tt_patchcore import Inspector, TTPatchcore, teach, train, update
from tt_patchcore.cli import main
from tt_patchcore.features import backbones
from tt_patchcore.features.tiles import Tiling
from tt_patchcore.inspection.inference import PRESETS, RECOMMENDED, new_model
from tt_patchcore.learning.framing import fit_frame

SETTINGS = {**LITE, "view_sizes": [SIZE], "bank_bytes": 40_000, "solver_options": {"rounds": 1}, "seed": 0}
SETTINGS |= {"tolerate": [], "false_alarm_rate": 0.2}


def strip(seed, spot_at=None):
    pixels = np.hstack([part(10 * seed + number)[0] for number in range(6)])
    if spot_at is not None:
        pixels[42:54, spot_at - 6 : spot_at + 6] = (250, 20, 20)
    return pixels


@given(st.integers(1, 40), st.integers(1, 90), st.integers(36, 200))
def test_tiles_join_to_what_a_backbone_with_a_short_reach_gives_whole(rows, columns, most):
    def embed(images):
        sizes.append(images.shape[-2:].numel() // 16)
        return functional.avg_pool2d(images, 18, 2, 8)  # two patches a unit, which see two units around

    images, sizes = randn(1, 2, 4 * rows, 4 * columns), []
    joined = Tiling(4, most).embed(embed, images, None)
    assert max(sizes) <= most
    torch.testing.assert_close(joined, embed(images))


def test_tiles_outside_the_roi_are_not_run():
    inside, calls = np.zeros((32, 400), bool), []
    inside[:, 390:] = True
    joined = Tiling(4, 100).embed(lambda tile: calls.append(tile) or tile + 1, torch.zeros(1, 1, 32, 400), inside)
    assert (len(calls), joined[0, 0, 0, [0, 390]].tolist()) == (1, [0, 1])


@pytest.mark.parametrize(
    ("photo", "smallest", "seen"),
    [
        ((300, 300), None, [[448, 448], [256, 256]]),
        ((600, 800), None, [[388, 517], [256, 341]]),
        ((256, 4096), None, [[252, 4102], [256, 4096]]),
        ((1500, 2000), 16, [[658, 868], [736, 992]]),
        ((300, 300), 100, [[448, 448], [256, 256]]),
    ],
)
def test_each_view_keeps_the_shape_a_strips_short_side_and_the_smallest_defect(photo, smallest, seen):
    Image.new("L", photo[::-1]).save("photo.png")
    module = TTPatchcore(**RECOMMENDED, smallest_defect=smallest)
    fit_frame(module, [Path("photo.png")])
    np.testing.assert_allclose([view.size_for(module.input_size) for view in module.model.views], seen, atol=1)


def test_a_scale_that_loses_defects_is_named_and_one_past_the_limit_refused():
    Image.new("L", (6000, 4000)).save("large.png")
    for options in ({}, {"image_size": 512}):
        with pytest.warns(UserWarning, match=r"6000 x 4000 pixels are shrunk \d\d\.\d times.*smallest_defect"):
            fit_frame(TTPatchcore(**LITE, **options), [Path("large.png")])
    with pytest.raises(ValueError, match=r"limit is 16,777,216. Give at least 10"):
        fit_frame(TTPatchcore(**LITE, smallest_defect=8), [Path("large.png")])
    with pytest.raises(ValueError, match="Leave image_size and pre_processor out"):
        train(save("two", [part(0)[0], part(1)[0]]), **LITE, image_size=64, smallest_defect=8)


@pytest.fixture(scope="module")
def strips(tmp_path_factory):
    """Good strips, and a model that sees them in five tiles."""
    folder, recipe_for = tmp_path_factory.mktemp("strips"), backbones.recipe_for
    with pytest.MonkeyPatch.context() as patch:
        small = backbones.replace(recipe_for(LITE["backbone"]), tiling=Tiling(32, 25))
        patch.setattr(backbones, "recipe_for", lambda name: small if name == LITE["backbone"] else recipe_for(name))
        patch.chdir(folder)
        yield folder, train(save("good", map(strip, range(8))), "model.ckpt", audit=False, **SETTINGS)


def test_a_defect_is_found_and_placed_alike_all_along_a_strip(strips):
    inspector, scores = Inspector(strips[0] / "model.ckpt"), []
    assert inspector.model.input_size == (96, 576)
    for x in range(32, 560, 32):  # every tile's edge and border is among these
        found = inspector(strip(20, x))
        assert abs(found.regions[0].x + found.regions[0].width / 2 - x) < 6
        scores.append(found.raw_score)
    assert min(scores) > 0.8 * np.median(scores) > inspector(strip(20)).raw_score
    assert strips[1].scale == 1 and 3 <= strips[1].smallest_defect <= 12


def test_the_engine_frames_as_train_does_and_update_and_teach_follow(strips):
    engine(limit_val_batches=0).fit(module := TTPatchcore(**SETTINGS), datamodule=good_only(strips[0] / "good"))
    assert_same(strips[1].model, module, images(bad := save("bad", [strip(21, 100), strip(22, 300)])))
    held = save("held", map(strip, range(30, 35)))
    update(module, save("more", [strip(40)]), calibration=held)
    before = Inspector(module)(strip(23, 500)).raw_score
    assert len(teach(module, bad, calibration=held).learned) == 2
    assert Inspector(module)(strip(23, 500)).raw_score > 1.5 * before


def test_another_shape_is_never_squashed_in_silence(strips, trained, tmp_path):
    module, square = strips[1].model, part(0)[0]
    with pytest.raises(ValueError, match=r"96 x 96 pixels has another aspect ratio .* 576 x 96"):
        Inspector(module)(square)
    with pytest.warns(UserWarning, match="576 x 96 pixels has another aspect ratio"):
        Inspector(trained)(strip(0))  # it was given its size, and goes on
    run, photos = runner("onnx", module, module.to_onnx(tmp_path)), images(save("new", [strip(1), strip(20, 192)]))
    result, expected = run(photos), module(photos)
    assert result["pred_label"].flatten().tolist() == expected.pred_label.tolist() == [False, True]
    np.testing.assert_allclose(result["anomaly_map"], expected.anomaly_map, atol=0.02)
    assert run(photos[:1, ..., :480])["pred_label"].all()


def test_the_fast_preset_is_its_config_and_train_says_what_it_sees(parts, capsys):
    written = yaml.safe_load((ROOT / "configs/fast.yaml").read_text())["model"]["init_args"]
    assert {**RECOMMENDED, **PRESETS["fast"]}.items() <= written.items()
    words = f"{parts / 'part/test/good'} --output m.ckpt --preset fast --hold_out 3 --tolerate none --bank_bytes 20000"
    assert main(["train", *words.split()]) == 0
    assert "a scale of 2.7. By painted specks, the smallest defect" in capsys.readouterr().out
    module = Inspector("m.ckpt").model
    assert [view.size_for(module.input_size) for view in module.model.views] == [[224, 224], [256, 256]]
    with pytest.raises(ValueError, match="Leave backbone out"):
        new_model("fast", backbone="resnet18")
