import csv
import io
import itertools
import os
import random
import shutil
import sqlite3
import subprocess
import sys
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path

import httpx
import pytest
from PIL import Image

from tests.helpers import FIXTURES, ROOT, needs_linux
from tests.plugin.parts import part
from tests.plugin.serving.conftest import inspect, wait_for
from tests.plugin.serving.test_requests import metric
from tt_patchcore import calibrate
from tt_patchcore.serving import results
from tt_patchcore.serving.history import Seen
from tt_patchcore.serving.record import writer
from tt_patchcore.serving.record.database import Database
from tt_patchcore.serving.record.photos import Keep, new_id
from tt_patchcore.serving.schema import Entry, Search


def entry(time, **fields):
    usual = {"product": "part", "part": None, "verdict": "good", "score": 0.2, "checkpoint": "a"}
    return Entry(id=new_id(time), time=time, **usual | fields)


def fill(database, entries):
    database.writing().execute("PRAGMA synchronous = OFF")
    for one in entries:
        database.add(one, Seen({"id": one.id}, "a", None, None), unsent=False)
    database.close()


@contextmanager
def process(*options):
    program = "import sys, tt_patchcore.cli; sys.exit(tt_patchcore.cli.main())"
    command = [sys.executable, "-c", program, "serve", "models", "--port", "0", *options]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("TT_PATCHCORE")}
    environment["PYTHONPATH"] = str(ROOT)
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as own:
        try:
            address = next(line for line in own.stdout if line.startswith("Serving on")).split()[-1]
            with httpx.Client(base_url=address, trust_env=False, timeout=120) as client:
                yield own, client
        finally:
            own.kill()


def test_a_part_is_echoed_and_found_as_it_was_answered(start, good, spot):
    client = start(keep=10**6)
    answer = inspect(client, spot, params={"part": "01042"}).json()
    form = {"files": {"file": ("name.png", good.read_bytes())}}
    assert client.post("/models/part/inspect", data={"part": "деталь"}, **form).json()["part"] == "деталь"
    assert client.post("/models/part/inspect", **form).json()["part"] is None
    assert client.post("/models/part/inspect?part=1", data={"part": "2"}, **form).status_code == 400
    assert client.post("/models/part/inspect", data={"part": "2" * 201}, **form).status_code == 422
    (found,) = client.get("/results?part=01042").json()["results"]
    assert answer["recorded"] and (found["checkpoint"], found["product"]) == (answer["checkpoint"]["sha256"], "part")
    same = ("id", "part", "verdict", "score", "raw_score", "threshold", "regions", "reason", "drift", "kept")
    assert [found[name] for name in same] == [answer[name] for name in same]
    assert client.get("/results?part=1042").json() == {"results": [], "next": None}
    assert [client.get(f"/results?{query}").status_code for query in ("from=2026-01-01", "since=soon")] == [422, 422]
    bare = start()
    assert not inspect(bare, good).json()["recorded"] and "--keep" in bare.get("/results").json()["detail"]


def test_every_search_gives_what_a_scan_gives_in_pages_and_as_csv(start, monkeypatch):
    monkeypatch.setattr(results, "_CSV_PAGE", 7)
    rng, now = random.Random(0), datetime.now(UTC)
    values = {"part": ["=1+1", 'a,"b"\nc', None], "product": ["a", "b"], "verdict": ["good", "defective"]}
    entries = [
        entry(now - timedelta(minutes=10 * age), **{name: rng.choice(own) for name, own in values.items()})
        for age in range(60)
    ]
    fill(Database(Path("kept/record.sqlite"), 365), entries[::-1])
    client = start([], keep=10**6)
    span = {
        "since": entries[40].time.astimezone(timezone(timedelta(hours=2))).isoformat(),
        "until": entries[9].time.isoformat()[:-6],
    }
    for chosen, timed in itertools.product(itertools.product(*([None, own[0]] for own in values.values())), (0, 1)):
        query = {name: value for name, value in zip(values, chosen, strict=True) if value}
        wanted = [one for one in (entries[10:41] if timed else entries) if query.items() <= vars(one).items()]
        query, ids, more = query | (span if timed else {}), [], {}
        while more is not None:
            page = client.get("/results", params=query | more | {"limit": 9}).json()
            ids, more = ids + [one["id"] for one in page["results"]], page["next"] and {"before": page["next"]}
        assert ids == [one.id for one in wanted]
        text = client.get("/results", params=query | {"format": "csv"}).content.decode("utf-8-sig")
        cells = [(row["id"], row["part"]) for row in csv.DictReader(io.StringIO(text, newline=""))]
        assert cells == [(one.id, {"=1+1": "'=1+1", None: ""}.get(one.part, one.part)) for one in wanted]
    hours = {
        datetime.fromisoformat(one["hour"]): one["rejected"] for one in client.get("/models/a/yield").json()["hours"]
    }
    rejected = [one.time for one in entries if (one.product, one.verdict) == ("a", "defective")]
    assert +Counter(hours) == Counter(time.replace(minute=0, second=0, microsecond=0) for time in rejected)


