"""The one thread that writes to the disk, so that a disk which is full or hangs never holds up a verdict."""

import asyncio
import logging
import queue
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from tt_patchcore.serving.history import History, Seen
from tt_patchcore.serving.record.database import Database
from tt_patchcore.serving.record.photos import Keep, Photo
from tt_patchcore.serving.schema import Entry, Tray

SECONDS = 1.0  # that a verdict waits for the disk. While older work has waited longer, it does not wait at all
RESCAN_SECONDS = 60.0
_MOST_WAITING = 2000  # results, of some 15 kB each
_RESULTS, _PHOTOS = "Results are not being recorded", "Flagged photos are not being kept"

_log = logging.getLogger(__name__)


class Record:
    """The database and the photos of one folder. `sending` is whether a broker is owed each result."""

    def __init__(self, keep: Keep, days: float = 365, sending: bool = False) -> None:
        self.keep, self.database, self._sending = keep, Database(keep.folder / "record.sqlite", days), sending
        self._jobs: queue.SimpleQueue[tuple[Callable[[], Any], Future] | None] = queue.SimpleQueue()
        self._given: deque[float] = deque()  # when each unfinished job was
        self._problems: dict[str, str | None] = dict.fromkeys((_RESULTS, _PHOTOS))
        with self._noting(_RESULTS, (OSError, sqlite3.Error)):
            self.database.follow(keep.photos(), keep.card)

    @contextmanager
    def running(self) -> Iterator[None]:
        """The threads are daemons, since a disk that hangs must not keep the process from ending."""
        (writer := threading.Thread(target=self._write, name="record", daemon=True)).start()
        threading.Thread(target=self._rescan, args=(stop := threading.Event(),), daemon=True).start()
        try:
            yield
        finally:
            stop.set()
            self._jobs.put(None)
            writer.join(10 * SECONDS)

    def _write(self) -> None:
        for job, done in iter(self._jobs.get, None):
            try:
                done.set_result(job())
            except Exception as error:
                done.set_exception(error)
            self._given.popleft()
            del job, done  # they hold a photo
        self.database.close()

    def _rescan(self, stop: threading.Event) -> None:
        while not stop.wait(RESCAN_SECONDS):
            with suppress(OSError):
                if moved := self.keep.rescan():
                    self._submit(partial(self.database.follow, moved, self.keep.card))

    def _submit(self, job: Callable[[], Any]) -> Future:
        (done := Future[Any]()).set_running_or_notify_cancel()  # it is done even if nobody waits any more
        if len(self._given) < _MOST_WAITING:
            self._given.append(time.monotonic())
            self._jobs.put((job, done))
        else:
            done.set_exception(OSError("The disk does not answer."))
        return done

    @property
    def stalled(self) -> bool:
        try:
            return time.monotonic() - self._given[0] > SECONDS
        except IndexError:
            return False

    @property
    def recording_problem(self) -> str | None:
        return f"{_RESULTS}: the disk does not answer." if self.stalled else self._problems[_RESULTS]

    @property
    def keeping_problem(self) -> str | None:
        return self._problems[_PHOTOS]

    @contextmanager
    def _noting(self, subject: str, faults: Any = Exception) -> Iterator[None]:
        try:
            yield
        except faults as error:
            if self._problems[subject] is None:
                _log.warning("%s: %s", subject, error)
            self._problems[subject] = f"{subject}: {error}"
        else:
            self._problems[subject] = None

    def add(self, entry: Entry, seen: Seen, data: bytes, suffix: str) -> tuple[Future, Future] | None:
        """Begin to write a result and its photo. Give what this returns to `written`."""
        stalled, recorded = self.stalled, self._submit(partial(self._add_result, entry, seen))
        return None if stalled else (recorded, self._submit(partial(self._add_photo, entry, seen, data, suffix)))

    def _add_result(self, entry: Entry, seen: Seen) -> bool:
        with self._noting(_RESULTS):
            self.database.add(entry, seen, self._sending)
            return True
        return False

    def _add_photo(self, entry: Entry, seen: Seen, data: bytes, suffix: str) -> bool:
        with self._noting(_PHOTOS) if entry.verdict == "defective" else suppress(Exception):
            return self.keep.add(entry.product, seen.card, data, suffix)
        return False

    @staticmethod
    async def written(writes: tuple[Future, Future] | None) -> tuple[bool, bool]:
        """Whether the result, and whether its photo, reached the disk in time."""
        if writes is None:
            return False, False
        with suppress(OSError):
            await asyncio.wait_for(asyncio.wrap_future(writes[1]), SECONDS)
        recorded, kept = (write.done() and not write.exception() and write.result() for write in writes)
        return recorded, kept

    async def file(self, photo: Photo, tray: Tray, kind: str | None) -> None:
        """Move a photo, and note the operator's word. `flagged` and `passed` both take it back."""

        def move() -> None:
            now = self.keep.find(photo.product, photo.id) or photo
            passed = now.tray == "passed" or (self.keep.card(now) or {}).get("verdict") == "good"
            if passed and tray == "false_alarms":
                raise ValueError("This part passed, so it is no false alarm. It can only be filed among the defects.")
            home: Tray = "passed" if passed else "flagged"
            filed = self.keep.file(now, home if tray in ("flagged", "passed") else tray, kind)
            try:
                self.database.follow([filed], self.keep.card)
            except Exception:
                self.keep.file(filed, now.tray, now.kind)
                raise

        if self.stalled:
            raise OSError("The disk does not answer.")
        await asyncio.wait_for(asyncio.wrap_future(self._submit(move)), 5 * SECONDS)

    def sent(self, id: str) -> None:
        """A note that is lost only has the result sent twice."""
        done = self._submit(partial(self.database.sent, id))
        with suppress(Exception):
            done.result(0 if self.stalled else SECONDS)  # or a backlog's notes would pile up before the verdicts

    def history(self, product: str) -> History:
        try:
            return self.database.history(product)
        except sqlite3.Error as error:
            _log.warning("%s: its counts begin anew, since the record cannot be read: %s", product, error)
            return History()
