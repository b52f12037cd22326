import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from PIL import Image

from tests.plugin.inspection.test_report import report_data
from tests.plugin.parts import LITE, QUICK, SIZE, part, table
from tt_patchcore import Inspector, audit, train
from tt_patchcore.bank.embedding_store import EmbeddingStore
from tt_patchcore.cli import main
from tt_patchcore.inspection import outliers
from tt_patchcore.learning.fitting import held_count
from tt_patchcore.learning.screening import distinct


@pytest.fixture
def mixed(parts):
    """35 good images, among which one defective has got, twice."""
    shutil.copytree(parts / "part/train/good", "照片")
    shutil.copytree(parts / "held", "照片/more")
    shutil.copy(parts / "part/test/spot/000.png", "照片/odd.png")
    Image.open("照片/odd.png").save("照片/odd.bmp")
    return "照片"


def model_config(**arguments):
    settings = {"model": {"class_path": "tt_patchcore.TTPatchcore", "init_args": arguments}, "data": {}}
    Path("model.yaml").write_text(yaml.safe_dump(settings), "utf-16")
    return "model.yaml"


def test_train_writes_one_file_and_says_what_it_can_do(parts, capfd, caplog):
    config = model_config(**QUICK | {"layers": None}, bank_bytes=30_000, bank_dtype="float16", tolerate=[])
    words = [parts / "part/train", parts / "held", "--output", "模型.ckpt", "--defects", parts / "part/test/spot"]
    assert main(["train", *map(str, words), "--model_config", config, "--bank_dtype", "int8"]) == 0
    out, err = capfd.readouterr()
    assert f"模型.ckpt: {Path('模型.ckpt').stat().st_size:,} bytes" in out
    for fact in ("Trained on 35 images", " ms ", "2.8%", "catches 4 of 4"):
        assert fact in out
    assert "suspects" not in out
    assert caplog.messages == []
    assert [line for line in err.splitlines() if "100%" not in line and "too few" not in line] == []
    assert sorted(path.name for path in Path().iterdir()) == ["model.yaml", "模型.ckpt"]
    inspector = Inspector("模型.ckpt")
    assert 25_000 < inspector.model.bank_nbytes <= 30_000
    assert "int8" in str(inspector.model.cloud.dtype)
    assert inspector(part(700, defect=True)[0]).verdict == "defective"


def test_train_names_suspects_and_keeps_them(mixed):
    pixels = part(21)[0]
    pixels[40:46, 40:46] = 20  # too small to change the photo as a whole
    for name in ("odd.png", "odd.bmp"):
        Image.fromarray(pixels).save(Path(mixed, name))
    done = train(mixed, false_alarm_rate=0.2, hold_out=9, tolerate=[], **QUICK)
    assert sorted(file.name for file in done.suspects) == ["odd.bmp", "odd.png"]
    assert (len(done.trained_on), len(done.held_out), done.false_alarm_rate) == (28, 9, 0.2)
    assert done.model.model.bank.patches_seen == 28 * (SIZE // 8) ** 2
    scores = sorted(Inspector(done.model)(file).raw_score for file in done.held_out)
    assert float(done.model.post_processor.image_threshold) == pytest.approx(scores[-2], rel=1e-4)


def test_a_roi_from_a_config_hides_clutter_and_refuses_another_camera(parts):
    mask = np.zeros((300, 300), np.uint8)
    mask[:, :150] = 255
    Image.fromarray(mask).save("mask.png")
    settings = {"good": str(parts / "held"), "output": "model.ckpt", "roi": "mask.png", "image_size": SIZE}
    Path("train.yaml").write_text(
        yaml.safe_dump(
            settings | {"backbone": LITE["backbone"], "hold_out": 5, "false_alarm_rate": 0.2, "audit": False}
        )
    )
    assert main(["train", "--config", "train.yaml"]) == 0
    Path("new").mkdir()
    for name, columns in {"a_clean": np.s_[:0], "b_outside": np.s_[50:], "c_inside": np.s_[30:70]}.items():
        pixels = part(701)[0]
        pixels[30:60, columns] = (250, 20, 20)
        Image.fromarray(pixels).save(f"new/{name}.png")
    Image.fromarray(pixels[:50]).save("new/d_wide.png")
    assert main(["predict", "model.ckpt", "new", "--output", "out"]) == 1
    clean, outside, inside, wide = table("out/predictions.csv")
    assert (outside["score"], inside["verdict"], wide["verdict"]) == (clean["score"], "defective", "error")
    assert all(float(row["x"]) + float(row["width"]) <= SIZE / 2 for row in table("out/regions.csv"))


@pytest.mark.parametrize("audited", [True, False])
def test_train_names_a_mask_of_another_aspect_ratio(parts, audited):
    Image.new("L", (200, 100), 255).save("wide.png")
    with pytest.raises(ValueError, match=r"^\S*png is 96 x 96 pixels and the mask wide.png .* aspect ratio"):
        train(parts / "held", roi="wide.png", audit=audited, **QUICK)


def test_enough_is_held_out_for_the_rate_and_copies_count_once():
    assert [held_count(*pair) for pair in ((64, 0.05), (200, 0.05), (300, 0.01), (100, 0.01))] == [19, 40, 99, 50]
    files = [Path(f"{number}.png") for number in range(6)]
    for number, file in enumerate(files):
        file.write_text(str(number % 3))
    with pytest.warns(UserWarning, match="copies count once: 3"):
        assert distinct(files) == files[:3]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("照片 --output 照片", "is a folder"),
        ("照片 --output 照片/000.png", "never overwritten"),
        ("照片 --output m.ckpt --defects 照片/odd.png", "both as good and as defective"),
        ("照片 --output m.ckpt --defects nowhere", "nowhere"),
        ("照片 --output m.ckpt --hold_out 37", "leaves none"),
        ("照片 --output m.ckpt --model_config model.yaml", "bank_size"),
        ("照片/000.png --output m.ckpt", "at least 2"),
    ],
)
def test_train_refuses_before_the_long_work(mixed, words, cause, capsys):
    model_config(bank_size=3)
    assert main(["train", *words.split()]) == 2
    error = capsys.readouterr().err
    assert cause in error
    assert "100%" not in error
    assert not Path("m.ckpt").exists()


