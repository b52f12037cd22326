"""A product's counts and recent parts, in bounded memory: for the operator's page, and to take up drift again."""

import threading
from collections import Counter, deque
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from tt_patchcore.inspection.drift import WINDOW

Card = dict[str, Any]  # one part as the page draws it, pictures included
Score = tuple[float, float, str]  # the time, the score and the verdict

SCORES, CARDS = 500, 12


class Seen(NamedTuple):
    card: Card
    checkpoint: str  # its hash
    look: np.ndarray | None
    drift: str | None


class History:
    def __init__(
        self, counts: Mapping[str, int] | None = None, scores: Iterable[Score] = (), recent: Iterable[Seen] = ()
    ) -> None:
        self.counts = Counter({"good": 0, "defective": 0, **(counts or {})})
        self._scores, self._recent = deque(scores, SCORES), deque(recent, WINDOW)
        self._flagged: deque[Card] = deque(maxlen=CARDS)
        self._lock = threading.Lock()

    def add(self, seen: Seen) -> None:
        card = seen.card
        with self._lock:
            self.counts[card["verdict"]] += 1
            self._scores.append((card["time"], card["score"], card["verdict"]))
            self._recent.append(seen)
            if card["verdict"] == "defective":
                self._flagged.append(card)

    def scores(self) -> list[Score]:
        """Oldest first."""
        with self._lock:
            return list(self._scores)

    def last_times(self) -> list[float]:
        """Of the last two parts; 0 where there was none."""
        with self._lock:
            return [self._scores[-back][0] if len(self._scores) >= back else 0 for back in (2, 1)]

    def cards(self, flagged: bool) -> list[Card]:
        """Newest first."""
        with self._lock:
            return (list(self._flagged) if flagged else [seen.card for seen in self._recent])[: -CARDS - 1 : -1]

    def drift_under(self, checkpoint: str) -> tuple[list[np.ndarray], str | None]:
        """The recent looks and the last word on them. Another checkpoint's say nothing of this one."""
        with self._lock:
            own = [seen for seen in self._recent if seen.checkpoint == checkpoint]
        return [seen.look for seen in own if seen.look is not None], own[-1].drift if own else None
