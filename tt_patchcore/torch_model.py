"""The torch model: one or more views of an image, and one score and one map from them all."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from anomalib.data import InferenceBatch
from torch import Tensor, nn
from torchvision.transforms import v2

from tt_patchcore.bank.balance import Balance
from tt_patchcore.bank.embedding_store import EmbeddingStore
from tt_patchcore.bank.frame_check import TINT, FrameCheck, look_of, tint_of
from tt_patchcore.bank.settings import BankSettings
from tt_patchcore.features.normalisation import UNNORMALISED
from tt_patchcore.images.resize import Steps
from tt_patchcore.view import Distances, Patches, View, is_traced
from ttpc.fitting import fitting_device
from ttpc.support.group import Group

_PIXELS_AT_ONCE = 1 << 18  # on a CPU, where more fall out of the cache; a GPU takes eight times as many
_BALANCING_IMAGES = 32


class Features(NamedTuple):
    """All that the model needs of a batch of images."""

    views: list[Patches]
    summaries: Tensor  # [batch, dim + 3]: of each image as a whole, for the frame check


class Scored(InferenceBatch):
    """anomalib's fields, and beside them what is known of each image as a whole."""

    looks: Tensor  # [batch, dim]
    unlike: Tensor  # [batch]: whether that is far from every training photo's


