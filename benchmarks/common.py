"""What the accuracy scripts share: Lite0 models, and the four headline metrics on raw scores."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from tt_patchcore import TTPatchcore
from tt_patchcore.benchmark.features import Features
from tt_patchcore.features.backbones import LITE0, LITE0_LAYERS
from tt_patchcore.metrics.ranking import Curve

CATEGORIES = ("bottle", "screw", "transistor")
LEGEND = "image AUROC / pixel AUROC / pixel AUPRC / pixel P@R90"


def lite(**options: Any) -> TTPatchcore:
    """With one neighbour, an image's score is its largest patch distance, as in `tt-patchcore benchmark`."""
    return TTPatchcore(LITE0, LITE0_LAYERS, **{"num_neighbors": 1, "visualizer": False, "seed": 0, **options}).eval()


def fitted(patches: torch.Tensor, distributed: bool = False, **options: Any) -> TTPatchcore:
    model = lite(**options)
    model.model.bank.fit(patches, model._bank_settings(), model._draw_seed(), distributed=distributed)
    return model


def metrics(model: TTPatchcore, features: Features) -> np.ndarray:
    patches, (count, rows, columns, _) = features.test.flatten(0, 2), features.test.shape
    distances, indices = (found.view(count, -1) for found in model.model.nearest_neighbors(patches, 1))
    image = Curve.from_scores(model.model.compute_anomaly_score(distances, indices, patches), features.labels)
    maps = model.model.anomaly_map_generator(distances.view(count, 1, rows, columns), model.input_size)
    pixel = Curve.from_scores(maps, features.masks)
    return np.array([image.roc_area(), pixel.roc_area(), pixel.average_precision(), pixel.precision_at(0.9)])


def cell(runs: Sequence[np.ndarray]) -> str:
    """Means, and with several runs the spread of the image AUROC, which is by far the widest."""
    means = [f"{value:.3f}" for value in np.mean(runs, 0)]
    if len(runs) > 1:
        means[0] += f" ± {np.std(runs, 0, ddof=1)[0]:.3f}"
    return " / ".join(means)


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
