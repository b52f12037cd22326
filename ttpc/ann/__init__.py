"""Approximate nearest neighbours, with a TT cloud as the coarse quantiser. `TTIndex` needs the `ann` extra."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ttpc.ann.files.vectors import read_vectors
    from ttpc.ann.index import TTIndex

__all__ = ["TTIndex", "read_vectors"]

_HOMES = {"TTIndex": "ttpc.ann.index", "read_vectors": "ttpc.ann.files.vectors"}


def __getattr__(name: str) -> Any:
    """Import on first use, so that `ttpc --help` does not wait for torch and numba."""
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    if name in ("commands", "evaluation", "files", "index"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
