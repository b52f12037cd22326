import shutil
from pathlib import Path

import pytest
import torch
from anomalib.models import Patchcore
from PIL import Image

from tests.plugin.parts import datamodule, engine, images, model, part, raw
from tt_patchcore import TTPatchcore, compress, update
from tt_patchcore.cli import main


@pytest.fixture(scope="module")
def patchcore(parts, tmp_path_factory):
    old = model(
        Patchcore,
        pre_trained=False,
        coreset_sampling_ratio=0.3,
        num_neighbors=3,
        pre_processor=Patchcore.configure_pre_processor((112, 112), (96, 96)),
    )
    old.model.feature_extractor.load_state_dict(model().model.feature_extractor.state_dict(), strict=False)
    old.hparams["pre_trained"] = True
    trainer = engine(default_root_dir=tmp_path_factory.mktemp("old"))
    trainer.fit(old, datamodule=datamodule(parts))
    return trainer.best_model_path


@pytest.mark.filterwarnings("ignore:The checkpoint's own pre-processing")
def test_compress_keeps_the_pre_processing_and_recalibrates(patchcore, parts):
    assert (
        main(
            [
                "compress",
                patchcore,
                "new.ckpt",
                "--coreset_sampling_ratio",
                "0.04",
                "--calibration",
                str(parts / "held"),
            ]
        )
        == 0
    )
    new = TTPatchcore.load_from_checkpoint("new.ckpt").eval()
    assert [step.size[0] for step in new.pre_processor.transform.transforms[:2]] == [112, 96]
    assert new.model.num_neighbors == 3
    assert 0.9 < new.model.bank.num_parameters / (0.04 * 16 * 144 * 152) <= 1
    assert float(new.post_processor.image_threshold) == pytest.approx(
        float(raw(new, images(parts / "held")).pred_score.max()), rel=1e-4
    )
    assert new(images(parts / "part/test/spot")).pred_label.all()
    assert (
        engine().test(model(), datamodule=datamodule(parts), ckpt_path="new.ckpt", verbose=False)[0]["image_AUROC"] == 1
    )


def test_compress_without_images_says_that_there_is_no_threshold(patchcore, parts):
    with pytest.warns(UserWarning, match="old thresholds do not fit"):
        new = compress(patchcore)
    assert new(images(parts / "held")).pred_label is None
    new.save("new.ckpt")
    assert (
        main(["calibrate", "new.ckpt", str(parts / "held"), "--output", "set.ckpt", "--false_alarm_rate", "0.2"]) == 0
    )
    assert (TTPatchcore.load_from_checkpoint("set.ckpt").eval()(images(parts / "held")).pred_score > 0.5001).sum() == 3


def test_compress_asks_for_a_transform_that_was_not_stored(patchcore):
    old = torch.load(patchcore, weights_only=False)
    torch.save({**old, "anomalib_pre_processor_config": {"transform": None}}, "old.ckpt")
    with pytest.raises(ValueError, match="pre_processor="):
        compress("old.ckpt")
    with pytest.warns(UserWarning, match="old thresholds"):
        assert compress("old.ckpt", pre_processor=Patchcore.configure_pre_processor((64, 48))).input_size == (64, 48)


def test_wrong_files_are_refused_and_nothing_is_overwritten(patchcore, checkpoint, parts, capsys):
    before = Path(patchcore).read_bytes()
    Path("link.ckpt").symlink_to(patchcore)
    Path("cut.ckpt").write_bytes(before[:5000])
    for words, message in [
        (["compress", patchcore, "link.ckpt"], "never overwritten"),
        (["compress", "cut.ckpt", "new.ckpt"], "cut.ckpt is truncated"),
        (["compress", checkpoint, "new.ckpt"], "already"),
        (["predict", patchcore, str(parts / "held")], "tt-patchcore compress"),
        (
            ["update", checkpoint, str(parts / "held"), "--output", "new.ckpt", "--calibration", str(parts / "held")],
            "Keep the calibration images apart",
        ),
    ]:
        assert main(words) == 2
        assert message in capsys.readouterr().err
    assert Path(patchcore).read_bytes() == before
    assert not Path("new.ckpt").exists()


def test_update_learns_a_new_product_and_remembers_the_first(trained, checkpoint, parts, tmp_path, capsys):
    for seed in range(14):
        (folder := tmp_path / ("новые" if seed < 10 else "unseen")).mkdir(exist_ok=True)
        Image.fromarray(part(seed, checked=True)[0]).save(folder / f"{seed}.png")
    assert main(["update", checkpoint, "новые", "--output", "new.ckpt", "--accept_unlike"]) == 0
    assert "old thresholds do not fit" in capsys.readouterr().err
    new = TTPatchcore.load_from_checkpoint("new.ckpt")
    assert (new.bank_nbytes, new.model.bank.patches_seen) == (trained.bank_nbytes, 26 * 144)
    assert raw(new, images("unseen")).pred_score.max() < 0.5 * raw(trained, images("unseen")).pred_score.min()
    scores = raw(new, images(parts / "part/test")).pred_score
    assert scores[:5].max() < min(
        scores[5:].min(), 1.6 * raw(trained, images(parts / "part/test/good")).pred_score.max()
    )


def test_update_names_an_added_photo_that_the_bank_could_not_learn(trained, parts):
    with pytest.warns(UserWarning, match="of the added photos are still flagged.*spot"):
        update(trained, parts / "part/test/spot", calibration=parts / "held", accept_unlike=True)


def test_a_failed_update_leaves_the_model_as_it_was(trained, parts):
    shutil.copytree(parts / "held", "held")
    Path("held/005.png").write_bytes(b"junk")
    before = trained(batch := images(parts / "part/test"))
    with pytest.raises(ValueError, match=r"005\.png"):
        update(trained, parts / "part/test/good", calibration="held")
    torch.testing.assert_close(trained(batch), before)
