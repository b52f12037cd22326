"""One view of a frame: a backbone, the bank of its patches, and PatchCore's scores from the two."""

import functools
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from anomalib.models.image.patchcore.torch_model import PatchcoreModel
from torch import Tensor, nn
from torch.nn import functional
from torchvision.transforms import v2

from tt_patchcore.anomaly_map import SeparableMapGenerator
from tt_patchcore.bank.embedding_store import EmbeddingStore
from tt_patchcore.bank.memory import Bank
from tt_patchcore.bank.taught import Taught, factors
from tt_patchcore.bank.whitening import with_positions
from tt_patchcore.features import backbones, bfloat16
from tt_patchcore.features.normalisation import Normalisation
from tt_patchcore.features.weights import BackboneWeights
from tt_patchcore.images.resize import Steps
from tt_patchcore.images.roi import Roi
from ttpc.search.precision import full_precision
from ttpc.support.checks import positive_int

WORST_SHARE = 0.01  # of the patches, as in AnomalyDINO (Damm et al., 2024)
_MOST_WORST = 10  # that share of a usual image's. In a large one, more would be mostly good ones
_CANDIDATES = (64, 256)  # the sixteenth of the patches that lie farthest are compared with taught defects, within these
_SEARCHED_AT_ONCE = 1 << 12  # patches
_LEAST_WEIGHT = 1e-4  # only pixels outside the roi have less


class Patches(NamedTuple):
    """What one view makes of a batch."""

    rows: Tensor  # [batch, n, dim]
    grid: Sequence[int]  # of which the roi keeps `n`


class Distances(NamedTuple):
    """How far those are from the view's bank."""

    patches: Tensor  # [batch, n]
    grid: Sequence[int]
    score: Tensor  # [batch]
    rows: Tensor | None = None  # [batch, m, dim]: the farthest patches, in order, where defects are taught
    likeness: Tensor | None = None  # [batch, m]: theirs to those, for a photo that must be left out of its own

    def photo(self, row: int) -> "Distances":
        return Distances._make(
            part[row : row + 1].to("cpu", copy=True) if isinstance(part, Tensor) else part for part in self
        )

    @classmethod
    def join(cls, parts: Sequence["Distances"]) -> "Distances":
        return cls._make(torch.cat(own) if isinstance(own[0], Tensor) else own[0] for own in zip(*parts, strict=True))


