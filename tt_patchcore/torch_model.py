"""The torch model: PatchCore's features and scores over a TT bank."""

from collections.abc import Sequence
from pathlib import Path

import torch
from anomalib.data import InferenceBatch
from anomalib.models.image.patchcore.torch_model import PatchcoreModel
from torch import Tensor

from tt_patchcore.anomaly_map import SeparableMapGenerator
from tt_patchcore.backbones import BackboneWeights, drop_unused_stages
from tt_patchcore.bank.embedding_store import EmbeddingStore
from tt_patchcore.bank.memory import Bank, BankSettings
from tt_patchcore.export.graph_search import GraphSearch
from ttpc import TTCloud
from ttpc.support.checks import positive_int


class TTPatchcoreModel(PatchcoreModel):
    """In training mode it collects embeddings; in evaluation mode it scores. `memory_bank` stays empty."""

    def __init__(
        self,
        layers: Sequence[str],
        backbone: str = "wide_resnet50_2",
        pre_trained: bool = True,
        num_neighbors: int = 9,
        backbone_weights: str | Path | None = None,
        spill_dir: str | Path | None = None,
    ) -> None:
        super().__init__(
            layers, backbone, pre_trained=False, num_neighbors=positive_int(num_neighbors, "num_neighbors")
        )
        network = self.feature_extractor.feature_extractor
        if not layers or list(layers) != self.feature_extractor.layers:  # anomalib drops unknown names with a log line
            known = [stage["module"] for stage in network.feature_info.info]
            raise ValueError(f"layers={list(layers)} are not all layers of {backbone}. Choose from {known}.")
        drop_unused_stages(network)
        self.backbone_weights = BackboneWeights(network, backbone, pre_trained, backbone_weights)
        network.to(memory_format=torch.channels_last)
        self.anomaly_map_generator = SeparableMapGenerator()
        self.embedding_store = EmbeddingStore(spill_dir)
        self.bank = Bank()
        self.graph_search: GraphSearch | None = None  # stands in for the cloud during an export

    def embed(self, images: Tensor) -> Tensor:
        """[batch, dim, rows, columns]: the patch embeddings of pre-processed images."""
        self.backbone_weights.ensure()
        images = images.as_subclass(Tensor) if not torch.compiler.is_compiling() else images
        if self.tiler:
            images = self.tiler.tile(images)
        with torch.no_grad():
            features = self.feature_extractor(images.to(self.memory_bank.dtype, memory_format=torch.channels_last))
        embedding = self.generate_embedding({layer: self.feature_pooler(value) for layer, value in features.items()})
        return self.tiler.untile(embedding) if self.tiler else embedding

    def forward(self, input_tensor: Tensor) -> Tensor | InferenceBatch:
        embedding = self.embed(input_tensor)
        rows, columns = embedding.shape[-2:]
        patches = self.reshape_embedding(embedding)
        if self.training:
            self.embedding_store.append(patches)
            return patches

        with torch.autocast(self.bank.device.type, enabled=False):
            patches = self.bank.whiten(patches)
            distances, indices = (found.reshape(-1, rows * columns) for found in self._searcher.nearest(patches, 1))
            score = self._image_score(distances, indices, patches)
        patch_scores = distances.reshape(-1, 1, rows, columns).to(embedding.device)
        anomaly_map = self.anomaly_map_generator(patch_scores, input_tensor.shape[-2:])
        return InferenceBatch(pred_score=score.to(self.memory_bank), anomaly_map=anomaly_map.to(self.memory_bank))

    @property
    def _searcher(self) -> GraphSearch | TTCloud:
        return self.bank.cloud if self.graph_search is None else self.graph_search

    def _image_score(self, distances: Tensor, indices: Tensor, patches: Tensor) -> Tensor:
        """The worst patch's distance (s*), discounted when its nearest point (m*) has close neighbours."""
        score, worst = distances.max(1)
        cloud = self._searcher
        if (support := min(self.num_neighbors, len(cloud))) == 1:
            return score
        worst = worst + torch.arange(distances.shape[0], device=worst.device) * distances.shape[1]
        nearest = indices.flatten()[worst]
        if self.graph_search is not None:  # the weight depends on which point is nearest, so search again in full
            score, nearest = (found[:, 0] for found in cloud.nearest(patches[worst], support))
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
        self.fit_bank(BankSettings(sampling_ratio), seed=0)
        self.embedding_store.close()

    def fit_bank(self, settings: BankSettings, seed: int, distributed: bool = False) -> None:
        if not len(self.embedding_store):
            raise ValueError("There are no embeddings to fit the bank to. Train on at least one image first.")
        self.bank.fit(self.embedding_store, settings, seed, distributed=distributed)
