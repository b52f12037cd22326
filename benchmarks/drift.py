"""How soon drift is noticed, and how often where there is none. Lines of photos are drawn from a set's test photos."""

import random
import sys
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


CHANGES = {
    "light x 0.8": lambda photo: cv2.convertScaleAbs(photo, alpha=0.8),
    "light x 0.5": lambda photo: cv2.convertScaleAbs(photo, alpha=0.5),
    "moved 3%, turned 2°": lambda photo: knocked(photo, 2, 0.03),
    "moved 10%, turned 8°": lambda photo: knocked(photo, 8, 0.1),
    "blurred by 0.5%": lambda photo: cv2.GaussianBlur(photo, (0, 0), photo.shape[1] / 200),
}


def inspections(inspector: Inspector, folder: Path) -> dict[str, list[Inspection]]:
    files = find_images(folder / "test")
    random.Random(0).shuffle(files)
    good, bad = ([file for file in files if (file.parent.name == "good") == kind] for kind in (True, False))
    found = {"good": list(map(inspector, good[:GOOD])), "defective": list(map(inspector, bad[:DEFECTIVE]))}
    for name, change in CHANGES.items():
        found[name] = [inspector(change(cv2.imread(str(file))[..., ::-1].copy())) for file in good[:CHANGED]]
    return found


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


def measure(models: str, categories: list[str]) -> None:
    """Print a row for each category.

    Args:
        models: A folder with CATEGORY.ckpt for each.
        categories: Their folders, in MVTec's layout.
    """
    row("set", "unchanged", "with defects", *CHANGES)
    for folder in map(Path, categories):
        inspector = Inspector(Path(models, f"{folder.name}.ckpt"))
        row(folder.name, *cells(inspector, inspections(inspector, folder)))


if __name__ == "__main__":
    sys.exit(run("drift.py", __doc__, {"measure": measure}, None))
