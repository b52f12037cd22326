"""The commands' options reach the functions, and what they print is true."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy.stats import beta

from tests.helpers import ROOT
from tests.plugin.parts import LITE, part, table
from tt_patchcore import Inspector, TTPatchcore, calibrate, predict_files
from tt_patchcore.cli import main
from tt_patchcore.commands.options import model_arguments


def report():
    return json.loads(re.search(r'application/json">(.*?)</script>', Path("out/report.html").read_text())[1])


def test_flags_go_over_a_config_and_another_backbone_drops_what_was_the_old_ones():
    config = {"model_config": str(ROOT / "configs/recommended.yaml")}
    assert model_arguments(config)["extra_views"] == ["resnet18"]
    assert model_arguments(config | {"extra_views": ["none"]})["extra_views"] == []
    changed = model_arguments(config | {"backbone": "resnet50", "tolerate": ["light"], "image_size": [64, 96]})
    assert ("extra_views" in changed, changed["tolerate"], changed["image_size"]) == (False, ["light"], (64, 96))


def test_train_calibrate_update_and_predict_with_their_options(parts, capsys):
    shutil.copytree(parts / "part/train/good", "good")
    Image.fromarray(np.zeros((96, 96, 3), np.uint8)).save("good/black.png")
    spots, held, new = (str(parts / name) for name in ("part/test/spot", "held", "part/test/good"))
    views = f"--backbone {LITE['backbone']} --extra_views resnet18 --image_size 64 --bank_bytes 30000 --tolerate light"
    quick = "{class_path: tt_patchcore.TTPatchcore, init_args: {solver_options: {rounds: 1}}}"
    Path("quick.yaml").write_text(f"model: {quick}")
    words = f"good --output a.ckpt {views} --hold_out 6 --false_alarm_rate 0.2 --audit false --calibrate_on_defects"
    assert (
        main(["train", *words.split(), "--defects", spots, "--model_config", "quick.yaml", "--save_backbone=false"])
        == 0
    )
    out = capsys.readouterr().out
    for fact in ("10 images with tf_efficientnet_lite0 and resnet18", "others:\n  good/black.png", "missed: 0 of 4"):
        assert fact in out
    assert Path("a.ckpt").stat().st_size < 200_000
    assert TTPatchcore.load_from_checkpoint("a.ckpt").tolerate == ["light"]

    assert main(["calibrate", "a.ckpt", held, "--output", "b.ckpt", "--defects", spots]) == 0
    out = capsys.readouterr().out
    assert f"flagged: 0 of 19 (95% interval: 0.0% to {beta.ppf(0.975, 1, 19):.1%})" in out
    assert f"missed: 0 of 4 (95% interval: 0.0% to {beta.ppf(0.975, 1, 4):.1%})" in out

    assert main(["update", "b.ckpt", new, "--output", "c.ckpt", "--tolerate", "rain"]) == 2
    assert "tolerate has no 'rain'" in capsys.readouterr().err

    quick = ["predict", "b.ckpt", held, "good/black.png", "--output", "out", "--heat_maps", "false"]
    assert main([*quick, "--false_alarm_rate", "0.25"]) == 0
    *rows, black = table("out/predictions.csv")
    assert [row["verdict"] for row in rows].count("defective") == 4  # those above the fifth highest of 19
    assert {row["reason"] for row in rows} == {""}
    page = report()
    assert [photo["reason"] for photo in page["photos"] if "reason" in photo] == [black["reason"]]
    assert page["photos"][0]["file"] == black["file"]
    assert black["reason"] == Inspector("b.ckpt")("good/black.png").reason is not None
    assert main([*quick, "--sensitivity", "0.99", "--report", "false"]) == 0
    assert {row["verdict"] for row in table("out/predictions.csv")} == {"defective"}


def test_the_report_keeps_the_photo_at_which_a_drift_was_noticed(trained, parts):
    calibrate(trained, parts / "held")
    Path("line").mkdir()
    for number in range(50):  # the lamp is dim from the 16th photo to the 30th
        Image.fromarray(part(800 + number)[0] // (2 if 15 <= number < 30 else 1)).save(f"line/{number:02}.png")
    predict_files(trained, sorted(Path("line").iterdir())[:15], "out", heat_maps=False)
    assert report()["warning"] is None
    with pytest.warns(UserWarning, match="have drifted"):
        predict_files(trained, "line", "out", heat_maps=False)
    assert 15 < int(re.match(r"At line/(\d+)\.png: .* have drifted", report()["warning"])[1]) < 30
