"""The torch model: a list of equal views of a frame, and one score and one map from them all."""

import dataclasses
import math
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from anomalib.data import InferenceBatch
from anomalib.models.image.patchcore.torch_model import PatchcoreModel
from torch import Tensor, nn

from tt_patchcore.bank.balance import Balance
from tt_patchcore.bank.embedding_store import EmbeddingStore
from tt_patchcore.bank.frame_check import FrameCheck, look_of, tint_of
from tt_patchcore.bank.settings import BankSettings
from tt_patchcore.features.normalisation import UNNORMALISED, Normalisation
from tt_patchcore.images.steps import resized_size
from tt_patchcore.verdict.decision import Evidence, Findings
from tt_patchcore.view import Distances, Patches, View, is_traced
from ttpc.fitting import fitting_device
from ttpc.support.group import Group

SAME_SHAPE = 0.05  # by so much two aspect ratios may differ
_PIXELS_AT_ONCE = 1 << 18  # on a CPU, where more fall out of the cache; a GPU takes eight times as many
_BALANCING_IMAGES = 32
_PARTS = ("views", "balance", "frame_check")
# PatchCore's attributes, and those of a model with one view. They stand for the first view's.
_OF_A_VIEW = {
    *("anomaly_map_generator", "backbone", "embedding_store", "feature_extractor", "feature_pooler", "layers"),
    *("memory_bank", "num_neighbors", "tiler", "bank", "roi"),
}


class Features(NamedTuple):
    """All that the model needs of a batch of frames."""

    views: list[Patches]
    summaries: Tensor  # [batch, dim + 3]: of each frame as a whole, for the frame check
    size: Sequence[int]

    def photo(self, row: int) -> "Features":
        views = [Patches(rows[row : row + 1], grid) for rows, grid in self.views]
        return Features(views, self.summaries[row : row + 1], self.size)


class Measured(NamedTuple):
    """The same frames against the banks. It is small, and `combine` makes the scores and the maps from it alone."""

    views: list[Distances]
    summaries: Tensor
    size: Sequence[int]

    def photo(self, row: int) -> "Measured":
        """On the CPU, and without the rest of the batch."""
        views = [own.photo(row) for own in self.views]
        return Measured(views, self.summaries[row : row + 1].to("cpu", copy=True), self.size)

    @classmethod
    def join(cls, parts: Sequence["Measured"]) -> "Measured":
        if len(parts) == 1:
            return parts[0]
        views = [Distances.join(own) for own in zip(*(part.views for part in parts), strict=True)]
        return cls(views, torch.cat([part.summaries for part in parts]), parts[0].size)


