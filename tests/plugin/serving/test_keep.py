import random
from pathlib import Path

from tests.plugin.serving.conftest import inspect
from tt_patchcore.images.finding import find_images
from tt_patchcore.serving.keep import Keep, new_id


def test_the_limit_holds_and_only_the_oldest_unfiled_photos_make_room():
    rng, folder, limit = random.Random(0), Path("kept"), 20_000
    keep, filed, unfiled, outcomes = Keep(folder, limit), set(), [], set()
    (foreign := folder / "a/flagged/mine.png").parent.mkdir(parents=True)
    foreign.write_bytes(b"")
    for step in range(150):
        product, id = rng.choice("ab"), new_id()
        outcomes.add(kept := keep.add(product, {"id": id}, bytes(rng.randrange(3000)), ".png"))
        if kept and rng.random() < 0.15:
            keep.file(keep.photos(product)[id], rng.choice(["false_alarms", "defects"]))
            filed.add(id)
        elif kept:
            unfiled.append(id)
        assert kept == (keep.problem is None)
        assert sum(file.stat().st_size for file in folder.rglob("*") if file.is_file()) == keep.used <= limit
        present = {file.stem for file in folder.rglob("2*.png")}
        left = sorted(present - filed)
        assert filed <= present and left == unfiled[len(unfiled) - len(left) :]
        keep = Keep(folder, limit) if step % 40 == 0 else keep
    assert outcomes == {True, False} and foreign.exists()


def test_flagged_photos_are_kept_as_sent_and_filed_also_after_a_restart(start, good, spot):
    client = start(keep=10**6)
    passed, flagged = (inspect(client, photo).json() for photo in (good, spot))
    assert (passed["kept"], flagged["kept"]) == (False, True)
    client, address = start(keep=10**6), f"/models/part/kept/{flagged['id']}"
    assert client.get(address).content == spot.read_bytes()
    assert [card["id"] for card in client.get("/models/part/parts?show=flagged").json()["cards"]] == [flagged["id"]]
    assert client.post(f"{address}/elsewhere").status_code == 422
    assert client.post(f"/models/part/kept/{passed['id']}/defects").status_code == 404
    assert client.post(f"{address}/defects").status_code == 204
    assert [file.read_bytes() for file in find_images("kept/part/defects")] == [spot.read_bytes()]
    assert not list(Path("kept/part/flagged").iterdir())


def test_a_folder_that_cannot_be_written_costs_the_photo_and_not_the_verdict(start, spot):
    client = start(keep=10**6)
    Path("kept/part").write_text("in the way")
    answer = inspect(client, spot).json()
    assert (answer["verdict"], answer["kept"]) == ("defective", False)
    assert "not being kept" in client.get("/models/part/parts").json()["keep"]["problem"]
