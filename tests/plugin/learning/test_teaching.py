"""Learning from photos of defects."""

import copy
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from tests.helpers import FIXTURES
from tests.plugin.export.test_export import runner
from tests.plugin.inspection.test_report import browser, names, visit  # noqa: F401
from tests.plugin.inspection.test_verdicts import PLAIN, flagged
from tests.plugin.learning.test_one_path import assert_same, good_only
from tests.plugin.parts import QUICK, SIZE, datamodule, engine, images, part, raw, table
from tt_patchcore import Inspector, TTPatchcore, calibrate, predict_files, teach, train, update
from tt_patchcore.bank.taught import kernel
from tt_patchcore.cli import main
from tt_patchcore.learning import teaching
from tt_patchcore.learning.photos import Photos
from tt_patchcore.learning.regression import _Regression

ODD_KIND = "=<b>dent & co"
SMALL = {**PLAIN, "bank_bytes": 40_000}


def marked(seed, kind):
    """The part, with a small mark and its mask."""
    pixels, (top, left) = part(seed)[0].astype(float), np.random.default_rng(seed).integers(20, 66, 2)
    mask = np.zeros((SIZE, SIZE), bool)
    mask[top : top + (3 if kind == "scratch" else 8), left : left + (16 if kind == "scratch" else 8)] = True
    pixels[mask] += {"scratch": (70, 70, 70), "stain": (-60, -20, 70)}.get(kind, (-70, -70, -70))
    return pixels.clip(0, 255).astype(np.uint8), mask


def write(folder, kind, seeds):
    Path(folder).mkdir(parents=True, exist_ok=True)
    for seed in seeds:
        Image.fromarray(marked(seed, kind)[0]).save(Path(folder, f"{seed}.png"))
    return Path(folder)


@pytest.fixture(scope="module")
def made(parts, tmp_path_factory):
    folder = tmp_path_factory.mktemp("teaching")
    train(parts / "part/train", folder / "plain.ckpt", hold_out=1, **SMALL)
    write(folder / "bad/scratch", "scratch", range(100, 104))
    write(folder / "bad" / ODD_KIND, "dent", range(110, 114))
    words = [folder / "plain.ckpt", folder / "bad", "--calibration", parts / "held", "--save_backbone", "false"]
    assert main(["teach", *map(str, words)]) == 0
    return folder


@pytest.fixture
def plain(made, parts):
    calibrate(module := Inspector(made / "plain.ckpt").model, parts / "held")
    return module


@pytest.fixture
def taught(made):
    return Inspector(made / "plain-taught.ckpt").model


def test_the_like_of_taught_defects_rises_and_is_named_and_nothing_falls(plain, taught):
    before, after = Inspector(plain), Inspector(taught)
    for kind, name in (("scratch", "scratch"), ("dent", ODD_KIND)):
        frames = [marked(seed, kind)[0] for seed in range(200, 206)]
        assert np.median([after(frame).raw_score / before(frame).raw_score for frame in frames]) > 1.5
        kinds = [after(frame).regions[0].kind for frame in frames]
        assert set(kinds) <= {name, None} and kinds.count(name) >= 4
    for seed in range(210, 214):
        old, new = (inspector(part(seed, defect=True)[0]) for inspector in (before, after))
        assert (new.raw_score >= old.raw_score * 0.9999, new.verdict, new.regions[0].kind) == (True, "defective", None)
    assert flagged(after, (part(seed)[0] for seed in range(300, 340))) <= 5
    x, y, width, height, area, peak = region = after(marked(200, "scratch")[0]).regions[0]
    assert pickle.loads(pickle.dumps(region)).kind == copy.copy(region).kind == region.kind
    assert region[:] == (x, y, width, height, area, peak)


