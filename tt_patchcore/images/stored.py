"""torchvision's transforms as plain data, which a checkpoint can hold without pickle.

A transform is stored as its class's name and its constructor's arguments, which it keeps as attributes of those names.
"""

import inspect
from typing import Any

import torch
from anomalib.data.transforms import ExportableCenterCrop, SquarePad
from torchvision import tv_tensors
from torchvision.transforms import InterpolationMode, v2

from tt_patchcore.images.steps import Stretch, flatten

# Loading builds these and nothing else.
_TRANSFORMS = {
    kind.__name__: kind
    for kind in (*vars(v2).values(), ExportableCenterCrop, SquarePad, Stretch)
    if isinstance(kind, type) and issubclass(kind, v2.Transform) and kind is not v2.Transform
}
# As keys of a `fill` or a `dtype` that differs between images and masks
_KINDS_OF_INPUT = {kind.__name__: kind for kind in (torch.Tensor, tv_tensors.Image, tv_tensors.Mask)}


def store(value: Any) -> Any:
    """Raises TypeError for what is code."""
    kind = type(value)
    if _TRANSFORMS.get(kind.__name__) is kind:
        parameters = inspect.signature(kind.__init__).parameters
        names = [name for name in parameters if name not in ("self", "args", "kwargs")]
        if all(hasattr(value, name) for name in names):
            return {"transform": kind.__name__, "arguments": {name: store(getattr(value, name)) for name in names}}
    elif value is None or kind in (bool, int, float, str, torch.dtype):
        return value
    elif kind is torch.Tensor:
        return value.detach().cpu()
    elif kind in (list, tuple):
        return [store(item) for item in value]
    elif kind is dict:
        return {"items": store(list(value.items()))}
    elif kind is InterpolationMode:
        return {"interpolation": value.value}
    elif any(value is known for known in _KINDS_OF_INPUT.values()):
        return {"input": value.__name__}
    elif kind.__module__ == "numpy":  # a mean computed with numpy, say
        return value.tolist()
    raise TypeError(f"{kind.__name__} cannot be stored")


def rebuild(stored: Any) -> Any:
    if isinstance(stored, list):
        return [rebuild(item) for item in stored]
    if not isinstance(stored, dict):
        return stored
    if "items" in stored:
        return dict(rebuild(stored["items"]))
    if "interpolation" in stored:
        return InterpolationMode(stored["interpolation"])
    if "input" in stored:
        return _KINDS_OF_INPUT[stored["input"]]
    try:
        arguments = {name: rebuild(item) for name, item in stored["arguments"].items()}
        if isinstance(arguments.get("interpolation"), str):  # an older torchvision takes a name, and fails when run
            arguments["interpolation"] = InterpolationMode(arguments["interpolation"])
        return _TRANSFORMS[stored["transform"]](**arguments)
    except (KeyError, TypeError) as error:
        raise ValueError(
            f"This torchvision cannot build the checkpoint's {stored.get('transform')} ({error}). Upgrade torchvision."
        ) from error


def unstorable(transform: Any) -> list[str]:
    """The names of the steps that would not come back from a checkpoint."""
    names = []
    for step in flatten(transform):
        try:
            rebuild(store(step))
        except (TypeError, ValueError):
            names.append(type(step).__name__)
    return names
