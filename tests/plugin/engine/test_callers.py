import pytest
from anomalib.engine import Engine

from tests.plugin.parts import engine, model
from tt_patchcore import TTPatchcore


def test_an_engine_that_asks_from_another_place_is_refused(monkeypatch):
    module, moved = model(), engine(max_epochs=3)
    assert module.trainer_arguments["max_epochs"] == 1  # anyone else may ask
    moved._setup_trainer(module)
    assert moved.trainer.max_epochs == 3
    monkeypatch.setattr(Engine._setup_trainer, "__code__", Engine._setup_trainer.__code__.replace(co_name="renamed"))
    with pytest.raises(RuntimeError, match=r"not from an Engine\._setup_trainer.*Install"):
        engine(max_epochs=3)._setup_trainer(module)


def test_an_export_that_names_its_model_otherwise_is_refused(checkpoint, monkeypatch):
    code = Engine.export.__code__
    renamed = tuple("module" if name == "model" else name for name in code.co_varnames)
    monkeypatch.setattr(Engine.export, "__code__", code.replace(co_varnames=renamed))

    class Derived(TTPatchcore):
        @classmethod
        def load_from_checkpoint(cls, path):
            return super().load_from_checkpoint(path)

    with pytest.raises(RuntimeError, match=r"not from an Engine\.export that has `model`"):
        engine().export(Derived("tf_efficientnet_lite0", ["blocks.2"]), "torch", ckpt_path=checkpoint)
