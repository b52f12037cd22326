"""A file that an index reads in place, and whether it still holds what was written."""

import mmap
import zlib
from typing import IO

import numpy as np

from ttpc.support.blocks import spans
from ttpc.support.progress import progress_bar

QUICK_BYTES = 1 << 28  # checked in a fraction of a second
_END = 64  # bytes that hold an index file's footer, and so a checksum of all before it


class Mapped:
    def __init__(self, file: IO[bytes], name: str) -> None:
        self._map, self._name = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), name
        self.bytes, self._end = np.frombuffer(self._map, np.uint8), self._map[-_END:]
        self.checksum: int | None = None  # of the whole file

    def expect(self, nbytes: int, checksum: int) -> None:
        """Its first `nbytes` were written with this CRC-32, and the rest is sound now."""
        self.checksum = zlib.crc32(self.bytes[nbytes:].data, checksum)

    def require_in_place(self) -> None:
        """Costs under a microsecond. Reading a map past the end of a shortened file would kill the process."""
        if self._map.size() != len(self._map) or self._map[-_END:] != self._end:
            raise ValueError(
                f"{self._name} has been overwritten since it was loaded. Load it again. To replace a file that is in "
                "use, copy the new one beside it and rename it into place."
            )

    def verify(self) -> None:
        """Read every byte."""
        if self.checksum is None:
            raise ValueError(f"{self._name} has an old format, without a checksum. Load it and save it to give it one.")
        found = 0
        with progress_bar("Checking the file", len(self.bytes), len(self.bytes) > QUICK_BYTES) as advance:
            for span in spans(len(self.bytes), 1, 1 << 24):
                self.require_in_place()
                found = zlib.crc32(self.bytes[span].data, found)
                advance(span.stop - span.start)
        if found != self.checksum:
            raise ValueError(f"{self._name} is damaged: its checksum is wrong. Copy it again, or build it anew.")
