import base64
import hashlib
import io
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cv2
import httpx
import numpy as np
import pytest
from PIL import Image
from prometheus_client.parser import text_string_to_metric_families

from tests.helpers import FIXTURES, ROOT, needs_linux
from tests.plugin.parts import part
from tests.plugin.serving.conftest import TOKEN, inspect, wait_for
from tt_patchcore import Inspector
from tt_patchcore.commands.serve import serve
from tt_patchcore.serving import server, uploads


def metric(client, name, **labels):
    samples = [s for family in text_string_to_metric_families(client.get("/metrics").text) for s in family.samples]
    return next(s.value for s in samples if s.name == f"tt_patchcore_{name}" and s.labels == labels)


def half_sent(client, data):
    """A connection to the test's server on which all but the last byte of a photo has been sent."""
    line = socket.create_connection((client.base_url.host, client.base_url.port), 120)
    head = f"POST /models/part/inspect HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(data)}\r\n\r\n"
    line.sendall(head.encode() + data[:-1])
    return line


def test_a_body_and_a_form_get_what_inspector_gives_for_the_file(start, inspector, checkpoint, good, spot):
    client, exif = start(), Image.Exif()
    exif[0x0112] = 6
    Image.open(spot).crop((0, 0, 96, 80)).save("turned.jpg", exif=exif, quality=95)
    cv2.imwrite("deep.png", cv2.imread(str(spot)).astype(np.uint16) * 250)
    for photo in (good, spot, Path("turned.jpg"), Path("deep.png")):
        expected = inspector(photo)
        form = client.post("/models/part/inspect?heat_map=true", files={"file": photo.read_bytes()}).json()
        body = inspect(client, photo, headers={"Content-Type": "application/x-www-form-urlencoded"}).json()  # as curl
        for answer in (form, body):
            assert answer["verdict"] == expected.verdict == ("good" if photo == good else "defective")
            assert (answer["score"], answer["raw_score"]) == pytest.approx((expected.score, expected.raw_score))
            assert answer["regions"] == [
                pytest.approx(region._asdict() | {"kind": None}) for region in expected.regions
            ]
            assert answer["checkpoint"]["sha256"] == hashlib.sha256(Path(checkpoint).read_bytes()).hexdigest()
        heat = np.asarray(Image.open(io.BytesIO(base64.b64decode(form["heat_map"]))))
        assert np.abs(heat / 255 - expected.anomaly_map).max() < 0.003 and body["heat_map"] is None
    assert [(m["name"], m["inspected"], m["rejected"]) for m in client.get("/models").json()] == [("part", 8, 6)]
    assert metric(client, "inspections_total", model="part", verdict="defective") == 6
    assert metric(client, "request_seconds_count") == 8
    assert client.get("/health").json() == {"status": "ok", "models": 1, "broken": 0}
    route = client.get("/openapi.json").json()["paths"]["/models/{name}/inspect"]["post"]
    assert "multipart/form-data" in route["requestBody"]["content"] and "Result" in str(route["responses"]["200"])


def test_bad_requests_get_the_cause_and_no_verdict(start, checkpoint, good):
    client, data, wide = start(max_bytes=100_000), good.read_bytes(), io.BytesIO()
    Path("outside.ckpt").write_bytes(Path(checkpoint).read_bytes())
    Image.new("1", (9000, 9000)).save(wide, "PNG")
    for name, options, status, cause in [
        ("other", {"content": data}, 404, "no model 'other'"),
        ("..%2Foutside", {"content": data}, 404, "Not Found"),
        ("..%5Coutside", {"content": data}, 404, "no model"),
        ("part", {}, 415, "empty"),
        ("part", {"content": b"some words"}, 415, "no photo"),
        ("part", {"content": data[:5000]}, 422, "truncated"),
        ("part", {"content": bytes(100_001)}, 413, "100,000 bytes"),
        ("part", {"content": iter([bytes(60_000)] * 2)}, 413, "100,000 bytes"),
        ("part", {"files": {"file": bytes(100_001)}}, 413, "100,000 bytes"),
        ("part", {"content": wide.getvalue()}, 413, "pixels"),
        ("part", {"files": {"one": data, "two": data}}, 400, "Too many files"),
        ("part", {"files": {"file": (None, "words")}}, 400, "no file"),
        ("part", {"content": data, "headers": {"Content-Type": "multipart/form-data; boundary=x"}}, 400, "multipart"),
        ("part", {"content": data, "params": {"heat_map": "perhaps"}}, 422, "heat_map"),
    ]:
        answer = client.post(f"/models/{name}/inspect", **options)
        assert (answer.status_code, list(answer.json())) == (status, ["detail"]) and cause in answer.json()["detail"]
    assert metric(client, "refused_total", status="413") == 4 and metric(client, "queued_requests") == 0
    assert client.get("/models").json()[0]["inspected"] == 0 and inspect(client, good).status_code == 200


