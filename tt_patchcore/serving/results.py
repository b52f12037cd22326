"""The routes that look into the record and the kept photos, and take the operator's word."""

import asyncio
import json
import re
import sqlite3
from collections.abc import AsyncIterator, Callable
from typing import Annotated, Any, Literal

from fastapi import APIRouter, HTTPException, Query, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import FileResponse, JSONResponse, StreamingResponse

from tt_patchcore.serving.history import CARDS
from tt_patchcore.serving.mqtt import Publisher
from tt_patchcore.serving.products import Product
from tt_patchcore.serving.record.photos import Photo
from tt_patchcore.serving.record.writer import Record
from tt_patchcore.serving.schema import Entry, Found, Results, Search, Tray, Yield
from ttpc.support.tables import csv_lines

_PAGE, _CSV_PAGE = 100, 200
_CSV_PAUSE = 0.1  # seconds between two pages while photos wait, since Python runs one thread at a time
_KIND = r"\w([\w .+-]{0,38}\w)?"  # it becomes a folder's name


def routes(
    product_named: Callable[[str], Product], record: Record | None, publisher: Publisher | None, busy: Callable[[], int]
) -> APIRouter:
    api = APIRouter()

    def kept() -> Record:
        if record is None:
            raise HTTPException(404, "This server keeps no record and no photos. Start it with --keep FOLDER.")
        return record

    async def read(query: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return await run_in_threadpool(query, *arguments)
        except sqlite3.Error as error:
            raise HTTPException(503, f"The record cannot be read: {error}. Check the disk.") from error

    def kept_photo(name: str, id: str) -> Photo:
        if (photo := kept().keep.find(name, id)) is None:
            raise HTTPException(404, "No such photo is kept. Those that nobody has filed make room for newer ones.")
        return photo

    async def spreadsheet(search: Search, page: list[Entry]) -> AsyncIterator[str]:
        yield "\ufeff" + csv_lines(list(Entry.model_fields), [], header=True)
        while page:
            rows = (entry.model_dump(mode="json") for entry in page)
            yield csv_lines(list(Entry.model_fields), (row | {"regions": json.dumps(row["regions"])} for row in rows))
            await asyncio.sleep(_CSV_PAUSE if busy() else 0)
            search = search.model_copy(update={"before": page[-1].id})
            page = [] if search.limit else await read(kept().database.find, search, _CSV_PAGE)

    @api.get("/results", response_model=Results, responses={200: {"content": {"text/csv": {}}}})
    async def results(search: Annotated[Search, Query()]) -> Response:
        """The record's results that meet all that is given, newest first."""
        if search.format == "csv":
            first = await read(kept().database.find, search, search.limit or _CSV_PAGE)
            saved = {"Content-Disposition": "attachment; filename=results.csv"}
            return StreamingResponse(spreadsheet(search, first), headers=saved, media_type="text/csv")
        entries = await read(kept().database.find, search, (limit := search.limit or _PAGE) + 1)
        found = [Found(**vars(one), kept=bool(kept().keep.find(one.product, one.id))) for one in entries[:limit]]
        page = Results(results=found, next=found[-1].id if len(entries) > limit else None)
        return Response(page.model_dump_json(), media_type="application/json")

    @api.get("/models/{name}/yield")
    async def yields(name: str, hours: Annotated[int, Query(ge=1, le=24 * 31)] = 24) -> Yield:
        """The parts of each of the last hours, and their defects by kind."""
        return await read(kept().database.yields, name, hours)

    @api.get("/models/{name}/parts", include_in_schema=False)
    def parts(name: str, show: Literal["latest"] | Tray = "latest") -> Response:
        """For the page alone."""
        history, keep = product_named(name).history, record.keep if record else None
        if keep is None or show == "latest":
            cards = history.cards(flagged=show != "latest")
        else:
            cards = list(filter(None, map(keep.card, keep.newest(name, show, 2 * CARDS))))
        cards = [card | _filing(keep.find(name, card["id"]) if keep else None) for card in cards]
        room = {"used": keep.used, "limit": keep.limit} | keep.counts(name) if keep else None
        problems = [record.recording_problem, record.keeping_problem] if record else []
        problems += [publisher.problem] if publisher else []
        return JSONResponse({"scores": history.scores(), "cards": cards, "keep": room, "problems": problems})

    @api.get("/models/{name}/cards/{id}", include_in_schema=False)
    def card(name: str, id: str) -> Response:
        """For the page alone."""
        found = kept().keep.find(name, id)
        card = found and kept().keep.card(found)
        return JSONResponse(card and card | _filing(found))

    @api.get("/models/{name}/kept/{id}", response_class=FileResponse)
    def photo(name: str, id: str) -> Response:
        """A kept photo, as it was sent."""
        if not (path := kept().keep.path(kept_photo(name, id))).is_file():
            raise HTTPException(404, "The photo has been moved or taken away. Ask again in a minute.")
        return FileResponse(path, headers={"X-Content-Type-Options": "nosniff"})

    @api.post("/models/{name}/kept/{id}/{tray}", status_code=204)
    async def file(
        name: str, id: str, tray: Tray, kind: Annotated[str | None, Query(description="Of a defect.")] = None
    ) -> None:
        """Move a kept photo to another folder, and note that as the operator's word. No model changes."""
        if (kind := (kind or "").strip() or None) and (tray != "defects" or not re.fullmatch(_KIND, kind)):
            raise HTTPException(
                422, "Only a defect has a kind: up to 40 letters and digits, with spaces or . + - between."
            )
        try:
            await kept().file(kept_photo(name, id), tray, kind)
        except ValueError as error:
            raise HTTPException(409, str(error)) from error
        except (OSError, sqlite3.Error) as error:
            raise HTTPException(500, f"The photo could not be filed: {str(error) or 'the disk is slow.'}") from error

    return api


def _filing(photo: Photo | None) -> dict[str, str | None]:
    return {"tray": photo and photo.tray, "kind": photo and photo.kind}
