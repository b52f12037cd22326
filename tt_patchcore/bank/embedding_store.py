"""Training embeddings, kept in a temporary file so that memory does not grow with the number of images."""

import contextlib
import tempfile
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from ttpc.storage import StrPath
from ttpc.support.checks import check_finite

_IN_MEMORY = 32 << 20  # bytes that may stay in RAM; smaller jobs never touch the disk


class EmbeddingStore:
    """Rows that are appended, then read by slices: what `ttpc.fit` needs of an array.

    The file has no name, so the system takes it back however the process ends.
    """

    def __init__(self, directory: StrPath | None = None) -> None:
        self.directory = None if directory is None else str(directory)
        self.shape, self.seen = (0, 0), 0
        self._dtype = torch.float32
        self._file: IO[bytes] | None = None

    def __len__(self) -> int:
        return self.shape[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.directory,)

    def append(self, rows: Tensor) -> None:
        check_finite(rows, "The embeddings of a training batch")
        try:
            if self._file is None:
                if self.directory is not None:
                    Path(self.directory).mkdir(parents=True, exist_ok=True)
                self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY, dir=self.directory)  # noqa: SIM115
                self._dtype = rows.dtype
            self._file.seek(0, 2)
            self._file.write(self._bytes(rows).data)
            self._file.flush()
        except OSError as error:
            written = self.shape[0] * self.shape[1] * self._dtype.itemsize
            self.close()
            raise OSError(
                error.errno,
                f"Could not keep the training embeddings in {self.directory or tempfile.gettempdir()} "
                f"({error.strerror}, after {written / 1e6:.0f} MB). Free some space, or set spill_dir to a folder "
                "on a larger disk.",
            ) from error
        self.shape = (len(self) + len(rows), rows.shape[1])
        self.seen += len(rows)

    def overwrite(self, places: Tensor, rows: Tensor) -> None:
        """Put `rows` in the `places` of earlier ones."""
        assert self._file is not None
        for place, row in zip(places.tolist(), self._bytes(rows), strict=True):
            self._file.seek(place * len(row))
            self._file.write(row.data)

    def _bytes(self, rows: Tensor) -> np.ndarray:
        return rows.detach().to("cpu", self._dtype).contiguous().view(torch.uint8).numpy()

    def __getitem__(self, span: slice) -> Tensor:
        start, stop, _ = span.indices(len(self))
        rows = torch.empty(max(0, stop - start), self.shape[1], dtype=self._dtype, device="cpu")
        if self._file is not None and len(rows):
            self._file.seek(start * self.shape[1] * self._dtype.itemsize)
            self._file.readinto(rows.view(torch.uint8).numpy().data)  # type: ignore[attr-defined]
        return rows

    def close(self) -> None:
        """Forget the rows. More may be appended afterwards."""
        if self._file is not None:
            with contextlib.suppress(OSError):  # closing flushes, which fails again on a full disk
                self._file.close()
        self._file, self.shape, self.seen = None, (0, 0), 0
