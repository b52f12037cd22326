"""Run in a process of its own: training, search, `update` and saving on a second device, with and without float64."""

import contextlib
import sys
from pathlib import Path

import lightning
import pytest
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy

from tests.helpers import clustered, dense, distances, fit
from tests.plugin.parts import QUIET, datamodule, images, model, raw
from tests.second_device import DEVICE, without_float64
from tt_patchcore import TTPatchcore, update
from tt_patchcore.bank import Bank, BankSettings


class SecondAccelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


def the_device_is_strict():
    with pytest.raises(RuntimeError, match="both"):
        torch.ones(2, device=DEVICE) + torch.ones(2)
    with without_float64(), pytest.raises(RuntimeError, match="has no"):
        torch.ones(2, device=DEVICE).double()


def clouds():
    points = clustered(600, 8)
    for options in ({"shape": (20, 32), "dtype": "int4", "rounds": 2}, {"shape": (3, 4, 5), "alpha": 0.5, "rounds": 1}):
        cloud, twin = (fit(given, rank=3, sweeps=1, **options) for given in (points.to(DEVICE), points))
        exact = distances(points, dense(cloud.to("cpu").cores)).amin(1).float()
        assert cloud.device == DEVICE
        assert exact.mean() < 1.2 * twin.nearest(points)[0].mean()
        for beam in (None, 20):
            found = cloud.nearest(points.to(DEVICE), beam=beam)[0]
            assert found.device == DEVICE
            torch.testing.assert_close(found[:, 0].cpu(), exact, rtol=1e-3, atol=1e-3)
    assert fit(points.to(DEVICE), 200, solver="paper", steps=2).device == DEVICE


def a_fully_whitened_bank():
    bank, points = Bank().to(DEVICE), clustered(600, 16)
    bank.fit(points, BankSettings(nbytes=3000, solver_options={"rounds": 1, "sweeps": 1}), seed=0)
    assert bank.whitening.triangle.device == DEVICE
    torch.testing.assert_close(bank.whiten(points).cpu(), bank.cpu().whiten(points))


def a_model(parts, **options):
    module, batch = model(solver_options={"rounds": 2, "sweeps": 1}, **options), images(parts / "part/test")
    settings = {**QUIET, "accelerator": "auto", "strategy": SingleDeviceStrategy(DEVICE, SecondAccelerator())}
    trainer = lightning.Trainer(**settings, enable_checkpointing=False, limit_train_batches=2)
    trainer.fit(module, datamodule=datamodule(parts))
    assert trainer.test(module, datamodule=datamodule(parts), verbose=False)[0]["image_AUROC"] == 1

    update(module.to(DEVICE), parts / "held/000.png", calibration=parts / "part/test/good", false_alarm_rate=0.2)
    scores = raw(module, batch.to(DEVICE)).pred_score
    assert scores.device == module.cloud.device == DEVICE
    module.save("model.ckpt")
    loaded = TTPatchcore.load_from_checkpoint("model.ckpt", map_location="cpu")
    torch.testing.assert_close(raw(loaded, batch).pred_score, scores.cpu(), rtol=1e-3, atol=0)

    places = set()
    torch.load(module.cpu().to_torch("export"), lambda data, place: places.add(place) or data, weights_only=False)
    assert places == {"cpu"}


if __name__ == "__main__":
    the_device_is_strict()
    for limits, options in (
        (contextlib.nullcontext, {"bank_bytes": 12_000, "bank_dtype": "int4", "position_weight": 1.0}),
        (without_float64, {}),
    ):
        with limits():
            clouds()
            a_fully_whitened_bank()
            a_model(Path(sys.argv[1]), **options)
    print("both kinds of device work")
