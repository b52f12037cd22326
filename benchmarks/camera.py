"""Simulated changes of the camera: what they do to the verdicts, and how soon they are noticed as drift."""

import random
import sys
from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np
from common import row

from tt_patchcore import Inspection, Inspector
from tt_patchcore.images.finding import find_images
from tt_patchcore.inspection.drift import Drift
from ttpc.support.commands import run

GOOD, DEFECTIVE, CHANGED = 40, 16, 12  # photos of each kind, at most
LINES, LENGTH = 20, 200


def knocked(photo: np.ndarray, degrees: float, share: float) -> np.ndarray:
    height, width = photo.shape[:2]
    matrix = cv2.getRotationMatrix2D((width / 2, height / 2), degrees, 1)
    matrix[0, 2] += share * width
    return cv2.warpAffine(photo, matrix, (width, height), flags=cv2.INTER_LANCZOS4, borderMode=cv2.BORDER_REPLICATE)


def discoloured(photo: np.ndarray, radius: float) -> np.ndarray:
    """A disc in the middle, of this share of the side, loses 15% of its green and 30% of its blue."""
    y, x = np.mgrid[-0.5 : 0.5 : photo.shape[0] * 1j, -0.5 : 0.5 : photo.shape[1] * 1j]
    return np.uint8(photo * np.where(np.hypot(y, x)[..., None] < radius, (1, 0.85, 0.7), 1))


def emptied(photo: np.ndarray) -> np.ndarray:
    """The colour of the photo's corners, and a little noise."""
    ground = np.median(photo[[2, 2, -3, -3], [2, -3, 2, -3]], 0)
    return np.random.default_rng(0).normal(ground, 2, photo.shape).clip(0, 255).astype(np.uint8)


HARMLESS = {
    "unchanged": lambda photo: photo,
    "light x 0.8": lambda photo: cv2.convertScaleAbs(photo, alpha=0.8),
    "JPEG 75": lambda photo: cv2.imdecode(cv2.imencode(".jpg", photo, [cv2.IMWRITE_JPEG_QUALITY, 75])[1], 1),
    "blurred by a pixel": lambda photo: cv2.GaussianBlur(photo, (0, 0), 1),
    "turned 5°": lambda photo: knocked(photo, 5, 0),
}
FAULTS = {
    "stained": lambda photo: discoloured(photo, 0.18),
    "tinted": lambda photo: discoloured(photo, 1),
    "empty": emptied,
}
CHANGES = {
    "light x 0.8": lambda photo: cv2.convertScaleAbs(photo, alpha=0.8),
    "light x 0.5": lambda photo: cv2.convertScaleAbs(photo, alpha=0.5),
    "moved 3%, turned 2°": lambda photo: knocked(photo, 2, 0.03),
    "moved 10%, turned 8°": lambda photo: knocked(photo, 8, 0.1),
    "blurred by 0.5%": lambda photo: cv2.GaussianBlur(photo, (0, 0), photo.shape[1] / 200),
}


def test_photos(models: str, categories: list[str]) -> Iterator[tuple[str, Inspector, list[np.ndarray], list[Path]]]:
    """For each set: its name, its model, good test photos and the files of defective ones."""
    for folder in map(Path, categories):
        files = find_images(folder / "test")
        random.Random(0).shuffle(files)
        good, bad = ([file for file in files if (file.parent.name == "good") == kind] for kind in (True, False))
        photos = [cv2.imread(str(file))[..., ::-1].copy() for file in good[:GOOD]]
        yield folder.name, Inspector(Path(models, f"{folder.name}.ckpt")), photos, bad[:DEFECTIVE]


def cells(inspector: Inspector, found: dict[str, list[Inspection]]) -> list[str]:
    rng, good, bad = random.Random(0), found["good"], found["defective"]

    def first_alarm(line: list[Inspection]) -> float:
        drift = Drift(inspector.model)
        return next((number for number, one in enumerate(line, 1) if drift.add(one)), np.inf)

    def alarms(defects: float, run_of: int) -> str:
        lines = [[rng.choice(bad if rng.random() < defects else good) for _ in range(LENGTH)] for _ in range(LINES)]
        lines = [line[:100] + rng.sample(bad, run_of) + line[100 + run_of :] for line in lines]
        return f"{sum(first_alarm(line) <= LENGTH for line in lines)} of {LINES}"

    def delay(changed: list[Inspection]) -> str:
        firsts = [first_alarm(rng.choices(good, k=40) + rng.choices(changed, k=60)) - 40 for _ in range(LINES)]
        firsts = [first if first > 0 else np.inf for first in firsts]  # an alarm before the change noticed nothing
        rejected = f"({sum(one.verdict == 'defective' for one in changed)})"
        return f"{middle:.0f} {rejected}" if np.isfinite(middle := sorted(firsts)[LINES // 2]) else f"no {rejected}"

    return [alarms(0, 0), alarms(0.1, 5), *(delay(found[name]) for name in CHANGES)]


def verdicts(models: str, categories: list[str]) -> None:
    """Good test photos flagged after each change. `models` is a folder with CATEGORY.ckpt for each category."""
    row("set", *HARMLESS, *FAULTS)
    for name, inspector, good, _ in test_photos(models, categories):
        groups = [
            *(map(change, good[:CHANGED]) for change in HARMLESS.values()),
            *(map(fault, good[:3]) for fault in FAULTS.values()),
        ]
        flags = [[inspector(photo).verdict == "defective" for photo in group] for group in groups]
        row(name, *(f"{sum(own)} of {len(own)}" for own in flags))


def drift(models: str, categories: list[str]) -> None:
    """False alarms of drift, and the photos until it is named, in lines drawn from the test photos."""
    row("set", "unchanged", "with defects", *CHANGES)
    for name, inspector, good, bad in test_photos(models, categories):
        found = {"good": list(map(inspector, good)), "defective": list(map(inspector, bad))}
        found |= {kind: [inspector(change(photo)) for photo in good[:CHANGED]] for kind, change in CHANGES.items()}
        row(name, *cells(inspector, found))


if __name__ == "__main__":
    sys.exit(run("camera.py", __doc__, {"verdicts": verdicts, "drift": drift}, None))
