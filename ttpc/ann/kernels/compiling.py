"""How kernels are compiled: once for each machine, and free of the GIL.

None uses numba's own threads, whose default layer aborts when two Python threads enter it. `in_parallel` shares the
work out instead.
"""

import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numba
import torch
from numba import types

from ttpc.support import simd

# numba notices a change only in a kernel's own file, but kernels are built from each other's files too.
_SOURCES = [*sorted(Path(__file__).parent.glob("*.py")), Path(simd.__file__)]
_EDITION = zlib.crc32(b"".join(file.read_bytes() for file in _SOURCES))
_LEAST_SHARE = 64  # rows that are worth starting a thread for


def reads(dtype: Any, ndim: int = 1) -> types.Array:
    """The type of a contiguous input. Writable arrays pass as it too, so one compiled kernel serves both."""
    return types.Array(dtype, ndim, "C", readonly=True)


def writes(dtype: Any, ndim: int = 1) -> types.Array:
    return types.Array(dtype, ndim, "C")


def kernel(*arguments: Any) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function for these types at once, so that no query waits for it, or load it from numba's cache."""

    def compiled(function: Callable[..., Any]) -> Any:
        function.__qualname__ += f"_{_EDITION:08x}"  # names the cache's files
        dispatcher = simd.kernel(function)
        dispatcher.compile(arguments)
        dispatcher.disable_compile()
        return dispatcher

    return compiled


def part(function: Callable[..., Any], inlined: bool = False) -> Any:
    """A function that only kernels call. It allocates nothing, so it need not count references to its arrays."""
    options: dict[str, Any] = {
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
        "_nrt": False,
        "forceinline": inlined,
    }
    return numba.njit(error_model="numpy", **options)(function)


def inline(function: Callable[..., Any]) -> Any:
    """A part so short that a call would cost as much as it does."""
    return part(function, inlined=True)


def in_parallel(work: Callable[[slice], object], count: int) -> None:
    """Call `work` on spans that cover `count` rows, from as many threads as torch is set to use."""
    if count < 2 * _LEAST_SHARE or (threads := min(torch.get_num_threads(), count // _LEAST_SHARE)) == 1:
        work(slice(0, count))
        return
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, (slice(count * i // threads, count * (i + 1) // threads) for i in range(threads))))
