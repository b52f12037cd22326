"""Flagged photos on disk, byte for byte as they came: `FOLDER/PRODUCT/TRAY/ID.png`.

Beside each lies a hidden card for the page, which `update` and `calibrate` pass over.
"""

import json
import logging
import re
import secrets
import threading
import time
from collections import deque
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import get_args

from tt_patchcore.serving.history import Card
from tt_patchcore.serving.schema import Tray
from ttpc.storage import atomic_path

TRAYS: tuple[Tray, ...] = get_args(Tray)
_OURS = re.compile(r"\d{8}T\d{6}\.\d{6}Z-[0-9a-f]{4}\.[a-z]+")  # no other file is ever counted, moved or deleted
_RECOUNT_SECONDS = 60  # people take filed photos away

_log = logging.getLogger(__name__)


def new_id() -> str:
    return f"{datetime.now(UTC):%Y%m%dT%H%M%S.%fZ}-{secrets.token_hex(2)}"


class Keep:
    """Holds at most `limit` bytes. The oldest photos that nobody has filed make room; filed ones are never deleted."""

    def __init__(self, folder: Path, limit: int) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.limit = folder, limit
        self.problem: str | None = None  # why the last photo was not kept
        self._lock = threading.Lock()
        self._count()

    def _count(self) -> None:
        photos = [photo for tray in TRAYS for folder in self.folder.glob(f"*/{tray}") for photo in _photos(folder)]
        sizes = {photo: _size(photo) for photo in sorted(photos, key=lambda photo: photo.name)}
        self._unfiled = deque((photo, size) for photo, size in sizes.items() if photo.parent.name == "flagged")
        self.used, self._counted = sum(sizes.values()), time.monotonic()
        self._filed = self.used - sum(size for _, size in self._unfiled)

    def add(self, product: str, card: Card, data: bytes, suffix: str) -> bool:
        """Whether the photo was kept. A full disk costs the photo, never the verdict."""
        photo, text = self.folder / product / "flagged" / f"{card['id']}{suffix}", json.dumps(card).encode()
        with self._lock:
            try:
                self._make_room(size := len(data) + len(text))
                with atomic_path(photo) as scratch:
                    scratch.write_bytes(data)
                self._unfiled.append((photo, size))
                self.used += size
                _card(photo).write_bytes(text)  # a torn card only hides its photo from the page
            except OSError as error:
                if self.problem is None:
                    _log.warning("Flagged photos are not being kept: %s", error)
                self.problem = f"Flagged photos are not being kept: {error}"
            else:
                self.problem = None
            return self.problem is None

    def _make_room(self, size: int) -> None:
        if self.used + size > self.limit and time.monotonic() - self._counted > _RECOUNT_SECONDS:
            self._count()
        if self._filed + size > self.limit:
            raise OSError(
                f"the limit of {self.limit:,} bytes leaves no room. Move filed ones away, or raise --keep_mb."
            )
        while self.used + size > self.limit:
            photo, freed = self._unfiled[0]
            photo.unlink(missing_ok=True)
            _card(photo).unlink(missing_ok=True)
            self._unfiled.popleft()
            self.used -= freed

    def photos(self, product: str) -> dict[str, Path]:
        """By id, newest first."""
        with self._lock:
            found = [photo for tray in TRAYS for photo in _photos(self.folder / product / tray)]
        return {photo.stem: photo for photo in sorted(found, key=lambda photo: photo.name, reverse=True)}

    def file(self, photo: Path, tray: Tray) -> None:
        """Move one of `photos` to another tray."""
        target = photo.parents[1] / tray / photo.name
        with self._lock:
            target.parent.mkdir(exist_ok=True)
            photo.replace(target)
            with suppress(FileNotFoundError):
                _card(photo).replace(_card(target))
            self._count()


def read_card(photo: Path) -> Card | None:
    try:
        return json.loads(_card(photo).read_bytes())
    except (OSError, ValueError):
        return None


def _photos(tray: Path) -> list[Path]:
    return [file for file in tray.iterdir() if _OURS.fullmatch(file.name)] if tray.is_dir() else []


def _card(photo: Path) -> Path:
    return photo.with_name(f".{photo.stem}.json")


def _size(photo: Path) -> int:
    size = 0
    with suppress(FileNotFoundError):
        size += photo.stat().st_size
        size += _card(photo).stat().st_size
    return size
