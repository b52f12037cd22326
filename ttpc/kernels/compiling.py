"""How kernels are typed, compiled and kept on disk.

A kernel is compiled on import, for the types in its annotations alone, and runs without the GIL. None uses numba's own
threads, which by default survive neither a second caller nor a fork: `in_parallel` shares the work out instead.
"""

import functools
import hashlib
import marshal
import pickle
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

import llvmlite
import numba
import numpy as np
import torch
from numba import types
from numba.core import caching, serialize

from ttpc.storage import atomic_path

# Contiguous arrays, by their elements and number of axes. A kernel can write only to one that is `Out[...]`.
_Array = TypeVar("_Array")
Out = Annotated[_Array, "written"]
Floats = Annotated[np.ndarray, types.float32, 1]
Floats2 = Annotated[np.ndarray, types.float32, 2]
Floats3 = Annotated[np.ndarray, types.float32, 3]
Floats4 = Annotated[np.ndarray, types.float32, 4]
Ints = Annotated[np.ndarray, types.int64, 1]
Ints2 = Annotated[np.ndarray, types.int64, 2]
Bytes = Annotated[np.ndarray, types.uint8, 1]
Bytes2 = Annotated[np.ndarray, types.uint8, 2]
Bools = Annotated[np.ndarray, types.boolean, 1]
Levels4 = Annotated[np.ndarray, types.int8, 4]
Words3 = Annotated[np.ndarray, types.int32, 3]  # each is four levels of a byte

_SCALARS = {int: types.int64, bool: types.boolean, float: types.float64, np.float32: types.float32}
_LEAST_SHARE = 64  # rows that are worth starting a thread for


def _numba_type(hint: Any, field: bool = False) -> Any:
    if hint in _SCALARS:
        return _SCALARS[hint]
    if hasattr(hint, "_fields"):  # a named tuple, whose fields numba does not convert to read-only
        return types.NamedTuple([_numba_type(each, True) for each in hint.__annotations__.values()], hint)
    _, dtype, ndim, *written = get_args(hint)
    return types.Array(dtype, ndim, "C", readonly=not (written or field))


def kernel(function: Callable[..., Any]) -> Any:
    """A function that Python calls. Arguments of other types, and arrays with gaps, raise a TypeError."""
    dispatcher: Any = numba.njit(nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz"})(function)
    with suppress(RuntimeError, OSError):  # no folder can be written to
        dispatcher._cache = _Cache(function)
    dispatcher.compile(tuple(_numba_type(hint) for name, hint in function.__annotations__.items() if name != "return"))
    dispatcher.disable_compile()
    return dispatcher


def part(function: Callable[..., Any], inlined: bool = False) -> Any:
    """A function that only kernels call. It allocates nothing, so it need not count references to its arrays."""
    bare: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(error_model="numpy", forceinline=inlined, **bare)(function)


def inline(function: Callable[..., Any]) -> Any:
    """A part so short that a call would cost as much as it does."""
    return part(function, inlined=True)


@functools.cache
def _edition(module: str) -> bytes:
    """A digest of a module and all it imports from here: of their bytecode, which a frozen program has too."""
    spec: Any = sys.modules[module].__spec__
    code = spec.loader.get_code(module)
    imported = b"".join(_edition(name) for name in code.co_names if name.startswith("ttpc.kernels."))
    return hashlib.sha256(marshal.dumps(code, 2) + imported).digest()  # later formats depend on reference counts


class _Cache(caching.NullCache):
    """One file for each kernel and processor, in numba's folder. It opens with a digest of its sources and contents.

    numba's own cache watches only the kernel's own file, and trusts whatever it reads.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._format = caching.CompileResultCacheImpl(function)
        self._name = f"{function.__module__}.{function.__name__}"
        self._sources = _edition(function.__module__) + f"{numba.__version__} {llvmlite.__version__}".encode()

    def _path(self, codegen: Any) -> Path:
        machine = hashlib.sha256(repr((codegen.magic_tuple(), sys.implementation.cache_tag)).encode()).hexdigest()
        return Path(self._format.locator.get_cache_path(), f"{self._name}.{machine[:16]}.nbc")

    def _sealed(self, contents: bytes) -> bytes:
        return hashlib.sha256(self._sources + contents).digest() + contents

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        try:
            stored = self._path(target_context.codegen()).read_bytes()
        except OSError:
            return None
        sound = stored == self._sealed(contents := stored[hashlib.sha256().digest_size :])
        return self._format.rebuild(target_context, pickle.loads(contents)) if sound else None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if self._format.check_cachable(cres):
            with suppress(OSError), atomic_path(self._path(cres.codegen)) as scratch:
                scratch.write_bytes(self._sealed(serialize.dumps(self._format.reduce(cres))))


def in_parallel(work: Callable[[slice], object], count: int) -> None:
    """Call `work` on spans that cover `count` rows, from as many threads as torch is set to use."""
    if count < 2 * _LEAST_SHARE or (threads := min(torch.get_num_threads(), count // _LEAST_SHARE)) == 1:
        work(slice(0, count))
        return
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, (slice(count * i // threads, count * (i + 1) // threads) for i in range(threads))))
