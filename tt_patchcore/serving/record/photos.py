"""Photos on disk, byte for byte as they came: `FOLDER/PRODUCT/TRAY/ID.png`, and `defects/KIND/ID.png`.

Beside each lies a hidden card for the page, which `update` and `calibrate` pass over.
"""

import json
import os
import re
import secrets
import threading
import time
from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple, get_args

from tt_patchcore.serving.history import Card
from tt_patchcore.serving.schema import Tray
from ttpc.storage import atomic_path

TRAYS: tuple[Tray, ...] = get_args(Tray)
# No other file is ever counted, moved or deleted.
_OURS = re.compile(r"(\d{8}T\d{6}\.\d{6}Z-[0-9a-f]{4})\.[a-z]+")
_UNFINISHED = re.compile(r"\.[0-9a-f]{12}\.partial\.[a-z]+")
_PASSED_SHARE = 0.25  # of the limit: up to there, passed photos push flagged ones out


def stamp(moment: datetime) -> str:
    """How the ids of that moment begin. They sort by time."""
    moment = moment.astimezone(UTC) if moment.tzinfo else moment
    return f"{moment.year:04}{moment:%m%dT%H%M%S.%f}Z"


def new_id(moment: datetime | None = None) -> str:
    return f"{stamp(moment or datetime.now(UTC))}-{secrets.token_hex(2)}"


def time_of(id: str) -> float:
    return datetime.fromisoformat(id.partition("-")[0]).timestamp()


class Photo(NamedTuple):
    id: str
    product: str
    tray: Tray
    kind: str | None
    suffix: str
    size: int = 0  # with its card


