"""A lock that many readers share, and that one writer holds alone."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager


class Gate:
    """Readers enter it with `with gate`. A waiting writer keeps new readers out, or a busy index would never grow."""

    def __init__(self) -> None:
        self._door = threading.Lock()
        self._readers: list[None] = []  # a counter whose steps are atomic
        self._left = threading.Event()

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
            yield
