"""Measures regions, the audit, a roi, a camera loop and a long report. Each command takes folders in MVTec's layout."""

import random
import resource
import shutil
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import skimage.data
import skimage.measure
import torch
from common import row
from PIL import Image
from sets import mask_of, test_files, trained

import tt_patchcore
from tt_patchcore import Inspector, train
from tt_patchcore.images.finding import find_images
from tt_patchcore.metrics.ranking import Curve
from ttpc.support.commands import run

HIDDEN = 5  # defective images among the good ones


def regions(categories: list[str], *, models: str = "results/models") -> None:
    """How many of the masks' defects get a box, and how many boxes hold no defect.

    Args:
        categories: Their folders.
        models: Where the trained models are kept.
    """
    for folder in map(Path, categories):
        inspector = Inspector(trained(folder, models))
        (good, bad), count, shares = test_files(folder), Counter(), []
        for file in bad:
            found, defects = inspector(file), skimage.measure.label(mask_of(file))
            boxed = np.zeros(defects.shape, bool)
            for x, y, width, height, *_ in found.regions:
                boxed[y : y + height, x : x + width] = True
                count.update(boxes=1, false=int(not defects[y : y + height, x : x + width].any()))
            covered = [boxed[defects == number].mean() for number in range(1, defects.max() + 1)]
            count.update(defects=len(covered), touched=sum(share > 0 for share in covered))
            count.update(boxed=sum(share >= 0.5 for share in covered))
            if found.regions:
                count.update(flagged=1, in_flagged=len(covered))
                shares.append((boxed.mean(), (defects > 0).mean()))
        alarms = [len(inspector(file).regions) for file in good]
        row(
            folder.name,
            f"{count['flagged']} of {len(bad)}",
            f"{count['defects']} ({count['in_flagged']})",
            count["boxed"],
            count["touched"],
            f"{count['false']} of {count['boxes']}",
            f"{sum(alarms)} on {np.count_nonzero(alarms)} of {len(good)}",
            "{:.1%} / {:.1%}".format(*np.median(shares, 0)),
        )


def audit(categories: list[str], *, draws: int = 5, image_size: int | None = None) -> None:
    """Hide five defective test images among the training images, and print their places in the audit.

    Args:
        categories: Their folders.
        draws: How often to draw the five.
        image_size: What photos are resized to.
    """
    for folder in map(Path, categories):
        good, places, named, wrongly = find_images(folder / "train"), [], 0, []
        for draw in range(draws):
            hidden = random.Random(draw).sample(test_files(folder)[1], HIDDEN)
            ranked = tt_patchcore.audit([*good, *hidden], image_size=image_size)
            places.append([place for place, image in enumerate(ranked, 1) if image.file in hidden])
            suspects = {image.file for image in ranked if image.verdict == "suspect"}
            named += len(suspects & set(hidden))
            wrongly.append(len(suspects - set(hidden)))
        row(
            folder.name,
            len(good),
            "; ".join(", ".join(map(str, found)) for found in places),
            ", ".join(str(sum(place <= 10 for place in found)) for found in places),
            f"{named} of {HIDDEN * draws}",
            ", ".join(map(str, wrongly)),
        )


