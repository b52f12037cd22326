"""The SQLite file. One thread writes. Each reader has a connection of its own, and keeps no writer waiting."""

import json
import sqlite3
from collections.abc import Callable, Iterable
from contextlib import closing
from datetime import UTC, datetime, timedelta
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from tt_patchcore.inspection.drift import WINDOW
from tt_patchcore.serving.history import SCORES, Card, History, Seen
from tt_patchcore.serving.record.photos import Photo, stamp, time_of
from tt_patchcore.serving.schema import Entry, Hour, Search, Yield
from ttpc.storage import check_version

_VERSION, _APPLICATION = 1, int.from_bytes(b"TTPC")
_WORDS = {"false_alarms": "false_alarm", "defects": "defect"}
_EXPIRED_AT_ONCE = 20  # with each new result, so that none waits for a large deletion
_LOCKED_SECONDS = 60  # another program may hold the file for a moment


class Database:
    """Holds the results of the last `days`."""

    def __init__(self, path: Path, days: float) -> None:
        self.path, self._retention = path.absolute(), timedelta(days)
        self._connection: sqlite3.Connection | None = None
        self._inode = 0

    def writing(self) -> sqlite3.Connection:
        """Opened when needed: the disk may have been full, and SQLite would go on writing to a deleted file."""
        if self._connection and self.path.exists() and self.path.stat().st_ino == self._inode:
            return self._connection
        self.close()
        self.path.parent.mkdir(parents=True, exist_ok=True)
        connection = sqlite3.connect(self.path, _LOCKED_SECONDS, check_same_thread=False)
        try:
            self._prepare(connection)
        except BaseException:
            connection.close()
            raise
        self._connection, self._inode = connection, self.path.stat().st_ino
        return connection

    def _prepare(self, connection: sqlite3.Connection) -> None:
        asked = "SELECT * FROM pragma_application_id, pragma_user_version, (SELECT count(*) FROM sqlite_master)"
        try:
            application, version, tables = connection.execute(asked).fetchone()
        except sqlite3.OperationalError:  # the disk's fault, not the file's
            raise
        except sqlite3.DatabaseError:
            application, version, tables = 0, 0, 1
        if tables and application != _APPLICATION:
            raise ValueError(f"{self.path} is damaged, or no record. Restore it, or move it away to begin a new one.")
        check_version(version, _VERSION, str(self.path))
        connection.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")  # a power cut loses nothing
        if not tables:
            connection.executescript((files(__package__) / "schema.sql").read_text("utf-8"))

    def close(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection = None

    def add(self, entry: Entry, seen: Seen, unsent: bool) -> None:
        look = None if seen.look is None else seen.look.astype("<f4").tobytes()
        with self.writing() as database:
            _insert(database, entry)
            recent = (entry.product, seen.checkpoint, json.dumps(seen.card), look, seen.drift)
            database.execute("INSERT INTO recent VALUES (NULL, ?, ?, ?, ?, ?)", recent)
            older = "SELECT number FROM recent WHERE product = ? ORDER BY number DESC LIMIT -1 OFFSET ?"
            database.execute(f"DELETE FROM recent WHERE number IN ({older})", (entry.product, WINDOW))
            expired = "SELECT id FROM results WHERE id < ? ORDER BY id LIMIT ?"
            for table in ("unsent", "results"):
                database.execute(f"DELETE FROM {table} WHERE id IN ({expired})", (self._oldest(), _EXPIRED_AT_ONCE))
            if unsent:
                database.execute("INSERT INTO unsent VALUES (NULL, ?)", (entry.id,))

    def _oldest(self) -> str:
        return stamp(datetime.now(UTC) - self._retention)

    def follow(self, photos: Iterable[Photo], card_of: Callable[[Photo], Card | None]) -> None:
        """Give each photo's result the word of the tray that it lies in. A photo with no result gets one."""
        oldest = self._oldest()
        with self.writing() as database:
            for photo in photos:
                said = database.execute(
                    "SELECT operator, operator_kind FROM results WHERE id = ?", photo[:1]
                ).fetchone()
                if said is None and photo.id > oldest and (entry := _from_card(photo, card_of(photo))):
                    _insert(database, entry)
                if (word := (_WORDS.get(photo.tray), photo.kind)) != (said or (None, None)):
                    database.execute(
                        "UPDATE results SET operator = ?, operator_kind = ? WHERE id = ?", (*word, photo.id)
                    )

    def sent(self, id: str) -> None:
        with self.writing() as database:
            database.execute("DELETE FROM unsent WHERE id = ?", (id,))

    def _read(self, query: str, *values: Any) -> list[Any]:
        with closing(sqlite3.connect(f"{self.path.as_uri()}?mode=ro", uri=True)) as database:
            database.row_factory = sqlite3.Row
            return database.execute(query, values).fetchall()

    def find(self, search: Search, limit: int) -> list[Entry]:
        """Newest first."""
        ends = (search.before, search.until and stamp(search.until))
        wanted = {
            "part = ?": search.part,
            # The plus keeps SQLite from these columns' indexes, where the part's is far narrower.
            f"{'+' * (search.part is not None)}product = ?": search.product,
            f"{'+' * (search.part is not None)}verdict = ?": search.verdict,
            "id >= ?": stamp(search.since) if search.since else "",
            "id < ?": min(filter(None, ends), default=None),
        }
        given = {test: value for test, value in wanted.items() if value is not None}
        query = f"SELECT * FROM results WHERE {' AND '.join(given)} ORDER BY id DESC LIMIT ?"
        return list(map(_entry, self._read(query, *given.values(), limit)))

    def unsent(self, after: int, limit: int) -> dict[int, Entry]:
        """By their numbers, in order."""
        query = "SELECT * FROM unsent JOIN results USING (id) WHERE number > ? ORDER BY number LIMIT ?"
        return {row["number"]: _entry(row) for row in self._read(query, after, limit)}

    def history(self, product: str) -> History:
        counts = dict(self._read("SELECT verdict, count FROM totals WHERE product = ?", product))
        own = "FROM results WHERE product = ? AND checkpoint IS NOT NULL ORDER BY id DESC LIMIT ?"
        scores = [
            (time_of(id), score, verdict)
            for id, score, verdict in self._read(f"SELECT id, score, verdict {own}", product, SCORES)
        ]
        recent = self._read(
            "SELECT card, checkpoint, look, drift FROM recent WHERE product = ? ORDER BY number", product
        )
        seen = [
            Seen(json.loads(card), of, look and np.frombuffer(look, "<f4"), drift) for card, of, look, drift in recent
        ]
        return History(counts, scores[::-1], seen)

    def yields(self, product: str, hours: int) -> Yield:
        first = (datetime.now(UTC) - timedelta(hours=hours - 1)).isoformat()[:13]
        own = "FROM hours WHERE product = ? AND hour >= ? AND count"
        sums = """hour || ':00Z' AS hour, sum(count) AS inspected, sum(count * (verdict = 'defective')) AS rejected,
            sum(count * (operator = 'false_alarm')) AS false_alarms,
            sum(count * (verdict = 'good' AND operator = 'defect')) AS missed"""
        defects = "operator = 'defect' OR verdict = 'defective' AND operator = ''"
        by_hour = self._read(f"SELECT {sums} {own} GROUP BY hours.hour ORDER BY 1 DESC", product, first)
        by_kind = self._read(
            f"SELECT kind, sum(count) {own} AND ({defects}) GROUP BY 1 ORDER BY 2 DESC", product, first
        )
        return Yield(hours=[Hour(**row) for row in by_hour], kinds=dict(by_kind))


def _insert(database: sqlite3.Connection, entry: Entry) -> None:
    row = entry.model_dump(mode="json")
    row["regions"] = json.dumps(row["regions"], separators=(",", ":"))
    database.execute(f"INSERT INTO results ({', '.join(row)}) VALUES ({', '.join('?' * len(row))})", [*row.values()])


def _entry(row: sqlite3.Row) -> Entry:
    return Entry(**{**row, "regions": json.loads(row["regions"])})


def _from_card(photo: Photo, card: Card | None) -> Entry | None:
    """For a folder from before the record. The card's name is the part's, or else the file's."""
    if card is None:
        return None
    known = {name: card[name] for name in ("id", "time", "verdict", "score", "reason")}
    return Entry(**known, product=photo.product, part=card.get("part", card["name"]) or None)
