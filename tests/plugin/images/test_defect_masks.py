import shutil

import numpy as np
import pytest
from anomalib.data import Folder
from PIL import Image

from tests.plugin.parts import engine, part
from tt_patchcore.benchmark.sets import PhotoSet
from tt_patchcore.images.masks import read_defects

MASK = part(3, defect=True)[1]


def layered(colour, alpha):
    return Image.fromarray(np.dstack([np.broadcast_to(colour, alpha.shape)] * 3 + [alpha]).astype(np.uint8))


FORMS = {
    "black_on_clear.png": lambda mask: layered(0, mask * 255),
    "white_on_clear.png": lambda mask: layered(255, mask * 128),
    "black_on_clear_white.png": lambda mask: layered(~mask * 255, mask * 255),
    "opaque.png": lambda mask: layered(mask * 255, np.full(mask.shape, 255)),
    "clear_border.png": lambda mask: layered(mask * 255, np.pad(np.full((90, 90), 255), 3)),
    "classes.png": lambda mask: Image.fromarray((mask * (1 + np.arange(96) // 48)).astype(np.uint8)),
    "deep.png": lambda mask: Image.fromarray(mask.astype(np.uint16) * 256),
    "white.jpg": lambda mask: Image.fromarray(mask.astype(np.uint8) * 255),
    "grey.webp": lambda mask: Image.fromarray(mask.astype(np.uint8) * 128),
}


@pytest.mark.parametrize("name", FORMS)
def test_each_form_gives_the_same_mask(name):
    FORMS[name](MASK).save(name)
    assert np.array_equal(read_defects(name), MASK)


def test_a_mask_that_could_mean_two_things_is_refused_by_name():
    layered(0, ~MASK * 255).save("holes.png")
    Image.fromarray(MASK.astype(np.uint8) * 6).save("faint.jpg")
    Image.fromarray(part(3)[0]).save("photo.jpg")
    for name in ("holes.png", "faint.jpg", "photo.jpg"):
        with pytest.raises(ValueError, match=f"{name}.*white defects on black"):
            read_defects(name)


def test_the_engine_and_the_benchmark_see_the_same_masks_in_any_form(trained, parts, tmp_path):
    root = shutil.copytree(parts / "part", tmp_path / "part")
    for file, name in zip(sorted(root.glob("ground_truth/spot/*")), [*list(FORMS)[:3], "white.jpg"], strict=True):
        mask = np.array(Image.open(file)) > 0
        file.unlink()
        FORMS[name](mask).save(file.with_suffix(name[-4:]))
    assert np.array_equal(PhotoSet(root).masks(MASK.shape), PhotoSet(parts / "part").masks(MASK.shape))
    folders = {"abnormal_dir": "test/spot", "normal_test_dir": "test/good", "mask_dir": "ground_truth/spot"}
    clean, mixed = (
        engine().test(
            trained, datamodule=Folder("x", "train", top, **folders, num_workers=0, val_split_mode="same_as_test")
        )
        for top in (parts / "part", root)
    )
    assert mixed == clean
    assert clean[0]["pixel_AUROC"] > 0.9
