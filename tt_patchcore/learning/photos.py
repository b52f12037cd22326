"""Photos as a model's patches. Each goes through the backbones once, however often it is used."""

import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol

import torch
from torch import Tensor
from torchvision.tv_tensors import Image

from tt_patchcore.bank.embedding_store import EmbeddingStore
from tt_patchcore.images.alterations import alter
from tt_patchcore.images.reading import UnreadableImageError, read_image
from tt_patchcore.images.steps import stretch_of
from tt_patchcore.torch_model import Features, Measured, TTPatchcoreModel
from tt_patchcore.view import Patches
from ttpc.storage import StrPath
from ttpc.support.progress import progress_bar

_MOST_BYTES, _MOST_SHARE = 8 << 30, 0.3  # of the free disk. Photos past either are computed again when needed
_ROUNDING = 0.05  # by so much a resize may leave the range from 0 to 1

Scored = list[tuple[Path, Measured]]


class Model(Protocol):
    """What the steps need of a `TTPatchcore`, which lies above them."""

    model: TTPatchcoreModel
    pre_processor: Any
    post_processor: Any
    bit_depth: int
    tolerate: Sequence[str]
    device: torch.device
    hparams: Any

    def check_budget(self, features: Features) -> None: ...

    def fit_banks(self, few: bool = False) -> None: ...


def frame_of(model: Model, photo: Tensor, name: str = "The photo") -> Tensor:
    """[3, height, width] as read, to [1, 3, height, width] as the views take it."""
    try:
        model.model.meet_photo(photo.shape[-2:], model.pre_processor, name)
    except ValueError as error:  # it does not fit the roi, which is no reason to give up on other photos
        raise UnreadableImageError(str(error)) from error
    batch = Image(photo[None].to(model.device))
    return (batch if model.pre_processor is None else model.pre_processor(batch)).as_subclass(Tensor)


class Photos:
    """Keeps the patches on disk until it is closed. A photo is known by its file, or by the name given to `hold`."""

    def __init__(self, model: Model, spill_dir: StrPath | None = None, keep: bool = True) -> None:
        self.model, self.seed = model, model.hparams.seed or 0
        folder = spill_dir or model.model.views[0].embedding_store.directory
        self._stores = [EmbeddingStore(folder) for _ in model.model.views]
        self._summaries, self._pixels = EmbeddingStore(), EmbeddingStore(folder)
        free = shutil.disk_usage(folder if folder and Path(folder).is_dir() else tempfile.gettempdir()).free
        self._limit = min(_MOST_BYTES, _MOST_SHARE * free) if keep else 0
        self.close()

    def close(self) -> None:
        """Forget all photos. More may follow."""
        for store in (self._summaries, self._pixels, *self._stores):
            store.close()
        self.waiting: dict[Path, Path | tuple[slice, torch.Size] | None] = {}  # those held, and where their pixels are
        self._rows: dict[tuple[Path, int | None], int] = {}
        self._kept: dict[tuple[Path, int | None], tuple[list[tuple[slice, Sequence[int]]], Sequence[int]]] = {}
        self._used = 0

    @property
    def is_full(self) -> bool:
        return self._used >= self._limit

    def hold(self, name: Path, features: Features, source: Path | Tensor) -> None:
        """Take a photo that a loader gave. Its altered copies will be made from `source`, a file or its pixels."""
        if not self._rows:
            self.model.check_budget(features)
        self._keep(name, None, features, always=True)
        self.waiting[name] = source if isinstance(source, Path) else None
        if isinstance(source, Tensor) and self.model.tolerate:
            if source.min() < -_ROUNDING or source.max() > 1 + _ROUNDING:
                raise ValueError("tolerate needs images from 0 to 1. Let the pre-processor normalise, not the dataset.")
            self.waiting[name] = slice(len(self._pixels), len(self._pixels) + source.numel()), source.shape
            self._pixels.append(source.as_subclass(Tensor).reshape(-1, 1))
            self._used += source.nbytes

    def features(self, file: Path, copy: int | None = None, kinds: Sequence[str] = ()) -> Features:
        """Those of the photo, or of its altered copy of that number."""
        model, inner = self.model, self.model.model
        if (file, copy) in self._kept:
            places, size = self._kept[file, copy]
            pairs = zip(self._stores, places, strict=True)
            views = [Patches(store[span][None].to(model.device), grid) for store, (span, grid) in pairs]
            return Features(views, self.summaries([file], copy).to(model.device), size)
        source = self.waiting.get(file) or file
        if isinstance(source, Path):
            photo = read_image(source, model.bit_depth)
        else:
            photo = self._pixels[source[0]].view(source[1])
        if copy is not None:
            stretch = stretch_of(model.pre_processor)  # a JPEG has too few tones for a narrow range
            inside, shaped = inner.roi and inner.roi.mask, inner.views[0].in_tiles
            photo = stretch.undo(alter(stretch(photo), kinds, copy, self.seed, inside, shaped))
        if isinstance(source, Path):
            frame = frame_of(model, photo, str(file))
        else:  # the dataset may have resized it, so its size says nothing
            frame = Image(photo[None].to(model.device))
            frame = frame if model.pre_processor is None else model.pre_processor.forward(frame)
        self._keep(file, copy, found := inner.extract(frame))
        return found

    def _keep(self, file: Path, copy: int | None, features: Features, always: bool = False) -> None:
        self._rows[file, copy] = len(self._summaries)
        self._summaries.append(features.summaries)
        if always or not self.is_full:
            places: list[tuple[slice, Sequence[int]]] = []
            for store, (rows, grid) in zip(self._stores, features.views, strict=True):
                places.append((slice(len(store), len(store) + rows.shape[1]), grid))
                store.append(rows[0])
                self._used += rows.nbytes
            self._kept[file, copy] = places, features.size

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

    def measure(self, files: Sequence[Path], description: str | None = None) -> Scored:
        """Each photo against the banks as they are now."""
        measured = []
        with progress_bar(description or "", len(files), bool(description and files)) as advance, torch.no_grad():
            for file in files:
                measured.append((file, self.model.model.measure(self.features(file), with_rows=True)))
                advance()
        return measured
