"""The report, in Chromium. It opens only files that these tests wrote, and any other request fails the test."""

import json
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from tests.plugin.parts import part, table
from tt_patchcore import Region, predict_files
from tt_patchcore.inspection.report import page as page_module
from tt_patchcore.inspection.report.page import Report
from tt_patchcore.inspection.report.pictures import Picture

MARKUP = "<!--<script>$data &amp; #1 50% '\"><img src=x onerror=document.title=1> деталь.png"
ODD_NAME = MARKUP if os.name == "posix" else "$data &amp; #1 50% деталь.png"
BLANK = Picture(np.zeros((6, 8, 3), np.uint8), np.zeros((6, 8), np.uint8))


def report_data(path):
    return json.loads(re.search(r'application/json">(.*?)</script>', Path(path).read_text("utf-8"))[1])


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api", reason="the dev extra has playwright")
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("no Chromium on the PATH; on Debian, apt-get install chromium")
    with api.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


@pytest.fixture
def visit(browser):
    context, faults = browser.new_context(offline=True), []

    def open_page(path):
        page, address = context.new_page(), Path(path).resolve().as_uri()
        page.on("pageerror", faults.append)
        page.on("console", lambda message: faults.append(message.text))
        page.on("request", lambda asked: asked.url.startswith((address, "data:")) or faults.append(asked.url))
        page.goto(address)
        return page

    yield open_page
    context.close()
    assert faults == []


def names(page):
    return page.locator("main .file").all_text_contents()


def test_the_report_of_predict_works_alone_and_keeps_names_as_text(visit, checkpoint, parts):
    shutil.copytree(parts / "part/test", "new")
    Image.fromarray(part(800, defect=True)[0]).resize((1500, 600)).save(Path("new", ODD_NAME))
    Path("new/broken.png").write_bytes(b"junk")
    predict_files(checkpoint, "new", "out")
    rows = {str(Path(row["file"]).relative_to("new")): row for row in table("out/predictions.csv")}
    page = visit(shutil.copy("out/report.html", "sent.html"))  # away from its folder, as a colleague gets it

    assert sorted(names(page)) == sorted(rows)
    scores = [float(rows[name]["score"] or -1) for name in names(page)]
    assert scores == sorted(scores, reverse=True)
    assert page.title() == "Inspection report"
    assert page.locator("#histogram text.threshold").text_content() == "threshold 0.5"
    assert page.evaluate("[...document.images].filter(image => image.naturalWidth).length") == 3 * 10
    for verdict in ("good", "error", "defective"):
        page.click(f"#filters .{verdict}")
        assert sorted(names(page)) == sorted(name for name, row in rows.items() if row["verdict"] == verdict)
        assert page.locator("main .outline").count() == len(names(page)) * (verdict == "defective")

    page.fill("#search", "ДЕТАЛЬ")
    page.click("main article")
    photo, outline = (page.locator(f"dialog {what}").first for what in ("img", ".outline"))
    assert photo.evaluate("image => image.decode().then(() => [image.naturalWidth, image.naturalHeight])") == [
        1280,
        512,
    ]
    [region] = (row for row in table("out/regions.csv") if ODD_NAME in row["file"])
    frame, drawn = photo.bounding_box(), outline.evaluate("path => path.getBoundingClientRect().toJSON()")
    scale = 1500 / frame["width"]
    box = [(drawn["x"] - frame["x"]), (drawn["y"] - frame["y"]), drawn["width"], drawn["height"]]
    expected = [float(region[name]) for name in ("x", "y", "width", "height")]
    assert np.multiply(box, scale) == pytest.approx(expected, abs=10)
    link = page.locator("#link").get_attribute("href")
    assert f"{Path('out').resolve().as_uri()}/{link}" == Path(f"out/heat_maps/{ODD_NAME}.png").resolve().as_uri()


def test_five_thousand_photos_are_shown_a_page_at_a_time(visit, monkeypatch):
    pictures = BLANK.embedded(8, 8, 75)
    monkeypatch.setattr(Picture, "embedded", lambda *_: pictures)
    report = Report("Many", [], 0.5)
    for number in np.random.default_rng(0).permutation(5000):
        verdict, regions = ("defective", [Region(0, 0, 8, 6, 48, 1.0)]) if number > 4000 else ("good", [])
        report.add(Path(f"{number}.png"), verdict, number / 8000, BLANK, regions, np.ones((6, 8), bool))
    report.write(Path("report.html"))
    page = visit("report.html")
    assert page.text_content("#summary") == "999 of 5,000 photos flagged."
    assert names(page) == [f"{number}.png" for number in range(4999, 4939, -1)]
    counts = [int(tip.split()[0]) for tip in page.locator("#histogram title").all_text_contents()]
    assert sum(counts) == 5000
    page.click("#filters .good")
    page.click("#next")
    assert names(page)[0] == "3940.png"
    page.click("main article")
    page.keyboard.press("ArrowRight")
    assert page.text_content("dialog .file") == "3939.png"
    page.keyboard.press("Escape")
    page.locator("#histogram .bin").first.click()
    assert page.locator("article:focus .file").text_content() == f"{counts[0] - 1}.png"


@pytest.mark.parametrize(("threshold", "scores"), [(None, []), (None, [3.0]), (0.5, [0.5, 0.5]), (0.5, [1.0])])
def test_a_report_with_little_in_it_still_opens(visit, threshold, scores):
    report = Report("Few", ["</script>"], threshold)
    report.add_error(Path("broken\udcff.png"), "Cannot read it.")  # a name that is not valid UTF-8
    for score in scores:
        report.add(Path("a.png"), "uncalibrated", score, BLANK, [], np.zeros((6, 8), bool))
    report.write(Path("report.html"))
    page = visit("report.html")
    assert (page.locator("main article").count(), page.text_content("#notes")) == (len(scores) + 1, "</script>")


def test_only_the_worst_photos_keep_large_pictures(monkeypatch):
    small, large = page_module._TIERS
    monkeypatch.setattr(page_module, "_TIERS", (small._replace(photos=4), large._replace(photos=2)))
    report = Report("", [], 0.5)
    for raw in (3, 1, 6, 2, 5, 4):
        report.add(Path(str(raw)), "defective", 1.0, BLANK, [], np.zeros((6, 8), bool), rank_by=raw)
    report.write(Path("report.html"))
    photos = report_data("report.html")["photos"]
    kept = [(photo["file"], ("small" in photo) + ("large" in photo)) for photo in photos]
    assert kept == [("6", 2), ("5", 2), ("4", 1), ("3", 1), ("2", 0), ("1", 0)]
