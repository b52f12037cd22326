import io
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from tt_patchcore.images import reading
from tt_patchcore.images.frames import read_frame
from tt_patchcore.images.reading import UnreadableImageError, needs_care, read_image, read_pages

PAGES = np.random.default_rng(0).integers(0, 1 << 16, (3, 24, 32, 3), np.uint16)
BYTES = (PAGES >> 8).astype(np.uint8)


def assert_shows(image, pixels):
    expected = np.atleast_3d(pixels) / np.iinfo(pixels.dtype).max
    torch.testing.assert_close(image, torch.tensor(expected).float().permute(2, 0, 1).expand(3, -1, -1))


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_pages_may_differ_in_depth_size_and_turn(compression):
    kinds = [BYTES[0], PAGES[1], PAGES[2, ..., 0], BYTES[1, :20, :20, 0], PAGES[0, :9]]
    pages = [(pixels, turns) for pixels in kinds for turns in (0, 1, 1, 0)]
    with tifffile.TiffWriter("a.tif") as file:
        for pixels, turns in pages:
            file.write(np.rot90(pixels, turns), compression=compression, extratags=[(274, "H", 1, 6)] * turns)
    for (_, image), (pixels, _) in zip(read_pages("a.tif", 16), pages, strict=True):
        assert_shows(image, pixels)
    with Image.open("a.tif") as opened:
        opened.seek(5)
        assert_shows(read_frame(opened, 16), PAGES[1])


@pytest.mark.parametrize("name", ["a.tif", "a.gif", "a.png", "a.webp", "a.avif"])
def test_several_pictures_are_all_read_or_refused(name):
    first, *others = (Image.new("RGB", (32, 24), (grey,) * 3) for grey in (0, 102, 255))
    first.save(name, save_all=True, append_images=others, lossless=True)
    assert [(page, round(float(image.mean()), 1)) for page, image in read_pages(name, 16)] == [(0, 0), (1, 0.4), (2, 1)]
    for read in (read_image, needs_care, lambda path: read_frame(Image.open(path), 16)):
        with pytest.raises(UnreadableImageError, match=f"{name}: it holds several pictures"):
            read(name)
    assert read_frame(Image.open(name).copy(), 16).max() < 0.02


@pytest.mark.parametrize("kinds", [(0, 1, 1), (1, 0, 1), (1,)])
def test_thumbnails_and_previews_are_no_pictures(kinds):
    with tifffile.TiffWriter("a.tif") as file:
        for kind in kinds:
            file.write(BYTES[0, :8, :8] if kind and 0 in kinds else PAGES[0], subfiletype=kind)
    [(number, page)] = read_pages("a.tif", 16)
    for image in (page, read_image("a.tif"), read_frame(Image.open("a.tif"), 16)):
        assert_shows(image, PAGES[0])
    Image.fromarray(BYTES[0]).save("a.mpo", save_all=True, append_images=[Image.fromarray(BYTES[0, :8])])
    assert (number, read_image("a.mpo").shape) == (None, (3, 24, 32))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("kind", "options"), [("TIFF", {}), ("TIFF", {"compression": "tiff_lzw"}), ("PNG", {})])
def test_a_file_cut_anywhere_never_loses_a_page_in_silence(kind, options):
    first, *others = map(Image.fromarray, BYTES[:, :6, :6])
    first.save(whole := io.BytesIO(), kind, save_all=True, append_images=others, **options)
    for end in range(0, len(whole.getvalue()), 3):
        Path("cut").write_bytes(whole.getvalue()[:end])
        try:
            for (_, image), pixels in zip(read_pages("cut", 16), BYTES[:, :6, :6], strict=True):
                assert_shows(image, pixels)
        except UnreadableImageError:
            with pytest.raises(UnreadableImageError):
                read_image("cut")


def test_the_pixel_limit_holds_for_each_page(monkeypatch):
    monkeypatch.setattr(reading, "MAX_PIXELS", 99)
    Image.new("L", (8, 8)).save("a.tif", save_all=True, append_images=[Image.new("L", (10, 10))])
    with pytest.raises(UnreadableImageError, match="from frame 1 on: it has 10 x 10 pixels"):
        list(read_pages("a.tif", 16))
