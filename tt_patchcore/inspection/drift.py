"""Drift: the middle of the recent photos' looks lies farther from the calibration's than single photos of that did.

Defects differ from each other and are few, so they hardly move the middle. A lamp or a camera moves every look the
same way. Distance is Mahalanobis's with a ridge, so that the ways in which good parts vary anyway count for little.
"""

from collections import deque
from collections.abc import Iterable

import numpy as np

from tt_patchcore.inspection.inspector import Inspection
from tt_patchcore.lightning_model import TTPatchcore

WINDOW, _LEAST_RECENT, _LEAST_USUAL = 20, 12, 5
# Times a calibration photo's median distance. Lines of unchanged photos reached 1.4; the gap stops flickering.
_ON, _OFF = 1.5, 1.25


class Drift:
    """Give it one product's inspections in order, from one thread at a time.

    Attributes:
        watching: False for a model that holds the looks of too few calibration photos. `calibrate` stores them.
        message: What `add` last gave.
    """

    def __init__(self, model: TTPatchcore, looks: Iterable[np.ndarray] = (), message: str | None = None) -> None:
        """`looks` and `message` are where an earlier watch over the same model left off."""
        usual = model.model.frame_check.usual.cpu().numpy().astype(np.float64)
        self.watching = len(np.unique(usual, axis=0)) >= _LEAST_USUAL
        self.message, self._recent = message, deque(looks, WINDOW)
        if self.watching:
            self._usual = _Ellipsoid(usual)
            left_out = [_Ellipsoid(np.delete(usual, row, 0)).distance(look) for row, look in enumerate(usual)]
            self._usual_distance = float(np.median(left_out))

    def add(self, inspection: Inspection) -> str | None:
        """A sentence while the recent photos have drifted, and otherwise None."""
        if self.watching and inspection.look is not None:
            self._recent.append(inspection.look)
            if len(self._recent) >= _LEAST_RECENT:
                ratio = self._usual.distance(_middle(np.array(self._recent))) / self._usual_distance
                self.message = self._sentence(ratio) if ratio > (_OFF if self.message else _ON) else None
        return self.message

    def _sentence(self, ratio: float) -> str:
        return (
            f"The last {len(self._recent)} photos as a whole have drifted from the calibration's, {ratio:.1f} times as "
            "far as one photo usually lies. Check the light, the lens, the camera's mount and the parts. If the change "
            "is meant, update or calibrate the model."
        )


def _middle(looks: np.ndarray) -> np.ndarray:
    """The mean of the two thirds nearest to the median, which a run of empty frames would itself pull on every axis."""
    order = np.linalg.norm(looks - np.median(looks, 0), axis=1).argsort()
    return looks[order[: 2 * len(looks) // 3]].mean(0)


class _Ellipsoid:
    """The spread of `looks`, [m, dim], with m far below dim: so it is worked out between the looks, not the axes."""

    def __init__(self, looks: np.ndarray) -> None:
        self._mean = looks.mean(0)
        self._rows = looks - self._mean
        products = self._rows @ self._rows.T
        self._inverse = np.linalg.inv(products + products.diagonal().mean() * np.eye(len(looks)))

    def distance(self, look: np.ndarray) -> float:
        along = self._rows @ (offset := look - self._mean)
        return float(np.sqrt(max(0, offset @ offset - along @ self._inverse @ along)))
