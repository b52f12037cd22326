import shutil
from pathlib import Path

import cv2
import numpy as np
import pytest
from anomalib.cli import AnomalibCLI
from PIL import Image

from tests.helpers import ROOT
from tests.plugin.parts import engine, part, table
from tt_patchcore import Inspector, predict_files
from tt_patchcore.cli import main
from tt_patchcore.images.finding import find_images
from tt_patchcore.serving.uploads import Upload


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
    assert list(rows[0]) == ["file", "score", "verdict", "reason"]
    assert list(regions[0]) == ["file", "x", "y", "width", "height", "area", "peak"]
    assert {row["file"] for row in regions} == {row["file"] for row in rows if row["verdict"] == "defective"}
    Path("零件/good/002.png").unlink()
    assert main(["predict", checkpoint, "零件", "--output", "零件/out", "--heat_maps", "false"]) == 0
    assert len(table("零件/out/predictions.csv")) == 8


def test_a_heat_map_keeps_the_photos_shape_and_a_thin_scratch(trained):
    trained.model.frame_check.load_state_dict({})  # the stretched photo is unlike any other
    trained.save(checkpoint := "model.ckpt")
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


def test_a_file_that_may_be_a_photo_fails_the_run_by_name(checkpoint, parts, capsys):
    shutil.copytree(parts / "part/test/spot", "g")
    Path("g/phone.heic").write_bytes(b"\0\0\0\x18ftypheic")
    assert main(["predict", checkpoint, "g", "--heat_maps", "false", "--output", "out"]) == 1
    assert [row["verdict"] == "error" for row in table("out/predictions.csv")] == [False] * 4 + [True]
    assert "phone.heic" in capsys.readouterr().err
    assert main(["audit", "g", "--image_size", "64", "--backbone", "tf_efficientnet_lite0"]) == 1
    assert "phone.heic" in capsys.readouterr().err


def test_our_pictures_are_no_photos_and_a_reused_folder_loses_only_our_files(trained, parts):
    photos = find_images(shutil.copytree(parts / "part/test/spot", "g/deep").rpartition("/")[0])
    predict_files(trained, ["g", shutil.copy(photos[0], "first.png")], "g/results")
    maps = Path("g/results/heat_maps")
    kept = [maps / "notes.txt", maps / "for the meeting.png", Path("g/results/mine.csv"), Path("g/moved.png")]
    for path in kept:
        shutil.copy(maps / "first.png.png" if path.suffix == ".png" else __file__, path)
    assert find_images("g") == find_images(sorted(Path("g").rglob("*.png"))) == photos
    with pytest.raises(ValueError, match=r"\.png is a heat map"):
        engine().predict(trained, data_path="g")

    predict_files(trained, photos[1], "g/results", report=False)
    written = [maps, maps / "001.png.png", Path("g/results/predictions.csv"), Path("g/results/regions.csv")]
    assert set(Path("g/results").rglob("*")) == {*kept[:3], *written}
    Path("g/results/report.html").write_text("<p>Mine")
    predict_files(trained, photos[1], "g/results", heat_maps=False, report=False)
    assert (Path("g/results/report.html").exists(), written[1].exists()) == (True, False)


def test_an_earlier_releases_heat_maps_are_known_by_their_table(trained, parts):
    Path("g/out/heat_maps").mkdir(parents=True)
    for name in ("g/a.png", "g/out/heat_maps/old.png.png", "g/out/heat_maps/mine.png"):
        shutil.copy(parts / "held/000.png", name)
    Path("g/out/predictions.csv").write_bytes(b'\xef\xbb\xbffile,score,verdict\r\n"g/old.png",0.1,"good"\r\n')
    assert [row["file"] for row in predict_files(trained, "g", "g/out", False)] == [
        "g/a.png",
        "g/out/heat_maps/mine.png",
    ]
    assert list(Path("g/out/heat_maps").iterdir()) == [Path("g/out/heat_maps/mine.png")]


def test_a_videos_frames_are_named_by_number_and_time_and_a_cut_one_is_an_error(checkpoint, trained):
    frames = [part(700 + number, defect=number == 3)[0] for number in range(12)]
    writer = cv2.VideoWriter("línea.avi", cv2.VideoWriter.fourcc(*"FFV1"), 4, (96, 96))  # without loss
    for frame in frames:
        writer.write(frame[..., ::-1].copy())
    writer.release()
    assert main(["predict", checkpoint, "línea.avi", "--output", "out"]) == 0
    rows = table("out/predictions.csv")
    assert [(int(row["frame"]), float(row["seconds"])) for row in rows] == [(n, n / 4) for n in range(12)]
    assert (rows[3]["file"], rows[3]["verdict"]) == ("línea.avi frame 3 at 0.750 s", "defective")
    assert float(rows[3]["score"]) == pytest.approx(Inspector(trained)(frames[3]).score, abs=1e-5)
    assert Path("out/heat_maps/línea.avi/000003.png").exists()

    Path("cut.avi").write_bytes(Path("línea.avi").read_bytes()[:80_000])
    Path("junk.mp4").write_bytes(b"junk")
    *scored, cut, junk, missing = predict_files(trained, ["cut.avi", "junk.mp4", "missing.mp4"], "out", False)
    assert f"nothing from frame {len(scored)} on" in cut["reason"]
    assert junk["verdict"] == missing["verdict"] == "error"
    assert not Path("out/heat_maps").exists()


def test_every_page_is_inspected_and_every_other_way_in_refuses_the_file(checkpoint, trained):
    first, *others = (Image.fromarray(part(700 + number, defect=number == 1)[0]) for number in range(3))
    first.save("stack.tif", save_all=True, append_images=others)
    Path("cut.tif").write_bytes(Path("stack.tif").read_bytes()[:-999])
    assert main(["predict", checkpoint, "stack.tif", "cut.tif", "--output", "out"]) == 1
    rows = table("out/predictions.csv")
    assert [row["frame"] for row in rows] == ["0", "1", "2", "0", "1", ""]
    assert (rows[1]["file"], rows[1]["verdict"], rows[5]["verdict"]) == ("stack.tif frame 1", "defective", "error")
    assert Path("out/heat_maps/stack.tif/000001.png").exists()
    for judge in (Inspector(trained), lambda path: engine().predict(trained, data_path=path)):
        with pytest.raises(ValueError, match=r"stack\.tif: it holds several pictures"):
            judge("stack.tif")
    with pytest.raises(ValueError, match=r"the photo stack\.tif: it holds several pictures"):
        Upload(Path("stack.tif").read_bytes(), ".tif", "stack.tif").decoded(16)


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
    assert "Flagged 18 of 18 painted" in text
    assert "Flagged 0 of 18 good" in text
    assert Path(text.split()[-1]).samefile("démo/report.html")
    assert Image.open("démo/heat_maps/painted_01.png.png").size == (336, 168)
