"""The demo: real texture photographs, and painted defects."""

from pathlib import Path

import numpy as np
import skimage.color
import skimage.data
import skimage.draw
import skimage.filters
import skimage.morphology
from PIL import Image

from tt_patchcore.inspection.predict import predict_files
from tt_patchcore.inspection.training import train

_CROP = 168
_ROWS = {"train": (0, 344), "test": (344, 512)}  # of a photograph of 512 x 512, so the two share no pixel
_PAINTS = ((0.65, 0.25, 0.05), (0.1, 0.25, 0.7), (0.85, 0.75, 0.1))  # rust, ink, grease


def demo(*, output: str = "results/demo", seed: int = 0) -> None:
    """Train on crops of a photograph of gravel, then find painted defects on unseen crops."""
    rng, folder = np.random.default_rng(seed), Path(output)
    good, known = _crops(folder / "good", "train", 96, rng), _crops(folder / "known_defects", "train", 12, rng, True)
    unseen = _crops(folder / "images", "test", 18, rng) + _crops(folder / "images", "test", 18, rng, True)
    print(f"Training on {len(good)} crops of scikit-image's photograph of gravel, with {len(known)} known defects.")
    print(f"Testing on {len(unseen)} unseen crops. Half have a defect, and all defects are painted, not real.")

    options = {"calibrate_on_defects": True, "audit": False, "image_size": _CROP, "bank_bytes": 200_000, "seed": seed}
    model = train(good, folder / "model.ckpt", defects=known, **options).model  # type: ignore[arg-type]
    rows = predict_files(folder / "model.ckpt", unseen, folder)

    views = model.model.views
    dense = sum(view.bank.patches_seen * view.bank.cloud.dim * 4 for view in views)
    print(
        f"{' and '.join(view.backbone for view in views)}: {model.bank_nbytes:,} bytes of banks, "
        f"{dense / model.bank_nbytes:.0f} times less than all patches."
    )
    for kind in ("painted", "good"):
        verdicts = [row["verdict"] for row in rows if Path(row["file"]).name.startswith(kind)]
        print(f"Flagged {verdicts.count('defective')} of {len(verdicts)} {kind} crops.")
    print(f"Open the report in a browser: {folder / 'report.html'}")


def _crops(folder: Path, part: str, count: int, rng: np.random.Generator, painted: bool = False) -> list[Path]:
    photo, files = skimage.color.gray2rgb(skimage.data.gravel()) / 255, []
    folder.mkdir(parents=True, exist_ok=True)
    for number, left in enumerate(rng.choice(photo.shape[1] - _CROP, count, replace=False)):
        top = rng.integers(_ROWS[part][0], _ROWS[part][1] - _CROP + 1)
        crop = photo[top : top + _CROP, left : left + _CROP]
        files.append(folder / f"{'painted' if painted else 'good'}_{number:02}.png")
        Image.fromarray(((_paint(crop, rng) if painted else crop) * 255).round().astype(np.uint8)).save(files[-1])
    return files


def _paint(crop: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A scratch or a stain."""
    mask = np.zeros(crop.shape[:2], bool)
    row, column = rng.integers(28, _CROP - 28, 2)
    if rng.random() < 0.5:
        angle = rng.uniform(0, np.pi)
        down, across = int(22 * np.sin(angle)), int(22 * np.cos(angle))
        mask[skimage.draw.line(row - down, column - across, row + down, column + across)] = True
        mask = skimage.morphology.dilation(mask, skimage.morphology.disk(3))
    else:
        long, short = rng.uniform(7, 15, 2)
        mask[skimage.draw.ellipse(row, column, long, short, rotation=rng.uniform(0, np.pi))] = True
    cover = 0.85 * skimage.filters.gaussian(mask.astype(float), 0.8)[..., None]
    return crop * (1 - cover) + rng.choice(_PAINTS) * cover
