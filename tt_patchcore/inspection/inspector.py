"""`Inspector`: one frame in, a verdict and its defects out."""

import math
import os
import threading
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from torch import Tensor

from tt_patchcore.bank.frame_check import TINT
from tt_patchcore.images.frames import Frame, read_frame
from tt_patchcore.images.geometry import to_photo
from tt_patchcore.images.reading import UnreadableImageError, check_bit_depth
from tt_patchcore.inspection.inference import evaluating, load_model
from tt_patchcore.learning.kinds import with_kinds
from tt_patchcore.learning.photos import frame_of
from tt_patchcore.lightning_model import TTPatchcore
from tt_patchcore.thresholds import adjusted
from tt_patchcore.verdict.decision import Findings
from tt_patchcore.verdict.limits import NO_THRESHOLD, has_threshold, raw_limit
from tt_patchcore.verdict.regions import Region, find_regions, raw_threshold
from ttpc.storage import StrPath
from ttpc.support.checks import check_range

UNLIKE = "The frame as a whole is unlike the training photos: no part, another part or colour, or a camera fault."

_locks: WeakKeyDictionary[TTPatchcore, threading.Lock] = WeakKeyDictionary()  # inspectors may share a model


@dataclass(frozen=True, eq=False)
class Inspection:
    """What was found in one frame. Maps and regions are in the frame's own pixels, upright.

    Attributes:
        score: From 0 to 1, with the threshold at 0.5. Without a threshold, the raw score.
        verdict: `good` or `defective`; `uncalibrated` if the model has no threshold.
        regions: The defects, worst first. A defective frame has at least one, any other none.
        raw_score: The distance behind `score`. It is not clipped, so it still ranks gross defects.
        anomaly_map: `[height, width]` float32, on the scale of `score`. It is 0 outside a crop or a roi.
        mask: `[height, width]` booleans: the pixels of the regions.
        reason: A sentence if the frame as a whole is unlike the training photos, which makes it defective. If no
            spot stands out, its score is 1 and its region all that was inspected.
        look: The frame's mean feature, by which drift is noticed.
    """

    score: float
    verdict: str
    regions: list[Region]
    raw_score: float
    anomaly_map: np.ndarray = field(repr=False)
    mask: np.ndarray = field(repr=False)
    reason: str | None = None
    look: np.ndarray | None = field(default=None, repr=False)


class Inspector:
    """A trained model for a camera loop. Call it with one frame at a time, from any number of threads.

    Args:
        model: A checkpoint, or a `TTPatchcore`, which then stays on its device.
        min_area: Regions of fewer pixels of the frame are ignored, and a frame with no other region is good.
        channel_order: Of arrays and tensors: `rgb`, or `bgr` as OpenCV gives them.
        bit_depth: How many bits of a 16-bit frame the camera fills. By default, as in training.
        device: Where to load a checkpoint; `auto` takes a GPU if there is one.
        false_alarm_rate: Another share of good frames to flag, by the photos that the model was calibrated on.
        sensitivity: Or anomalib's: a frame is flagged above a score of 1 less this. Neither changes the model.
    """

    def __init__(
        self,
        model: StrPath | TTPatchcore,
        min_area: float = 0,
        *,
        channel_order: str = "rgb",
        bit_depth: int | None = None,
        device: str = "auto",
        false_alarm_rate: float | None = None,
        sensitivity: float | None = None,
    ) -> None:
        check_range(min_area, "min_area", 0)
        if str(channel_order).lower() not in ("rgb", "bgr"):
            raise ValueError(f"channel_order must be 'rgb' or 'bgr', got {channel_order!r}.")
        if bit_depth is not None:
            check_bit_depth(bit_depth)
        self.model = model if isinstance(model, TTPatchcore) else load_model(model, device)
        self.min_area, self.channel_order = min_area, channel_order.lower()
        self.bit_depth = bit_depth or self.model.bit_depth
        self._lock = _locks.setdefault(self.model, threading.Lock())
        asked = (false_alarm_rate, sensitivity)
        self._adjusted = None if asked == (None, None) else adjusted(self.model.post_processor, *asked)
        if not has_threshold(self.post_processor):
            warnings.warn(NO_THRESHOLD, stacklevel=2)

    @property
    def post_processor(self) -> Any:
        """The one that holds this inspector's thresholds."""
        return self.model.post_processor if self._adjusted is None else self._adjusted

    def __call__(self, frame: Frame) -> Inspection:
        """Inspect one frame. One that cannot be scored raises a `ValueError` that says why.

        A frame is a path; a PIL image; a uint8 or uint16 array, `[height, width]` or `[height, width, channels]`; or
        a tensor, `[height, width]` or `[channels, height, width]`, of those types or of floats from 0 to 1.
        """
        name = str(frame) if isinstance(frame, str | os.PathLike) else "The frame"
        return self.inspect(read_frame(frame, self.bit_depth, self.channel_order == "bgr"), name)

    def inspect(self, image: Tensor, name: str) -> Inspection:
        """Inspect `image` as `read_image` gives it, unchecked. Errors call it `name`."""
        if self.model.model.shapes and (fault := self.model.model.other_shape(image.shape[-2:])):
            raise UnreadableImageError(f"{name} {fault}, and would be squashed. Crop it, or train on such photos.")
        # The search prepares itself on first use and torch spreads one frame over all cores, so frames take turns.
        with self._lock, evaluating(self.model):
            size, image = image.shape[-2:], frame_of(self.model, image, name)  # which lets a large photo go
            raw = Findings.of(self.model.model(image))
        if not math.isfinite(raw.pred_score):  # NaN is below no threshold and above none, and would pass as good
            raise UnreadableImageError(f"{name} has no finite score. Use a model with precision='float32'.")
        return self.conclude(raw, size)

    def conclude(self, raw: Findings, size: Sequence[int]) -> Inspection:
        """From what the model found in a photo of this size."""
        shown = raw if self.post_processor is None else self.post_processor(raw)
        anomaly_map = self._in_photo(shown.anomaly_map, size)
        regions: list[Region] = []
        mask, verdict, reason = np.zeros(size, bool), "uncalibrated", None
        if shown.pred_label is not None and has_threshold(self.post_processor):
            if shown.pred_label:
                raw_map = self._in_photo(raw.anomaly_map, size)
                regions, mask = find_regions(raw_map, raw_threshold(raw, shown), anomaly_map, self.min_area)
                reason = UNLIKE if raw.unlike else None
                if reason and not (regions and raw.pred_score > raw_limit(self.post_processor, "image")):
                    regions, mask = find_regions(np.sign(raw_map), 1, anomaly_map)
                regions = with_kinds(self.model, raw.evidence.measured, regions, size)
            verdict = "defective" if regions else "good"
        look = raw.evidence.measured and raw.evidence.measured.summaries[0, :-TINT].cpu().numpy()
        return Inspection(
            float(shown.pred_score), verdict, regions, float(raw.pred_score), anomaly_map, mask, reason, look
        )

    def _in_photo(self, maps: Tensor, size: Sequence[int]) -> np.ndarray:
        return to_photo(maps[0, 0].float().cpu(), self.model.pre_processor, size).numpy()
