import cv2
import numpy as np
import pytest
import torch
from anomalib.pre_processing import PreProcessor
from PIL import Image
from torchvision.transforms import v2

from tests.plugin.parts import datamodule, engine, fit_by_hand, images, model, part, raw
from tt_patchcore import TTPatchcore, update
from tt_patchcore.images.masks import read_mask

MASK = np.zeros((96, 96), bool)
MASK[16:80, :48] = True
WHITE = MASK.astype(np.uint8) * 255
BLACK = np.zeros_like(WHITE)


def palette(path, colours, **options):
    image = Image.fromarray(((colours[0] == 0) == MASK).astype(np.uint8), "P")
    image.putpalette(colours)
    image.save(path, **options)


def turned(path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(WHITE)).save(path, exif=exif)


def save(*channels, **options):
    return lambda path: Image.fromarray(np.dstack(channels).squeeze()).save(path, **options)


FORMS = {
    "grey.png": save(WHITE),
    "one_bit.png": save(MASK),
    "one_bit.tif": save(MASK, compression="group4"),
    "zero_one.png": save(MASK.astype(np.uint8)),
    "zero_one_16.png": save(MASK.astype(np.uint16)),
    "full_16.png": save(MASK.astype(np.uint16) * 65535),
    "colour_16.png": lambda path: cv2.imwrite(str(path), np.dstack([WHITE] * 3).astype(np.uint16)),
    "float.tif": save(MASK.astype(np.float32)),
    "lossy.jpg": save(WHITE, quality=40),
    "soft.png": save(cv2.GaussianBlur(WHITE, (3, 3), 0)),
    "red.bmp": save(WHITE, BLACK, BLACK),
    "palette.png": lambda path: palette(path, [0, 0, 0, 128, 0, 0]),
    "white_first.gif": lambda path: palette(path, [255, 255, 255, 0, 0, 0]),
    "clear_black.png": lambda path: palette(path, [0, 0, 0, 255, 255, 255], transparency=0),
    "clear_white.png": lambda path: palette(path, [0, 0, 0, 255, 255, 255], transparency=1),
    "opaque.png": save(WHITE, WHITE, WHITE, ~BLACK),
    "alpha.png": save(~BLACK, ~BLACK, ~BLACK, WHITE),
    "half_clear.png": save(~BLACK, WHITE // 3),
    "grey_alpha.png": save(~BLACK, WHITE),
    "cut_out.png": save(part(0)[0], WHITE),
    "turned.jpg": turned,
    "turned.png": turned,
}


@pytest.mark.parametrize("name", FORMS)
def test_each_form_of_a_mask_reads_alike(name, tmp_path):
    FORMS[name](tmp_path / name)
    assert np.array_equal(read_mask(tmp_path / name), MASK)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (save(BLACK), "is empty"),
        (save(~BLACK, BLACK), "is empty"),
        (save(part(0)[0]), "more tones"),
        (save(~BLACK, ~WHITE, ~WHITE), "more tones"),  # red on white
        (save(BLACK, WHITE), "black on a transparent ground"),
        (lambda path: None, "not a file"),
    ],
)
def test_a_mask_that_says_nothing_clear_is_named(write, message):
    write("mask.png")
    with pytest.raises((ValueError, FileNotFoundError), match=f"mask.png.* {message}"):
        model(roi="mask.png")


@pytest.fixture(scope="module")
def masked(parts, tmp_path_factory):
    """A checkpoint with a crop and a mask, which was drawn at three times the photos' size and is gone since."""
    folder = tmp_path_factory.mktemp("masked")
    Image.fromarray(WHITE.repeat(3, 0).repeat(3, 1)).save(folder / "mask.png")
    crop = PreProcessor(v2.Compose([v2.CenterCrop(80), *model().pre_processor.transform.transforms]))
    trainer = engine(default_root_dir=folder)
    trainer.fit(model(roi=folder / "mask.png", pre_processor=crop, false_alarm_rate=0.2), datamodule=datamodule(parts))
    (folder / "mask.png").unlink()
    return trainer.best_model_path


def test_clutter_outside_changes_nothing_and_a_defect_inside_is_found(masked, parts):
    module, clean = TTPatchcore.load_from_checkpoint(masked).eval(), images(parts / "held")[:3]
    cluttered = torch.where(torch.tensor(MASK), clean, torch.rand(clean.shape))
    for before, after in zip(module(clean), module(cluttered), strict=True):
        assert torch.equal(before, after)
    clean[..., 40:56, 30:46] = torch.tensor([1.0, 0, 0])[:, None, None]
    result = raw(module, clean)
    assert module(clean).pred_label.all()
    # The crop takes 8 pixels off each side and the rest grows by 1.2. The edge gives up a pixel.
    rows, columns = result.anomaly_map[0, 0].nonzero().T
    assert (rows.min(), rows.max(), columns.min(), columns.max()) == (11, 84, 0, 46)


def test_only_patches_inside_enter_the_bank_also_in_an_update(masked, parts):
    module = TTPatchcore.load_from_checkpoint(masked)
    assert module.model.bank.patches_seen == 16 * 10 * 6
    with pytest.warns(UserWarning, match="thresholds"):
        update(module, sorted((parts / "held").iterdir())[:2])
    module.save("updated.ckpt")
    again = TTPatchcore.load_from_checkpoint("updated.ckpt")
    assert again.model.bank.patches_seen == 18 * 10 * 6
    assert np.array_equal(again.model.roi.mask[::3, ::3], MASK)


def test_the_map_does_not_fade_towards_the_edge(masked):
    inner = TTPatchcore.load_from_checkpoint(masked).model
    heat = inner.views[0].to_map(torch.full((1, 60), 3.0), (12, 12), (96, 96))
    torch.testing.assert_close(heat[heat > 0], torch.full((74 * 47,), 3.0))


def test_a_photo_that_the_mask_does_not_fit_is_named(masked, parts):
    module = TTPatchcore.load_from_checkpoint(masked, visualizer=False).eval()
    with pytest.raises(ValueError, match="crops or pads it otherwise"):
        module(torch.rand(1, 3, 192, 192))
    save(WHITE[:72])("wide.png")
    with pytest.raises(ValueError, match=r"good/\d+.png is 96 x 96 .*wide.png is 96 x 72, which is another aspect"):
        engine().fit(model(roi="wide.png"), datamodule=datamodule(parts))
    save(np.pad(WHITE[20:24, :4], (0, 92)))("corner.png")
    with pytest.raises(ValueError, match="outside the crop"):
        fit_by_hand(model(roi="corner.png", pre_processor=PreProcessor(v2.CenterCrop(80))), images(parts / "held"))
