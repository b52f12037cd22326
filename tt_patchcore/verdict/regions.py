"""From the anomaly map of a defective photo to its defects: a box, an area and a peak each."""

import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import cv2
import numpy as np
from anomalib.data import InferenceBatch

# A map that only just passes the pixel threshold, or stays below it, would give a region of a few pixels or none,
# whatever the defect's size. So regions reach down to at least this share of the map's peak.
_SHARE_OF_PEAK = 0.85
# A gross defect lifts the map above the threshold far around it. Its own edge lies at about half of its height.
_HALO = 0.5


class _Numbers(NamedTuple):
    x: int
    y: int
    width: int
    height: int
    area: int  # the pixels of the region itself, not of its box
    peak: float  # its highest value in the anomaly map


class Region(_Numbers):
    """One defect, in the pixels of the upright photo. `photo[y : y + height, x : x + width]` is its box.

    It unpacks to its six numbers. `kind` is that of the taught defects which it resembles, or None.
    """

    kind: str | None = None

    def __new__(
        cls, x: int, y: int, width: int, height: int, area: int, peak: float, *, kind: str | None = None
    ) -> Self:
        region = super().__new__(cls, x, y, width, height, area, peak)
        region.kind = kind
        return region

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, kind={self.kind!r})"


def find_regions(
    raw_map: np.ndarray, threshold: float, shown_map: np.ndarray, min_area: float = 0
) -> tuple[list[Region], np.ndarray]:
    """The regions of at least `min_area` pixels, worst first, and their mask.

    A region is a connected part of `raw_map` that reaches `threshold`, or that holds the map's peak: the verdict
    comes from the image's score, so a defective photo's map may stay below the threshold. Peaks are read from
    `shown_map`, the same map on the scale that the user sees, which may be clipped.
    """
    top = float(raw_map.max())
    mask, found = raw_map >= min(threshold, _SHARE_OF_PEAK * top), []
    for box, own in _parts(mask):
        np.copyto(mask[box], raw_map[box] >= _HALO * raw_map[box].max(where=own, initial=-np.inf), where=own)
    for (rows, columns), own in _parts(mask):
        peak, area = float(raw_map[rows, columns][own].max()), int(own.sum())
        if area < min_area or peak < min(threshold, top):
            mask[rows, columns][own] = False
            continue
        height, width = own.shape
        shown_peak = float(shown_map[rows, columns][own].max())
        found.append((peak, Region(columns.start, rows.start, width, height, area, shown_peak)))
    return [region for _, region in sorted(found, reverse=True)], mask


def raw_threshold(raw: InferenceBatch, shown: InferenceBatch) -> float:
    """The pixel threshold on the raw map's scale, read off the mask: that holds for any sensitivity and scaling."""
    if shown.pred_mask is None or not shown.pred_mask.any():
        return math.inf
    return float(raw.anomaly_map.where(shown.pred_mask.bool().view_as(raw.anomaly_map), math.inf).min())


def _parts(mask: np.ndarray) -> Iterator[tuple[tuple[slice, slice], np.ndarray]]:
    """The box of each connected part of `mask`, and which pixels in the box are that part's."""
    count, labels, boxes, _ = cv2.connectedComponentsWithStats(mask.view(np.uint8), connectivity=8)
    for label in range(1, count):
        x, y, width, height = map(int, boxes[label, :4])
        box = (slice(y, y + height), slice(x, x + width))
        yield box, labels[box] == label
