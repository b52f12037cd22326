import shutil
from pathlib import Path

import numpy as np
import pytest
from anomalib.cli import AnomalibCLI
from PIL import Image

from tests.helpers import ROOT
from tests.plugin.parts import engine, part, table
from tt_patchcore import predict_files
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
    regions = table("零件/out/regions.csv")
    assert list(rows[0]) == ["file", "score", "verdict"]
    assert list(regions[0]) == ["file", "x", "y", "width", "height", "area", "peak"]
    assert {row["file"] for row in regions} == {row["file"] for row in rows if row["verdict"] == "defective"}
    Path("零件/good/002.png").unlink()
    assert main(["predict", checkpoint, "零件", "--output", "零件/out", "--heat_maps", "false"]) == 0
    assert len(table("零件/out/predictions.csv")) == 8


def test_a_heat_map_keeps_the_photos_shape_and_a_thin_scratch(checkpoint):
    pixels = np.array(Image.fromarray(part(900, defect=True)[0]).resize((1500, 600)))
    pixels[:, 700] = 255
    Image.fromarray(pixels).save("wide.png")
    Path("settings.yaml").write_text("images: wide.png\noutput: out\nmin_area: 1000000\nreport: false")
    assert main(["predict", checkpoint, "--config", "settings.yaml"]) == 0
    photo, overlay = np.hsplit(np.asarray(Image.open("out/heat_maps/wide.png.png")), 2)
    assert np.array_equal(photo, pixels)
    assert not np.array_equal(overlay, pixels)
    assert (table("out/predictions.csv")[0]["verdict"], table("out/regions.csv")) == ("good", [])
    assert not Path("out/report.html").exists()


def test_anomalibs_predict_writes_the_report_from_a_config(checkpoint, parts):
    writer = "{class_path: tt_patchcore.ReportWriter, init_args: {output: out, min_area: 5}}"
    Path("report.yaml").write_text(f"trainer:\n  callbacks: [{writer}]")
    configs = ["--config", str(ROOT / "configs/offline.yaml"), "--config", "report.yaml"]
    AnomalibCLI(["predict", *configs, "--data", str(parts / "part/test/spot"), "--ckpt_path", checkpoint])
    predict_files(checkpoint, parts / "part/test/spot", "direct", min_area=5)
    assert table("out/regions.csv") == table("direct/regions.csv") != []
    assert Path("out/report.html").exists()


def test_the_demo_finds_its_painted_defects(capsys):
    assert main(["demo", "--output", "démo"]) == 0
    text = capsys.readouterr().out
    assert "painted, not real" in text
    assert float(text.split("pixel_AUROC")[1].split()[0]) > 0.95
    assert Path(text.split()[-1]).samefile("démo/report.html")
    assert Image.open("démo/heat_maps/01_painted.png.png").size == (256, 128)