class TTPatchcoreModel(View):
    """It is its own first view. In training mode it collects embeddings; in evaluation mode it scores."""

    photo_size: tuple[int, int] | None = None  # of the first training photo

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
        super().__init__(layers, backbone, pre_trained, num_neighbors, backbone_weights, spill_dir)
        self._add_parts(extra_views)

    def _add_parts(self, extra_views: Sequence[View] = ()) -> None:
        self.extra_views = nn.ModuleList(extra_views)
        self.balance, self.frame_check = Balance(1 + len(extra_views)), FrameCheck()
        self.summary_store, self.altered_summary_store = EmbeddingStore(), EmbeddingStore()
        for view in self.views if extra_views else ():
            view.averages_worst = True

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "extra_views" not in self._modules:  # an older Torch export
            self._add_parts()

    @property
    def views(self) -> list[Any]:
        return [self, *self.extra_views]

    def meet_photo(self, size: Sequence[int], pre_processor: nn.Module | None, name: str = "The photo") -> None:
        """Take note of a photo's own (height, width), before it is pre-processed. The roi may refuse it."""
        if self.roi is not None:
            self.roi.meet(size, pre_processor, name)
        if self.photo_size is None:
            self.photo_size = (int(size[0]), int(size[1]))

    def forget_photos(self) -> None:
        self.photo_size = None
        if self.roi is not None:
            self.roi.forget_photos()

    def in_parts(self, images: Tensor) -> tuple[Tensor, ...]:
        """A batch, cut so that the backbone's memory does not grow with the number of large images in it."""
        if is_traced():
            return (images,)
        pixels = _PIXELS_AT_ONCE * (1 if images.is_cpu else 8)
        return images.as_subclass(Tensor).split(max(1, pixels // images.shape[-2:].numel()))

    def extract(self, images: Tensor) -> Features:
        """Of images that were pre-processed for the first view."""
        found = [self.patches(self.embed(images))]
        for view in self.views[1:]:
            seen = self.painted_over(images)  # before the resize, which would let the outside in
            if view.zoom != 1:
                seen = Steps([v2.Resize([round(int(side) * view.zoom) for side in images.shape[-2:]])])(seen)
            found.append(view.patches(view.embed(view.recipe.normalisation.convert(seen, self.recipe.normalisation))))
        look = look_of(found[0].rows, self.recipe.look_scale)
        return Features(found, torch.cat([look, tint_of(self._mean_colour(images))], 1))

    def _mean_colour(self, images: Tensor) -> Tensor:
        """[batch, 3] from 0 to 1, inside the roi."""
        mean = self.painted_over(images).float().mean((2, 3), keepdim=True)
        if self.roi is not None:
            mean = mean / self.roi.pixels(images.shape[-2:], images.device).float().mean()
        return UNNORMALISED.convert(mean, self.recipe.normalisation).flatten(1)

    def collect(self, features: Features, altered: bool = False) -> None:
        """Keep them until the banks are fitted. `altered` copies do not count as photos."""
        for view, own in zip(self.views, features.views, strict=True):
            view.embedding_store.append(own.rows.flatten(0, 1))
            view.patches_an_image = own.rows.shape[1]
        (self.altered_summary_store if altered else self.summary_store).append(features.summaries)

    def measure(self, features: Features) -> list[Distances]:
        return [view.distances(own) for view, own in zip(self.views, features.views, strict=True)]

    def combine(self, distances: Sequence[Distances], size: Sequence[int]) -> tuple[Tensor, Tensor]:
        """The scores, [batch], and maps, [batch, 1, *size], from what `measure` gave."""
        with torch.autocast(distances[0].score.device.type, enabled=False):
            maps = [self.to_map(own.patches, own.grid, size) for own in distances]
            score, anomaly_map = self.balance([own.score for own in distances], maps)
        return score.to(self.memory_bank), anomaly_map.to(self.memory_bank)

    def forward(self, input_tensor: Tensor) -> Tensor | InferenceBatch:
        if self.training:
            self.collect(features := self.extract(input_tensor))
            return features.views[0].rows.flatten(0, 1)
        parts = []
        for images in self.in_parts(input_tensor):
            features = self.extract(images)
            parts.append((*self.combine(self.measure(features), images.shape[-2:]), features.summaries))
        score, anomaly_map, summaries = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True))
        result = Scored(pred_score=score, anomaly_map=anomaly_map)
        result.looks, result.unlike = summaries[:, :-TINT], self.frame_check(summaries)
        return result

    def subsample_embedding(self, sampling_ratio: float, embeddings: None = None) -> None:
        """Fit the bank to the collected embeddings, with default settings, and forget them."""
        self.fit_bank(BankSettings(sampling_ratio, position_weight=float(self.learns_positions)), seed=0)
        self.forget_embeddings()

    def forget_embeddings(self) -> None:
        for store in (self.summary_store, self.altered_summary_store, *(view.embedding_store for view in self.views)):
            store.close()

    def share_of(self, settings: BankSettings) -> BankSettings:
        """One view's: the views share a budget of bytes equally."""
        return dataclasses.replace(settings, nbytes=settings.nbytes and max(1, settings.nbytes // len(self.views)))

    def fit_bank(self, settings: BankSettings, seed: int, distributed: bool = False) -> None:
        """Fit every view's bank to what was collected, and learn how the photos look and score."""
        if not len(self.embedding_store):
            raise ValueError("There are no embeddings to fit the bank to. Train on at least one image first.")
        for view in self.views:
            view.bank.fit(view.embedding_store, self.share_of(settings), seed, distributed=distributed)
        group = Group(fitting_device(self.bank.device), seed, distributed)
        if len(self.summary_store):
            photos, altered = (store[:].to(group.device) for store in (self.summary_store, self.altered_summary_store))
            self.frame_check.learn(group.gather(photos), group.gather(altered.view(len(altered), photos.shape[1])))
        if self.extra_views:
            self.balance.learn(group.gather(self._own_scores().to(group.device)))

    def _own_scores(self) -> Tensor:
        """[images, views]: of stretches of the stores that are as long as the last image."""
        held = min(len(view.embedding_store) // view.patches_an_image for view in self.views)
        images, columns = torch.linspace(0, held - 1, min(held, _BALANCING_IMAGES), device="cpu").long().tolist(), []
        for view in self.views:
            store, n = view.embedding_store, view.patches_an_image
            stretches = (Patches(store[image * n : (image + 1) * n][None], ()) for image in images)
            columns.append(torch.cat([view.distances(stretch).score for stretch in stretches]))
        return torch.stack(columns, 1)


class PhotoWatch:
    """A hook on the pre-processor, which alone sees a photo's own size, and tells the model."""

    def __init__(self, model: TTPatchcoreModel) -> None:
        self.model = model

    def __call__(self, pre_processor: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        if inputs and not is_traced():
            self.model.meet_photo(inputs[0].shape[-2:], pre_processor)
