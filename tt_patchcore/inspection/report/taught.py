"""The page of what was taught: each photo's spot, cut out."""

from html import escape
from importlib.resources import files
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

from tt_patchcore.images.geometry import place
from tt_patchcore.images.reading import read_image
from tt_patchcore.images.steps import stretch_of
from tt_patchcore.inspection.report.pictures import address, within
from tt_patchcore.learning.photos import Model
from tt_patchcore.learning.teaching import Teaching
from ttpc.storage import StrPath, write_text

_SIDE, _QUALITY = 256, 85
_PAGE = """<!doctype html><html lang="en"><meta charset="utf-8"><title>Taught defects</title>
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>{style} main article {{ cursor: auto; }} .pair img {{ max-width: 100%; }}</style>
<header><div><h1>Taught defects</h1><p id="summary">{summary}</p></div></header><main>{cards}</main></html>"""


def write_taught(model: Model, done: Teaching, path: StrPath) -> None:
    cards = [_card(file, "error", "not learned", reason) for file, reason in done.not_learned.items()]
    for file, kind in done.learned.items():
        pictures = "".join(
            f'<img src="{address(Image.fromarray(pixels), _QUALITY)}" alt="{text}">'
            for pixels, text in zip(_pictures(model, file, done._spots[file]), ("Photo", "The spot"), strict=True)
        )
        fact = "caught" if file in done.caught else "missed"
        cards.append(_card(file, "defective", kind or "no kind", f"{fact} by the others alone", pictures))
    summary = (
        f"{len(done.learned)} learned and {len(done.not_learned)} not. The rings mark what was learned. If they miss "
        "the defect, put a mask beside the photo, and teach the earlier model again."
    )
    style = (files(__package__) / "page.css").read_text("utf-8")
    write_text(path, _PAGE.format(style=style, summary=summary, cards="".join(cards)))


def _card(file: Path, look: str, title: str, fact: str, pictures: str = "") -> str:
    name, title = (escape(text.encode(errors="replace").decode()) for text in (str(file), title))
    caption = (
        f'<span class="verdict">{title}</span><span class="facts">{escape(fact)}</span><span class="file">{name}</span>'
    )
    return f'<article class="{look}"><div class="pair">{pictures}</div><div class="caption">{caption}</div></article>'


def _pictures(model: Model, file: Path, spot: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The photo with a ring at each patch, and the square around most of them."""
    photo = stretch_of(model.pre_processor)(read_image(file, model.bit_depth)).permute(1, 2, 0).numpy()
    photo = cv2.convertScaleAbs(photo, alpha=255)
    middles = place(model.pre_processor, photo.shape[:2]).in_photo(spot)
    gaps = np.linalg.norm(middles[:, None] - middles, axis=2)
    core = np.median(gaps, 1).argmin()
    half = int(min(min(photo.shape[:2]) / 2, max(1.5 * np.median(gaps[core]), min(photo.shape[:2]) / 10)))
    left, top = np.clip(middles[core].astype(int) - half, 0, np.array(photo.shape[1::-1]) - 2 * half)
    cut = cv2.resize(photo[top : top + 2 * half, left : left + 2 * half], (_SIDE, _SIDE), interpolation=cv2.INTER_CUBIC)
    whole = within(photo, _SIDE).copy()
    for middle in middles * whole.shape[1] / photo.shape[1]:
        cv2.circle(whole, middle.astype(int).tolist(), 6, (228, 32, 10), 1, cv2.LINE_AA)
    return whole, cut
