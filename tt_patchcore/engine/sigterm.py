"""A run that SIGTERM has stopped must not look finished."""

import signal
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.exceptions import SIGTERMException

_STATUS = 128 + signal.SIGTERM  # as a shell reports it


class Sigterm(Callback):
    """Lightning exits with status 0 on the signal, and overlooks it in a prediction and in a loop's last batch."""

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        if isinstance(exception, SIGTERMException):
            exception.code = _STATUS

    def _stop(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if trainer.received_sigterm:
            raise SIGTERMException(_STATUS)

    on_predict_batch_end = teardown = _stop
