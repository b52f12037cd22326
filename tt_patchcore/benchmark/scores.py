"""From patch distances to the metrics: the paper's six, and AUPRO."""

import numpy as np
from scipy import ndimage
from torch import Tensor

from tt_patchcore.anomaly_map import SeparableMapGenerator
from tt_patchcore.benchmark.features import Features
from tt_patchcore.metrics.ranking import Curve
from tt_patchcore.view import mean_of_worst

_FALSE_POSITIVE_LIMIT = 0.3  # MVTec AD's


def evaluate(distances: Tensor, features: Features) -> dict[str, float]:
    """On raw scores. An image's is the largest of its `distances`, [images, patches], or for tokens the worst 1%."""
    scores = mean_of_worst(distances) if features.recipe.tokens else distances.amax(1)
    curves, metrics = {"image": Curve.from_scores(scores, features.labels)}, {}
    if features.masks is not None:
        grids = distances.cpu().view(-1, 1, *features.test.shape[1:3])
        maps = SeparableMapGenerator(features.recipe.blur)(grids, features.masks.shape[1:])[:, 0]
        curves["pixel"] = Curve.from_scores(maps, features.masks)
        metrics["pixel_AUPRO"] = region_overlap_area(maps.numpy(), features.masks.numpy())
    for level, curve in curves.items():
        metrics |= {
            f"{level}_AUROC": curve.roc_area(),
            f"{level}_AUPRC": curve.average_precision(),
            f"{level}_P_at_R90": curve.precision_at(0.9),
        }
    return metrics


def region_overlap_area(maps: np.ndarray, masks: np.ndarray) -> float:
    """AUPRO: the share of each defect that is found, averaged over defects and false-positive rates up to the limit.

    A defect's pixel counts as found from the rate at which the threshold passes it, so the integral is a weighted sum.
    Both arrays are [images, height, width], and pixels that touch at a corner are one defect.
    """
    within_an_image = np.zeros((3, 3, 3), bool)
    within_an_image[1] = True
    regions, count = ndimage.label(masks, within_an_image)
    if not count or masks.all():
        return float("nan")
    regions, found, good = regions[masks], maps[masks], np.sort(maps[~masks])
    rates = 1 - (np.searchsorted(good, found, "left") + np.searchsorted(good, found, "right")) / (2 * len(good))
    return float(((1 - rates / _FALSE_POSITIVE_LIMIT).clip(0) / np.bincount(regions)[regions]).sum() / count)
