import shutil
from pathlib import Path

import cv2
import numpy as np
import pytest
import tifffile
import torch
from anomalib.data import Folder
from PIL import Image
from torchvision.transforms import v2

from tests.plugin.parts import datamodule, engine, images, model, part, raw
from tt_patchcore import read_image
from tt_patchcore.images.finding import find_images
from tt_patchcore.images.frames import read_frame

COLOUR = part(1, defect=True)[0][:80]
GREY = np.repeat(COLOUR[..., 1:2], 3, 2)


def rotated(pixels, path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(pixels)).save(path, exif=exif, quality=100, subsampling=0)


def turned_tiff(pixels, path):
    tifffile.imwrite(path, np.rot90(pixels), extratags=[(274, "H", 1, 6)])


def deep(pixels):
    return pixels.astype(np.uint16) * 257


FORMS = {
    "grey.png": (GREY, lambda path: Image.fromarray(GREY[..., 0]).save(path)),
    "palette.png": (GREY, lambda path: Image.fromarray(GREY[..., 0]).convert("P").save(path)),
    "rgba.png": (COLOUR, lambda path: Image.fromarray(COLOUR).convert("RGBA").save(path)),
    "cmyk.tif": (COLOUR, lambda path: Image.fromarray(COLOUR).convert("CMYK").save(path)),
    "UPPER.BMP": (COLOUR, lambda path: Image.fromarray(COLOUR).save(path)),
    "turned.jpg": (COLOUR, lambda path: rotated(COLOUR, path)),
    "turned.png": (COLOUR, lambda path: rotated(COLOUR, path)),
    "turned.tif": (COLOUR, lambda path: turned_tiff(COLOUR, path)),
    "turned_grey.tif": (GREY, lambda path: turned_tiff(GREY[..., 0], path)),
    "turned_grey16.tif": (GREY, lambda path: turned_tiff(deep(GREY[..., 0]), path)),
    "turned_colour16.tif": (COLOUR, lambda path: turned_tiff(deep(COLOUR), path)),
    "white_is_zero16.tif": (GREY, lambda path: tifffile.imwrite(path, ~deep(GREY[..., 0]), photometric="miniswhite")),
    "grey16.png": (GREY, lambda path: Image.fromarray(deep(GREY[..., 0])).save(path)),
    "grey16.pgm": (GREY, lambda path: cv2.imwrite(str(path), deep(GREY[..., 0]))),
    "big_endian16.tiff": (GREY, lambda path: tifffile.imwrite(path, deep(GREY[..., 0]), byteorder=">")),
    "colour16.png": (COLOUR, lambda path: cv2.imwrite(str(path), deep(COLOUR[..., ::-1]))),
    "colour16.tif": (COLOUR, lambda path: tifffile.imwrite(path, deep(COLOUR))),
    "float.tif": (GREY, lambda path: tifffile.imwrite(path, GREY[..., 0] / np.float32(255))),
}


def as_tensor(pixels):
    return torch.tensor(pixels).permute(2, 0, 1) / 255


@pytest.mark.parametrize("name", FORMS)
def test_each_form_reads_and_scores_as_the_clean_image(name, trained, tmp_path):
    clean, write = FORMS[name]
    write(tmp_path / name)
    tolerance = 0.02 if "jpg" in name else 1e-5
    torch.testing.assert_close(read_image(tmp_path / name), as_tensor(clean), rtol=0, atol=tolerance)
    through_anomalib = engine().predict(trained, data_path=tmp_path / name)[0].anomaly_map
    torch.testing.assert_close(
        through_anomalib, trained.eval()(as_tensor(clean)[None]).anomaly_map[0], rtol=0, atol=5 * tolerance
    )


@pytest.mark.parametrize(("name", "pixels"), [("a.png", GREY[..., 0]), ("a.png", COLOUR), ("a.ppm", COLOUR)])
def test_twelve_bit_cameras(name, pixels):
    cv2.imwrite(name, (pixels / 255 * 4095).round().astype(np.uint16))
    torch.testing.assert_close(
        read_image(name, 12).flip(0), as_tensor(np.atleast_3d(pixels)).expand(3, -1, -1), rtol=0, atol=2e-4
    )
    with pytest.warns(UserWarning, match="set bit_depth"):
        read_image(name)
    with pytest.raises(ValueError, match=f"{name}.*Raise bit_depth"):
        read_image(name, 10)


