"""The `ann` extra's libraries, imported on first use: beside torch, faiss can crash a process on macOS and Windows."""

import importlib
from typing import Any


def require(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, which comes with the `ann` extra: pip install faiss-cpu h5py"
        ) from error
