"""From a request to the bytes of one photo, within limits of size and time."""

import asyncio
import io
from typing import NamedTuple

from fastapi import HTTPException, Request
from PIL import Image
from starlette.datastructures import UploadFile
from starlette.requests import ClientDisconnect
from starlette.types import Message
from torch import Tensor

from tt_patchcore.images.reading import MAX_PIXELS, UnreadableImageError, from_pil

SECONDS = 30  # a stalled upload holds a place in the queue, and would hold up a shutdown
# Pillow knows more, but hands some to other programs, which is not for bytes from a network.
_SUFFIXES = {"PNG": ".png", "JPEG": ".jpg", "BMP": ".bmp", "TIFF": ".tif", "WEBP": ".webp", "PPM": ".ppm"}


class Upload(NamedTuple):
    data: bytes
    suffix: str
    name: str  # the caller's, only ever shown

    def decoded(self, bit_depth: int) -> Tensor:
        """As `read_image` would give it from a file."""
        try:
            return from_pil(Image.open(io.BytesIO(self.data)), bit_depth)
        except UnreadableImageError as error:
            raise UnreadableImageError(str(error).replace("the PIL image", f"the photo {self.name}".strip())) from error


async def receive_photo(request: Request, limit: int) -> Upload:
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
            data, name = await _content(Request(request.scope, counting))
    except (TimeoutError, ClientDisconnect):
        raise HTTPException(408, f"The photo did not arrive whole within {SECONDS} s. Send it again.") from None
    return Upload(data, _suffix(data), name)


async def _content(request: Request) -> tuple[bytes, str]:
    if not request.headers.get("content-type", "").lower().startswith("multipart/form-data"):
        return await request.body(), ""
    async with request.form(max_files=1) as form:
        for _, value in form.multi_items():
            if isinstance(value, UploadFile):
                return await value.read(), value.filename or ""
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
