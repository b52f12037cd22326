import json
from pathlib import Path

import lightning
import pytest
import torch

from tests.helpers import needs_linux, torchrun
from tests.plugin.parts import QUIET, datamodule, engine, images, model, raw
from tt_patchcore import TTPatchcore


def test_a_save_that_fails_halfway_leaves_the_old_checkpoint(parts, tmp_path, monkeypatch):
    module, trainer = model(), lightning.Trainer(**QUIET, enable_checkpointing=False)
    trainer.fit(module, datamodule=datamodule(parts))
    trainer.save_checkpoint(path := tmp_path / "model.ckpt")
    before = path.read_bytes()

    def halfway(_, file):
        assert Path(file.name).parent == tmp_path  # on the same disk, or moving it would be a copy
        file.write(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(torch, "save", halfway)
    for save in (trainer.save_checkpoint, module.save):
        with pytest.raises(KeyboardInterrupt):
            save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


@needs_linux
def test_two_processes_share_one_bank_thresholds_and_metrics_and_end_when_one_dies(parts, trained, tmp_path):
    done = torchrun("-m", "tests.plugin.engine.two_processes", parts, check=False)
    assert "the second process dies now" in done.stdout, done.stderr[-3000:]
    assert done.returncode != 0
    assert not Path("survivor.ckpt").exists()

    first, second = (json.loads(Path(f"rank{rank}.json").read_text()) for rank in (0, 1))
    assert first == second
    (version,) = (runs := Path("results/TTPatchcore/MVTecAD/part")).glob("v*")
    assert (runs / "latest/weights/lightning/model.ckpt").samefile(version / "weights/lightning/model.ckpt")
    assert (first["even"]["patches"], first["uneven"]["patches"]) == (16 * 144, 18 * 144)

    # Nine test images do not divide by two: alone, the same model must give the same thresholds and metrics.
    shared = TTPatchcore.load_from_checkpoint("even.ckpt", visualizer=False)
    assert engine().test(shared, datamodule=datamodule(parts), verbose=False)[0] == pytest.approx(
        first["even"]["metrics"], abs=1e-3
    )
    alone = engine().predict(shared, datamodule=datamodule(parts))
    assert first["predicted"] == [[b.image_path, pytest.approx(b.pred_score.tolist(), abs=1e-3)] for b in alone]
    engine().validate(shared, datamodule=datamodule(parts), verbose=False)
    assert float(shared.post_processor.pixel_threshold) == pytest.approx(first["even"]["threshold"], rel=1e-3)
    good = images(parts / "held")
    assert 0.85 < raw(shared, good).pred_score.mean() / raw(trained, good).pred_score.mean() < 1.15

    checks = torch.load(tmp_path / "checks.pt")  # only the second process saw this pattern
    assert (
        raw(TTPatchcore.load_from_checkpoint("uneven.ckpt"), checks).pred_score.max()
        < 0.6 * raw(trained, checks).pred_score.min()
    )