def test_a_photo_left_out_scores_as_in_a_dense_refit_without_it(taught, parts):
    good = [photo.views[0] for _, photo in Photos(taught).measure(sorted((parts / "held").iterdir()))]
    view = taught.model.views[0]
    regression, tables = _Regression(view, good), view.taught.tables(view.bank)
    odd, probe = (
        [view.taught.unit(view.bank, own.rows[0, :32]) for own in good],
        view.taught.unit(view.bank, good[3].rows),
    )
    for owner in (3, -2):
        spots = [own for number, own in enumerate(tables.spots) if -1 - number != owner]
        rows = torch.cat([*spots, *(own for number, own in enumerate(odd) if number != owner)])
        centres = tables.centres[regression._owners != owner]
        design, targets = kernel(rows, centres).double(), (torch.arange(len(rows)) < 8 * len(spots)).double()
        weights = torch.linalg.solve(design.T @ design + kernel(centres, centres), design.T @ targets)
        torch.testing.assert_close(
            regression.without(owner, probe), kernel(probe, centres) @ weights.float(), atol=2e-3, rtol=0
        )
    own_patches = (tables.centres @ odd[3].T).amax(1) > 0.995
    assert torch.equal(own_patches, regression._owners == 3)


def test_one_taught_photo_is_not_counted_as_caught_by_itself(plain, parts):
    faint = part(120)[0]
    faint[40:43, 40:46] += 9
    Image.fromarray(faint).save("faint.png")
    Image.fromarray(np.pad(np.full((3, 6), 255, np.uint8), ((40, 53), (40, 50)))).save("faint_mask.png")
    done = teach(plain, "faint.png", calibration=parts / "held")
    assert (done.caught_before, done.caught, done.missed) == ([], [], [Path("faint.png")])
    assert Inspector(plain)("faint.png").verdict == "defective"
    assert calibrate(plain, parts / "held", defects="faint.png").misses == (1, 1)
    assert np.abs(done._spots[Path("faint.png")] * SIZE - (43, 41.5)).max() < 8


def test_photos_that_teach_nothing_are_named_on_the_page_and_the_rest_cut_out(plain, parts, visit):  # noqa: F811
    bad = write(Path("bad", ODD_KIND), "dent", (110, 111)).parent
    shutil.copy(parts / "held/000.png", bad / "good.png")
    shutil.copy(parts / "part/train/good/002.png", bad / "learned.png")
    Image.open(min((parts / "held").iterdir(), key=lambda file: Inspector(plain)(file).raw_score)).save(
        bad / "smooth.jpg", quality=100, subsampling=0
    )
    shutil.copy(bad / ODD_KIND / "110.png", bad / "twin.png")
    Image.new("RGB", (SIZE, SIZE)).save(bad / "black.png")
    with pytest.warns(UserWarning, match="5 of the defective photos are not learned"):
        done = teach(plain, bad, calibration=parts / "held", report="page.html")
    reasons = {file.stem: reason for file, reason in done.not_learned.items()}
    for name, word in {
        "good": "among the good",
        "learned": "among the good",
        "smooth": "stands out",
        "black": "empty frame",
        "twin": "copy",
    }.items():
        assert word in reasons[name]
    for seed in (110, 111):
        assert (
            np.abs(
                np.median(done._spots[bad / ODD_KIND / f"{seed}.png"], 0) * SIZE
                - np.argwhere(marked(seed, "dent")[1]).mean(0)[::-1]
            ).max()
            < 8
        )
    page = visit("page.html")
    assert page.locator(".defective .verdict").all_text_contents() == [ODD_KIND] * 2
    assert (len(names(page)), page.evaluate("[...document.images].filter(one => one.naturalWidth).length")) == (7, 4)


def test_teaching_adds_up_and_outlasts_an_update_and_a_failure(taught, made, parts, monkeypatch):
    with pytest.warns(UserWarning, match="taught before"):
        teach(taught, [made / "bad", write("more/stain", "stain", range(130, 133)).parent], calibration=parts / "held")
    update(taught, parts / "part/test/good", calibration=parts / "held")
    taught.save("again.ckpt")
    inspector = Inspector("again.ckpt")
    assert len(inspector.model.model.views[0].taught) == 11
    assert [inspector(marked(202, kind)[0]).regions[0].kind for kind in ("scratch", "stain")] == ["scratch", "stain"]

    before = raw(taught, batch := images(made / "bad")).pred_score
    Image.new("L", (10, 40), 255).save(write("wrong", "dent", [140]) / "140_mask.png")
    with pytest.raises(ValueError, match=r"140_mask.png has another aspect ratio"):
        teach(taught, "wrong", calibration=parts / "held")
    monkeypatch.setattr(teaching, "MOST_TAUGHT", 11)
    with pytest.raises(ValueError, match="at most 11"):
        teach(taught, "wrong", calibration=parts / "held")
    assert torch.equal(raw(taught, batch).pred_score, before)


