import pytest
import torch

from tests.helpers import randn
from tests.plugin.parts import engine, fit_by_hand, images, model, raw
from tt_patchcore import TTPatchcore, torch_model, update
from tt_patchcore.bank import Bank, BankSettings
from tt_patchcore.bank.whitening import with_positions


def test_positions_show_a_misplaced_part():
    """One kind of patch above another. Turned over, no patch is new, but each is in the wrong place."""
    grids = 3 * randn(2, 1, 16).repeat_interleave(4, 0) + 0.3 * randn(41, 8, 8, 16, seed=1)
    ratios = []
    for weight, rows in ((0, lambda grid: grid), (1, with_positions)):
        bank = Bank()
        bank.fit(rows(grids[1:]).flatten(0, 2), BankSettings(0.1, position_weight=weight), seed=0)
        good, turned = (bank.whiten(rows(grid).flatten(0, 1)) for grid in (grids[0], grids[0].flip(0)))
        ratios.append(bank.cloud.nearest(turned)[0].mean() / bank.cloud.nearest(good)[0].mean())
    assert ratios[0] == pytest.approx(1)
    assert ratios[1] > 1.8
    assert with_positions(torch.zeros(3, 2, 0)).tolist() == [[[y, -1], [y, 1]] for y in (-1, 0, 1)]


def test_an_update_keeps_four_bits_positions_and_the_size(parts):
    options = {"bank_bytes": 30_000, "bank_dtype": "int4", "position_weight": 1.0, "solver_options": {"rounds": 1}}
    fit_by_hand(module := model(**options), images(parts / "part/train")).save("model.ckpt")
    loaded, held = TTPatchcore.load_from_checkpoint("model.ckpt", visualizer=False), images(parts / "held")
    assert torch.equal(raw(loaded, held).pred_score, raw(module, held).pred_score)
    with pytest.raises(ValueError, match="Add their positions"):
        loaded.model.nearest_neighbors(randn(4, 152), 1)
    update(loaded, parts / "held", calibration=parts / "part/test/good", false_alarm_rate=0.2)
    assert (loaded.cloud.dtype, loaded.bank_nbytes) == (torch.int4, module.bank_nbytes)
    assert raw(loaded, held).pred_score.mean() < 0.95 * raw(module, held).pred_score.mean()
    assert all(batch.pred_label.all() for batch in engine().predict(loaded, data_path=parts / "part/test/spot"))


def test_a_batch_scores_the_same_in_parts(trained, parts, monkeypatch):
    batch = images(parts / "part/test")
    whole = raw(trained, batch)
    monkeypatch.setattr(torch_model, "_PIXELS_AT_ONCE", 2 * 96 * 96)
    assert [len(part) for part in trained.model.in_parts(batch)] == [2, 2, 2, 2, 1]
    torch.testing.assert_close(raw(trained, batch), whole, rtol=1e-4, atol=1e-4)
