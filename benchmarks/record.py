"""Measures the server's record at full size, and a round of `improve`."""

import random
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
from common import row
from serving import serving

import tt_patchcore
from tt_patchcore.commands.maintenance import improve as improve_command
from tt_patchcore.images.finding import find_images
from tt_patchcore.serving.record.database import Database
from tt_patchcore.serving.record.photos import new_id
from ttpc.support.commands import run


def large(checkpoint: str, photo: str, *, rows: int = 1_000_000, photos: int = 12_000, turns: int = 8) -> None:
    """Look-ups and clicks, and verdicts beside them. The rows are made up: ten products, and a part each second."""
    rng, first, flagged = random.Random(0), datetime.now(UTC) - timedelta(seconds=rows), []

    def made_up(number: int) -> tuple:
        moment, bad = first + timedelta(seconds=number), rng.random() < 0.2
        flagged.extend([id := new_id(moment)] * (bad and number % 10 == 0))
        verdict = "defective" if bad else "good"
        return id, moment.isoformat(), str(number % 10), f"SN-{number}", "0" * 64, verdict, rng.random(), "[]"

    def prepare(kept: Path) -> None:
        with (record := Database(kept / "record.sqlite", 365)).writing() as database:
            into = "results (id, time, product, part, checkpoint, verdict, score, regions)"
            database.executemany(f"INSERT INTO {into} VALUES (?, ?, ?, ?, ?, ?, ?, ?)", map(made_up, range(rows)))
        record.close()
        (kept / "0/flagged").mkdir(parents=True)
        del flagged[photos:]
        for id in flagged:
            (kept / f"0/flagged/{id}.png").write_bytes(bytes(1000))
            (kept / f"0/flagged/.{id}.json").write_text(f'{{"id": "{id}", "photo": "{"x" * 13_000}"}}')
        print(f"{rows:,} rows in {record.path.stat().st_size:,} bytes, and {len(flagged):,} photos.")

    def some_time() -> str:
        return f"{first + timedelta(seconds=rng.randrange(rows)):%Y-%m-%dT%H:%M:%S}"

    with serving(checkpoint, prepare) as server:
        get, post = server.client.get, server.client.post
        asks = {
            "a part": lambda: get(f"/results?part=SN-{rng.randrange(rows)}&product=0"),
            "100 by product, verdict and time": lambda: get(f"/results?product=0&verdict=good&until={some_time()}"),
            "a day's yield": lambda: get("/models/0/yield"),
            "the page's cards": lambda: get("/models/0/parts?show=flagged"),
            "a click": lambda: post(f"/models/0/kept/{rng.choice(flagged)}/defects?kind=dent"),
        }
        row("request", "median, ms", "slowest of 50")
        for name, ask in asks.items():
            times = [milliseconds(lambda ask=ask: ask().raise_for_status()) for _ in range(51)][1:]  # one warms up
            row(name, f"{np.median(times):.0f}", f"{max(times):.0f}")

        def beside(work: Callable[[], object], pause: float) -> float:
            def repeat() -> None:
                while not done.is_set():
                    work()
                    done.wait(pause)

            done = threading.Event()
            (thread := threading.Thread(target=repeat)).start()
            taken = milliseconds(lambda: server.inspect(Path(photo)))
            done.set()
            thread.join()
            return taken

        loads = {
            "alone": (lambda: None, 1),
            "beside two look-ups a second": (asks["a part"], 0.5),
            "beside two clicks a second": (asks["a click"], 0.5),
            "beside a CSV file of 5,000 rows": (lambda: get(f"/results?format=csv&until={end}"), 60),
        }
        end = f"{first + timedelta(seconds=5000):%Y-%m-%dT%H:%M:%S}"
        server.inspect(Path(photo))
        medians = np.median([[beside(*load) for load in loads.values()] for _ in range(turns)], 0)
        for name, median in zip(loads, medians, strict=True):
            row(f"a verdict {name}", f"{median:.0f}", "")


def milliseconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return 1000 * (time.perf_counter() - start)


def improve(category: str, *, preset: str = "default", unnoticed: int = 2, seed: int = 0) -> None:
    """Half of the training photos train the model. The others and half of the defects come down the line.

    The operator files each flagged photo, and the missed defects but for `unnoticed`. The other test photos judge.
    """
    rng = random.Random(seed)
    good, bad = (find_images(Path(category, name)) for name in ("train/good", "test/bad"))
    good, bad = rng.sample(good, len(good)), rng.sample(bad, len(bad))
    with tempfile.TemporaryDirectory() as folder:
        tt_patchcore.train(good[::2], old := f"{folder}/old.ckpt", preset=preset, audit=False)
        with serving(old) as server:
            for photo in (*good[1::2], *bad[::2]):
                answer = server.inspect(photo)
                if answer["verdict"] == "defective" or (photo in bad and (unnoticed := unnoticed - 1) < 0):
                    tray = "defects" if photo in bad else "false_alarms"
                    server.client.post(f"/models/0/kept/{answer['id']}/{tray}").raise_for_status()
            start = time.perf_counter()
            improve_command(old, str(server.folder / "kept/0"), output=(new := f"{folder}/new.ckpt"), force=True)
            print(f"It took {time.perf_counter() - start:.0f} s.")
        row("model", "other defects caught", "false alarms")
        for name, inspector in {"old": tt_patchcore.Inspector(old), "new": tt_patchcore.Inspector(new)}.items():
            sets = (bad[1::2], find_images(Path(category, "test/good")))
            flags = [[inspector(photo).verdict == "defective" for photo in own] for own in sets]
            row(name, *(f"{sum(own)} of {len(own)}" for own in flags))


if __name__ == "__main__":
    sys.exit(run("record.py", __doc__, {"large": large, "improve": improve}, None))
