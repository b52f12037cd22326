"""The folder of checkpoints, followed as it changes. `NAME.ckpt` is the product NAME."""

import functools
import hashlib
import logging
import threading
import time
import zipfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from tt_patchcore.features.weights import weight_files
from tt_patchcore.inspection.drift import Drift
from tt_patchcore.inspection.inspector import Inspector
from tt_patchcore.serving.history import History
from tt_patchcore.serving.schema import Checkpoint
from tt_patchcore.verdict.limits import has_threshold
from ttpc.support import allocator
from ttpc.support.progress import progress_bar

SECONDS = 1.0  # between two looks at the folder
LOST_SECONDS = 60.0  # with no look that succeeded, before the server calls itself unwell
_READY, _BUSY_SECONDS = 4, 120  # search tables stay for the products used last, and any with two parts in that time

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Product:
    """Replaced whole, so a request that holds one names the checkpoint that judged it. The history is handed on."""

    name: str
    checkpoint: Checkpoint
    inspector: Inspector
    drift: Drift
    history: History

    @property
    def threshold(self) -> float:
        return float(self.inspector.post_processor.normalized_image_threshold)


class Products:
    """A request's name is only ever a key of `serving`, never part of a path.

    `serving` and `problems` are replaced and never changed, so other threads read them without a lock.
    """

    def __init__(self, folder: Path, load: Callable[[Path], Inspector]) -> None:
        if not folder.is_dir():
            raise NotADirectoryError(f"{folder} is not a folder. Give the folder that holds the .ckpt files.")
        self.folder, self._load = folder, load
        self.recall: Callable[[str], History] = lambda _: History()  # a product's, from before the server started
        self._history = functools.cache(lambda name: self.recall(name))  # it outlasts a checkpoint that is absent
        self._looked, self._fault = time.monotonic(), ""
        self._rested: dict[str, int] = {}  # each product's count of parts when its tables were last dropped
        self.serving: dict[str, Product] = {}
        self.problems: dict[str, str] = {}  # why a product's present file is not the one that serves
        self._tried: dict[str, tuple[int, ...] | None] = {}  # None: it was missing at the last look
        self._present: set[tuple[int, ...]] = set()

    def follow(self, stop: threading.Event) -> None:
        while not stop.wait(SECONDS):
            try:
                self.refresh(stop)
                self._fault = ""
            except Exception as error:
                if self._fault != (fault := str(error)):
                    _log.warning("%s could not be followed, and is tried again: %s", self.folder, fault)
                self._fault = fault

    @property
    def following(self) -> bool:
        return time.monotonic() - self._looked < LOST_SECONDS

    def _rest(self) -> None:
        """Drop idle products' search tables, which are most of their memory, and are made again when needed."""
        times = {name: product.history.last_times() for name, product in self.serving.items()}
        for name in sorted(times, key=lambda name: times[name][1], reverse=True)[_READY:]:
            product = self.serving[name]
            count = product.history.counts.total()
            if self._rested.get(name) != count and time.time() - times[name][0] > _BUSY_SECONDS:
                self._rested[name] = count
                for view in product.inspector.model.model.views:
                    view.bank.rest()
                    view.taught.rest()
                allocator.give_back()

    def refresh(self, stop: threading.Event | None = None, progress: bool = False) -> None:
        try:
            files = {_text(file.stem): file for file in sorted(self.folder.iterdir()) if _is_checkpoint(file)}
        except OSError as error:  # a network drive may come back
            for name in self._tried:
                self._tried[name] = None
                self._note(name, f"The folder cannot be read: {error}")
            return
        for name in self._tried.keys() - files.keys():
            if self._tried[name] is None:
                del self._tried[name]
                self.serving = {key: value for key, value in self.serving.items() if key != name}
                self._note(name, None)
                _log.info("%s: withdrawn, since its file is gone", name)
            else:  # some programs replace a file by deleting it first
                self._tried[name] = None
        stamps = {name: _stamp(file) for name, file in files.items()}
        # A refused checkpoint may have lacked only its backbone, which any new file may bring.
        present = {*stamps.values(), *map(_stamp, weight_files(self.folder))}
        news, self._present = bool(present - self._present), present
        with progress_bar("Loading models", len(files), progress) as advance:
            # The largest first, since a checkpoint that holds its backbone gives it to those that only name it.
            for name, file in sorted(files.items(), key=lambda entry: stamps[entry[0]][:1], reverse=True):
                if stop is not None and stop.is_set():
                    return
                if (stamp := stamps[name]) != self._tried.get(name) or (news and name in self.problems):
                    self._tried[name] = stamp
                    self._take_up(name, file, stamp)
                    self._rest()
                self._looked = time.monotonic()
                advance()
        self._rest()
        self._looked = time.monotonic()

    def _take_up(self, name: str, file: Path, stamp: tuple[int, ...]) -> None:
        old = self.serving.get(name)
        try:
            checkpoint = _identify(file)
            if old is not None and old.checkpoint.sha256 == checkpoint.sha256:
                return self._note(name, None)
            # OpenMP keeps a team for each living thread that used torch, and with two it sleeps between operations.
            with ThreadPoolExecutor(1, "load") as once:
                inspector = once.submit(self._load, file).result()
            post = inspector.post_processor
            if not (has_threshold(post) and post.enable_thresholding):  # a line would take "not defective" for a pass
                raise ValueError(f"{file} has no threshold, so it gives no verdicts. Run `tt-patchcore calibrate`.")
            history = self._history(name)
            drift = Drift(inspector.model, *history.drift_under(checkpoint.sha256))
        except Exception as error:  # whatever is wrong with one file must not stop the others
            return self._note(name, str(error))
        if _stamp(file) == stamp:  # else the hash may be of another file than the model, and the next look loads anew
            self.serving = {**self.serving, name: Product(name, checkpoint, inspector, drift, history)}
            self._rested.pop(name, None)
            self._note(name, None)
            _log.info("%s: serving %s", name, checkpoint.sha256[:12])

    def _note(self, name: str, problem: str | None) -> None:
        others = {key: value for key, value in self.problems.items() if key != name}
        if problem is not None and self.problems.get(name) != _text(problem):
            _log.warning("%s: %s%s", name, problem, " The old model goes on serving." * (name in self.serving))
        self.problems = others if problem is None else {**others, name: _text(problem)}


def _is_checkpoint(file: Path) -> bool:
    return file.suffix.lower() == ".ckpt" and not file.name.startswith(".")  # a save in progress is hidden


def _text(name: str) -> str:
    """A file's name may hold bytes that are no text, which JSON cannot carry."""
    return name.encode(errors="replace").decode()


def _stamp(file: Path) -> tuple[int, ...]:
    try:
        status = file.stat()
    except OSError:
        return ()
    return status.st_size, status.st_ino, status.st_mtime_ns, status.st_ctime_ns


def _identify(file: Path) -> Checkpoint:
    """torch writes a checksum with each tensor, but does not read it, so a hole in a copy would go unnoticed."""
    if not file.is_file():
        raise ValueError(f"{file} is not a file. Put a checkpoint in its place.")
    with file.open("rb") as stream:
        try:
            whole = zipfile.ZipFile(stream).testzip() is None
        except zipfile.BadZipFile:
            whole = False
        if not whole:
            raise ValueError(f"{file} is half copied, damaged or no checkpoint. Let the copy end, or copy it again.")
        stream.seek(0)
        digest = hashlib.file_digest(stream, "sha256").hexdigest()
    return Checkpoint(file=_text(file.name), sha256=digest, modified=datetime.fromtimestamp(file.stat().st_mtime, UTC))
