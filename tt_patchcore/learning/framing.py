"""What the training photos settle about the frame before any is learned: its size, and a deep camera's range."""

import copy
import math
import warnings
from collections.abc import Sequence
from pathlib import Path

import cv2
import numpy as np
from anomalib.pre_processing import PreProcessor
from torchvision.transforms import v2

from tt_patchcore.images.reading import UnreadableImageError, read_image
from tt_patchcore.images.resize import keep_antialiasing
from tt_patchcore.images.steps import MIN_IMAGE_SIDE, Size, Stretch, steps_of
from tt_patchcore.learning.photos import Model

_SAMPLE = 16  # photos
_LARGEST_FRAME = 1.25  # times the largest view. A larger photo is reduced to that view's size, which blurs little
_NARROW = 1 / 3  # of the camera's range: photos that use less are stretched
_HEADROOM = 0.25  # of their span, on either side, so that a defect beyond it keeps some shape


def fit_frame(model: Model, files: Sequence[Path]) -> bool:
    """Give the model a pre-processor for photos like these. Returns whether that is another than it had."""
    sizes, ranges = [], []
    for file in sorted(files)[:: max(1, len(files) // _SAMPLE)]:
        try:
            with warnings.catch_warnings(action="ignore"):
                pixels = read_image(file, model.bit_depth).numpy()
        except UnreadableImageError:  # whoever learns it will say so
            continue
        sizes.append((pixels.shape[1], pixels.shape[2]))
        if np.abs((levels := 255 * pixels[:, ::7, ::7]) - levels.round()).max() > 1e-3:  # more than 8 bits
            planes = np.stack([cv2.medianBlur(plane, 3) for plane in pixels])  # without dead and hot pixels
            ranges.append((planes.min(), planes.max()))
    if not sizes:
        return False
    before = steps_of(model.pre_processor)
    stretch = _stretch(np.array(ranges)) if 2 * len(ranges) > len(sizes) else None
    steps = [step for step in before if not isinstance(step, Stretch)]
    normalising = [place for place, step in enumerate(steps) if isinstance(step, v2.Normalize)]
    if type(model.pre_processor) is not PreProcessor or not normalising:
        if stretch is not None:
            warnings.warn(
                f"The photos use only {stretch.low:.1%} to {stretch.high:.1%} of their range, so the backbone sees "
                "little contrast. Leave pre_processor out, and that range is learned; or stretch it in your own.",
                stacklevel=2,
            )
        return False
    if stretch is not None:
        steps.insert(normalising[0], stretch)
    if getattr(steps[0], "follows_photos", False):
        model.model.frame_at(side := _frame_side(model, sorted(sizes)[len(sizes) // 2]))
        steps[0] = copy.copy(steps[0])
        steps[0].size = [side, side]
    if list(map(repr, steps)) == list(map(repr, before)):
        return False
    model.pre_processor = PreProcessor(v2.Compose(steps))
    keep_antialiasing(model.pre_processor)
    model.model.watch(model.pre_processor)
    return True


def _frame_side(model: Model, photo: Size) -> int:
    """Where views differ in size, each resizes the photo itself, and none gets what was resized for another."""
    sides = [view.recipe.image_size for view in model.model.views]
    if len(set(sides)) > 1 and MIN_IMAGE_SIDE <= max(photo) <= _LARGEST_FRAME * max(sides):
        return max(photo)
    return max(sides)


def _stretch(ranges: np.ndarray) -> Stretch | None:
    """From each photo's darkest and brightest value, [photos, 2]. A blank or burnt-out frame is ignored."""
    usual = np.median(ranges, 0)
    near = ranges[(np.abs(ranges - usual) <= 2 * (usual[1] - usual[0])).all(1)]
    if not len(near) or not 0 < (span := float(near.max() - near.min())) < _NARROW:
        return None
    step = 2.0 ** math.floor(math.log2(span / 4))  # so that a photo more or less seldom changes the result
    low, high = near.min() - _HEADROOM * span, near.max() + _HEADROOM * span
    return Stretch(step * math.floor(low / step), step * math.ceil(high / step))
