"""Measures the audit and a long report. Each command takes folders in MVTec's layout."""

import random
import shutil
import time
from pathlib import Path

from common import row

import tt_patchcore
from tt_patchcore.images.finding import find_images
from ttpc.support.commands import run

HIDDEN = 5  # defective images among the good ones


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
            bad = [file for file in find_images(folder / "test") if file.parent.name != "good"]
            hidden = random.Random(draw).sample(bad, HIDDEN)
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
    commands = {command.__name__: command for command in (audit, report)}
    raise SystemExit(run("inspection.py", __doc__, commands, None))
