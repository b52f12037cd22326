import random
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from tests.plugin.serving.conftest import inspect
from tt_patchcore.images.finding import find_images
from tt_patchcore.serving.record.photos import Keep, new_id


def test_the_limit_holds_and_only_the_oldest_unfiled_photos_make_room():
    rng, folder, limit = random.Random(0), Path("kept"), 20_000
    keep, filed, unfiled, refusals = Keep(folder, limit), set(), {"good": [], "defective": []}, 0
    (foreign := folder / "a/flagged/mine.png").parent.mkdir(parents=True)
    foreign.write_bytes(b"")
    for step in range(250):
        product, id, verdict = rng.choice("ab"), new_id(), rng.choice(list(unfiled))
        try:
            kept = keep.add(product, {"id": id, "verdict": verdict}, bytes(rng.randrange(3000)), ".png")
        except OSError:
            kept, refusals = False, refusals + 1
        if kept and rng.random() < 0.15:
            keep.file(keep.find(product, id), *rng.choice([("false_alarms",), ("defects",), ("defects", "dent")]))
            filed.add(id)
        elif kept:
            unfiled[verdict].append(id)
        assert sum(file.stat().st_size for file in folder.rglob("*") if file.is_file()) == keep.used <= limit
        present = {file.stem for file in folder.rglob("2*.png")}
        assert filed <= present == {photo.id for photo in keep.photos()}
        for ids in unfiled.values():
            assert (left := sorted(present & set(ids))) == ids[len(ids) - len(left) :]
        keep = Keep(folder, limit) if step % 40 == 0 else keep
    assert refusals and foreign.exists()


def test_the_passed_sample_is_bounded_has_the_newest_reaches_far_back_and_leaves_room_for_flagged_photos():
    keep, first = Keep(Path("kept"), 40_000, passed=20), datetime.now(UTC) - timedelta(hours=300)
    ids = [new_id(first + timedelta(hours=hour)) for hour in range(300)]
    for id in ids:
        assert keep.add("a", {"id": id, "verdict": "good"}, b"", ".png")
    hours = sorted(ids.index(photo.id) for photo in keep.photos())
    assert len(hours) == 20 and hours[10:] == list(range(290, 300)) and sum(hour < 250 for hour in hours) >= 4
    for verdict in ["defective"] * 50 + ["good"] * 50:
        keep.add("b", {"id": new_id(), "verdict": verdict}, bytes(940), ".png")
    assert keep.counts("b")["flagged"] == pytest.approx(30, abs=1)


def test_what_a_crash_left_is_removed_and_what_people_moved_is_followed():
    (partial := Path("kept/a/flagged/.0123456789ab.partial.png")).parent.mkdir(parents=True)
    partial.write_bytes(b"half")
    keep, ids = Keep(Path("kept"), 10**6), [new_id(), new_id()]
    assert not partial.exists()
    for id in ids:
        keep.add("a", {"id": id, "verdict": "defective"}, bytes(100), ".png")
    Path("kept/a/defects/dent").mkdir(parents=True)
    Path(f"kept/a/flagged/{ids[0]}.png").rename(f"kept/a/defects/dent/{ids[0]}.png")
    Path(f"kept/a/flagged/{ids[1]}.png").unlink()
    assert [photo[:4] for photo in keep.rescan()] == [(ids[0], "a", "defects", "dent")]
    assert keep.used == 100 and keep.rescan() == []


def test_photos_are_kept_as_sent_and_filed_also_after_a_restart(start, good, spot):
    client = start(keep=10**6)
    passed, flagged = (f"/models/part/kept/{inspect(client, photo).json()['id']}" for photo in (good, spot))
    client.stop()
    client = start(keep=10**6)
    assert [client.get(address).content for address in (passed, flagged)] == [good.read_bytes(), spot.read_bytes()]
    assert [card["id"] for card in client.get("/models/part/parts?show=flagged").json()["cards"]] == [flagged[18:]]
    for address, status in [
        (f"{flagged}/elsewhere", 422),
        (f"{flagged}/defects?kind=../up", 422),
        (f"{flagged}/false_alarms?kind=dent", 422),
        (f"{passed}/false_alarms", 409),
        (f"{passed}0/defects", 404),
        (f"{flagged}/defects", 204),
        (f"{passed}/defects?kind=царапина 2", 204),
    ]:
        assert client.post(address).status_code == status
    filed = {file.parent.name: file.read_bytes() for file in find_images("kept/part")}
    assert filed == {"defects": spot.read_bytes(), "царапина 2": good.read_bytes()}
    words = [(one["operator"], one["operator_kind"]) for one in client.get("/results").json()["results"]]
    assert words == [("defect", None), ("defect", "царапина 2")]
    assert client.post(f"{passed}/flagged").status_code == 204  # which takes any filing back
    assert len(find_images("kept/part/passed")) == 1 and client.get("/results").json()["results"][1]["operator"] is None


def test_a_folder_that_cannot_be_written_costs_the_photo_and_not_the_verdict(start, spot):
    client = start(keep=10**6)
    Path("kept/part").write_text("in the way")
    answer = inspect(client, spot).json()
    assert (answer["verdict"], answer["recorded"], answer["kept"]) == ("defective", True, False)
    assert "not being kept" in str(client.get("/models/part/parts").json()["problems"])
