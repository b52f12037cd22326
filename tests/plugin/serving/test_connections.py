import http.client
import io
import socket
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from PIL import Image

from tests.plugin.serving.conftest import inspect, wait_for
from tests.plugin.serving.test_requests import half_sent, metric
from tt_patchcore.serving import connections


def test_a_photo_whose_caller_has_gone_is_not_inspected(start, inspector, good, monkeypatch):
    client, go, real, begun = start(), threading.Event(), inspector.inspect, []
    monkeypatch.setattr(inspector, "inspect", lambda *given: begun.append(1) or (go.wait(120) and real(*given)))
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(inspect, client, good)
        wait_for(lambda: begun)
        for _ in range(3):
            with half_sent(client, good.read_bytes()) as line:
                line.sendall(good.read_bytes()[-1:])
                wait_for(lambda: metric(client, "queued_requests") == 2)
            wait_for(lambda: metric(client, "queued_requests") == 1)
        go.set()
    assert first.result().status_code == inspect(client, good).status_code == 200 and len(begun) == 2


def test_an_early_refusal_reaches_a_caller_who_first_sends_a_large_body(start, good):
    client = start(queue=1)

    def status(name):
        line = http.client.HTTPConnection(client.base_url.host, client.base_url.port, timeout=120)
        line.request("POST", f"/models/{name}/inspect", bytes(20_000_000), {"Connection": "close"})
        with line.getresponse() as answer:
            assert b"detail" in answer.read()
        return answer.status

    assert [status("other"), status("part")] == [404, 413]
    with half_sent(client, good.read_bytes()):
        wait_for(lambda: metric(client, "queued_requests") == 1)
        assert status("part") == 503


def test_headers_have_a_time_limit_which_spares_a_connection_that_rests(start, monkeypatch):
    monkeypatch.setattr(connections, "HEADER_SECONDS", 0.2)
    address = (url := start().base_url).host, url.port
    with socket.create_connection(address, 120) as resting, socket.create_connection(address, 120) as slow:
        resting.sendall(request := b"HEAD /health HTTP/1.1\r\nHost: localhost\r\n\r\n")
        assert resting.recv(999).startswith(b"HTTP/1.1 200")
        slow.sendall(request[:-2])
        assert slow.recv(999).startswith(b"HTTP/1.1 408") and slow.recv(1) == b""
        resting.sendall(request + request[:-2])
        assert resting.recv(999).startswith(b"HTTP/1.1 200")


def test_a_large_form_needs_no_temporary_folder(start, monkeypatch):
    client, photo = start(max_bytes=10**7), io.BytesIO()
    Image.fromarray(np.zeros((800, 800, 3), np.uint8)).save(photo, "BMP")
    monkeypatch.setattr(tempfile, "tempdir", "missing")
    assert client.post("/models/part/inspect", files={"file": photo.getvalue()}).status_code == 200


def test_metrics_come_in_the_format_that_was_asked_for(start):
    client = start()
    assert "version=0.0.4" in client.get("/metrics").headers["content-type"]
    newer = client.get("/metrics", headers={"Accept": "application/openmetrics-text; version=1.0.0"})
    assert "openmetrics" in newer.headers["content-type"] and newer.text.endswith("# EOF\n")
    assert metric(client, "request_seconds_bucket", le="300.0") == 0