class View(PatchcoreModel):
    """`memory_bank` stays empty, and only tells the backbone's dtype."""

    # Defaults for Torch exports, which lack what was added after they were written.
    recipe = backbones.Recipe()
    channels_last_layers: tuple[str, ...] = ()
    learns_positions = False  # in training; in scoring, the bank says
    averages_worst = False  # whether the score is the mean of the worst patches, and not PatchCore's
    patches_an_image = 0  # in the last one collected
    zoom = 1.0  # the side of this view's image, as a share of the frame's
    in_tiles = False  # whether a large image is cut up. Its score then also takes no more patches than a small one's
    roi: Roi | None = None
    bfloat16_copy: bfloat16.Bfloat16Copy | None = None

    def __init__(
        self,
        layers: Sequence[str] | None = None,
        backbone: str | nn.Module = "wide_resnet50_2",
        pre_trained: bool = True,
        num_neighbors: int = 9,
        backbone_weights: str | Path | None = None,
        spill_dir: str | Path | None = None,
    ) -> None:
        super(PatchcoreModel, self).__init__()  # the parent's own knows only timm's backbones
        self.num_neighbors = positive_int(num_neighbors, "num_neighbors")
        self.feature_extractor, self.recipe = backbones.build(backbone, layers)
        self.backbone = backbone if isinstance(backbone, str) else type(backbone).__name__
        self.layers, self.averages_worst = self.recipe.layers, self.recipe.tokens
        self.channels_last_layers = backbones.find_channels_last(self.feature_extractor)
        network = self.feature_extractor.feature_extractor
        self.backbone_weights = BackboneWeights(network, backbone, pre_trained, backbone_weights)
        network.to(memory_format=torch.channels_last)
        self.tiler = None
        self.feature_pooler = nn.AvgPool2d(3, 1, 1)
        self.anomaly_map_generator = SeparableMapGenerator(self.recipe.blur)
        self.register_buffer("memory_bank", torch.empty(0))
        self.embedding_store = EmbeddingStore(spill_dir)
        self.bank, self.taught = Bank(), Taught()
        self.graph_search: Any = None  # stands in for the cloud during an export

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._modules.setdefault("taught", Taught())

    def painted_over(self, images: Tensor) -> Tensor:
        """A patch sees far around it, so what lies outside the roi is given the mean colour."""
        images = images if torch.compiler.is_compiling() else images.as_subclass(Tensor)
        if self.roi is None:
            return images
        return torch.where(self.roi.pixels(images.shape[-2:], images.device), images, 0)

    def size_for(self, frame: Sequence[int]) -> Sequence[int]:
        if self.zoom == 1 and not self.in_tiles:
            return frame  # which an export may leave open
        size = [round(int(side) * self.zoom) for side in frame]
        return self.recipe.tiling.rounded(size) if self.in_tiles and self.recipe.tiling else size

    def look_at(self, frames: Tensor, normalisation: Normalisation) -> Patches:
        """At this view's own size and normalisation."""
        if tuple(size := self.size_for(frames.shape[-2:])) != frames.shape[-2:]:
            frames = Steps([v2.Resize(size)])(frames)
        images = self.painted_over(self.recipe.normalisation.convert(frames, normalisation))
        if not (self.in_tiles and self.recipe.tiling) or self.tiler:
            return self.patches(self.embed(images))
        return self.patches(
            self.recipe.tiling.embed(self.embed, images, None if self.roi is None else self.roi.touched(size))
        )

    def embed(self, images: Tensor) -> Tensor:
        """[batch, dim, rows, columns]: the patch embeddings of images as the backbone takes them."""
        self.backbone_weights.ensure()
        if self.tiler:
            images = self.tiler.tile(images)
        with torch.no_grad():
            features = {layer: value.to(self.memory_bank.dtype) for layer, value in self._features(images).items()}
        features |= {layer: features[layer].permute(0, 3, 1, 2) for layer in self.channels_last_layers}
        if self.recipe.tokens:
            embedding = functools.reduce(torch.add, features.values()) / len(features)
        else:
            embedding = self.generate_embedding({layer: self.feature_pooler(one) for layer, one in features.items()})
        return self.tiler.untile(embedding) if self.tiler else embedding

    def _features(self, images: Tensor) -> dict[str, Tensor]:
        if self.bfloat16_copy is not None and not is_traced():
            return self.bfloat16_copy(images)
        return self.feature_extractor(images.to(self.memory_bank.dtype, memory_format=torch.channels_last))

    def patches(self, embedding: Tensor) -> Patches:
        """The rows that the bank learns and is searched for."""
        rows = embedding.permute(0, 2, 3, 1)
        if self.bank.has_positions if self.bank.patches_seen and not self.training else self.learns_positions:
            rows = with_positions(rows)
        rows = rows.flatten(1, 2)
        if self.roi is not None:
            rows = rows.index_select(1, self.roi.layout(embedding.shape[-2:], embedding.device).patches)
        return Patches(rows, embedding.shape[-2:])

    def distances(self, patches: Patches, with_rows: bool = False) -> Distances:
        batch, n, dim = patches.rows.shape
        with nullcontext() if torch.compiler.is_compiling() else full_precision(self.bank.device):
            rows = patches.rows.flatten(0, 1)
            if self.averages_worst and self.graph_search is None:
                parts = (self.bank.cloud.nearest(self.bank.whiten(part))[0] for part in rows.split(_SEARCHED_AT_ONCE))
                score = self.mean_of_worst(found := torch.cat(list(parts)).view(batch, n))
            elif self.averages_worst:
                score = self.mean_of_worst(
                    found := self.graph_search.distances(self.bank.whiten(rows).reshape(-1, n, dim))
                )
            elif self.graph_search is None:
                rows = self.bank.whiten(rows)
                found, indices = (part.view(batch, n) for part in self.bank.cloud.nearest(rows))
                score = self.image_score(found, indices, rows)
            else:
                found, score = self.graph_search(self.bank.whiten(rows).reshape(-1, n, dim), self.num_neighbors)
        found, score = found.to(self.memory_bank.device), score.to(self.memory_bank.device)
        with_rows = with_rows or self.taught.awaited or len(self.taught) > 0
        return Distances(found, patches.grid, score, self.farthest(patches, found) if with_rows else None)

    def farthest(self, patches: Patches, distances: Tensor) -> Tensor:
        n = distances.shape[1]
        places = distances.topk(min(n, max(_CANDIDATES[0], min(n // 16, _CANDIDATES[1])))).indices
        return patches.rows.gather(1, places[..., None].expand(-1, -1, patches.rows.shape[2]))

    def raised(self, seen: Distances) -> Distances:
        """With larger distances where patches resemble a taught defect."""
        if not len(self.taught) or seen.rows is None:
            return seen
        likeness = self.taught.likeness(self.bank, seen.rows) if seen.likeness is None else seen.likeness
        before, places = seen.patches.topk(seen.rows.shape[1])
        after = before * factors(likeness.to(before.device), self.taught.gain.to(before))
        patches, worst = seen.patches.scatter(1, places, after), self.mean_of_worst if self.averages_worst else _worst
        ratio = worst(patches) / worst(seen.patches).clamp_min(1e-20)
        return seen._replace(patches=patches, score=seen.score * ratio)

    def middles(self, grid: Sequence[int]) -> np.ndarray:
        """[n, 2]: the patches' x and y, as shares of the frame."""
        middles = (np.indices(tuple(grid)).reshape(2, -1).T[:, ::-1] + 0.5) / grid[::-1]
        return middles if self.roi is None else middles[self.roi.layout(grid, torch.device("cpu")).patches.numpy()]

    def to_map(self, distances: Tensor, grid: Sequence[int], size: Sequence[int]) -> Tensor:
        """[batch, 1, *size] from the patches' `distances`, [batch, n]. It is 0 outside the roi."""
        slots = None if self.roi is None else self.roi.layout(grid, distances.device).slots

        def spread(values: Tensor) -> Tensor:
            on_grid = values if slots is None else functional.pad(values, (0, 1)).index_select(1, slots)
            heat = self.anomaly_map_generator(on_grid.reshape(-1, 1, *grid), own := self.size_for(size))
            return heat if tuple(own) == tuple(size) else functional.interpolate(heat, size, mode="bilinear")

        if self.roi is None:
            return spread(distances)
        # The blur takes a mean of the patches inside only, or a defect would fade towards the region's edge.
        weights = spread(distances.new_ones(1, distances.shape[1])).clamp_min(_LEAST_WEIGHT)
        return spread(distances) * (self.roi.pixels(size, distances.device) / weights)

    def image_score(self, distances: Tensor, indices: Tensor, patches: Tensor) -> Tensor:
        """PatchCore's is the worst distance (s*), discounted when its nearest point (m*) has close neighbours."""
        if self.averages_worst:
            return self.mean_of_worst(distances)
        score, worst = distances.max(1)
        cloud = self.bank.cloud
        if (support := min(self.num_neighbors, len(cloud))) == 1:
            return score
        worst = worst + torch.arange(distances.shape[0], device=worst.device) * distances.shape[1]
        nearest = indices.flatten()[worst]
        neighbors = cloud[cloud.nearest(cloud[nearest], support)[1]]
        to_neighbors = torch.linalg.vector_norm(neighbors - patches[worst, None], dim=2)
        return (1 - to_neighbors.softmax(1)[:, 0]) * score

    def mean_of_worst(self, distances: Tensor) -> Tensor:
        """[batch] from [batch, n]."""
        count = max(1, int(WORST_SHARE * distances.shape[1]))
        return distances.topk(min(count, _MOST_WORST) if self.in_tiles else count).values.mean(1)


def _worst(distances: Tensor) -> Tensor:
    return distances.amax(1)


def is_traced() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing()