def on_a_bench(file: Path, rng: random.Random, clutter: bool = False) -> Image.Image:
    """The photo in the middle of a frame twice as wide, on moving gravel. Clutter is a piece of another photo."""
    part = Image.open(file).convert("RGB")
    side, top = part.height, rng.randrange(512 - part.height)
    frame = Image.fromarray(np.roll(skimage.data.gravel(), rng.randrange(512), 1)[top : top + side]).convert("RGB")
    if clutter:
        x, y = rng.randrange(400), rng.randrange(400)
        piece = Image.fromarray(skimage.data.astronaut()[y : y + 80, x : x + 80])
        frame.paste(piece, (rng.choice([side // 2 - 80, side * 3 // 2]), rng.randrange(side - 80)))  # against the part
    frame.paste(part, (side // 2, 0))
    return frame


def roi(categories: list[str], *, bank_bytes: int = 200_000, seeds: int = 1) -> None:
    """With and without a roi, at equal bytes, on 256-pixel photos that fill half of a frame.

    Args:
        categories: Their folders.
        bank_bytes: The size of every bank.
        seeds: Runs of each.
    """
    inside = np.zeros((256, 512), bool)
    inside[:, 128:384] = True
    for folder in map(Path, categories):
        (good, bad), rng, results = test_files(folder), random.Random(0), {}
        frames = [on_a_bench(file, rng) for file in (*good, *bad)]
        rng = random.Random(1)
        cluttered, labels = (
            [on_a_bench(file, rng, clutter=True) for file in good],
            torch.arange(len(frames)) >= len(good),
        )
        with tempfile.TemporaryDirectory() as scratch:
            (training := Path(scratch, "good")).mkdir()
            for file in find_images(folder / "train"):
                on_a_bench(file, rng).save(training / file.name, compress_level=1)
            Image.fromarray(inside).save(mask := Path(scratch, "mask.png"))
            for name, seed in ((name, seed) for name in ("none", "roi") for seed in range(seeds)):
                options = {
                    "backbone": "resnet18",
                    "tolerate": [],
                    "image_size": (256, 512),
                    "bank_bytes": bank_bytes,
                    "roi": mask if name == "roi" else None,
                }
                inspector = Inspector(train(training, audit=False, seed=seed, **options).model)
                found = [inspector(frame) for frame in frames]
                flagged = np.array([result.verdict == "defective" for result in found])
                scores = [(result.raw_score, result.anomaly_map[inside].max()) for result in found]
                results.setdefault(name, []).append(
                    [
                        flagged[: len(good)].mean(),
                        np.mean([inspector(frame).verdict == "defective" for frame in cluttered]),
                        flagged[len(good) :].mean(),
                        *(Curve.from_scores(column, labels).roc_area() for column in torch.tensor(scores).float().T),
                    ]
                )
        for name, runs in results.items():
            means = np.mean(runs, 0)
            row(folder.name, name, *(f"{share:.0%}" for share in means[:3]), *(f"{area:.3f}" for area in means[3:]))


def resident_megabytes() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


def loop(checkpoint: str, category: str, *, frames: int = 10_000, threads: int = 4) -> None:
    """The memory of a process that inspects frames of 640 x 480 from several threads. Linux only.

    Args:
        checkpoint: A model of the category.
        category: Its folder.
        frames: How many to inspect.
        threads: How many call the inspector.
    """
    photos = [np.asarray(Image.open(file).resize((640, 480))) for file in find_images(Path(category) / "test")]
    inspector = Inspector(checkpoint)
    expected, tenth = [inspector(photo).score for photo in photos], frames // 10

    def gap(number: int) -> float:
        return abs(inspector(photos[number % len(photos)]).score - expected[number % len(photos)])

    with ThreadPoolExecutor(threads) as pool:
        for start in range(0, frames, tenth):
            largest = max(pool.map(gap, range(start, start + tenth)))
            row(f"{start + tenth:,}", f"{resident_megabytes():.0f} MB", f"largest gap in a score {largest:g}")


def report(checkpoint: str, category: str, *, output: str = "results/long_report", photos: int = 5000) -> None:
    """Predict on many links to a category's test images, and time the report in Chromium.

    Args:
        checkpoint: A model of the category.
        category: Its folder.
        output: Where the links and the report go. A report that is there is only timed.
        photos: How many.
    """
    from playwright.sync_api import sync_playwright

    page_file, links = Path(output, "report.html").resolve(), Path(output, "photos")
    if not page_file.exists():
        links.mkdir(parents=True)
        files = find_images(Path(category) / "test")
        for number in range(photos):
            (links / f"{number:05}.png").symlink_to(files[number % len(files)].resolve())
        start = time.perf_counter()
        tt_patchcore.predict_files(checkpoint, links, output, heat_maps=False)
        row("predict", f"{time.perf_counter() - start:.0f} s")
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        steps = {
            "open": lambda: page.goto(page_file.as_uri()),
            "filter": lambda: page.click("#filters .defective"),
            "next page": lambda: page.click("#next"),
            "search": lambda: page.fill("#search", "04"),
        }
        row("size", f"{page_file.stat().st_size / 1e6:.0f} MB")
        for name, step in steps.items():
            start = time.perf_counter()
            step()
            page.evaluate("Promise.all([...document.images].map(image => image.decode()))")
            row(name, f"{time.perf_counter() - start:.2f} s")


if __name__ == "__main__":
    commands = {command.__name__: command for command in (regions, audit, roi, loop, report)}
    raise SystemExit(run("inspection.py", __doc__, commands, None))
