"""Measures what `train` makes by default. Each command takes folders in MVTec's layout."""

import io
import random
import tempfile
import warnings
from collections.abc import Callable, Iterable
from contextlib import closing
from itertools import chain
from pathlib import Path

import numpy as np
import torch
from common import row
from PIL import Image, ImageFilter
from sets import accuracy, brute_force, small, test_files, trained

from tt_patchcore import Inspector, TTPatchcore, train
from tt_patchcore.bank.settings import BankSettings
from tt_patchcore.benchmark.banks import fit_bank
from tt_patchcore.commands.options import model_arguments
from tt_patchcore.images.finding import find_images
from tt_patchcore.inspection.inference import RECOMMENDED, new_model
from tt_patchcore.inspection.photos import Photos
from tt_patchcore.view import Distances, mean_of_worst
from ttpc.support.commands import run

MODELS = "results/models"


def as_jpeg(photo: Image.Image) -> Image.Image:
    photo.save(file := io.BytesIO(), "JPEG", quality=75)
    return Image.open(file)


def turned(photo: Image.Image) -> Image.Image:
    """What comes into view repeats the edge."""
    padded = Image.fromarray(np.pad(photo, ((32, 32), (32, 32), (0, 0)), "edge")).rotate(5, Image.Resampling.BILINEAR)
    return padded.crop((32, 32, 32 + photo.width, 32 + photo.height))


def emptied(photo: Image.Image) -> Image.Image:
    """The colour of the photo's corners, and a little noise."""
    pixels = np.asarray(photo)
    ground = np.median(pixels[[2, 2, -3, -3], [2, -3, 2, -3]], 0)
    return Image.fromarray(np.random.default_rng(0).normal(ground, 2, pixels.shape).clip(0, 255).astype(np.uint8))


def discoloured(photo: Image.Image, radius: float) -> Image.Image:
    """A disc in the middle, of this share of the side, loses 15% of its green and 30% of its blue."""
    y, x = np.mgrid[-0.5 : 0.5 : photo.height * 1j, -0.5 : 0.5 : photo.width * 1j]
    return Image.fromarray(
        np.uint8(np.asarray(photo) * np.where(np.hypot(y, x)[..., None] < radius, (1, 0.85, 0.7), 1))
    )


CHANGES: dict[str, Callable[[Image.Image], Image.Image]] = {
    "unchanged": lambda photo: photo,
    "exposure 0.8": lambda photo: photo.point(lambda value: 0.8 * value),
    "JPEG 75": as_jpeg,
    "blurred": lambda photo: photo.filter(ImageFilter.GaussianBlur(1)),
    "turned 5 degrees": turned,
}


def opened(files: Iterable[Path]) -> list[Image.Image]:
    return [Image.open(file).convert("RGB") for file in files]


def evaluate(folder: Path, model: TTPatchcore) -> str:
    good, bad = test_files(folder)
    with closing(Photos(model, keep=False)) as photos:
        found = [model.model.combine(photo.distances, photo.size) for photo in photos.measure([*good, *bad])]
    return accuracy(folder, [float(score) for score, _ in found], [small(heat) for _, heat in found])


def ranking(
    sets: list[str], *, image_size: int | None = None, model_config: str | None = None, models: str = MODELS
) -> None:
    """Image AUROC / pixel AUROC / pixel AUPRC. `model_config` gives another model, as for `train`."""
    options = model_arguments({"model_config": model_config, "image_size": image_size and [image_size]})
    for folder in map(Path, sets):
        model = trained(folder, models, **options)
        row(folder.name, f"{model.bank_nbytes:,}", evaluate(folder, model))


