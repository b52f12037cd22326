"""Against a real Mosquitto, which each test starts on a free port of 127.0.0.1."""

import getpass
import json
import os
import shutil
import socket
import subprocess
from pathlib import Path

import pytest
from paho.mqtt.client import CallbackAPIVersion, Client

from tests.plugin.serving.conftest import inspect, wait_for
from tests.plugin.serving.test_record import process
from tests.plugin.serving.test_requests import metric
from tt_patchcore.serving import mqtt

PROGRAM = shutil.which("mosquitto", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")


class Mosquitto:
    """With a subscriber whose session outlasts the broker, as a line's would."""

    def __init__(self):
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self.url, self.messages, subscribed = f"mqtt://127.0.0.1:{self.port}", [], []
        settings = f"listener {self.port} 127.0.0.1\nallow_anonymous true\npersistence true\nuser {getpass.getuser()}\n"
        Path("mosquitto.conf").write_text(settings + "set_tcp_nodelay true\n")
        self.start()
        self.line = line = Client(CallbackAPIVersion.VERSION2, "line", clean_session=False)
        line.on_connect = lambda *_: subscribed or line.subscribe("#", qos=1)
        line.on_subscribe = lambda *_: subscribed.append(True)
        line.on_message = lambda _, __, message: self.messages.append((message.topic, message.payload))
        line.reconnect_delay_set(0.1, 0.1)
        line.connect_async("127.0.0.1", self.port)
        line.loop_start()
        wait_for(lambda: subscribed)

    def start(self):
        self.process = subprocess.Popen([PROGRAM, "-c", "mosquitto.conf"], stderr=subprocess.DEVNULL)

    def stop(self):
        self.process.terminate()
        self.process.wait()

    def on(self, topic):
        return [json.loads(payload or "null") for own, payload in self.messages if own == topic]

    def parts(self):
        """A message that was on its way when the broker went may come twice."""
        return list(dict.fromkeys(one["part"] for one in self.on("tt-patchcore/results/part")))


@pytest.fixture
def broker(monkeypatch):
    if PROGRAM is None:
        pytest.skip("Mosquitto is not installed.")
    monkeypatch.setattr(mqtt, "_RETRY_SECONDS", 1)
    yield (own := Mosquitto())
    own.line.disconnect()
    own.line.loop_stop()
    own.stop()


def test_results_drift_and_the_state_are_published(start, broker, good, spot):
    client = start(["a#1"], mqtt=f"{broker.url}/hall/3")
    answers = [inspect(client, photo, "a%231", params={"part": photo.parent.name}).json() for photo in (good, spot)]
    wait_for(lambda: len(broker.on("hall/3/results/a%231")) == 2)
    same = ("id", "part", "verdict", "score", "regions")
    assert [[one[name] for name in same] for one in broker.on("hall/3/results/a%231")] == [
        [one[name] for name in same] for one in answers
    ]
    client.products.serving["a#1"].drift.message = "It has drifted."
    wait_for(lambda: [one["drift"] for one in broker.on("hall/3/drift/a%231")] == [False, True])
    Path("models/a#1.ckpt").unlink()
    wait_for(lambda: broker.on("hall/3/drift/a%231")[-1] is None)
    client.stop()
    wait_for(lambda: broker.on("hall/3/state")[-1] == {"state": "offline"})
    assert broker.on("hall/3/state")[0] == {"state": "online", "models": 1, "broken": 0, "recording": False}


def test_a_broker_that_was_down_gets_what_it_missed_in_order_even_across_a_restart(start, broker, good, monkeypatch):
    monkeypatch.setattr(mqtt, "MOST_WAITING", 3)
    monkeypatch.setattr(mqtt, "_PAGE", 2)
    monkeypatch.setattr(mqtt, "_PARTING_SECONDS", 0.5)

    def send(numbers):
        assert all(inspect(client, good, params={"part": number}).json()["recorded"] for number in numbers)

    client = start(keep=10**7, mqtt=broker.url)
    send(range(2))
    wait_for(lambda: len(broker.parts()) == 2)
    broker.stop()
    send(range(2, 7))
    wait_for(lambda: metric(client, "mqtt_connected") == 0)
    client.stop()
    client = start(keep=10**7, mqtt=broker.url)
    send(range(7, 12))
    broker.start()
    send(range(12, 20))
    wait_for(lambda: "19" in broker.parts() and not client.record.database.unsent(0, 1))
    assert broker.parts() == list(map(str, range(20))) and metric(client, "mqtt_connected") == 1


def test_a_server_that_dies_is_announced_by_its_will(broker):
    Path("models").mkdir()
    with process("--mqtt", broker.url) as (server, _):
        wait_for(lambda: broker.on("tt-patchcore/state"))
        server.kill()
        wait_for(lambda: len(broker.on("tt-patchcore/state")) == 2)
    assert [one["state"] for one in broker.on("tt-patchcore/state")] == ["online", "offline"]


def test_addresses_are_read_or_refused_without_showing_a_password(monkeypatch):
    monkeypatch.setenv("TT_PATCHCORE_MQTT_PASSWORD", "secret")
    assert mqtt.Broker.at("mqtts://me%40line@[::1]/a/b/") == ("::1", 8883, True, "a/b", "me@line", "secret")
    for url in (
        "127.0.0.1:1883",
        "http://localhost",
        "mqtt://",
        "mqtt://me:secret@localhost:x",
        "mqtt://localhost/a/#",
    ):
        with pytest.raises(ValueError, match="no broker's address") as refusal:
            mqtt.Broker.at(url)
        assert "secret" not in str(refusal.value)