class TTPatchcoreModel(PatchcoreModel):
    """In training mode it collects embeddings; in evaluation mode it scores. It takes frames: pre-processed photos."""

    views: Any  # a `ModuleList` of `View`
    photo_size: tuple[int, int] | None = None  # of the first training photo
    shapes: list[float] | None = None  # the widths over the heights that photos must have, if training settled that
    learned: frozenset[int] = frozenset()  # the digests of the files in the banks
    waiting: list[Features] | None = None  # where training's features go while someone means to screen them first

    def __init__(
        self,
        layers: Sequence[str] | None = None,
        backbone: str | nn.Module = "wide_resnet50_2",
        pre_trained: bool = True,
        num_neighbors: int = 9,
        backbone_weights: str | Path | None = None,
        spill_dir: str | Path | None = None,
        extra_views: Sequence[View] = (),
    ) -> None:
        self._start([View(layers, backbone, pre_trained, num_neighbors, backbone_weights, spill_dir), *extra_views])

    def _start(self, views: Sequence[View]) -> None:
        super(PatchcoreModel, self).__init__()  # the parent's own would build a backbone
        self.views, self.balance, self.frame_check = nn.ModuleList(views), Balance(len(views)), FrameCheck()
        self.summary_store, self.altered_summary_store = EmbeddingStore(), EmbeddingStore()
        for view in views:
            view.averages_worst |= len(views) > 1

    def __getattr__(self, name: str) -> Any:
        return getattr(self.views[0], name) if name in _OF_A_VIEW else super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        (self.views[0] if name in _OF_A_VIEW else super()).__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "views" in state["_modules"]:
            return super().__setstate__(state)
        # A Torch export from when the model was its own first view
        parts = {name: state["_modules"].pop(name, None) for name in ("extra_views", "balance", "frame_check")}
        (first := View.__new__(View)).__setstate__(state)
        self._start([first, *(parts.pop("extra_views") or ())])
        self._modules.update({name: part for name, part in parts.items() if part is not None})
        self.photo_size = state.get("photo_size")
        self.train(state["training"])

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        for key in [key for key in state_dict if key.startswith(prefix)]:  # up to format 3, as in those exports
            if (name := key.removeprefix(prefix)).partition(".")[0] not in _PARTS:
                extra = re.fullmatch(r"extra_views\.(\d+)\.(.+)", name)
                place, name = (int(extra[1]) + 1, extra[2]) if extra else (0, name)
                state_dict[f"{prefix}views.{place}.{name}"] = state_dict.pop(key)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    @property
    def normalisation(self) -> Normalisation:
        """The frame's, from which each view converts to its own."""
        return self.views[0].recipe.normalisation

    def watch(self, pre_processor: Any) -> None:
        """Be told of each photo that passes this pre-processor, which may have served another model."""
        if not hasattr(pre_processor, "photo_watch"):
            pre_processor.photo_watch = PhotoWatch(self)
            pre_processor.register_forward_pre_hook(pre_processor.photo_watch)
        pre_processor.photo_watch.model = self

    def meet_photo(self, size: Sequence[int], pre_processor: nn.Module | None, name: str = "The photo") -> None:
        """Take note of a photo's own (height, width), before it is pre-processed. The roi may refuse it."""
        if self.roi is not None:
            self.roi.meet(size, pre_processor, name)
        if self.photo_size is None:
            self.photo_size = (int(size[0]), int(size[1]))
        elif not self.training and resized_size(pre_processor) and (fault := self.other_shape(size)):
            warnings.warn(f"A photo {fault}, so it is squashed, and its verdict may be wrong.", stacklevel=1)

    def other_shape(self, size: Sequence[int]) -> str | None:
        """The middle of a sentence, for a photo whose aspect ratio is not that of the training photos."""
        height, width = self.photo_size or size
        if min(abs(math.log(size[1] / size[0] / shape)) for shape in self.shapes or [width / height]) <= SAME_SHAPE:
            return None
        return (
            f"of {size[1]} x {size[0]} pixels has another aspect ratio than the training photos of {width} x {height}"
        )

    def forget_photos(self) -> None:
        self.photo_size, self.learned = None, frozenset()
        if self.roi is not None:
            self.roi.forget_photos()

    def in_parts(self, frames: Tensor) -> tuple[Tensor, ...]:
        """A batch, cut so that the backbone's memory does not grow with the number of large images in it."""
        if is_traced():
            return (frames,)
        if self.training and frames.is_cpu:  # a batch rounds otherwise than one image, and would give another bank
            return frames.as_subclass(Tensor).split(1)
        pixels = _PIXELS_AT_ONCE * (1 if frames.is_cpu else 8) / max(view.zoom for view in self.views) ** 2
        return frames.as_subclass(Tensor).split(max(1, int(pixels / frames.shape[-2:].numel())))

    def extract(self, frames: Tensor) -> Features:
        frames, size = self.views[0].painted_over(frames), frames.shape[-2:]  # a resize would let the outside in
        found = [view.look_at(frames, self.normalisation) for view in self.views]
        colour = frames.float().mean((2, 3), keepdim=True)
        if self.roi is not None:
            colour = colour / self.roi.pixels(size, frames.device).float().mean()
        tint = tint_of(UNNORMALISED.convert(colour, self.normalisation).flatten(1))
        return Features(found, torch.cat([look_of(found[0].rows, self.views[0].recipe.look_scale), tint], 1), size)

    def collect(self, features: Features, altered: bool = False) -> None:
        """Keep them until the banks are fitted. `altered` copies do not count as photos."""
        for view, own in zip(self.views, features.views, strict=True):
            view.embedding_store.append(own.rows.flatten(0, 1))
            view.patches_an_image = own.rows.shape[1]
        (self.altered_summary_store if altered else self.summary_store).append(features.summaries)

    def measure(self, features: Features, with_rows: bool = False) -> Measured:
        distances = [view.distances(own, with_rows) for view, own in zip(self.views, features.views, strict=True)]
        return Measured(distances, features.summaries, features.size)

    def view_scores(self, measured: Measured, raised: bool = True) -> Tensor:
        """[batch, views], with or without what was taught."""
        pairs = zip(self.views, measured.views, strict=True)
        return torch.stack([(view.raised(own) if raised else own).score for view, own in pairs], 1).to(
            self.memory_bank.device
        )

    def score(self, measured: Measured, raised: bool = True) -> Tensor:
        """[batch]: as `combine` gives it, without the work of the maps."""
        scores = self.view_scores(measured, raised)
        return (self.balance.level(scores) if len(self.views) > 1 else scores).amax(1).to(self.memory_bank)

    def combine(self, measured: Measured) -> Findings:
        """The scores, [batch], and the maps, [batch, 1, *size]."""
        like, scores, maps = self.memory_bank, [], []
        with torch.autocast(like.device.type, enabled=False):
            for view, own in zip(self.views, measured.views, strict=True):
                scores.append((own := view.raised(own)).score.to(like.device))
                maps.append(view.to_map(own.patches.to(like.device), own.grid, measured.size))
            score, anomaly_map = self.balance(scores, maps)
        inside = self.roi and self.roi.pixels(measured.size, like.device)
        scored = InferenceBatch(pred_score=score.to(like), anomaly_map=anomaly_map.to(like))
        return Findings.of(scored, Evidence(self.frame_check(measured.summaries), inside, measured))

    def forward(self, input_tensor: Tensor) -> Tensor | InferenceBatch:
        parts = map(self.extract, self.in_parts(input_tensor))
        if not self.training:
            return self.combine(Measured.join([self.measure(part) for part in parts]))
        rows = []
        for part in parts:
            (self.collect if self.waiting is None else self.waiting.append)(part)
            rows.append(part.views[0].rows.flatten(0, 1))
        return rows[0] if len(rows) == 1 else torch.cat(rows)

    def nearest_neighbors(self, embedding: Tensor, n_neighbors: int) -> tuple[Tensor, Tensor]:
        """Distances and indices into the first cloud: [n] for one neighbour, else [n, n_neighbors]."""
        distances, indices = self.bank.cloud.nearest(self.bank.whiten(embedding), n_neighbors)
        return distances.squeeze(1), indices.squeeze(1)

    def compute_anomaly_score(self, patch_scores: Tensor, locations: Tensor, embedding: Tensor) -> Tensor:
        return self.views[0].image_score(patch_scores, locations, self.bank.whiten(embedding))

    def subsample_embedding(self, sampling_ratio: float, embeddings: None = None) -> None:
        """Fit the bank to the collected embeddings, with default settings, and forget them."""
        self.fit_bank(BankSettings(sampling_ratio, position_weight=float(self.views[0].learns_positions)), seed=0)
        self.balance_on_bank()
        self.forget_embeddings()

    def forget_embeddings(self) -> None:
        for store in (self.summary_store, self.altered_summary_store, *(view.embedding_store for view in self.views)):
            store.close()

    def forget_defects(self) -> None:
        for view in self.views:
            view.taught.load_state_dict({})

    def share_of(self, settings: BankSettings) -> BankSettings:
        """One view's: the views share a budget of bytes equally."""
        return dataclasses.replace(settings, nbytes=settings.nbytes and max(1, settings.nbytes // len(self.views)))

    def fit_bank(self, settings: BankSettings, seed: int, distributed: bool = False) -> None:
        """Fit every view's bank to what was collected, and learn how the photos look as a whole."""
        if not len(self.embedding_store):
            raise ValueError("There are no embeddings to fit the bank to. Train on at least one image first.")
        for view in self.views:
            view.bank.fit(view.embedding_store, self.share_of(settings), seed, distributed=distributed)
        group = Group(fitting_device(self.bank.device), seed, distributed)
        if len(self.summary_store):
            photos, altered = (store[:].to(group.device) for store in (self.summary_store, self.altered_summary_store))
            self.frame_check.learn(group.gather(photos), group.gather(altered.view(len(altered), photos.shape[1])))

    def balance_on_bank(self, distributed: bool = False) -> None:
        """A stopgap, from the collected photos, for a model that is not calibrated on others yet."""
        if len(self.views) == 1:
            return
        held = min(len(view.embedding_store) // view.patches_an_image for view in self.views)
        images, columns = torch.linspace(0, held - 1, min(held, _BALANCING_IMAGES), device="cpu").long().tolist(), []
        for view in self.views:
            store, n = view.embedding_store, view.patches_an_image
            stretches = (Patches(store[image * n : (image + 1) * n][None], ()) for image in images)
            columns.append(torch.cat([view.distances(stretch).score for stretch in stretches]))
        group = Group(fitting_device(self.bank.device), 0, distributed)
        self.balance.learn(group.gather(torch.stack(columns, 1).to(group.device)))


class PhotoWatch:
    """A hook on the pre-processor, which alone sees a photo's own size, and tells the model."""

    def __init__(self, model: TTPatchcoreModel) -> None:
        self.model = model

    def __call__(self, pre_processor: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        if inputs and not is_traced():
            self.model.meet_photo(inputs[0].shape[-2:], pre_processor)
