import os
from pathlib import Path

import pytest
from PIL import Image, features

from tests.plugin.parts import part
from tt_patchcore import read_image
from tt_patchcore.images.finding import find_images


def photo(name, kind=None):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(part(0)[0]).save(name, kind)
    return Path(name)


def test_all_that_pillow_reads_is_found_whatever_its_name():
    names = ["a.jfif", "b.GIF", "c.jp2", "d.tga", "e.pnm", *["f.avif"] * bool(features.check("avif"))]
    photos = [*(photo(f"g/{name}") for name in names), photo("g/frame.0001", "BMP"), photo("g/frame2", "PNG")]
    for name, data in {
        "Thumbs.db": b"\0",
        "._a.png": b"\0",
        "BM.txt": b"BM parts",
        "log": "é".encode("utf-16"),
    }.items():
        Path("g", name).write_bytes(data)
    assert find_images("g") == photos
    assert {read_image(file).shape for file in photos} == {(3, 96, 96)}


def test_links_are_followed_once_and_never_upwards():
    photos = [photo("top/g/a.png"), Path("top/g/linked/b.png")]
    for stray in ("disk/defects/b.png", "disk/other/c.png", "top/beside/d.png"):
        photo(stray)
    links = {"top/g/linked": "disk/defects", "top/g/twice": "disk/defects", "top/g/self": "top/g", "top/g/up": "top"}
    for link, target in (links | {"disk/defects/back": "top/g", "disk/defects/up": "disk"}).items():
        Path(link).symlink_to(Path(target).absolute())
    assert find_images("top/g") == photos


def test_each_other_file_that_may_be_a_photo_is_named():
    photos, doubtful = [photo("g/z.png")], [photo("g/a.nef", "TIFF"), *(Path("g", name) for name in "bcdefg")]
    doubtful[1:3] = [Path("g/b.heic"), Path("g/c.vendor")]
    doubtful[1].write_text("junk")
    doubtful[2].write_bytes(bytes(range(256)))
    doubtful[3].symlink_to("unmounted")
    doubtful[4].symlink_to("e")  # to itself
    doubtful[5].write_bytes(b"\x93NUMPY\1\0")
    os.mkfifo("g/pipe.png")  # reading it would never end
    doubtful[6].write_bytes(b"PK\3\4")
    with pytest.warns(UserWarning, match="may be photos") as caught:
        assert find_images("g") == photos
    assert str(caught[0].message).split("\n  ")[1:] == list(map(str, doubtful))
    assert find_images("g", doubtful=True) == doubtful + photos
    for file in doubtful:
        with pytest.raises(ValueError, match=f"Cannot read {file}"):
            read_image(file)


def test_anomalibs_pictures_of_our_model_are_no_photos():
    drawn = photo("g/results/TTPatchcore/Folder/v0/images/good/a.png")
    assert find_images("g") == [drawn]  # it could be the user's own folder
    Path("g/results/TTPatchcore/Folder/latest").symlink_to("v0")
    assert [photo("g/images/a.png")] == find_images("g")
    with pytest.raises(ValueError, match="heat maps of an earlier run"):
        find_images(drawn)
