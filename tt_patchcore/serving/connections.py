"""What uvicorn leaves to us: a time limit on headers, a refusal that reaches its caller, and a caller who has gone."""

import asyncio
import json
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeVar

from fastapi import HTTPException, Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from uvicorn.protocols.http.h11_impl import H11Protocol

HEADER_SECONDS = 10.0
_DISCARD_SECONDS, _PAUSE_SECONDS = 30, 2  # for the rest of a refused body, and between two of its pieces

_Answer = TypeVar("_Answer")


class TimedProtocol(H11Protocol):
    """uvicorn times only the silence after an answer, and any byte stops that clock."""

    _deadline: asyncio.TimerHandle | None = None

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self.timeout_keep_alive_task = self.loop.call_later(self.timeout_keep_alive, self.timeout_keep_alive_handler)

    def data_received(self, data: bytes) -> None:
        before = self.cycle
        super().data_received(data)
        if self.cycle is before and (before is None or before.response_complete):
            self._deadline = self._deadline or self.loop.call_later(HEADER_SECONDS, self._give_up)
        elif self._deadline:
            self._deadline.cancel()
            self._deadline = None

    def _give_up(self) -> None:
        if not self.transport.is_closing():
            body = json.dumps({"detail": f"The headers did not arrive within {HEADER_SECONDS:g} s. Send them again."})
            head = f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\nConnection: close"
            self.transport.write(f"HTTP/1.1 408 Request Timeout\r\n{head}\r\n\r\n{body}".encode())
            self.transport.close()


class Lingering:
    """Sends an early answer at once, but ends it only after the request. Closing on unread bytes resets the line."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        unread = scope["type"] == "http"

        async def receiving() -> Message:
            nonlocal unread
            message = await receive()
            unread = unread and message.get("more_body", False)
            return message

        async def sending(message: Message) -> None:
            if unread and message["type"] == "http.response.body" and not message.get("more_body"):
                await send({**message, "more_body": True})
                with suppress(TimeoutError):
                    async with asyncio.timeout(_DISCARD_SECONDS):
                        while unread:
                            await asyncio.wait_for(receiving(), _PAUSE_SECONDS)
                message = {"type": "http.response.body"}
            await send(message)

        await self._app(scope, receiving, sending)


async def unless_gone(request: Request, work: Future[_Answer]) -> _Answer:
    """The result of `work`, which is called off if the caller leaves before it begins. The body must have been read."""

    async def leave() -> None:
        while (await request.receive())["type"] != "http.disconnect":
            pass

    result, leaving = asyncio.wrap_future(work), asyncio.create_task(leave())
    both: list[asyncio.Future] = [result, leaving]
    await asyncio.wait(both, return_when=asyncio.FIRST_COMPLETED)
    leaving.cancel()
    if work.cancel():
        raise HTTPException(499, "The caller left before the photo's turn.")
    return await result
