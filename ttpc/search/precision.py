"""Full float32 in matrix products whatever the caller has set, and a home for float64 where a device lacks it."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch

_BACKENDS: tuple[Any, ...] = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]
_lock = threading.Lock()
_users = 0  # torch's setting is the whole process's, so the last thread to leave puts it back
_undo: list[Callable[[], None]] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Switch off autocast, and TF32 and bfloat16 in float32 products. Afterwards each setting is as it was."""
    global _users
    with _lock:
        _users += 1
        if any(backend.fp32_precision not in ("ieee", "none") for backend in _BACKENDS):
            _undo[:] = [_switch_to_ieee()]
    try:
        with torch.autocast(device.type, enabled=False) if torch.is_autocast_enabled(device.type) else nullcontext():
            yield
    finally:
        with _lock:
            _users -= 1
            if _undo and not _users:
                _undo.pop()()


def _switch_to_ieee() -> Callable[[], None]:
    """Returns the way back. torch has an older and a newer switch, and raises an error where they disagree."""
    own = []
    for backend in _BACKENDS:
        setting, backend.fp32_precision = backend.fp32_precision, "none"
        own.append("none" if backend.fp32_precision == setting else setting)  # what was inherited stays so
        backend.fp32_precision = "ieee"
    older = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")

    def undo() -> None:
        torch.set_float32_matmul_precision(older)
        for backend, setting in zip(_BACKENDS, own, strict=True):
            backend.fp32_precision = setting

    return undo


def float64_device(device: torch.device) -> torch.device:
    """`device`, or the host if it lacks float64, as Apple's GPUs and Intel Arc do."""
    try:
        torch.ones(1, dtype=torch.float64, device=device).sqrt()
    except (RuntimeError, TypeError):
        return torch.device("cpu")
    return device