def test_calibration_photos_that_the_bank_has_learned_are_named(plain, made, parts):
    with pytest.warns(UserWarning, match="has learned 15 of the 16 calibration photos"):
        teach(plain, made / "bad", calibration=parts / "part/train")


def test_kinds_reach_the_tables_and_the_report(taught, visit):  # noqa: F811
    write("new", "scratch", (200, 201))
    write("new", "dent", [203])
    Image.fromarray(part(210, defect=True)[0]).save("new/210.png")
    predict_files(taught, "new", "out", heat_maps=False)
    assert [row["kind"] for row in table("out/predictions.csv")] == ["scratch", "scratch", f"'{ODD_KIND}", ""]
    assert table("out/regions.csv")[0]["kind"] == "scratch"
    page = visit("out/report.html")
    assert page.locator("#kinds button").all_text_contents() == [f"{ODD_KIND} 1", "scratch 2"]
    page.click("#kinds button:last-child")
    assert sorted(names(page)) == ["200.png", "201.png"]


def test_train_and_the_engine_teach_alike(made, parts, capsys):
    settings = {**QUICK, "bank_bytes": 40_000, "seed": 0, "false_alarm_rate": 0.1, "tolerate": []}
    done = train(parts / "part/train", "model.ckpt", defects=made / "bad", learn_defects=True, audit=False, **settings)
    assert (len(done.teaching.learned), done.caught, Path("model.taught.html").exists()) == (
        8,
        done.teaching.caught,
        True,
    )
    module = TTPatchcore(**settings, known_defects=made / "bad")
    (trainer := engine(limit_val_batches=0)).fit(module, datamodule=good_only(parts / "part/train"))
    assert_same(done.model, TTPatchcore.load_from_checkpoint(trainer.best_model_path), images(made / "bad"))

    (trainer := engine()).fit(
        module := TTPatchcore(**settings, known_defects=made / "bad"), datamodule=datamodule(parts)
    )
    assert Inspector(trainer.best_model_path)(marked(200, "scratch")[0]).regions[0].kind == "scratch"
    with pytest.raises(ValueError, match="known_defects were not taught"):
        engine().fit(
            TTPatchcore(**QUICK, known_defects=made / "bad", post_processor=False), datamodule=datamodule(parts)
        )


def test_the_exports_know_what_was_taught(taught, tmp_path, monkeypatch):
    monkeypatch.setenv("TRUST_REMOTE_CODE", "1")
    frames = [marked(200, "scratch")[0], marked(201, "dent")[0], part(300)[0]]
    photos = torch.tensor(np.stack(frames)).permute(0, 3, 1, 2).contiguous() / 255
    for name in ("image_max", "pixel_max"):
        getattr(taught.post_processor, name).mul_(50)  # so that nothing is clipped
    expected = taught(photos)
    for kind in ("torch", "openvino"):  # the second is made from the ONNX graph, which is checked on the way
        result = runner(kind, taught, getattr(taught, f"to_{kind}")(tmp_path))(photos)
        assert np.asarray(result["pred_label"]).flatten().tolist() == expected.pred_label.tolist()
        for name in ("pred_score", "anomaly_map"):
            np.testing.assert_allclose(np.asarray(result[name]).flatten(), getattr(expected, name).flatten(), atol=2e-3)
    assert expected.pred_score[:2].min() > 0.52


def test_a_version_4_checkpoint_opens_with_its_shape_range_and_taught_defect():
    frame = 30_000 + 4 * np.hstack([part(51)[0], part(150)[0]])[:64, :, 0].astype(np.uint16)
    frame[20:30, 100:110] += 500
    found = Inspector(FIXTURES / "model_v4.ckpt")(frame)
    assert (found.raw_score, found.regions[0].kind) == (pytest.approx(1870.1, rel=0.01), "hot")
