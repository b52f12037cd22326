"""From scores, maps and verdicts to the metrics: the paper's six, AUPRO, and the errors at the threshold."""

import numpy as np
from scipy import ndimage
from torch import Tensor

from tt_patchcore.benchmark.sets import PhotoSet
from tt_patchcore.metrics.ranking import Curve

_FALSE_POSITIVE_LIMIT = 0.3  # MVTec AD's


def evaluate(photos: PhotoSet, scores: Tensor, maps: Tensor, flagged: Tensor | None = None) -> dict[str, float]:
    """From the test photos' raw `scores` and `maps`, [photos, height, width]. A bare bank has no verdicts."""
    curves, labels, metrics = {"image": Curve.from_scores(scores, photos.labels)}, photos.labels, dict[str, float]()
    if flagged is not None:
        metrics |= {"caught": int(flagged[labels].sum()), "defects": int(labels.sum())}
        metrics |= {"false_alarms": int(flagged[~labels].sum()), "good": int((~labels).sum())}
    if (masks := photos.masks(maps.shape[1:])) is not None:
        curves["pixel"] = Curve.from_scores(maps, masks)
        metrics["pixel_AUPRO"] = region_overlap_area(maps.numpy(), masks.numpy())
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