def test_sixteen_bits_in_separate_planes_are_refused_by_name():
    tifffile.imwrite("planes.tif", deep(COLOUR).transpose(2, 0, 1), photometric="rgb", planarconfig="separate")
    with pytest.raises(ValueError, match=r"planes\.tif.*interleaved"):
        read_image("planes.tif")


def test_a_messy_data_set_trains_and_tests_as_the_clean_one(parts, tmp_path):
    shutil.copytree(parts / "part", tmp_path / "part")
    for number, file in enumerate(find_images(tmp_path / "part")):
        pixels = np.array(Image.open(file))
        if "mask" in file.name:
            Image.fromarray(pixels // 255).save(file)
        elif number % 2:
            rotated(pixels, file)
        else:
            cv2.imwrite(str(file), deep(pixels[..., ::-1]) >> 4)
        (file.parent / "Thumbs.db").write_bytes(b"junk")
    results = []
    for root in (parts, tmp_path):
        torch.manual_seed(0)
        results.append(engine().train(model(bit_depth=12), datamodule=datamodule(root))[0])
    assert results[1] == pytest.approx(results[0], abs=0.03)


def test_mixed_sizes_and_augmentations_train_on_16_bits(parts, tmp_path):
    (tmp_path / "good").mkdir()
    for seed in range(8):
        grey = cv2.resize(part(seed)[0][..., 0], (96 + 40 * (seed % 3), 96 + 16 * seed))
        Image.fromarray(deep(grey)).save(tmp_path / "good" / f"{seed}.TIF")
    data = Folder(
        "x",
        "good",
        tmp_path,
        num_workers=0,
        train_augmentations=v2.RandomHorizontalFlip(),
        test_split_mode="none",
        val_split_mode="from_train",
        val_split_ratio=0.25,
    )
    engine().fit(module := model(), datamodule=data)
    good = raw(module, images(parts / "held").mean(1, keepdim=True).expand(-1, 3, -1, -1)).pred_score
    assert good.max() < raw(module, torch.ones(1, 3, 96, 96)).pred_score
    with pytest.raises(ValueError, match="synthetic defects on a misread copy"):
        engine().fit(
            model(),
            datamodule=Folder("x", "good", tmp_path, num_workers=0, test_split_mode="none", val_split_mode="synthetic"),
        )


@pytest.mark.parametrize("workers", [0, 1])
def test_a_corrupt_image_is_named(parts, tmp_path, workers):
    shutil.copytree(parts / "part", tmp_path / "part")
    bad = tmp_path / "part/train/good/007.png"
    bad.write_bytes(bad.read_bytes()[:900])
    data = datamodule(tmp_path)
    data.num_workers = workers
    with pytest.raises(OSError, match=r"007\.png"):
        engine().fit(model(), datamodule=data)


@pytest.mark.parametrize("name", ["a.bmp", "a.png", "a.tif"])
def test_a_pil_image_stays_the_picture_that_was_opened(name):
    Image.fromarray(COLOUR).save(
        name, **{"save_all": True, "append_images": [Image.fromarray(GREY)]} if "tif" in name else {}
    )
    with Image.open(name) as opened:
        Image.fromarray(~COLOUR).save(f"next_{name}")
        Path(f"next_{name}").replace(name)
        opened.seek(int("tif" in name))
        torch.testing.assert_close(read_frame(opened, 16), as_tensor(GREY if "tif" in name else COLOUR))
    with pytest.raises(ValueError, match="closed before it was decoded"):
        read_frame(opened, 16)


def test_a_raw_files_preview_is_not_taken_for_the_photo():
    Image.fromarray(COLOUR).save("preview.dng", "TIFF")
    with pytest.raises(ValueError, match=r"preview\.dng.*raw file"):
        read_image("preview.dng")
