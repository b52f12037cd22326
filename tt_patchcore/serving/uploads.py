"""From a request to the bytes of one photo, within limits of size and time."""

import asyncio
import io
import sys
from typing import NamedTuple

from fastapi import HTTPException, Request
from PIL import Image
from starlette.datastructures import UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser
from starlette.requests import ClientDisconnect
from starlette.types import Message
from torch import Tensor

from tt_patchcore.images.reading import MAX_PIXELS, UnreadableImageError, from_pil
from tt_patchcore.serving.schema import NAME_LENGTH

SECONDS = 30  # a stalled upload holds a place in the queue, and would hold up a shutdown
# Pillow knows more, but hands some to other programs, which is not for bytes from a network.
_SUFFIXES = {"PNG": ".png", "JPEG": ".jpg", "BMP": ".bmp", "TIFF": ".tif", "WEBP": ".webp", "PPM": ".ppm"}


class Upload(NamedTuple):
    data: bytes
    suffix: str
    name: str  # the caller's, only ever shown
    part: str | None = None

    def decoded(self, bit_depth: int) -> Tensor:
        """As `read_image` would give it from a file."""
        try:
            return from_pil(Image.open(io.BytesIO(self.data)), bit_depth)
        except UnreadableImageError as error:
            raise UnreadableImageError(str(error).replace("the PIL image", f"the photo {self.name}".strip())) from error


class _FormInMemory(MultiPartParser):
    spool_max_size = sys.maxsize  # the body has its own limit, and the temporary folder may be full


async def receive_photo(request: Request, limit: int, part: str) -> Upload:
    """The body, or the one file of a form. What is no photo is refused by its header, before it waits its turn."""
    too_large = HTTPException(413, f"The body is over {limit:,} bytes. Send a smaller photo, or raise --max_mb.")
    if int(request.headers.get("content-length", 0)) > limit:
        raise too_large
    received = 0

    async def counting() -> Message:  # a body in chunks states no length
        nonlocal received
        message = await request.receive()
        if (received := received + len(message.get("body", b""))) > limit:
            raise too_large
        return message

    try:
        async with asyncio.timeout(SECONDS):
            data, name, fields = await _content(Request(request.scope, counting))
    except (TimeoutError, ClientDisconnect):
        raise HTTPException(408, f"The photo did not arrive whole within {SECONDS} s. Send it again.") from None
    if len(parts := {part, *fields} - {""}) > 1:
        raise HTTPException(400, "The request names two different parts. Give `part` once.")
    if len(part := parts.pop() if parts else "") > NAME_LENGTH:
        raise HTTPException(422, f"part: It has over {NAME_LENGTH} characters. Give a shorter name.")
    return Upload(data, _suffix(data), part or name[:NAME_LENGTH], part or None)


async def _content(request: Request) -> tuple[bytes, str, list[str]]:
    """The photo, its file's name, and a form's fields that name the part."""
    if not request.headers.get("content-type", "").lower().startswith("multipart/form-data"):
        return await request.body(), "", []
    try:
        form = await _FormInMemory(request.headers, request.stream(), max_files=1).parse()
    except MultiPartException as error:
        raise HTTPException(400, error.message) from error
    for _, value in form.multi_items():
        if isinstance(value, UploadFile):
            with value.file as file:
                return file.read(), value.filename or "", [one for one in form.getlist("part") if isinstance(one, str)]
    raise HTTPException(400, "The form holds no file. Send the photo as its one file, with a file name.")


def _suffix(data: bytes) -> str:
    too_large = HTTPException(413, f"The photo has over {MAX_PIXELS:,} pixels. Reduce or crop it.")
    try:
        image = Image.open(io.BytesIO(data), formats=list(_SUFFIXES))
    except (Image.DecompressionBombError, Image.DecompressionBombWarning):
        raise too_large from None
    except (OSError, ValueError):
        cause = "is no photo, or a damaged one" if data else "is empty"
        raise HTTPException(415, f"The body {cause}. Send a file's bytes: {', '.join(_SUFFIXES)}.") from None
    if image.width * image.height > MAX_PIXELS:
        raise too_large
    return _SUFFIXES.get(image.format or "", ".jpg")  # Pillow calls some cameras' JPEG files MPO
