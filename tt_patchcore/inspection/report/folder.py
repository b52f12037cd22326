"""The folder that `predict` writes to: its files' names, and what an earlier run left there."""

import csv
import os
from collections.abc import Sequence
from contextlib import suppress
from itertools import takewhile
from pathlib import Path

from tt_patchcore.images.finding import heat_map_mark
from tt_patchcore.inspection.report.pictures import mark_for

HEAT_MAPS = "heat_maps"

_OUR_TEXT = {  # near the start of each file
    "predictions.csv": b"\xef\xbb\xbffile,score,verdict",
    "regions.csv": b"\xef\xbb\xbffile,x,y,width,height,area,peak",
    "report.html": b"content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-",
}


def map_names(files: Sequence[Path]) -> list[Path]:
    """The files' paths below their common folder. The old extension stays, so `a.jpg` and `a.png` do not collide."""
    paths = [Path(os.path.abspath(file)) for file in files]  # noqa: PTH100
    levels = zip(*(path.parent.parts for path in paths), strict=False)
    depth = len(list(takewhile(lambda names: len(set(names)) == 1, levels)))
    return [
        Path(HEAT_MAPS, *(part.strip(":\\/") for part in path.parts[depth:-1]), f"{path.name}.png") for path in paths
    ]


def clear(output: Path) -> None:
    """Remove the tables, report and heat maps that we wrote to `output`. A copy under another name is the user's."""
    maps = [file for file in (output / HEAT_MAPS).rglob("*.png") if heat_map_mark(file) == mark_for(file).encode()]
    for file in (*maps, *_unmarked_maps(output)):
        file.unlink(missing_ok=True)
        with suppress(OSError):  # up to the first folder that holds something else
            for folder in file.relative_to(output).parents[:-1]:
                (output / folder).rmdir()
    for name, text in _OUR_TEXT.items():
        if text in _start(output / name):
            (output / name).unlink()


def _unmarked_maps(output: Path) -> list[Path]:
    """Those of a release that left no mark in them, and whose table had only three columns."""
    table = output / "predictions.csv"
    if not _start(table).startswith(_OUR_TEXT[table.name] + b"\r\n"):
        return []
    with table.open(encoding="utf-8-sig", errors="replace", newline="") as text:
        files = [Path(row["file"].removeprefix("'")) for row in csv.DictReader(text)]
    return [output / name for name in map_names(files) if (output / name).is_file()]


def _start(file: Path) -> bytes:
    if not file.is_file():
        return b""
    with file.open("rb") as stream:
        return stream.read(512)
