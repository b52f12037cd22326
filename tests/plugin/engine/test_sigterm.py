import signal

import pytest
from lightning.pytorch import Callback

from tests.plugin.parts import datamodule, engine, model


@pytest.mark.parametrize(
    ("command", "hook"),
    [
        ("fit", "on_train_batch_start"),
        ("test", "on_test_batch_start"),
        ("test", "on_test_epoch_end"),
        ("predict", "on_predict_batch_start"),
    ],
)
def test_sigterm_ends_a_run_with_its_own_status(command, hook, parts, trained):
    calls = []

    def terminate(*_):
        calls.append(hook)
        signal.raise_signal(signal.SIGTERM)  # in this process, where Lightning is listening

    stopped = engine(callbacks=[type("Terminate", (Callback,), {hook: terminate})()])
    with pytest.raises(SystemExit) as stop:
        getattr(stopped, command)(model() if command == "fit" else trained, datamodule=datamodule(parts))
    assert (stop.value.code, calls) == (143, [hook])
