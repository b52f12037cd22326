"""Cores as they are stored: floats, or int8 with a float32 scale for each vector."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

_DTYPES = {"float64": torch.float64, "float32": torch.float32, "float16": torch.float16, "int8": torch.int8}


def parse_dtype(dtype: torch.dtype | str) -> torch.dtype:
    name = str(dtype).removeprefix("torch.")
    if name not in _DTYPES:
        raise ValueError(f"dtype must be one of {', '.join(_DTYPES)}, got {dtype!r}.")
    return _DTYPES[name]


def _vector_axis(level: int) -> int:
    # A first-core vector is one axis of one flat. Later ones run over the size, so that a constant stays constant.
    return 1 if level else 0


def stored_bytes(shapes: Sequence[Sequence[int]], dtype: torch.dtype) -> int:
    """Bytes that cores of these shapes take."""
    total = sum(math.prod(shape) for shape in shapes) * dtype.itemsize
    if dtype == torch.int8:
        total += 4 * sum(math.prod(shape) // shape[_vector_axis(level)] for level, shape in enumerate(shapes))
    return total


def pack(cores: Sequence[Tensor], dtype: torch.dtype, scales: Sequence[Tensor] | None = None) -> dict[str, Tensor]:
    """Named tensors in `dtype`. Cores already on an int8 grid pass its `scales`, and lose nothing."""
    state = {}
    for level, core in enumerate(core.detach() for core in cores):
        if dtype == torch.int8:
            scale = scales[level] if scales else core.abs().amax(_vector_axis(level), keepdim=True).float() / 127
            state[f"scale{level}"] = scale
            core = torch.where(scale > 0, core / scale, 0).round().clamp(-127, 127)
        elif (largest := float(core.abs().max())) > torch.finfo(dtype).max:
            raise ValueError(f"The cores reach {largest:.3g}, too large for {dtype}. Use float32 or int8.")
        state[f"core{level}"] = core.to(dtype)
    return state


def unpack(state: Mapping[str, Tensor]) -> tuple[list[Tensor], list[Tensor] | None]:
    """Floating-point cores, and their scales if they were int8."""
    levels = range(sum(name.startswith("core") for name in state))
    try:
        cores = [state[f"core{level}"] for level in levels]
        if all(core.is_floating_point() for core in cores):
            return cores, None
        scales = [state[f"scale{level}"] for level in levels]
    except KeyError as error:
        raise ValueError(f"the tensor {error} is missing.") from error
    return [core * scale for core, scale in zip(cores, scales, strict=True)], scales