def test_other_origins_and_rebound_names_are_refused(start, good):
    client = start(keep=10**6)
    port = client.base_url.port
    rebound = {"Host": f"site.example:{port}", "Origin": f"http://site.example:{port}"}
    origins = [{"Origin": origin} for origin in ("http://site.example", "null", f"http://127.0.0.1:{port + 1}")]
    for headers in (*origins, rebound, {"Host": "127.0.0.1.site.example"}, {"Host": "[::1"}):
        assert inspect(client, good, headers=headers).status_code == 403
        assert client.post("/models/part/kept/any/defects", headers=headers).status_code == 403
        assert client.get("/models/part/parts", headers=headers).status_code == 403
    for host in (f"localhost:{port}", f"[::1]:{port}", "127.0.0.1"):
        assert inspect(client, good, headers={"Host": host, "Origin": f"http://{host}"}).status_code == 200


def test_with_a_token_only_the_health_and_the_empty_page_are_open(start, good):
    client, bearer = start(token=TOKEN), {"Authorization": f"Bearer {TOKEN}"}
    for headers in ({}, {"Authorization": f"Bearer {TOKEN}x"}, {"Authorization": "Bearer é".encode()}):
        assert inspect(client, good, headers=headers).status_code == 401
        for path in ("/models", "/metrics", "/models/part/parts", "/models/part/kept/any"):
            assert client.get(path, headers=headers).status_code == 401
    assert client.get("/health").status_code == client.get("/").status_code == 200
    assert inspect(client, good, headers={**bearer, "Host": "line3.example"}).status_code == 200
    assert inspect(client, good, headers={**bearer, "Origin": "http://site.example"}).status_code == 403


def test_the_command_refuses_bad_settings_before_it_listens(monkeypatch):
    monkeypatch.delenv("TT_PATCHCORE_TOKEN", raising=False)
    for host in ("0.0.0.0", "", "::"):
        with pytest.raises(ValueError, match="needs a token"):
            server.read_token(host)
    with pytest.raises(NotADirectoryError, match="missing is not a folder"):
        serve("missing", port=0)
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(OSError, match="another --host or --port"):
        serve("missing", port=taken.getsockname()[1])
    monkeypatch.setenv("TT_PATCHCORE_TOKEN", "")
    with pytest.raises(ValueError, match="at least 16"):
        serve("missing", port=0)


def test_a_full_queue_gets_503_and_a_failure_no_verdict(start, inspector, good, monkeypatch):
    client, go, real = start(queue=2), threading.Event(), inspector.inspect
    monkeypatch.setattr(inspector, "inspect", lambda *arguments: go.wait(120) and real(*arguments))
    with ThreadPoolExecutor(2) as pool:
        accepted = [pool.submit(inspect, client, good) for _ in range(2)]
        wait_for(lambda: metric(client, "queued_requests") == 2)
        refused = inspect(client, good)
        go.set()
    assert (refused.status_code, refused.headers["Retry-After"]) == (503, "1")
    assert [answer.result().json()["verdict"] for answer in accepted] == ["good", "good"]
    monkeypatch.setattr(inspector, "inspect", lambda *_: 1 / 0)
    assert (failed := inspect(client, good)).status_code == 500 and "no verdict" in failed.json()["detail"]


def test_a_stalled_upload_gives_its_place_back(start, good, monkeypatch):
    client = start(queue=1)
    with monkeypatch.context() as patch:
        patch.setattr(uploads, "SECONDS", 0.05)
        with half_sent(client, good.read_bytes()) as line:
            assert line.recv(12) == b"HTTP/1.1 408"
    assert inspect(client, good).status_code == 200


@needs_linux
def test_sigterm_finishes_what_was_accepted(checkpoint, spot, monkeypatch):
    monkeypatch.delenv("TT_PATCHCORE_TOKEN", raising=False)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    Path("part.ckpt").write_bytes(Path(checkpoint).read_bytes())
    program = "from tt_patchcore.commands.serve import serve; serve('.', port=0)"
    command, data = [sys.executable, "-c", program, "serve", ".", "--port", "0"], spot.read_bytes()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            address = next(line for line in process.stdout if line.startswith("Serving on")).split()[-1]
            with httpx.Client(base_url=address, trust_env=False, timeout=120) as client:
                lines = [half_sent(client, data) for _ in range(3)]
                wait_for(lambda: metric(client, "queued_requests") == 3)
                with socket.create_connection(lines[0].getpeername(), 120) as idle:
                    client.get("/health")  # by now the idle connection has been taken too
                    process.send_signal(signal.SIGTERM)
                    assert idle.recv(1) == b""  # the shutdown has begun
            for line in lines:
                with line, line.makefile("rb") as answer:
                    line.sendall(data[-1:])
                    assert b'"verdict":"defective"' in answer.read()
            assert process.wait(120) == 0
        finally:
            process.kill()


def test_a_regions_kind_is_in_the_answer_and_another_shape_is_refused(start):
    client = start(names=["heat"], load=lambda _: Inspector(FIXTURES / "model_v4.ckpt"))
    frame = 30_000 + 4 * np.hstack([part(51)[0], part(150)[0]])[:64, :, 0].astype(np.uint16)
    frame[20:30, 100:110] += 500
    for name, pixels in (("hot.png", frame), ("short.png", frame[:, :100])):
        Image.fromarray(pixels).save(name)
    assert inspect(client, Path("hot.png"), "heat").json()["regions"][0]["kind"] == "hot"
    refused = inspect(client, Path("short.png"), "heat")
    assert (refused.status_code, "another aspect ratio" in refused.json()["detail"]) == (422, True)