def camera(sets: list[str], *, without: bool = True, models: str = MODELS) -> None:
    """Good test photos flagged under each change, defects caught, and frames that are unlike as a whole."""
    row("set", "tolerate", *CHANGES, "defects", "stained", "tinted", "empty", "good ones called unlike")
    for folder in map(Path, sets):
        good, bad = test_files(folder)
        photos = opened(good)
        tinted = [[discoloured(photo, radius) for photo in photos[:5]] for radius in (0.18, 1)]
        for options in ({}, {"tolerate": "none"})[: 1 + without]:
            inspector = Inspector(trained(folder, models, **options))
            frames = [*([change(photo) for photo in photos] for change in CHANGES.values()), bad, *tinted]
            found = [[inspector(frame) for frame in some] for some in frames]
            counts = (f"{sum(one.verdict == 'defective' for one in some)} of {len(some)}" for some in found)
            unlike = sum(bool(one.reason) for some in found[: len(CHANGES)] for one in some)
            empty = inspector(emptied(photos[0]))
            row(folder.name, options.get("tolerate", "default"), *counts, (empty.verdict, bool(empty.reason)), unlike)


def few(sets: list[str], *, counts: list[int] = [5, 10, 20, 40], seed: int = 0) -> None:  # noqa: B006
    """The stated false-alarm rate against the real one: on 60 unused training photos, and on the good test photos."""
    for folder in map(Path, sets):
        files = find_images(folder / "train")
        random.Random(seed).shuffle(files)
        for count in counts:
            with warnings.catch_warnings(action="ignore"):
                done = train(files[:count], audit=False, seed=seed)
            inspector, groups = Inspector(done.model), (files[max(counts) :][:60], *test_files(folder))
            flagged = (
                f"{sum(inspector(file).verdict == 'defective' for file in some)} of {len(some)}" for some in groups
            )
            row(folder.name, count, f"{done.false_alarm_rate:.1%}", *flagged)


def rotation(folder: str, *, image_size: int | None = None, seeds: int = 1) -> None:
    """Four photos of a part that lies any way round."""
    for seed in range(seeds):
        files = random.Random(seed).sample(find_images(Path(folder, "train")), 4)
        with tempfile.TemporaryDirectory() as scratch:
            options = {"tolerate": ["rotation"], "image_size": image_size, "seed": seed}
            row(seed, evaluate(Path(folder), train(files, Path(scratch, "model.ckpt"), **options).model))


def banks(sets: list[str], *, rivals: list[str] = ["tt-int4", "coreset-pq-whitened", "all"]) -> None:  # noqa: B006
    """Other banks in place of ours, on the features of four in five training photos, without altered copies."""
    model = new_model().eval()
    size = model.model.share_of(BankSettings(nbytes=RECOMMENDED["bank_bytes"]))
    for folder in map(Path, sets):
        files = find_images(folder / "train")
        random.Random(0).shuffle(files)
        held, learned = files[: len(files) // 5][:24], files[len(files) // 5 :]
        with closing(Photos(model)) as photos:
            queries = [photos.features(file).views for file in (*held, *chain(*test_files(folder)))]
            patches = [torch.cat([photos.features(file).views[view].rows[0] for file in learned]) for view in range(2)]
        for name in rivals:
            searches = [
                brute_force(own) if name == "all" else fit_bank(name, own, size, 0, {}).distances for own in patches
            ]
            measured = []
            for photo in queries:
                found = [(search(own.rows[0])[None], own.grid) for search, own in zip(searches, photo, strict=True)]
                measured.append([Distances(*own, mean_of_worst(own[0])) for own in found])
            model.model.balance.learn(torch.tensor([[own.score for own in photo] for photo in measured[: len(held)]]))
            scores, maps = zip(
                *(model.model.combine(photo, (448, 448)) for photo in measured[len(held) :]), strict=True
            )
            row(folder.name, name, accuracy(folder, list(map(float, scores)), list(map(small, maps))))


if __name__ == "__main__":
    torch.set_grad_enabled(False)
    commands = {command.__name__: command for command in (ranking, camera, few, rotation, banks)}
    raise SystemExit(run("defaults.py", __doc__, commands, None))
