"""The routes."""

import asyncio
import base64
import hashlib
import logging
import threading
import time
from collections import Counter
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, FastAPI, HTTPException, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, HTMLResponse, JSONResponse
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.exceptions import HTTPException as Refused

from tt_patchcore.images.reading import UnreadableImageError
from tt_patchcore.serving.guard import check_caller
from tt_patchcore.serving.history import CARDS
from tt_patchcore.serving.judging import judge
from tt_patchcore.serving.keep import Keep, read_card
from tt_patchcore.serving.metrics import Metrics
from tt_patchcore.serving.products import Product, Products
from tt_patchcore.serving.schema import Model, Refusal, Result, Tray
from tt_patchcore.serving.uploads import receive_photo

_NAME_LENGTH = 200
_BINARY = {"type": "string", "format": "binary"}
_PHOTO = {  # FastAPI cannot tell this from a route that reads its own body
    "required": True,
    "content": {
        "application/octet-stream": {"schema": _BINARY},
        "multipart/form-data": {"schema": {"type": "object", "properties": {"file": _BINARY}, "required": ["file"]}},
    },
}

_log = logging.getLogger(__name__)


def create_app(products: Products, keep: Keep | None, token: str | None, max_bytes: int, queue: int) -> FastAPI:
    """`queue` is how many photos may be accepted and not yet answered."""
    metrics, page = Metrics(products, keep), _page()
    worker = ThreadPoolExecutor(1, "inspect")  # torch spreads one photo over all cores, so photos take turns
    accepted = 0
    metrics.queued.set_function(lambda: accepted)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        follower = threading.Thread(target=products.follow, args=(stop := threading.Event(),), daemon=True)
        follower.start()
        with worker:
            yield
        stop.set()
        follower.join()

    async def guard(
        request: Request, given: Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))]
    ) -> None:
        check_caller(request, token, given)

    # FastAPI's own pages of documentation load their scripts from the internet.
    app = FastAPI(
        title="tt-patchcore",
        version="1",
        lifespan=lifespan,
        docs_url=None,
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
    )
    api = APIRouter(dependencies=[Depends(guard)], responses={"4XX": {"model": Refusal}, "5XX": {"model": Refusal}})

    @app.exception_handler(Refused)
    async def refuse(_: Request, error: Refused) -> Response:
        metrics.refused.labels(error.status_code).inc()
        return JSONResponse({"detail": error.detail}, error.status_code, error.headers)

    @app.exception_handler(RequestValidationError)
    async def refuse_argument(request: Request, error: RequestValidationError) -> Response:
        causes = "; ".join(f"{fault['loc'][-1]}: {fault['msg']}" for fault in error.errors())
        return await refuse(request, Refused(422, f"{causes}."))

    def product_named(name: str) -> Product:
        if (product := products.serving.get(name)) is not None:
            return product
        if problem := products.problems.get(name):
            raise HTTPException(409, problem)
        raise HTTPException(404, f"There is no model {name[:_NAME_LENGTH]!r}. GET /models lists them.")

    def kept_photo(name: str, id: str) -> Path:
        product = product_named(name)
        if keep is None or (photo := keep.photos(product.name).get(id)) is None:
            raise HTTPException(404, "No such photo is kept. Flagged ones are with --keep, until newer ones need room.")
        return photo

    @api.post("/models/{name}/inspect", openapi_extra={"requestBody": _PHOTO})
    async def inspect(
        name: str,
        request: Request,
        heat_map: bool = False,
        part: Annotated[str, Query(max_length=_NAME_LENGTH, description="A serial number, for the page.")] = "",
    ) -> Result:
        """Inspect one photo: the body itself, or the one file of a form."""
        nonlocal accepted
        product, start = product_named(name), time.perf_counter()
        if accepted >= queue:
            raise HTTPException(503, f"The queue of {queue} is full. Send the photo again.", {"Retry-After": "1"})
        accepted += 1
        try:
            upload = await receive_photo(request, max_bytes)
            upload = upload._replace(name=part or upload.name[:_NAME_LENGTH])
            result = await asyncio.wrap_future(worker.submit(judge, product, upload, keep, heat_map))
        except UnreadableImageError as error:
            raise HTTPException(422, str(error)) from error
        except Refused:
            raise
        except Exception as error:
            _log.exception("%s: an inspection failed", name)
            raise HTTPException(500, f"The inspection failed, and there is no verdict: {error!r}") from error
        finally:
            accepted -= 1
        metrics.seconds.observe(time.perf_counter() - start)
        return result

    @api.get("/models")
    async def models() -> list[Model]:
        """Every checkpoint in the folder, also those that do not load."""
        serving, problems = products.serving, products.problems
        return [_describe(name, serving.get(name), problems.get(name)) for name in sorted({*serving, *problems})]

    @api.get("/models/{name}/parts", include_in_schema=False)
    def parts(name: str, show: Literal["latest"] | Tray = "latest") -> Response:
        """For the page alone."""
        history = product_named(name).history
        photos = {} if keep is None else keep.photos(name)
        trays = {id: photo.parent.name for id, photo in photos.items()}
        if keep is None or show == "latest":
            cards = history.cards(flagged=show != "latest")
        else:
            newest = [photos[id] for id, tray in trays.items() if tray == show][: 2 * CARDS]
            cards = list(filter(None, map(read_card, newest)))
        kept = keep and {"used": keep.used, "limit": keep.limit, "problem": keep.problem, **Counter(trays.values())}
        cards = [{**card, "tray": trays.get(card["id"])} for card in cards]
        return JSONResponse({"scores": history.scores(), "cards": cards, "keep": kept})

    @api.get("/models/{name}/kept/{id}", response_class=FileResponse)
    def photo(name: str, id: str) -> Response:
        """A kept photo, as it was sent."""
        return FileResponse(kept_photo(name, id), headers={"X-Content-Type-Options": "nosniff"})

    @api.post("/models/{name}/kept/{id}/{tray}", status_code=204)
    def file(name: str, id: str, tray: Tray) -> None:
        """Move a kept photo to another folder. No model changes."""
        found = kept_photo(name, id)
        try:
            keep.file(found, tray)  # type: ignore[union-attr]
        except OSError as error:
            raise HTTPException(500, f"The photo could not be filed: {error}") from error

    @api.get("/metrics", response_class=Response)
    def prometheus() -> Response:
        return Response(generate_latest(metrics.registry), media_type=CONTENT_TYPE_LATEST)

    @app.get("/health")
    async def health(response: Response) -> dict[str, Any]:
        """200 while any model serves, and otherwise 503. It needs no token."""
        serving, broken = len(products.serving), len(products.problems)
        response.status_code = 200 if serving else 503
        return {"status": "ok" if serving else "no models", "models": serving, "broken": broken}

    @app.get("/", include_in_schema=False)
    async def operator() -> Response:
        """It holds no data, and so needs no token."""
        return HTMLResponse(page[0], headers={"Content-Security-Policy": page[1]})

    app.include_router(api)
    return app


def _describe(name: str, product: Product | None, problem: str | None) -> Model:
    if product is None:
        return Model(name=name, checkpoint=None, problem=problem)
    counts = product.history.counts
    return Model(
        name=name,
        checkpoint=product.checkpoint,
        problem=problem,
        threshold=product.threshold,
        drift=product.drift.message,
        watches_drift=product.drift.watching,
        inspected=counts.total(),
        rejected=counts["defective"],
    )


def _page() -> tuple[str, str]:
    """The page, and the policy under which it loads nothing from elsewhere and no other site can frame it."""
    page, style, script = ((files(__package__) / f"page.{kind}").read_text("utf-8") for kind in ("html", "css", "js"))
    style = (files("tt_patchcore.inspection.report") / "page.css").read_text("utf-8") + style
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return Template(page).substitute(style=style, script=script), (
        f"default-src 'none'; script-src 'sha256-{digest}'; style-src 'unsafe-inline'; img-src data: blob:; "
        "connect-src 'self'; form-action 'none'; frame-ancestors 'none'"
    )
