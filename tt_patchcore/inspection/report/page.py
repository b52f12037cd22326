"""Collects each photo's findings and pictures, and writes `report.html`."""

import base64
import hashlib
import heapq
import json
import math
import os
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np

from tt_patchcore.inspection.report.pictures import PALETTE, Picture, outline
from tt_patchcore.verdict.regions import Region
from ttpc.storage import write_text


class _Tier(NamedTuple):
    """The worst `photos` are held at this size, which bounds the page and the memory that builds it."""

    name: str
    photos: int
    photo_side: int
    heat_side: int
    quality: int


_TIERS = (_Tier("small", 5000, 256, 96, 75), _Tier("large", 200, 1280, 320, 88))


class Report:
    """Takes photos in any order, and shows them worst first.

    Args:
        title: The page's heading.
        notes: Sentences under it.
        threshold: The score above which a photo is flagged, if there is one.
    """

    warning: str | None = None  # stands out above the notes

    def __init__(self, title: str, notes: Sequence[str], threshold: float | None) -> None:
        self._heading = {"title": title, "notes": list(notes), "threshold": threshold, "palette": PALETTE}
        self._ranked: list[tuple[float, dict[str, Any]]] = []
        self._worst: dict[_Tier, list[tuple[float, int]]] = {tier: [] for tier in _TIERS}  # heaps, the mildest on top

    def add(
        self,
        file: Path | str,
        verdict: str,
        score: float,
        picture: Picture,
        regions: Sequence[Region],
        mask: np.ndarray,
        *,
        rank_by: float | None = None,
        heat_map: Path | None = None,
        reason: str | None = None,
    ) -> None:
        """`rank_by` orders photos where scores are clipped; `heat_map` is a file's path from the page's folder."""
        entry: dict[str, Any] = {"file": str(file), "verdict": verdict, "score": score, "size": mask.shape[::-1]}
        if regions:
            entry |= {
                "regions": [(*region[:-1], round(region.peak, 4)) for region in regions],
                "outline": outline(mask),
                "kinds": [region.kind for region in regions],
            }
        if reason:
            entry["reason"] = reason
        if heat_map is not None:
            entry["link"] = "/".join(quote(os.fsencode(part), safe="") for part in heat_map.parts)
        place = (score if rank_by is None else rank_by, -len(self._ranked))
        self._ranked.append((place[0], entry))
        for tier, worst in self._worst.items():
            if len(worst) < tier.photos:
                heapq.heappush(worst, place)
            elif place > worst[0]:
                del self._ranked[-heapq.heapreplace(worst, place)[1]][1][tier.name]
            else:
                continue
            entry[tier.name] = picture.embedded(tier.photo_side, tier.heat_side, tier.quality)

    def add_error(self, file: Path, message: str) -> None:
        self._ranked.append((-math.inf, {"file": str(file), "verdict": "error", "message": message}))

    def write(self, path: Path) -> None:
        entries = [entry for _, entry in sorted(self._ranked, key=lambda pair: -pair[0])]
        content = {**self._heading, "warning": self.warning, "photos": entries}
        # Names reach the page as JSON, in which no tag can open or close, and the script sets them only as text.
        data = json.dumps(content, separators=(",", ":")).replace("<", "\\u003c")
        page, style, script = (
            (files(__package__) / f"page.{kind}").read_text("utf-8") for kind in ("html", "css", "js")
        )
        digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
        write_text(path, Template(page).substitute(style=style, script=script, script_digest=digest, data=data))