def test_audit_puts_a_repeated_defect_first_and_goes_on_past_a_bad_file(mixed, capsys):
    Path("照片/broken.png").write_bytes(b"junk")
    assert main(["audit", mixed, "--output", "out", "--image_size", str(SIZE), "--layers", *LITE["layers"]]) == 1
    assert "2 suspect, 35 ordinary, 1 error" in capsys.readouterr().out
    *rows, broken = table("out/audit.csv")
    assert broken == {"file": str(Path("照片/broken.png")), "score": ""}
    assert {Path(row["file"]).stem for row in rows[:2]} == {"odd"}
    scores = [float(row["score"]) for row in rows]
    assert scores == sorted(scores, reverse=True)
    assert scores[0] == pytest.approx(scores[1], rel=1e-3)  # they are copies
    first = report_data("out/report.html")["photos"][0]
    x, y, width, height, *_ = first["regions"][0]
    spot = part(21, defect=True)[1]
    assert spot[y : y + height, x : x + width].sum() == spot.sum()


def test_an_odd_patch_gets_its_mean_distance_to_the_closest_other_images(monkeypatch):
    for name, value in {"_REFERENCES": 12, "_IMAGES_AT_ONCE": 5, "_WHITENED_AXES": 0, "_MAX_FULL_DIM": 0}.items():
        monkeypatch.setattr(outliers, name, value)
    images = torch.randn(17, 50, 8, generator=torch.Generator().manual_seed(0)) + 1000
    images[:, 7] += 6 * (images[:, 7] - 1000).sign()
    store = EmbeddingStore()
    found = outliers.patch_distances(iter(images), store, torch.device("cpu"), 0, lambda _: None)
    to_images = (images[:, 7, None, None] - images[:12]).norm(dim=3).amin(2).fill_diagonal_(torch.inf)
    torch.testing.assert_close(torch.stack(found)[:, 7], to_images.topk(3, largest=False).values.mean(1))
    assert len(store) == 12 * 50


def test_audit_needs_something_to_compare_with(parts):
    with pytest.raises(ValueError, match="at least 3"):
        audit([parts / "held/000.png", parts / "held/001.png"], **QUICK)
    few = audit([parts / f"held/00{number}.png" for number in range(3)] + [parts / "part/test/spot/001.png"], **QUICK)
    assert (few[0].file.parent.name, few[0].verdict) == ("spot", "ordinary")


def test_audit_finds_defective_transistors_and_shows_where(data):
    folder = data / "mvtec/transistor"
    hidden = [folder / "test" / kind / "000.png" for kind in ("bent_lead", "cut_lead", "damaged_case")]
    audit([*sorted((folder / "train/good").iterdir())[:40], *hidden], "out", backbone="resnet18")
    first = {Path(photo["file"]): photo for photo in report_data("out/report.html")["photos"][:10]}
    for file in hidden:
        x, y, width, height, *_ = first[file]["regions"][0]
        mask = np.asarray(Image.open(folder / "ground_truth" / file.parent.name / "000_mask.png"))
        assert mask[y : y + height, x : x + width].any()
        assert width * height < mask.size / 4
