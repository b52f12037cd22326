"""What the operator's page shows of a product's recent parts, in bounded memory."""

import threading
from collections import Counter, deque
from typing import Any

Card = dict[str, Any]  # one part as the page draws it, pictures included

_SCORES, CARDS = 500, 12


class History:
    def __init__(self) -> None:
        self.counts = Counter({"good": 0, "defective": 0})
        self._scores: deque[tuple[float, float, str]] = deque(maxlen=_SCORES)
        self._latest: deque[Card] = deque(maxlen=CARDS)
        self._flagged: deque[Card] = deque(maxlen=CARDS)
        self._lock = threading.Lock()

    def add(self, card: Card) -> None:
        with self._lock:
            self.counts[card["verdict"]] += 1
            self._scores.append((card["time"], card["score"], card["verdict"]))
            self._latest.appendleft(card)
            if card["verdict"] == "defective":
                self._flagged.appendleft(card)

    def scores(self) -> list[tuple[float, float, str]]:
        """The time, the score and the verdict, oldest first."""
        with self._lock:
            return list(self._scores)

    def cards(self, flagged: bool) -> list[Card]:
        """Newest first."""
        with self._lock:
            return list(self._flagged if flagged else self._latest)