class Keep:
    """Holds at most `limit` bytes, and `passed` good photos of each product. Filed photos are never deleted.

    It answers from memory, and holds no lock while it waits for the disk. Only one thread may add and file.
    """

    def __init__(self, folder: Path, limit: int, passed: int = 200) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.limit, self._passed = folder, limit, passed
        self._photos: dict[str, Photo] = {}
        self._ids: dict[tuple[str | None, Tray], list[str]] = defaultdict(list)  # oldest first; None is every product
        self._bytes, self._lock = dict.fromkeys(TRAYS, 0), threading.RLock()
        self.rescan(tidy=True)

    @property
    def used(self) -> int:
        return sum(self._bytes.values())

    def path(self, photo: Photo) -> Path:
        return self.folder / photo.product / photo.tray / (photo.kind or "") / f"{photo.id}{photo.suffix}"

    def find(self, product: str, id: str) -> Photo | None:
        photo = self._photos.get(id)
        return photo if photo and photo.product == product else None

    def photos(self) -> list[Photo]:
        with self._lock:
            return list(self._photos.values())

    def newest(self, product: str, tray: Tray, count: int) -> list[Photo]:
        with self._lock:
            return [self._photos[id] for id in self._ids[product, tray][: -count - 1 : -1]]

    def counts(self, product: str) -> dict[Tray, int]:
        return {tray: len(self._ids[product, tray]) for tray in TRAYS}

    def card(self, photo: Photo) -> Card | None:
        try:
            card = json.loads(_card(self.path(photo)).read_bytes())
        except (OSError, ValueError):
            return None
        return card if isinstance(card, dict) and card.get("id") == photo.id else None

    def add(self, product: str, card: Card, data: bytes, suffix: str) -> bool:
        """Whether the photo was kept. A passed one is only a sample, but no room for a flagged one is an `OSError`."""
        text, passed = json.dumps(card).encode(), card["verdict"] == "good"
        photo = Photo(card["id"], product, "passed" if passed else "flagged", None, suffix, len(data) + len(text))
        room = self.limit - self._bytes["false_alarms"] - self._bytes["defects"]
        if passed and not (self._passed and photo.size <= _PASSED_SHARE * room):
            return False
        if photo.size > room:
            raise OSError(
                f"the limit of {self.limit:,} bytes leaves no room. Move filed ones away, or raise --keep_mb."
            )
        while spare := self._spare(photo, room):
            self.path(spare).unlink(missing_ok=True)
            _card(self.path(spare)).unlink(missing_ok=True)
            self._note(spare.id, None)
        with atomic_path(path := self.path(photo)) as scratch:
            scratch.write_bytes(data)
        self._note(photo.id, photo)
        _card(path).write_bytes(text)  # a torn card only hides its photo from the page
        return True

    def _spare(self, new: Photo, room: int) -> Photo | None:
        """One that must go before `new` comes."""
        with self._lock:
            own, passed, flagged = (
                self._ids[new.product, "passed"],
                self._ids[None, "passed"],
                self._ids[None, "flagged"],
            )
            if new.tray == "passed" and len(own) >= self._passed:
                return self._photos[_least_missed(own)]
            if self.used + new.size <= self.limit:
                return None
            crowded = self._bytes["passed"] + new.size * (new.tray == "passed") > _PASSED_SHARE * room
            ids = (passed or flagged) if crowded else (flagged or passed)
            return self._photos[ids[0]] if ids else None

    def file(self, photo: Photo, tray: Tray, kind: str | None = None) -> Photo:
        filed = photo._replace(tray=tray, kind=kind)
        source, target = self.path(photo), self.path(filed)
        target.parent.mkdir(parents=True, exist_ok=True)
        source.replace(target)
        self._note(photo.id, filed)
        with suppress(FileNotFoundError):
            _card(source).replace(_card(target))
        return filed

    def rescan(self, tidy: bool = False) -> list[Photo]:
        """Follow what people have moved or taken away, and give those that moved. `tidy` removes what a crash left."""
        before, found = {photo.id: photo for photo in self.photos()}, {}
        for photo in self._on_disk(tidy):
            known = before.get(photo.id)
            found[photo.id] = known if known and known[:-1] == photo[:-1] else photo._replace(size=self._size(photo))
        moved = []
        for id in sorted(id for id in {*before, *found} if before.get(id) is not found.get(id)):
            with self._lock:
                if self._photos.get(id) is before.get(id):  # or the server has changed it meanwhile
                    self._note(id, found.get(id))
                    moved.append(found.get(id))
        return list(filter(None, moved))

    def _on_disk(self, tidy: bool) -> Iterator[Photo]:
        for product in filter(Path.is_dir, self.folder.iterdir()):
            for tray in TRAYS:
                for folder, kinds, names in os.walk(product / tray):
                    kind = None if Path(folder) == product / tray else Path(folder).name
                    if kind or tray != "defects":
                        kinds.clear()
                    for name in names:
                        if ours := _OURS.fullmatch(name):
                            yield Photo(ours[1], product.name, tray, kind, name[ours.end(1) :])
                        elif tidy and _UNFINISHED.fullmatch(name):
                            with suppress(OSError):
                                Path(folder, name).unlink()

    def _size(self, photo: Photo) -> int:
        size = 0
        with suppress(FileNotFoundError):
            size += (path := self.path(photo)).stat().st_size
            size += _card(path).stat().st_size
        return size

    def _note(self, id: str, photo: Photo | None) -> None:
        with self._lock:
            if old := self._photos.get(id):
                self._bytes[old.tray] -= old.size
                for ids in (self._ids[old.product, old.tray], self._ids[None, old.tray]):
                    del ids[bisect_left(ids, id)]
            if photo is None:
                self._photos.pop(id, None)
                return
            self._photos[id] = photo
            self._bytes[photo.tray] += photo.size
            for ids in (self._ids[photo.product, photo.tray], self._ids[None, photo.tray]):
                insort(ids, id)


def _least_missed(ids: list[str]) -> str:
    """The newer half stays whole. The older thins out with its age, so a sample reaches back over days."""
    times, now = list(map(time_of, ids[: len(ids) // 2 + 1])), time.time()
    gaps = {ids[row]: (times[row + 1] - times[row - 1]) / max(now - times[row], 1) for row in range(1, len(times) - 1)}
    return min(gaps, key=gaps.__getitem__, default=ids[0])


def _card(photo: Path) -> Path:
    return photo.with_name(f".{photo.stem}.json")
