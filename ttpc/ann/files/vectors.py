"""Files of vectors and of neighbour ids, read lazily."""

import glob
import operator
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ttpc.ann.extra import require
from ttpc.ann.files import raw
from ttpc.storage import StrPath
from ttpc.support.lazy import Once


class Vectors:
    """`[n, dim]` rows on disk. Slicing reads just those rows, as a numpy array in the file's own dtype."""

    def __init__(
        self,
        name: str,
        shape: Sequence[int],
        dtype: Any,
        read: Callable[[int, int], np.ndarray],
        map_rows: Callable[[], np.ndarray] | None = None,
        take: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        if len(shape) != 2 or not shape[1] or np.dtype(dtype).kind not in "biuf":
            raise ValueError(
                f"{name} holds {dtype} of shape {list(shape)}. Save real numbers as [n, dim], one vector a row."
            )
        self.name, self.shape, self.dtype = name, (int(shape[0]), int(shape[1])), np.dtype(dtype).newbyteorder("=")
        self.metric: str | None = None  # only an ann-benchmarks file says
        self.has_datasets = False  # whether the file also holds queries and their neighbours
        self._read, self._map_rows, self._take = read, map_rows, take

    @Once
    def mapped(self) -> np.ndarray | None:
        """The rows as a memory map, for reading here and there; None for HDF5 and for a stream in pieces."""
        return np.asarray(self._map_rows()) if self._map_rows and len(self) else None

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"Vectors({self.name!r}, shape={self.shape}, dtype={self.dtype})"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        if isinstance(key, tuple):
            rows = self[key[0]]
            return rows[(slice(None),) * (rows.ndim - 1) + key[1:]]
        if isinstance(key, slice):
            chosen = range(len(self))[key]
            if chosen.step == 1 and chosen:
                return np.ascontiguousarray(self._read(chosen.start, chosen.stop), self.dtype)
            key = np.array(chosen, dtype=np.int64)
        if np.ndim(key) == 0:
            row = range(len(self))[operator.index(key)]
            return self[row : row + 1][0]
        if np.asarray(key).dtype == bool:
            raise IndexError("Vectors take row numbers, not a mask. Pass numpy.flatnonzero(mask).")
        rows = np.array([range(len(self))[row] for row in np.ravel(key)], np.int64)
        distinct, places = np.unique(rows, return_inverse=True)
        taken = self._take(distinct) if self._take and len(rows) else [self[row] for row in distinct]
        return np.asarray(taken, self.dtype)[places].reshape(*np.shape(key), self.shape[1])

    def rows(self, start: int, stop: int) -> "Vectors":
        """A lazy view of some consecutive rows."""
        chosen = range(len(self))[start:stop]
        first, map_rows, take = chosen.start, self._map_rows, self._take
        view = Vectors(
            self.name,
            (len(chosen), self.shape[1]),
            self.dtype,
            lambda start, stop: self._read(first + start, first + stop),
            map_rows and (lambda: map_rows()[first : chosen.stop]),
            take and (lambda rows: take(first + rows)),
        )
        view.metric, view.has_datasets = self.metric, self.has_datasets
        return view


def read_vectors(path: StrPath | Sequence[StrPath], dataset: str = "train", *, format: str | None = None) -> Vectors:
    """Open fvecs, bvecs, ivecs, fbin, u8bin, i8bin, ibin, npy or ann-benchmarks HDF5. Ground truth reads as its ids.

    Args:
        path: A file; or the pieces of one fvecs stream, as a list or a pattern such as `base_*`.
        dataset: In an HDF5 file: `train`, `test` or `neighbors`.
        format: One of the raw formats above, for a file whose name and contents do not tell.
    """
    if isinstance(path, str | os.PathLike):
        name = os.fspath(path)
        matches = [] if Path(name).exists() else sorted(glob.glob(name))  # noqa: PTH207
        paths = [Path(match) for match in matches or [name]]
    else:
        paths = [Path(piece) for piece in path]
        name = ", ".join(map(str, paths))
    for piece in paths or [Path()]:
        if not piece.is_file():
            raise FileNotFoundError(f"{piece} is not a file. Check the path.")
    with paths[0].open("rb") as file:
        magic = file.read(8)
    if len(paths) == 1 and magic.startswith(b"\x93NUMPY"):
        return _npy(paths[0])
    if len(paths) == 1 and (magic.startswith(b"\x89HDF") or paths[0].suffix.lower() in (".h5", ".hdf5")):
        return _hdf5(paths[0], dataset)
    if paths[0].suffix.lower() in (".npz", ".zip", ".gz", ".tgz", ".tar", ".bz2", ".xz", ".zst"):
        raise ValueError(f"{name} is an archive. Unpack it, and give the file inside.")
    return Vectors(name, *raw.open_raw(paths, name, format))


def _npy(path: Path) -> Vectors:
    def mapped() -> np.ndarray:  # anew for each read, so that no page stays resident
        return np.load(path, mmap_mode="r", allow_pickle=False)

    try:
        array = mapped()
    except (ValueError, EOFError) as error:
        raise ValueError(
            f"{path} is truncated or holds Python objects ({error}). Save a plain [n, dim] array."
        ) from error
    return Vectors(str(path), array.shape, array.dtype, lambda start, stop: np.array(mapped()[start:stop]), mapped)


def _hdf5(path: Path, dataset: str) -> Vectors:
    h5py = require("h5py")

    def read(start: int, stop: int) -> np.ndarray:
        with h5py.File(path, "r") as file:
            return file[dataset][start:stop]

    def take(rows: np.ndarray) -> np.ndarray:
        with h5py.File(path, "r") as file:
            stored = file[dataset]
            return np.stack([stored[row] for row in rows])  # h5py's own selection of many rows is quadratic

    try:
        file = h5py.File(path, "r")
    except OSError as error:
        raise ValueError(f"{path} is truncated or not HDF5 ({error}). Download it again.") from error
    with file:
        if not isinstance(file.get(dataset), h5py.Dataset):
            raise ValueError(f"{path} has no dataset {dataset!r}. It has: {', '.join(file)}.")
        distance = file.attrs.get("distance", "angular" if "angular" in path.name else None)
        metric = distance.decode() if isinstance(distance, bytes) else distance
        vectors = Vectors(str(path), file[dataset].shape, file[dataset].dtype, read, take=take)
        vectors.metric, vectors.has_datasets = "cosine" if metric == "angular" else metric, True
        return vectors
