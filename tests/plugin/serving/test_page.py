"""The operator's page, in Chromium. A request to anything but the test's own server fails the test."""

import os
from pathlib import Path
from urllib.parse import quote

import pytest
from PIL import Image

from tests.plugin.inspection.test_report import MARKUP, browser  # noqa: F401
from tests.plugin.parts import fit_by_hand, images, model, part
from tests.plugin.serving.conftest import TOKEN, inspect, wait_for
from tests.plugin.serving.test_requests import metric
from tt_patchcore import calibrate
from tt_patchcore.cli import main

ODD_NAME = "<img src=x onerror=document.title=1> #1 50% деталь" if os.name == "posix" else "&amp; #1 50% деталь"


@pytest.fixture
def visit(browser):  # noqa: F811
    context, faults = browser.new_context(), []

    def open_page(client):
        page, own = context.new_page(), (f"{client.base_url}/", "data:", "blob:")
        page.on("pageerror", faults.append)
        page.on("console", lambda said: said.type == "verbose" or "401" in said.text or faults.append(said.text))
        page.on("request", lambda asked: asked.url.startswith(own) or faults.append(asked.url))
        page.goto(own[0])
        return page

    yield open_page
    context.close()
    assert faults == []


def test_the_page_asks_for_the_token_and_keeps_names_as_text(start, visit, good, spot):
    client = start(["idle", ODD_NAME], token=TOKEN, keep=10**6)
    client.headers["Authorization"] = f"Bearer {TOKEN}"
    for photo in (good, good, good, spot):
        inspect(client, photo, quote(ODD_NAME), params={"part": MARKUP})
    page = visit(client)
    page.fill("#token", "a-wrong-one")
    page.click("#login button")
    page.get_by_text("That token is wrong.").wait_for()
    assert not page.locator("article").count()
    page.fill("#token", TOKEN)
    page.click("#login button")
    page.get_by_text("25.0% rejected: 1 of the last 4.").wait_for()
    assert page.text_content("h1") == page.title() == ODD_NAME and not page.locator("img[src=x]").count()
    assert page.locator("article .place + .file").all_text_contents() == [MARKUP] * 4
    assert page.locator("article .verdict").all_text_contents() == ["defective", "good", "good", "good"]
    threshold = float(page.get_attribute("#chart .threshold", "y1"))
    assert [float(dot.get_attribute("cy")) < threshold for dot in page.locator("circle").all()] == [0, 0, 0, 1]
    assert page.get_attribute("article.defective .outline", "d").startswith("M")

    page.click("article.defective .pair")
    page.locator("dialog img[src^=blob]").wait_for()
    page.click("#close")
    for tray in ("defects", "flagged"):  # the second click takes it back
        page.get_by_role("button", name="Confirm defect", exact=True).click()
        page.locator(f".filing [value=defects][aria-pressed={str(tray == 'defects').lower()}]").wait_for()
        assert [file.parent.name for file in Path("kept").rglob("*.png")] == [tray]
    page.get_by_role("link", name="idle").click()
    page.get_by_text("No parts yet.", exact=True).wait_for()
    assert not page.locator("article").count()


def test_a_false_alarm_is_filed_learned_and_then_passes_while_defects_are_still_caught(start, visit, parts):
    first = fit_by_hand(model(bank_bytes=40_000, bank_dtype="int8"), images(parts / "part/train"))
    calibrate(first, parts / "held")
    first.save("models/part.ckpt", backbone=False)
    client, shiny, pixels = start([], keep=10**6), Path("shiny.png"), part(500)[0]
    pixels[40:56, 30:60] += 12  # a harmless sheen
    Image.fromarray(pixels).save(shiny)
    defects = sorted((parts / "part/test/spot").iterdir())
    before = inspect(client, shiny, params={"part": "shiny"}).json()
    assert before["verdict"] == inspect(client, defects[0]).json()["verdict"] == "defective"

    page = visit(client)
    page.locator("article", has_text="shiny").get_by_role("button", name="False alarm").click()
    page.get_by_role("button", name="False alarms 1").wait_for()
    again = inspect(client, shiny).json()
    assert (again["verdict"], again["checkpoint"]) == ("defective", before["checkpoint"])  # no model changes by itself

    options = ["--calibration", str(parts / "held"), "--output", "new.ckpt"]
    assert main(["update", "models/part.ckpt", "kept/part/false_alarms", *options]) == 0
    Path("new.ckpt").replace("models/part.ckpt")
    wait_for(lambda: client.get("/models").json()[0]["checkpoint"] != before["checkpoint"])
    assert inspect(client, shiny).json()["verdict"] == "good"
    assert [inspect(client, photo).json()["verdict"] for photo in defects] == ["defective"] * 4


def test_a_failing_lamp_shows_on_the_page_and_in_the_metrics_and_an_empty_frame_gives_its_reason(start, visit):
    client, photo = start(), Path("photo.png")

    def send(pixels):
        Image.fromarray(pixels.astype("uint8")).save(photo)
        return inspect(client, photo).json()

    assert not any(send(part(seed)[0])["drift"] for seed in range(500, 514))
    assert metric(client, "drift", model="part") == 0
    assert [send(0.4 * part(seed)[0])["drift"] for seed in range(514, 530)][-1]
    assert metric(client, "drift", model="part") == 1
    assert "unlike the training photos" in (reason := send(0 * part(0)[0])["reason"])
    page = visit(client)
    page.locator("#alerts", has_text="have drifted").wait_for()
    assert reason in page.locator("article").first.text_content()
