"""The application: its threads, its refusals, and the routes that inspect and that tell of the server."""

import base64
import hashlib
import logging
import threading
import time
from collections.abc import AsyncIterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, asynccontextmanager
from importlib.resources import files
from string import Template
from typing import Annotated, Any

from fastapi import APIRouter, Depends, FastAPI, HTTPException, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse, JSONResponse
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from prometheus_client.exposition import choose_encoder
from starlette.exceptions import HTTPException as Refused

from tt_patchcore.images.reading import UnreadableImageError
from tt_patchcore.serving import results
from tt_patchcore.serving.connections import Lingering, unless_gone
from tt_patchcore.serving.guard import check_caller
from tt_patchcore.serving.judging import judge
from tt_patchcore.serving.metrics import Metrics
from tt_patchcore.serving.mqtt import Publisher
from tt_patchcore.serving.products import Product, Products
from tt_patchcore.serving.record.writer import Record
from tt_patchcore.serving.schema import NAME_LENGTH, Model, Refusal, Result
from tt_patchcore.serving.uploads import Upload, receive_photo

_BINARY = {"type": "string", "format": "binary"}
_FORM = {"type": "object", "properties": {"file": _BINARY, "part": {"type": "string"}}, "required": ["file"]}
_PHOTO = {  # FastAPI cannot tell this from a route that reads its own body
    "required": True,
    "content": {"application/octet-stream": {"schema": _BINARY}, "multipart/form-data": {"schema": _FORM}},
}

_log = logging.getLogger(__name__)


def create_app(
    products: Products,
    record: Record | None,
    token: str | None,
    max_bytes: int,
    queue: int,
    publisher: Publisher | None,
) -> FastAPI:
    """`queue` is how many photos may be accepted and not yet answered."""
    metrics, page = Metrics(products, record, publisher), _page()
    worker = ThreadPoolExecutor(1, "inspect")  # torch spreads one photo over all cores, so photos take turns
    accepted = 0
    metrics.queued.set_function(lambda: accepted)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        follower = threading.Thread(target=products.follow, args=(stop := threading.Event(),), daemon=True)
        follower.start()
        with ExitStack() as running:
            for helper in (record, publisher):
                if helper:
                    running.enter_context(helper.running())
            with worker:
                yield
        stop.set()
        follower.join(10)  # it may hang on a disk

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
    app.add_middleware(Lingering)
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
        raise HTTPException(404, f"There is no model {name[:NAME_LENGTH]!r}. GET /models lists them.")

    def take_turn(product: Product, upload: Upload, heat_map: bool) -> tuple[Result, tuple[Future, Future] | None]:
        """In the worker, so the record and the broker get the results in the order of the verdicts."""
        result, entry, seen = judge(product, upload, heat_map)
        writes = record.add(entry, seen, upload.data, upload.suffix) if record else None
        if publisher:
            publisher.add(entry)
        return result, writes

    @api.post("/models/{name}/inspect", openapi_extra={"requestBody": _PHOTO})
    async def inspect(
        name: str,
        request: Request,
        heat_map: bool = False,
        part: Annotated[str, Query(max_length=NAME_LENGTH, description="A serial number, to find the result by.")] = "",
    ) -> Result:
        """Inspect one photo: the body itself, or the one file of a form."""
        nonlocal accepted
        product, start = product_named(name), time.perf_counter()
        if accepted >= queue:
            raise HTTPException(503, f"The queue of {queue} is full. Send the photo again.", {"Retry-After": "1"})
        accepted += 1
        try:
            upload = await receive_photo(request, max_bytes, part)
            result, writes = await unless_gone(request, worker.submit(take_turn, product, upload, heat_map))
        except UnreadableImageError as error:
            raise HTTPException(422, str(error)) from error
        except Refused:
            raise
        except Exception as error:
            _log.exception("%s: an inspection failed", name)
            raise HTTPException(500, f"The inspection failed, and there is no verdict: {error!r}") from error
        finally:
            accepted -= 1
        result.recorded, result.kept = await Record.written(writes)
        metrics.seconds.observe(time.perf_counter() - start)
        return result

    @api.get("/models")
    async def models() -> list[Model]:
        """Every checkpoint in the folder, also those that do not load."""
        serving, problems = products.serving, products.problems
        return [_describe(name, serving.get(name), problems.get(name)) for name in sorted({*serving, *problems})]

    @api.get("/metrics", response_class=Response)
    def prometheus(request: Request) -> Response:
        encode, kind = choose_encoder(request.headers.get("accept", ""))
        return Response(encode(metrics.registry), media_type=kind)

    @app.head("/health", include_in_schema=False)
    @app.get("/health")
    async def health(response: Response) -> dict[str, Any]:
        """200 while any model serves and their folder is followed, and otherwise 503. It needs no token."""
        serving, broken = len(products.serving), len(products.problems)
        status = "no models" if not serving else "ok" if products.following else "the folder cannot be followed"
        response.status_code = 200 if status == "ok" else 503
        return {"status": status, "models": serving, "broken": broken}

    @app.get("/", include_in_schema=False)
    async def operator() -> Response:
        """It holds no data, and so needs no token."""
        return HTMLResponse(page[0], headers={"Content-Security-Policy": page[1]})

    api.include_router(results.routes(product_named, record, publisher, lambda: accepted))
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
