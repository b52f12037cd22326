"""glibc's allocator, where that is the one in use. It keeps what is freed between the things that stay."""

import ctypes
import sys
from contextlib import suppress


def give_back() -> None:
    """Return free pages to the system."""
    if sys.platform == "linux":
        with suppress(AttributeError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)
