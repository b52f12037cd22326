"""Which way the exact search takes on this machine. All ways give the same answers."""

import torch

MOST_INT8_DIM = (1 << 31) // (255 * 127)  # beyond, a sum of int8 products could overflow
MEANINGS = {
    "int8": "compiled kernels; int8 products rule flats out, and float32 searches the rest",
    "torch": "torch's float32 products; the compiled kernels need numba and an x86 processor with AVX2",
    "bulk": "torch's float32 products, in few large operations",
}


def search_path(device: torch.device | str = "cpu") -> str:
    """How `TTCloud.nearest` searches on `device`: `"int8"` or `"torch"` on a CPU, else `"bulk"`.

    A CPU takes `"torch"` also for float64, more than 64 neighbours, and a cloud that is tiny, huge or of rank below 4.
    """
    if in_bulk(torch.device(device)):
        return "bulk"
    try:
        from ttpc.kernels import simd
    except ImportError:  # numba refuses a NumPy that is newer than itself
        return "torch"
    return "int8" if simd.HAS_AVX2 else "torch"


def in_bulk(device: torch.device) -> bool:
    """Whether the number of operations counts for more than the arithmetic."""
    return device.type != "cpu"
