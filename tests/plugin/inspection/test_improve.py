import shutil
from pathlib import Path

import pytest
from PIL import Image

from tests.plugin.parts import QUICK, part
from tt_patchcore import Inspector, train
from tt_patchcore.cli import main
from tt_patchcore.inspection.improving import Errors, Improvement, improve
from tt_patchcore.inspection.inference import load_model


@pytest.fixture(scope="module")
def old(parts, tmp_path_factory):
    path = tmp_path_factory.mktemp("improve") / "part.ckpt"
    train([parts / "part/train", parts / "held"], path, hold_out=19, audit=False, tolerate=(), **QUICK)
    return path


def file(tray, seeds, depth=0):
    """Parts with a dent of that depth."""
    (folder := Path("kept", tray)).mkdir(parents=True, exist_ok=True)
    for seed in seeds:
        pixels = part(seed)[0]
        pixels[seed % 50 + 20 : seed % 50 + 26, 40:46] -= depth
        Image.fromarray(pixels).save(folder / f"{seed}.png")
    return [folder / f"{seed}.png" for seed in seeds]


def test_defects_among_the_passed_photos_neither_lift_the_threshold_nor_undo_the_teaching(old):
    file("defects/dent", range(500, 560, 10), 30)
    inspector, unseen, found = Inspector(old), file("../unseen", range(703, 760, 7), 30), []
    for photo in file("passed", range(600, 640)):
        if inspector(photo).verdict != "good":
            photo.unlink()
    for seeds in ((), (651, 667, 683)):
        mixed_in = file("passed", seeds, 30)
        done = improve(model := load_model(old, "cpu"), Path("kept"))
        assert set(mixed_in) <= set(done.suspects) and not done.worse
        caught = sum(Inspector(model)(photo).verdict == "defective" for photo in unseen)
        found.append((float(model.post_processor.image_threshold), caught))
    assert found[1] == pytest.approx(found[0], rel=0.02) and found[0][1] == len(unseen)
    assert found[0][0] >= 0.999 * float(inspector.post_processor.image_threshold)


def test_a_worse_model_is_written_only_by_force_and_each_lack_is_named(old, capsys):
    def run(*options):
        status = main(["improve", str(old), "kept", "--output", "new.ckpt", *options])
        return status, "".join(capsys.readouterr())

    for tray, seeds, cause in [
        ("../other", [0], "kept/NAME"),
        ("passed", [600], "needs 10"),
        ("passed", range(601, 612), "File some"),
    ]:
        file(tray, seeds)
        assert (found := run())[0] == 2 and cause in found[1]
    file("false_alarms", range(700, 900, 25), 30)  # one operator lets dents pass, and another does not
    shutil.copy(file("defects", [500], 30)[0], "kept/false_alarms/twice.png")
    assert "the same photo" in run()[1]
    Path("kept/false_alarms/twice.png").unlink()
    status, text = run()
    assert status == 1 and "misses more defects" in text and not Path("new.ckpt").exists()
    assert run("--force")[0] == 0 and len(Inspector("new.ckpt").model.model.views[0].taught) == 1


@pytest.mark.parametrize(
    ("new", "worse"), [((3, 0, 0), True), ((2, 10, 2), False), ((2, 10, 3), True), ((1, 10, 11), False)]
)
def test_more_false_alarms_are_worse_unless_caught_defects_make_up_for_them(new, worse):
    assert bool(Improvement(Errors(10, 10, 90), Errors(2, 10, 0), Errors(*new), [], None).worse) == worse
