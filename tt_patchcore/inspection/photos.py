"""Photo files as a model's patches. Each goes through the backbones once, however often it is used."""

import shutil
import tempfile
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from tt_patchcore.bank.embedding_store import EmbeddingStore
from tt_patchcore.bank.frame_check import Sorting
from tt_patchcore.images.alterations import alter, copy_numbers
from tt_patchcore.images.reading import UnreadableImageError, read_image
from tt_patchcore.inspection.inference import pre_process
from tt_patchcore.lightning_model import TTPatchcore
from tt_patchcore.torch_model import Features
from tt_patchcore.view import Distances, Patches
from ttpc.storage import StrPath
from ttpc.support.progress import progress_bar

_MOST_BYTES, _MOST_SHARE = 8 << 30, 0.3  # of the free disk. Photos past either are computed again when needed


class Measured(NamedTuple):
    """One photo against the banks."""

    file: Path
    distances: list[Distances]  # by view
    size: Sequence[int]  # as pre-processed
    summary: Tensor


class Photos:
    """Keeps the patches on disk until it is closed."""

    def __init__(self, model: TTPatchcore, spill_dir: StrPath | None = None, keep: bool = True) -> None:
        self.model, self.seed = model, model.hparams.seed or 0
        self.sizes: dict[Path, Sequence[int]] = {}
        self.grids: dict[Path, list[Sequence[int]]] = {}  # by view
        self._summaries, self._rows = EmbeddingStore(), dict[tuple[Path, int | None], int]()
        folder = spill_dir or model.model.embedding_store.directory
        self._stores = [EmbeddingStore(folder) for _ in model.model.views]
        self._kept: dict[tuple[Path, int | None], list[tuple[slice, Sequence[int]]]] = {}
        free = shutil.disk_usage(folder if folder and Path(folder).is_dir() else tempfile.gettempdir()).free
        self._room = min(_MOST_BYTES, _MOST_SHARE * free) if keep else 0

    def close(self) -> None:
        for store in (self._summaries, *self._stores):
            store.close()

    def features(self, file: Path, copy: int | None = None, kinds: Sequence[str] = ()) -> Features:
        """Those of the photo, or of its altered copy of that number."""
        model, inner = self.model, self.model.model
        if places := self._kept.get((file, copy)):
            pairs = zip(self._stores, places, strict=True)
            views = [Patches(store[span][None].to(model.device), grid) for store, (span, grid) in pairs]
            return Features(views, self.summaries([file], copy).to(model.device))
        photo = read_image(file, model.bit_depth)
        if copy is not None:
            photo = alter(photo, kinds, copy, self.seed, None if inner.roi is None else inner.roi.mask)
        found = inner.extract(image := pre_process(model, photo, str(file)))
        self.sizes[file], self.grids[file] = image.shape[-2:], [own.grid for own in found.views]
        self._rows[file, copy] = len(self._summaries)
        self._summaries.append(found.summaries)
        if (size := sum(own.rows.nbytes for own in found.views)) <= self._room:
            self._room -= size
            places = self._kept[file, copy] = []
            for store, (rows, grid) in zip(self._stores, found.views, strict=True):
                places.append((slice(len(store), len(store) + rows.shape[1]), grid))
                store.append(rows[0])
        return found

    def summaries(self, files: Sequence[Path], copy: int | None = None) -> Tensor:
        """Of photos that have been read."""
        return torch.cat([self._summaries[row : row + 1] for row in (self._rows[file, copy] for file in files)])

    def read(self, files: Sequence[Path], errors: dict[Path, str] | None = None) -> None:
        """A photo that cannot be used raises its error, or is noted in `errors`."""
        with progress_bar("Reading", len(files)) as advance:
            for file in files:
                try:
                    self.features(file)
                except UnreadableImageError as error:
                    if errors is None:
                        raise
                    errors[file] = str(error)
                advance()

    def sort(self, files: Sequence[Path], spared: Tensor | None = None) -> tuple[list[list[Path]], list[Path]]:
        """The photos of each product, and the strays that belong to none. Warns of strays and of several products."""
        sorting = Sorting.of(self.summaries(files))
        if spared is not None:
            sorting = sorting._replace(strays=[row for row in sorting.strays if not spared[row]])
        for message in sorting.messages(list(map(str, files)), "They are left out."):
            warnings.warn(message, stacklevel=3)
        return [[files[row] for row in rows] for rows in sorting.products], [files[row] for row in sorting.strays]

    def collect(self, files: Sequence[Path], kinds: Sequence[str], without: Collection[Path] = ()) -> None:
        """Hand the model these photos, and copies with those `kinds` of change, in place of any earlier ones."""
        inner = self.model.model
        inner.forget_embeddings()
        with progress_bar("Learning", len(files)) as advance:
            for place, file in enumerate(files):
                for copy in () if file in without else (None, *copy_numbers(place, len(files), kinds)):
                    inner.collect(self.features(file, copy, kinds), altered=copy is not None)
                advance()

    def measure(self, files: Sequence[Path], description: str | None = None) -> list[Measured]:
        measured = []
        with progress_bar(description or "", len(files), bool(description and files)) as advance, torch.no_grad():
            for file in files:
                distances = self.model.model.measure(self.features(file))
                measured.append(Measured(file, distances, self.sizes[file], self.summaries([file])[0]))
                advance()
        return measured
