"""The torch model: PatchCore's features and scores over a TT bank."""

from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

import torch
from anomalib.data import InferenceBatch
from anomalib.models.image.patchcore.torch_model import PatchcoreModel
from torch import Tensor, nn
from torch.nn import functional

from tt_patchcore.anomaly_map import SeparableMapGenerator
from tt_patchcore.bank.embedding_store import EmbeddingStore
from tt_patchcore.bank.memory import Bank
from tt_patchcore.bank.settings import BankSettings
from tt_patchcore.bank.whitening import with_positions
from tt_patchcore.features import bfloat16
from tt_patchcore.features.backbones import BackboneWeights, drop_unused_stages, find_channels_last, pad_each_size
from tt_patchcore.images.roi import Roi
from ttpc.search.precision import full_precision
from ttpc.support.checks import positive_int

_PIXELS_AT_ONCE = 1 << 18  # on a CPU, where more fall out of the cache; a GPU takes eight times as many
_LEAST_WEIGHT = 1e-4  # only pixels outside the roi have less


class TTPatchcoreModel(PatchcoreModel):
    """In training mode it collects embeddings; in evaluation mode it scores. `memory_bank` stays empty."""

    # Defaults for Torch exports, which lack what was added after they were written.
    channels_last_layers: tuple[str, ...] = ()
    learns_positions = False  # in training; in scoring, the bank says
    roi: Roi | None = None
    photo_size: tuple[int, int] | None = None  # of the first training photo
    bfloat16_copy: bfloat16.Bfloat16Copy | None = None

    def __init__(
        self,
        layers: Sequence[str],
        backbone: str | nn.Module = "wide_resnet50_2",
        pre_trained: bool = True,
        num_neighbors: int = 9,
        backbone_weights: str | Path | None = None,
        spill_dir: str | Path | None = None,
    ) -> None:
        super().__init__(
            layers, backbone, pre_trained=False, num_neighbors=positive_int(num_neighbors, "num_neighbors")
        )
        network = self.feature_extractor.feature_extractor
        if isinstance(backbone, nn.Module):  # a Torch export need not hold the layers after the last one used
            for holder in (self, self.feature_extractor):
                del holder.backbone
                holder.backbone = type(backbone).__name__
        if not layers or list(layers) != self.feature_extractor.layers:  # anomalib drops unknown names with a log line
            known = [stage["module"] for stage in network.feature_info.info]
            raise ValueError(f"layers={list(layers)} are not all layers of {backbone}. Choose from {known}.")
        drop_unused_stages(network)
        pad_each_size(network)
        self.channels_last_layers = find_channels_last(self.feature_extractor)
        self.backbone_weights = BackboneWeights(network, backbone, pre_trained, backbone_weights)
        network.to(memory_format=torch.channels_last)
        self.anomaly_map_generator = SeparableMapGenerator()
        self.embedding_store = EmbeddingStore(spill_dir)
        self.bank = Bank()
        self.graph_search: nn.Module | None = None  # stands in for the cloud during an export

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

    def embed(self, images: Tensor) -> Tensor:
        """[batch, dim, rows, columns]: the patch embeddings of pre-processed images."""
        self.backbone_weights.ensure()
        images = images.as_subclass(Tensor) if not torch.compiler.is_compiling() else images
        if self.roi is not None:  # a patch sees far around it, so the outside is painted over, in the mean colour
            images = torch.where(self.roi.pixels(images.shape[-2:], images.device), images, 0)
        if self.tiler:
            images = self.tiler.tile(images)
        with torch.no_grad():
            features = self._features(images)
        features = {**features, **{layer: features[layer].permute(0, 3, 1, 2) for layer in self.channels_last_layers}}
        dtype = self.memory_bank.dtype
        pooled = {layer: self.feature_pooler(value.to(dtype)) for layer, value in features.items()}
        embedding = self.generate_embedding(pooled)
        return self.tiler.untile(embedding) if self.tiler else embedding

    def _features(self, images: Tensor) -> dict[str, Tensor]:
        exporting = torch.compiler.is_compiling() or torch.jit.is_tracing()
        if self.bfloat16_copy is not None and not exporting:
            return self.bfloat16_copy(images)
        return self.feature_extractor(images.to(self.memory_bank.dtype, memory_format=torch.channels_last))

    def to_patches(self, embedding: Tensor) -> Tensor:
        """[batch * n, dim]: the rows that the bank learns and is searched for, `n` of each image in `embedding`."""
        patches = embedding.permute(0, 2, 3, 1)
        if self.learns_positions if self.training else self.bank.has_positions:
            patches = with_positions(patches)
        patches = patches.flatten(1, 2)
        if self.roi is not None:
            patches = patches.index_select(1, self.roi.layout(embedding.shape[-2:], embedding.device).patches)
        return patches.flatten(0, 1)

    def to_map(self, distances: Tensor, grid: Sequence[int], size: Sequence[int]) -> Tensor:
        """[batch, 1, *size] from the `distances`, [batch, n], of the rows of `to_patches`. It is 0 outside the roi."""
        if self.roi is None:
            return self.anomaly_map_generator(distances.reshape(-1, 1, *grid), size)
        slots = self.roi.layout(grid, distances.device).slots

        def spread(values: Tensor) -> Tensor:
            on_grid = functional.pad(values, (0, 1)).index_select(1, slots)
            return self.anomaly_map_generator(on_grid.reshape(-1, 1, *grid), size)

        # The blur takes a mean of the patches inside only, or a defect would fade towards the region's edge.
        weights = spread(distances.new_ones(1, distances.shape[1])).clamp_min(_LEAST_WEIGHT)
        return spread(distances) * (self.roi.pixels(size, distances.device) / weights)

    def in_parts(self, images: Tensor) -> tuple[Tensor, ...]:
        """A batch, cut so that the backbone's memory does not grow with the number of large images in it."""
        if torch.compiler.is_compiling() or torch.jit.is_tracing():
            return (images,)
        pixels = _PIXELS_AT_ONCE * (1 if images.is_cpu else 8)
        return images.as_subclass(Tensor).split(max(1, pixels // images.shape[-2:].numel()))

    def forward(self, input_tensor: Tensor) -> Tensor | InferenceBatch:
        if not self.training and len(parts := self.in_parts(input_tensor)) > 1:
            results = [self.forward(part) for part in parts]
            scores, maps = (
                torch.cat([getattr(one, name) for one in results]) for name in ("pred_score", "anomaly_map")
            )
            return InferenceBatch(pred_score=scores, anomaly_map=maps)
        embedding = self.embed(input_tensor)
        patches = self.to_patches(embedding)
        if self.training:
            self.embedding_store.append(patches)
            return patches

        with nullcontext() if torch.compiler.is_compiling() else full_precision(self.bank.device):
            patches = self.bank.whiten(patches)
            if self.graph_search is None:
                distances, indices = (part.view(len(embedding), -1) for part in self.bank.cloud.nearest(patches))
                score = self._image_score(distances, indices, patches)
            else:
                n = patches.shape[0] // embedding.shape[0]
                distances, score = self.graph_search(patches.reshape(-1, n, patches.shape[1]), self.num_neighbors)
            anomaly_map = self.to_map(distances.to(embedding.device), embedding.shape[-2:], input_tensor.shape[-2:])
        return InferenceBatch(pred_score=score.to(self.memory_bank), anomaly_map=anomaly_map.to(self.memory_bank))

    def _image_score(self, distances: Tensor, indices: Tensor, patches: Tensor) -> Tensor:
        """The worst patch's distance (s*), discounted when its nearest point (m*) has close neighbours."""
        score, worst = distances.max(1)
        cloud = self.bank.cloud
        if (support := min(self.num_neighbors, len(cloud))) == 1:
            return score
        worst = worst + torch.arange(distances.shape[0], device=worst.device) * distances.shape[1]
        nearest = indices.flatten()[worst]
        neighbors = cloud[cloud.nearest(cloud[nearest], support)[1]]
        to_neighbors = torch.linalg.vector_norm(neighbors - patches[worst, None], dim=2)
        return (1 - to_neighbors.softmax(1)[:, 0]) * score

    def nearest_neighbors(self, embedding: Tensor, n_neighbors: int) -> tuple[Tensor, Tensor]:
        """Distances and indices into the cloud: [n] for one neighbour, as in the parent, else [n, n_neighbors]."""
        cloud = self.bank.cloud
        distances, indices = cloud.nearest(self.bank.whiten(embedding), n_neighbors)
        return distances.squeeze(1), indices.squeeze(1)

    def compute_anomaly_score(self, patch_scores: Tensor, locations: Tensor, embedding: Tensor) -> Tensor:
        return self._image_score(patch_scores, locations, self.bank.whiten(embedding))

    def subsample_embedding(self, sampling_ratio: float, embeddings: None = None) -> None:
        """Fit the bank to the collected embeddings, with default settings, and forget them."""
        self.fit_bank(BankSettings(sampling_ratio, position_weight=float(self.learns_positions)), seed=0)
        self.embedding_store.close()

    def fit_bank(self, settings: BankSettings, seed: int, distributed: bool = False) -> None:
        if not len(self.embedding_store):
            raise ValueError("There are no embeddings to fit the bank to. Train on at least one image first.")
        self.bank.fit(self.embedding_store, settings, seed, distributed=distributed)


class PhotoWatch:
    """A hook on the pre-processor, which alone sees a photo's own size, and tells the model."""

    def __init__(self, model: TTPatchcoreModel) -> None:
        self.model = model

    def __call__(self, pre_processor: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        if inputs and not (torch.compiler.is_compiling() or torch.jit.is_tracing()):
            self.model.meet_photo(inputs[0].shape[-2:], pre_processor)
