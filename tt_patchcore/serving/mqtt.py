"""Tells an MQTT broker of each result, at least once and in order, and of drift and the server's state."""

import json
import logging
import os
import re
import secrets
import sqlite3
import threading
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from tt_patchcore.serving.products import Products
from tt_patchcore.serving.record.writer import Record
from tt_patchcore.serving.schema import Entry

MOST_WAITING = 10_000  # results in memory. Older ones wait in the record, if there is one
_PASSWORD = "TT_PATCHCORE_MQTT_PASSWORD"
_KEEP_ALIVE, _RETRY_SECONDS, _PARTING_SECONDS = 10, 5, 3
_PAGE = 100
_OFFLINE = json.dumps({"state": "offline"})
_NOT_IN_TOPICS = re.compile(r"[+#\x00-\x1f\x7f-\x9f]")

_log = logging.getLogger(__name__)


class Broker(NamedTuple):
    host: str
    port: int
    tls: bool
    prefix: str
    user: str | None
    password: str | None

    @classmethod
    def at(cls, url: str) -> "Broker":
        with suppress(ValueError):  # a port that is no number, or a name that is no host's
            parts = urlsplit(url)
            prefix, tls = unquote(parts.path).strip("/") or "tt-patchcore", parts.scheme == "mqtts"
            plain = not (parts.query or "#" in url or _NOT_IN_TOPICS.search(prefix))
            if parts.scheme in ("mqtt", "mqtts") and parts.hostname and parts.hostname.encode("idna") and plain:
                user, password = (text and unquote(text) for text in (parts.username, parts.password))
                port = parts.port or (8883 if tls else 1883)
                return cls(parts.hostname, port, tls, prefix, user, password or os.environ.get(_PASSWORD))
        # The address is not quoted, since it may hold a password.
        raise ValueError("--mqtt is no broker's address. Give one like mqtt://127.0.0.1:1883/line3, with no + or #.")


class Publisher:
    """`add` never waits. A thread sends one message at a time, which paho repeats until the broker has it."""

    def __init__(self, broker: Broker, products: Products, record: Record | None) -> None:
        from paho.mqtt import client, enums

        self._broker, self._products, self._record = broker, products, record
        self._waiting: OrderedDict[str, tuple[str, str]] = OrderedDict()  # topics and messages, by id
        self._behind, self._read = record is not None, 0  # whether the record has older ones, and how far it was read
        self._told: dict[str, str] = {}  # the retained messages
        self._lock, self._news, self._taken = threading.Lock(), threading.Event(), threading.Event()
        self._stopping = self._ended = False
        self.problem: str | None = "The MQTT broker has not been reached yet."
        self._client = own = client.Client(enums.CallbackAPIVersion.VERSION2, f"ttpatchcore{secrets.token_hex(6)}")
        own.will_set(self._topic("state"), _OFFLINE, qos=1, retain=True)
        own.reconnect_delay_set(1, _RETRY_SECONDS)
        own.username_pw_set(broker.user, broker.password)
        if broker.tls:
            own.tls_set()
        own.on_connect, own.on_publish = self._connected, lambda *_: self._taken.set()
        own.on_connect_fail = lambda *_: self._note("cannot be reached" + ", or is not trusted" * broker.tls)
        own.on_disconnect = self._lost

    def _topic(self, *levels: str) -> str:
        return _NOT_IN_TOPICS.sub(lambda found: f"%{ord(found[0]):02X}", "/".join((self._broker.prefix, *levels)))

    def _connected(self, client: Any, data: Any, flags: Any, reason: Any, properties: Any) -> None:
        self._note(f"refuses this server: {reason}" if reason.is_failure else None)
        self._told = {topic: "stale" for topic in self._told}  # it may have forgotten them, or sent the will
        self._news.set()

    def _lost(self, *_: Any) -> None:
        if not (self.problem or self._stopping):
            self._note("was lost")

    def _note(self, fault: str | None) -> None:
        name = f"The MQTT broker at {self._broker.host}, port {self._broker.port},"
        if (problem := fault and f"{name} {fault}. Results wait for it.") != self.problem:
            _log.log(logging.WARNING if problem else logging.INFO, "%s", problem or f"{name} is connected.")
        self.problem = problem

    def add(self, entry: Entry) -> None:
        with self._lock:
            self._waiting[entry.id] = self._message(entry)
            if len(self._waiting) > MOST_WAITING:
                self._waiting.popitem(last=False)
                self._behind = self._record is not None
        self._news.set()

    def _message(self, entry: Entry) -> tuple[str, str]:
        return self._topic("results", entry.product), entry.model_dump_json(exclude={"operator", "operator_kind"})

    @contextmanager
    def running(self) -> Iterator[None]:
        self._client.connect_async(self._broker.host, self._broker.port, _KEEP_ALIVE)
        self._client.loop_start()
        (sender := threading.Thread(target=self._run, name="mqtt", daemon=True)).start()
        try:
            yield
        finally:
            self._stopping = True
            self._news.set()
            sender.join(_PARTING_SECONDS)
            self._ended = True
            if not sender.is_alive() or self.problem:  # otherwise the will says it, when the process ends
                self._client.disconnect()

    def _run(self) -> None:
        with suppress(InterruptedError):
            while True:
                self._news.wait(1)
                self._news.clear()
                last = self._stopping
                while self.problem is None and self._send_some():
                    pass
                if last:
                    return None if self.problem else self._send(self._topic("state"), _OFFLINE, retain=True)

    def _send_some(self) -> bool:
        """Whether more results may wait."""
        told, states = self._told, self._states()
        for topic in dict.fromkeys([*states, *told]):
            if (state := states.get(topic, "")) != told.get(topic):  # an empty one clears a withdrawn product's
                self._send(topic, state, retain=True)
                told[topic] = self._told[topic] = state if told is self._told else "stale"
        for id, (topic, message) in (due := self._due()).items():
            self._send(topic, message)
            with self._lock:
                self._waiting.pop(id, None)
            if self._record:
                self._record.sent(id)
        return bool(due)

    def _states(self) -> dict[str, str]:
        serving, recording = self._products.serving, bool(self._record and not self._record.recording_problem)
        state = {"state": "online", "models": len(serving), "broken": len(self._products.problems)}
        drifts = {name: {"product": name, "drift": bool(one.drift.message)} for name, one in serving.items()}
        return {self._topic("state"): json.dumps(state | {"recording": recording})} | {
            self._topic("drift", name): json.dumps(drift) for name, drift in drifts.items()
        }

    def _due(self) -> dict[str, tuple[str, str]]:
        """The oldest: from the record until it reaches those in memory, which also has any that the disk refused."""
        with self._lock:
            behind, self._behind = self._behind, False
            if not behind:
                return dict(islice(self._waiting.items(), _PAGE))
        older = {}
        with suppress(sqlite3.Error):
            for number, entry in self._record.database.unsent(self._read, _PAGE).items() if self._record else ():
                if entry.id in self._waiting:
                    break
                older[entry.id], self._read, self._behind = self._message(entry), number, True
        return older or self._due()

    def _send(self, topic: str, message: str, retain: bool = False) -> None:
        self._taken.clear()
        self._client.publish(topic, message, qos=1, retain=retain)
        while not self._taken.wait(0.2):
            if self._ended:
                raise InterruptedError
