"""What the training photos settle about the frame before any is learned: its shape and scale, and a camera's range."""

import copy
import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import cv2
import numpy as np
from anomalib.pre_processing import PreProcessor
from torchvision.transforms import v2

from tt_patchcore.images.geometry import place
from tt_patchcore.images.guard import upright_size
from tt_patchcore.images.reading import UnreadableImageError, is_deep, open_image, read_image
from tt_patchcore.images.resize import keep_antialiasing
from tt_patchcore.images.steps import MAX_IMAGE_SIDE, MIN_IMAGE_SIDE, Size, Stretch, steps_of
from tt_patchcore.learning.photos import Model
from tt_patchcore.torch_model import SAME_SHAPE
from tt_patchcore.view import View

_SAMPLE = 16  # photos, for the range
_LARGEST_FRAME = 1.25  # times the largest view. A larger photo is reduced to that view's size, which blurs little
_SHORT_SIDE = 256  # pixels that a view keeps of a strip's short side, unless its usual size is less
_MOST_PIXELS, _MOST_ENLARGED = MAX_IMAGE_SIDE**2, 2
_MOST_SHRUNK = 4  # times, without a warning
_NARROW = 1 / 3  # of the camera's range: photos that use less are stretched
_HEADROOM = 0.25  # of their span, on either side, so that a defect beyond it keeps some shape


def fit_frame(model: Model, files: Sequence[Path]) -> bool:
    """Give the model a pre-processor for photos like these. Returns whether that is another than it had."""
    sizes = {}
    for file in sorted(files):
        with suppress(UnreadableImageError):  # whoever learns it will say so
            sizes[file] = upright_size(str(file))
    if not sizes:
        return False
    before, usual = steps_of(model.pre_processor), sorted(sizes.values(), key=lambda size: (size[1] / size[0], size))
    steps, photo = [step for step in before if not isinstance(step, Stretch)], usual[len(usual) // 2]
    normalising = [place for place, step in enumerate(steps) if isinstance(step, v2.Normalize)]
    if stretch := _stretch(model, list(sizes)[:: max(1, len(sizes) // _SAMPLE)]):
        if type(model.pre_processor) is PreProcessor and normalising:
            steps.insert(normalising[0], stretch)
        else:
            warnings.warn(
                f"The photos use only {stretch.low:.1%} to {stretch.high:.1%} of their range, so the backbone sees "
                "little contrast. Leave pre_processor out, and that range is learned; or stretch it in your own.",
                stacklevel=2,
            )
    if steps and getattr(steps[0], "follows_photos", False):
        steps[0] = copy.copy(steps[0])
        steps[0].size = _frame(model, photo)
        model.model.shapes = _shapes(sizes, photo)
    if changed := list(map(repr, steps)) != list(map(repr, before)):
        model.pre_processor = PreProcessor(v2.Compose(steps))
        keep_antialiasing(model.pre_processor)
        model.model.watch(model.pre_processor)
    with suppress(ValueError):  # a step of the user's that cannot be followed
        if (scale := scale_of(model, photo)) < 1 / _MOST_SHRUNK and not model.hparams.get("smallest_defect"):
            warnings.warn(
                f"Photos of {photo[1]} x {photo[0]} pixels are shrunk {1 / scale:.1f} times, so small defects vanish. "
                "Give smallest_defect, in the photo's pixels, and no image_size.",
                stacklevel=2,
            )
    return changed


def scale_of(model: Model, photo: Size) -> float:
    """The finest view's pixels for each of the photo's, along the side that is shrunk more."""
    matrix = place(model.pre_processor, photo).matrix[:2, :2]
    return float(np.linalg.svd(matrix, compute_uv=False).min()) * max(view.zoom for view in model.model.views)


def _frame(model: Model, photo: Size) -> list[int]:
    """Settles each view's zoom too. Where they differ, each resizes the photo itself, not what another one got."""
    views, smallest = model.model.views, model.hparams.get("smallest_defect")
    scales = [_scale(view, photo, smallest) for view in views]
    if (pixels := math.prod(photo) * max(scales) ** 2) > _MOST_PIXELS:
        cure = f"Give at least {math.ceil(smallest * math.sqrt(pixels / _MOST_PIXELS))}, or crop" if smallest else "Cut"
        raise ValueError(
            f"At the scale that they need, photos of {photo[1]} x {photo[0]} pixels have {pixels:,.0f}, and the limit "
            f"is {_MOST_PIXELS:,}. {cure} the photos."
        )
    own = len(set(scales)) > 1 and min(photo) >= MIN_IMAGE_SIDE and _LARGEST_FRAME * max(scales) >= 1
    frame = 1 if own and math.prod(photo) <= _MOST_PIXELS else max(scales)
    for view, scale in zip(views, scales, strict=True):
        view.zoom, view.in_tiles = scale / frame, True
    return [round(side * frame) for side in photo]


def _scale(view: View, photo: Size, smallest_defect: float | None) -> float:
    """As many pixels as the view is used to; more for a strip's short side, or for the smallest defect."""
    short = max(min(min(photo), view.recipe.image_size, _SHORT_SIDE), 2 * MIN_IMAGE_SIDE)
    needed = min(_MOST_ENLARGED, view.recipe.speck / smallest_defect) if smallest_defect else 0
    return max(view.recipe.image_size / math.sqrt(math.prod(photo)), short / min(photo), needed)


def _shapes(sizes: dict[Path, Size], usual: Size) -> list[float] | None:
    """The widths over the heights that frames may have. None for any, if the photos have no one shape."""
    others = [
        file for file, size in sizes.items() if abs(math.log(size[1] * usual[0] / (size[0] * usual[1]))) > SAME_SHAPE
    ]
    if others:
        warnings.warn(
            f"{len(others)} of the {len(sizes)} photos, such as {others[0]}, have another aspect ratio than "
            f"{usual[1]} x {usual[0]}, and are squashed to that.",
            stacklevel=3,
        )
    if len(others) > max(1, len(sizes) // 10):
        return None
    return [size[1] / size[0] for size in dict.fromkeys([usual, *map(sizes.__getitem__, others)])]


def _stretch(model: Model, files: Sequence[Path]) -> Stretch | None:
    """From each deep photo's darkest and brightest value. A blank or burnt-out frame is ignored."""
    found = []
    for file in files:
        with suppress(UnreadableImageError), warnings.catch_warnings(action="ignore"), open_image(file) as image:
            if is_deep(image):
                planes = [
                    cv2.medianBlur(plane, 3) for plane in read_image(file, model.bit_depth).numpy()
                ]  # no hot pixels
                found.append((min(map(np.min, planes)), max(map(np.max, planes))))
    if 2 * len(found) <= len(files):
        return None
    usual = np.median(ranges := np.array(found), 0)
    near = ranges[(np.abs(ranges - usual) <= 2 * (usual[1] - usual[0])).all(1)]
    if not len(near) or not 0 < (span := float(near.max() - near.min())) < _NARROW:
        return None
    step = 2.0 ** math.floor(math.log2(span / 4))  # so that a photo more or less seldom changes the result
    low, high = near.min() - _HEADROOM * span, near.max() + _HEADROOM * span
    return Stretch(step * math.floor(low / step), step * math.ceil(high / step))
