"""The operator's page, in Chromium. A request to anything but the test's own server fails the test."""

import os
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect

from tests.plugin.inspection.test_report import MARKUP, browser  # noqa: F401
from tests.plugin.parts import fit_by_hand, images, model, part, table
from tests.plugin.serving.conftest import TOKEN, inspect, wait_for
from tests.plugin.serving.test_requests import metric
from tt_patchcore import calibrate
from tt_patchcore.cli import main

SPECK = 10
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
        page.locator(
            f"article.defective .filing [value=defects][aria-pressed={str(tray == 'defects').lower()}]"
        ).wait_for()
        assert [file.parent.name for file in Path("kept").rglob("*.png") if file.parent.name != "passed"] == [tray]
    page.get_by_role("link", name="idle").click()
    page.get_by_text("No parts yet.", exact=True).wait_for()
    assert not page.locator("article").count()


def test_clicks_become_a_new_model_which_the_server_takes_up(start, visit, parts, capsys):
    first = fit_by_hand(model(bank_bytes=40_000, bank_dtype="int8"), images(parts / "part/train"))
    calibrate(first, parts / "held")
    first.save("models/part.ckpt", backbone=False)
    client = start([], keep=10**7)

    def send(seed, change=None, name=""):
        pixels = part(seed, defect=change == "spot")[0]
        if change == "sheen":  # harmless
            pixels[40:56, 30:60] += 12
        if change == "speck":
            pixels[45:47, 45:47] = np.minimum(pixels[45:47, 45:47], 235) + SPECK
        Image.fromarray(pixels).save("photo.png")
        return inspect(client, Path("photo.png"), params={"part": name}).json()

    for seed in range(600, 630):
        send(seed)
    before = send(500, "sheen", "shiny")
    assert before["verdict"] == send(501, "spot", "red")["verdict"] == "defective"
    assert send(502, "speck", "SN-502")["verdict"] == "good"

    page = visit(client)
    page.locator("article", has_text="shiny").get_by_role("button", name="False alarm").click()
    page.get_by_role("button", name="False alarms 1").wait_for()
    for name, button, kind in (("SN-502", "Missed defect", "speck"), ("red", "Confirm defect", "spot")):
        page.fill("#part", name)
        expect(page.locator("article .place + .file")).to_have_text([name])
        page.get_by_role("button", name=button, exact=True).click()
        page.get_by_label("Kind of defect").fill(kind)
        page.keyboard.press("Enter")
        page.locator("#defects td", has_text=kind).wait_for(state="attached")
    page.click("#yield summary")
    hours = [row.locator("td").all_text_contents() for row in page.locator("#hours tr:has(td)").all()]
    assert [sum(int(row[column]) for row in hours) for column in (1, 4, 5)] == [33, 1, 1]
    with page.expect_download() as saved:
        page.click("#csv")
    assert [(row["part"], row["operator_kind"]) for row in table(saved.value.path())[:2]] == [
        ("SN-502", "speck"),
        ("red", "spot"),
    ]
    again = send(500, "sheen")
    assert (again["verdict"], again["checkpoint"]) == ("defective", before["checkpoint"])  # no model changes by itself

    assert main(["improve", "models/part.ckpt", "kept/part"]) == 0
    assert "| defects missed | 2 | 1 |" in capsys.readouterr().out
    Path("models/improved/part.ckpt").replace("models/part.ckpt")
    wait_for(lambda: client.get("/models").json()[0]["checkpoint"] != before["checkpoint"])
    assert send(500, "sheen")["verdict"] == "good"
    assert [send(seed, "spot")["regions"][0]["kind"] for seed in (503, 504)] == ["spot", "spot"]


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
