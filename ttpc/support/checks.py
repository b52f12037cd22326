"""Validation of what users pass in. Public functions call these; private ones trust their input."""

import math
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor


def positive_int(value: Any, name: str) -> int:
    """Return `value` as an int, or refuse it by name."""
    if type(value) is int and value > 0:  # asking `Integral` takes a twentieth of an index's query
        return value
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a whole number of at least 1, got {value!r}.")
    return int(value)


def as_tensor(values: Any, name: str) -> Tensor:
    """Real numbers as a tensor. A tensor stays where it is; anything else lands on the CPU."""
    if not isinstance(values, Tensor):
        array = np.asarray(values)
        if array.dtype.kind not in "biuf":
            raise ValueError(f"{name} must hold real numbers, got dtype {array.dtype}.")
        if min(array.strides, default=0) < 0:
            array = array.copy()
        # torch takes neither negative strides, read-only memory nor a foreign byte order.
        values = torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W", "E"]))
    if values.is_complex():
        raise ValueError(f"{name} must hold real numbers, got dtype {values.dtype}.")
    return values


def check_matrix(shape: tuple[int, ...], name: str, dim: int | None = None) -> None:
    """Refuse anything but [n, dim]."""
    if len(shape) != 2 or shape[1] == 0:
        raise ValueError(f"{name} must have shape [n, dim], one vector a row, got {list(shape)}. Reshape them.")
    if dim is not None and shape[1] != dim:
        raise ValueError(f"{name} have dimension {shape[1]}, expected {dim}. Use vectors like those that were fitted.")


def check_finite(rows: Tensor, name: str, first_row: int = 0) -> None:
    """Refuse NaN and infinity, naming the first row that has one."""
    # One reduction is far cheaper than a mask, and only overflow makes it a false alarm.
    if not math.isfinite(rows.detach().sum()) and not rows.isfinite().all():
        row = first_row + int((~rows.isfinite()).flatten(1).any(1).nonzero()[0])
        raise ValueError(f"{name} hold NaN or infinity, first in row {row}. Remove or repair such rows.")


def as_points(values: Any, name: str, dim: int | None = None) -> Tensor:
    """A finite [n, dim] tensor: float64 if it came so, float32 otherwise."""
    points = as_tensor(values, name)
    check_matrix(tuple(points.shape), name, dim)
    points = points.to(working_dtype(points.dtype))
    check_finite(points, name)
    return points


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype to compute in: never less than float32."""
    return torch.float64 if dtype == torch.float64 else torch.float32


def check_range(value: Any, name: str, low: float, high: float = math.inf) -> None:
    """Refuse anything but a finite number from `low` to `high`."""
    if (
        isinstance(value, bool)
        or not isinstance(value, int | float | np.number)
        or not (math.isfinite(value) and low <= value <= high)
    ):
        limits = f"from {low:g} to {high:g}" if math.isfinite(high) else f"of at least {low:g}"
        raise ValueError(f"{name} must be a number {limits}, got {value!r}.")
