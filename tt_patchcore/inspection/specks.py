"""The smallest defect that a model can be expected to see, from specks that are painted on good photos."""

import bisect
import random
import statistics
import time
from collections.abc import Sequence
from pathlib import Path

import cv2
import numpy as np
import torch
from torch import Tensor

from tt_patchcore.images.geometry import place
from tt_patchcore.images.reading import read_image
from tt_patchcore.images.steps import stretch_of
from tt_patchcore.inspection.inspector import Inspector
from ttpc.support.progress import progress_bar

_WIDTHS = (3, 5, 8, 12, 18, 28, 44)  # in the finest view's pixels. Seven take three steps to search
_CONTRAST = 0.4  # of the range, against what lies there


def try_specks(inspector: Inspector, files: Sequence[Path], scale: float, seed: int) -> tuple[int | None, float]:
    """The least width, in the photos' pixels, at which a speck is found on each of `files`; and one image's seconds."""
    widths, seconds, rng = sorted({max(1, round(width / scale)) for width in _WIDTHS}), [], random.Random(seed)
    shares = [(rng.random(), rng.random()) for _ in files]

    def found(file: Path, share: tuple[float, float], width: int) -> bool:
        start, photo = time.perf_counter(), read_image(file, inspector.bit_depth)
        seconds.append(time.perf_counter() - start)
        x, y = _paint(inspector, photo, share, width)
        start, mask = time.perf_counter(), inspector.inspect(photo, str(file)).mask
        seconds[-1] += time.perf_counter() - start
        advance()
        return bool(mask[max(0, y - width) : y + width + 1, max(0, x - width) : x + width + 1].any())

    with progress_bar("Trying specks", 3 * len(files)) as advance:
        least = bisect.bisect_left(widths, True, key=lambda width: all(map(found, files, shares, [width] * len(files))))
    return [*widths, None][least], statistics.median(seconds)


def _paint(inspector: Inspector, photo: Tensor, share: tuple[float, float], width: int) -> tuple[int, int]:
    """A disc, darker on a bright ground and brighter on a dark one, in the middle half of what is inspected."""
    model = inspector.model
    placement, middle = place(model.pre_processor, photo.shape[-2:]), 0.25 + np.array(share) / 2
    if (roi := model.model.roi) is not None:
        depth = cv2.distanceTransform(roi.pixels(placement.size, torch.device("cpu")).byte().numpy(), cv2.DIST_L1, 3)
        inside = np.argwhere(depth >= depth.max() / 2)
        middle = (inside[int(share[0] * len(inside)), ::-1] + 0.5) / placement.size[::-1]
    x, y = np.clip(placement.in_photo(middle).astype(int), 0, np.array(photo.shape[:0:-1]) - 1).tolist()
    rows, columns = np.ogrid[: photo.shape[1], : photo.shape[2]]
    box = np.s_[max(0, y - width) : y + width + 1], np.s_[max(0, x - width) : x + width + 1]
    disc = torch.from_numpy(np.hypot(rows[box[0]] - y, columns[:, box[1]] - x) <= width / 2)
    stretch, around = stretch_of(model.pre_processor), photo[:, box[0], box[1]]
    pixels = stretch(around[:, disc])
    around[:, disc] = stretch.undo((pixels + (_CONTRAST if pixels.mean() < 0.5 else -_CONTRAST)).clamp(0, 1))
    return x, y
