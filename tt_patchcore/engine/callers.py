"""What anomalib's Engine holds back from the model, read from the call stack, as no hook or argument gives it."""

import inspect
from typing import Any

from anomalib.engine import Engine


def engine_arguments() -> dict[str, Any] | None:
    """The user's trainer arguments, if an Engine is asking the model for its own, which will overrule them.

    No hook of Lightning's runs before the processes are launched, so there is no later time to choose the devices.
    """
    return None if (names := _inside("_setup_trainer")) is None else names["self"]._cache.args


def model_to_export() -> Any:
    """The model given to `Engine.export`, if that is loading a `ckpt_path`: it then uses only the model's class."""
    return None if (names := _inside("export")) is None else names.get("model")


def _inside(method: str) -> dict[str, Any] | None:
    """The local names of the running call of this method of an Engine."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_code.co_name == method and isinstance(frame.f_locals.get("self"), Engine):
            return dict(frame.f_locals)
    return None
