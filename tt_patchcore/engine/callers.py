"""What anomalib's Engine holds back from the model, read from the call stack, as no hook or argument gives it."""

import inspect
from operator import attrgetter
from types import SimpleNamespace
from typing import Any

from anomalib.engine import Engine


def engine_arguments() -> dict[str, Any] | None:
    """The user's trainer arguments, if an Engine is asking the model for its own, which will overrule them.

    No hook of Lightning's runs before the processes are launched, so there is no later time to choose the devices.
    """
    return _from_engine("trainer_arguments", "_setup_trainer", "self._cache.args")


def model_to_export() -> Any:
    """The model given to `Engine.export`, if that is loading a `ckpt_path`: it then uses only the model's class."""
    return _from_engine("load_from_checkpoint", "export", "model")


def _from_engine(asked: str, method: str, value: str) -> Any:
    """`value` in the running call of an Engine's `method`. None if it was not the Engine that called `asked`."""
    frame = inspect.currentframe()
    while frame and (frame.f_globals is globals() or frame.f_code.co_name == asked):  # past any overrides too
        frame = frame.f_back
    if not frame or frame.f_globals.get("__name__") != Engine.__module__:
        return None
    while frame and not (frame.f_code.co_name == method and isinstance(frame.f_locals.get("self"), Engine)):
        frame = frame.f_back
    try:
        return attrgetter(value)(SimpleNamespace(**(frame.f_locals if frame else {})))
    except AttributeError:
        raise RuntimeError(
            f"anomalib's Engine called {asked}, but not from an Engine.{method} that has `{value}`, so your settings "
            "would be lost. Install a release of anomalib that tt-patchcore's requirements allow."
        ) from None