def test_old_results_go_and_their_count_stays():
    now, path = datetime.now(UTC), Path("record.sqlite")
    fill(Database(path, 365), entries := [entry(now - timedelta(age + 0.5)) for age in range(40, 0, -1)])
    fill(database := Database(path, 10), new := [entry(now), entry(datetime.now(UTC))])
    assert database.find(Search(), 100) == [*entries[-9:], *new][::-1]
    assert database.history("part").counts["good"] == 42


def test_counts_the_chart_and_drift_survive_a_restart_and_an_absent_checkpoint(start, trained, parts):
    calibrate(trained, parts / "held")
    trained.save("models/part.ckpt")

    def send(seed):
        Image.fromarray((0.4 * part(seed)[0]).astype("uint8")).save("dim.png")
        return inspect(client, Path("dim.png")).json()

    def shown():
        page = client.get("/models/part/parts").json()
        return (
            [client.get("/models").json()[0][name] for name in ("inspected", "rejected", "drift")],
            page["scores"],
            page["cards"],
        )

    client = start([], keep=10**7)
    assert [send(seed)["drift"] for seed in range(500, 513)][-1]
    before = shown()
    Path("models/part.ckpt").rename("away.ckpt")
    wait_for(lambda: not client.get("/models").json())
    Path("away.ckpt").rename("models/part.ckpt")
    wait_for(lambda: client.get("/health").status_code == 200)
    assert shown() == before
    client.stop()
    client = start([], keep=10**7)
    assert shown() == before and "The last 14 photos" in send(513)["drift"]


def test_a_disk_that_hangs_or_is_full_or_loses_the_file_costs_no_verdict(start, good, spot, monkeypatch):
    client = start(keep=10**6)
    first = inspect(client, spot).json()
    with monkeypatch.context() as patch, closing(sqlite3.connect("kept/record.sqlite")) as other:
        patch.setattr(writer, "SECONDS", 0.05)
        other.execute("BEGIN EXCLUSIVE")
        late = [inspect(client, good).json() for _ in range(3)]
        assert [(one["verdict"], one["recorded"]) for one in late] == [("good", False)] * 3
        assert metric(client, "record_failing") == 1
        assert client.post(f"/models/part/kept/{first['id']}/defects").status_code == 500
    assert inspect(client, good).json()["recorded"] and len(client.get("/results").json()["results"]) == 5

    client.record.database.writing().execute("PRAGMA max_page_count = 1")  # SQLite's own "disk is full"
    assert not all(inspect(client, spot).json()["recorded"] for _ in range(3))
    assert "full" in str(client.get("/models/part/parts").json()["problems"])
    shutil.rmtree("kept")
    last = inspect(client, good).json()
    assert last["recorded"] and [one["id"] for one in client.get("/results").json()["results"]] == [last["id"]]
    assert metric(client, "record_failing") == 0


@needs_linux
def test_every_answered_request_is_there_after_a_kill(checkpoint, good, spot):
    Path("models").mkdir()
    shutil.copy(checkpoint, "models/part.ckpt")
    answers, numbers, enough = [], itertools.count(), threading.Event()

    def load():
        with suppress(httpx.TransportError):
            for number in numbers:
                answers.append(inspect(client, (good, spot)[number % 2], params={"part": number}).json())
                if len(answers) >= 40:
                    enough.set()

    with process("--keep", "kept") as (server, client), ThreadPoolExecutor(4) as pool:
        for _ in range(4):
            pool.submit(load)
        enough.wait(120)
        server.kill()
    record = writer.Record(Keep(Path("kept"), 10**9))
    found = {one.id: (one.part, one.verdict) for one in record.database.find(Search(), 1000)}
    recorded = {one["id"]: (one["part"], one["verdict"]) for one in answers if one["recorded"]}
    assert len(recorded) > 20 and recorded.items() <= found.items()


@pytest.mark.parametrize("release", ["kept_before_the_record", "kept_v1"])
def test_a_released_folder_opens_with_nothing_lost(release):
    shutil.copytree(FIXTURES / release, "kept")
    files = {file: file.read_bytes() for file in Path("kept/part").rglob("*.*")}
    for _ in range(2):
        record = writer.Record(Keep(Path("kept"), 10**6), days=36_500)
        found = [(one.part, one.verdict, one.operator) for one in record.database.find(Search(), 9)]
        assert found == [("SN-1", "defective", None), ("SN-0", "defective", "defect")]
        assert record.history("part").counts.total() == (2 if release == "kept_v1" else 0)
        record.database.close()
    assert files == {file: file.read_bytes() for file in Path("kept/part").rglob("*.*")} and len(files) == 4


def test_a_newer_or_damaged_record_is_refused_by_name_and_left_alone():
    fill(Database(path := Path("kept/record.sqlite"), 1), [])
    with closing(sqlite3.connect(path)) as database:
        database.execute("PRAGMA user_version = 2")
    for data, cause in ((path.read_bytes(), "format version 2"), (b"some words" * 99, "damaged")):
        path.write_bytes(data)
        with pytest.raises(ValueError, match=f"record.sqlite .*{cause}"):
            writer.Record(Keep(Path("kept"), 10**6))
        assert path.read_bytes() == data
