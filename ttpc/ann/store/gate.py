"""A lock that many readers share, and that one writer holds alone."""

import os
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager

_gates: "weakref.WeakSet[Gate]" = weakref.WeakSet()
_publishing = threading.Lock()  # a fork waits for it, so that no child has half of a change


class Gate:
    """Readers enter it with `with gate`. A waiting writer keeps new readers out, or a busy index would never grow."""

    def __init__(self) -> None:
        self.changing = threading.Lock()  # for the one who prepares a change, while readers go on
        self._door = threading.Lock()
        self._readers: list[None] = []  # a counter whose steps are atomic
        self._left = threading.Event()
        _gates.add(self)

    def __enter__(self) -> None:
        with self._door:
            self._readers.append(None)

    def __exit__(self, *_: object) -> None:
        self._readers.pop()
        if self._door.locked():
            self._left.set()

    @contextmanager
    def alone(self) -> Iterator[None]:
        with self._door:
            while self._readers:
                self._left.wait()
                self._left.clear()
            with _publishing:
                yield


def _forget_other_threads() -> None:
    """A child has only the thread that forked, so the others will never leave."""
    for gate in list(_gates):
        Gate.__init__(gate)
    _publishing.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_publishing.acquire, after_in_parent=_publishing.release, after_in_child=_forget_other_threads
    )
