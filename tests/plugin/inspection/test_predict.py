import shutil
from pathlib import Path

import pytest
from PIL import Image

from tests.plugin.parts import engine, table
from tt_patchcore.cli import main


def test_predict_agrees_with_the_engine_and_goes_on_past_a_bad_file(checkpoint, trained, parts, capsys):
    shutil.copytree(parts / "part/test", "零件")
    shutil.copy("零件/spot/000.png", "=cmd.png")
    Path("零件/good/002.png").write_bytes(b"junk")
    assert main(["predict", checkpoint, "零件", "=cmd.png", "missing.png", "--output", "零件/out"]) == 1
    assert "002.png" in capsys.readouterr().err
    rows, expected = table("零件/out/predictions.csv"), engine().predict(trained, data_path=parts / "part/test")
    assert [row["file"] for row in rows[8:]] == ["零件/spot/003.png", "'=cmd.png", "missing.png"]
    assert [number for number, row in enumerate(rows) if row["verdict"] == "error"] == [2, 10]
    for row, batch in zip(rows, expected, strict=False):
        if row["score"]:
            assert float(row["score"]) == pytest.approx(float(batch.pred_score), abs=1e-4)
            assert row["verdict"] == ("defective" if batch.pred_label else "good") or abs(batch.pred_score - 0.5) < 1e-4
    assert len(list(Path("零件/out/heat_maps").rglob("*.png"))) == 9
    Path("零件/good/002.png").unlink()
    assert main(["predict", checkpoint, "零件", "--output", "零件/out", "--heat_maps", "false"]) == 0
    assert len(table("零件/out/predictions.csv")) == 8


def test_the_demo_finds_its_painted_defects(capsys):
    assert main(["demo", "--output", "démo"]) == 0
    text = capsys.readouterr().out
    assert "painted, not real" in text
    assert float(text.split("pixel_AUROC")[1].split()[0]) > 0.95
    assert Image.open("démo/heat_maps/01_painted.png.png").size == (256, 128)
