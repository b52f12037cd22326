"""A photo is pre-processed alike in training, in production and after a checkpoint, or the model says why not."""

import shutil
import struct
import zlib

import numpy as np
import pytest
import torch
from anomalib.data import Folder
from anomalib.data.transforms import SquarePad
from anomalib.pre_processing import PreProcessor
from anomalib.visualization import ImageVisualizer
from PIL import Image
from torchvision import tv_tensors
from torchvision.transforms import v2

from tests.helpers import FIXTURES
from tests.plugin.parts import LITE, datamodule, engine, images, model, part, quickly_trained, raw
from tt_patchcore import TTPatchcore, read_image
from tt_patchcore.engine.probe import probe_image
from tt_patchcore.images.stored import rebuild, store, unstorable

R, N = v2.Resize((64, 64)), v2.Normalize([0.485, 0.456, 0.406], [0.229, 0.224, 0.225])
load = TTPatchcore.load_from_checkpoint


def chain(*steps):
    return PreProcessor(v2.Compose(list(steps)))


class Gamma(v2.Transform):
    def __init__(self, power=2.0):
        super().__init__()
        self.power = power

    def transform(self, image, params):
        return image**self.power if image.is_floating_point() else image


class Negative(PreProcessor):
    def on_train_batch_start(self, trainer, module, batch, *args):
        batch.image, batch.gt_mask = self.transform(1 - batch.image, batch.gt_mask)

    on_validation_batch_start = on_test_batch_start = on_predict_batch_start = on_train_batch_start

    def forward(self, batch):
        return super().forward(1 - batch)


@pytest.mark.parametrize(
    "step",
    [
        v2.Pad([1, 2, 3, 4], fill={tv_tensors.Image: 0.5, "others": 0}),
        v2.Pad(5, padding_mode="reflect"),
        v2.Resize(40, v2.InterpolationMode.BICUBIC, max_size=45, antialias=False),
        v2.Compose([v2.CenterCrop(31), v2.Compose([SquarePad(), v2.Grayscale(3)])]),
        v2.Normalize(np.array([0.1, 0.2, 0.3]), torch.tensor([1.0, 2, 3])),
        v2.Compose([v2.ToDtype(torch.uint8, scale=True), v2.RandomEqualize(1), v2.ConvertImageDtype(), v2.RGB()]),
        v2.Compose([v2.ToImage(), v2.Identity(), v2.ToPureTensor()]),
        v2.GaussianBlur(5, 1.5),
        v2.RandomRotation((90, 90), expand=True),
        v2.RandomAffine((5, 5), scale=(1.2, 1.2), interpolation=v2.InterpolationMode.BILINEAR),
        v2.ColorJitter(contrast=(1.5, 1.5)),
        v2.Compose([v2.RandomVerticalFlip(1), v2.RandomInvert(1), v2.RandomAutocontrast(1), v2.RandomSolarize(0.7, 1)]),
        v2.RandomApply([v2.RandomAdjustSharpness(2, 1), v2.RandomPosterize(4, 1)], 1),
    ],
    ids=lambda step: type(step).__name__,
)
def test_torchvisions_transforms_come_back_without_pickle(step):
    torch.save(store(step), "step.pt")
    photo = tv_tensors.Image(probe_image(None, (50, 70)))
    assert not unstorable(step)
    assert torch.equal(rebuild(torch.load("step.pt", weights_only=True))(photo), step(photo))


def test_the_probe_never_changes():
    assert probe_image(None, (7, 9))[0, :, 3, 4].tolist() == pytest.approx(
        [0.4 + (np.sin(22.5 + 11 * c) * np.sin(43.5 - 10.5 * c) + c / 2 - 0.5) / 5 for c in range(3)], abs=1e-5
    )


@pytest.mark.parametrize(
    ("make", "code"),
    [
        (lambda: chain(v2.Resize((80, 72)), N), None),
        (lambda: chain(v2.Pad(8), R, N), None),
        (lambda: chain(v2.CenterCrop(72), R, N), None),
        (lambda: chain(Gamma(), v2.CenterCrop(80), R, N), "Gamma"),
        (lambda: Negative(v2.Compose([v2.CenterCrop(80), R, N])), "Negative"),
    ],
    ids=["resize", "pad", "crop", "own transform", "subclass"],
)
@pytest.mark.filterwarnings("ignore:The pre-processor normalises")
def test_training_testing_and_a_loaded_model_see_the_same_picture(make, code, parts):
    module, trainer, data = model(pre_processor=make(), solver_options={"rounds": 1}), engine(), datamodule(parts)
    seen = []
    module.model.register_forward_pre_hook(lambda inner, inputs: seen.extend(inputs[0]) if inner.training else None)
    trainer.fit(module, datamodule=data)
    photo = images(parts / "part/train/good/000.png")
    first = make().transform(1 - photo if code == "Negative" else photo)
    assert any(torch.allclose(image, first[0], atol=1e-5) for image in seen)
    assert "FirstSteps" not in str(data.test_data.augmentations)

    if code:
        with pytest.raises(ValueError, match=f"cannot hold: {code}.*pre_processor="):
            load(trainer.best_model_path)
    loaded = load(trainer.best_model_path, **({"pre_processor": make()} if code else {})).eval()
    fresh = model(pre_processor=make() if code else True)
    tested = engine().predict(fresh, datamodule=data, ckpt_path=trainer.best_model_path)
    expected = loaded(images([path for batch in tested for path in batch.image_path]))
    torch.testing.assert_close(
        torch.cat([batch.pred_score for batch in tested]), expected.pred_score, atol=1e-3, rtol=0
    )
    assert not expected.pred_label[:5].any()


def test_other_code_or_another_size_than_in_training_is_refused(parts, checkpoint):
    quickly_trained(parts, pre_processor=chain(Gamma(), R, N)).save("gamma.ckpt")
    for wrong in (chain(Gamma(1.9), R, N), chain(Gamma(), R), chain(Gamma(), v2.RandomHorizontalFlip(1), R, N)):
        with pytest.raises(ValueError, match="not the one of training"):
            load("gamma.ckpt", pre_processor=wrong)
    with pytest.warns(UserWarning, match="not the one of training"):
        load("gamma.ckpt", pre_processor=wrong, strict=False)
    with pytest.raises(ValueError, match=r"trained on images of \(96, 96\).*gives \(128, 128\)"):
        load(checkpoint, image_size=128)
    with pytest.warns(UserWarning, match="checkpoint's own pre-processing is used"):
        engine().predict(other := model(pre_processor=chain(R)), data_path=parts / "held/000.png", ckpt_path=checkpoint)
    assert other.input_size == (96, 96)


def test_a_backbone_that_computes_otherwise_is_refused(checkpoint):
    changed = torch.load(checkpoint)
    changed["state_dict"]["model.views.0.feature_extractor.feature_extractor.conv_stem.weight"].neg_()
    torch.save(changed, "changed.ckpt")
    with pytest.raises(ValueError, match="does not score as it did"):
        load("changed.ckpt")


def test_a_released_checkpoint_that_lost_its_transform_asks_for_it():
    lost, whole = torch.load(FIXTURES / "model_v1.ckpt"), load(FIXTURES / "model_v1.ckpt").eval()
    lost["anomalib_pre_processor_config"]["transform"] = None
    torch.save(lost, "lost.ckpt")
    with pytest.raises(ValueError, match=r"lost its pre-processing.*pre_processor="):
        load("lost.ckpt")
    load("lost.ckpt", pre_processor=PreProcessor(whole.pre_processor.transform)).save("mended.ckpt")
    photo = probe_image(whole)
    assert torch.equal(load("mended.ckpt").eval()(photo).anomaly_map, whole(photo).anomaly_map)


@pytest.mark.filterwarnings("ignore:The model has no threshold")
def test_random_steps_and_a_module_that_the_engine_skips_are_named(parts):
    with pytest.warns(UserWarning, match="pre-processing is random"):
        model(pre_processor=chain(v2.RandomHorizontalFlip(), R, N)).save("random.ckpt")
    with pytest.warns(UserWarning, match="Compose gives the Engine other images"):
        engine().predict(quickly_trained(parts, pre_processor=v2.Compose([R, N])), data_path=parts / "held/000.png")


def test_image_size_is_kept_and_gives_way_to_a_pre_processor(parts):
    quickly_trained(parts, pre_processor=True, image_size=(64, 80)).save("sized.ckpt")
    assert load("sized.ckpt").input_size == (64, 80)
    assert load("sized.ckpt", pre_processor=TTPatchcore.configure_pre_processor((64, 80))).input_size == (64, 80)
    with pytest.raises(ValueError, match="image_size or pre_processor"):
        model(image_size=64)
    for size in (0, -5, 16, 4097, 2.5, True, "512", (64,), (64, 64, 3), (64, None)):
        with pytest.raises(ValueError, match="image_size"):
            TTPatchcore(**LITE, image_size=size)


def test_the_engines_pictures_draw_the_heat_on_the_defect(parts, tmp_path):
    painter = ImageVisualizer(["anomaly_map", "image"], [("none", [])], (96, 96), output_dir=tmp_path / "out")
    painter.fields_config, painter.text_config = (
        {"anomaly_map": {"normalize": True, "colormap": False}},
        {"enable": False},
    )
    module = quickly_trained(parts, pre_processor=chain(v2.CenterCrop(64), v2.Resize((96, 96)), N), visualizer=painter)
    pixels = part(99)[0]
    pixels[22:34, 58:70] = (250, 20, 20)
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(pixels)).save("turned.png", exif=exif)
    module.post_processor = None
    engine().predict(module, data_path="turned.png")
    (file,) = (tmp_path / "out").rglob("*.png")
    heat, photo = np.split(np.asarray(Image.open(file), float), 2, axis=1)
    assert np.abs(photo - pixels).max() <= 1
    assert np.abs(np.argwhere(heat[..., 0] > 230).mean(0) - (27.5, 63.5)).max() < 4


def with_late_exif(pixels, path):
    Image.fromarray(np.rot90(pixels)).save(path)
    exif = Image.Exif()
    exif[0x0112] = 6
    chunk, whole = b"eXIf" + exif.tobytes().removeprefix(b"Exif\0\0"), path.read_bytes()
    late = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    path.write_bytes(whole[:-12] + late + whole[-12:])


@pytest.mark.parametrize("crop", [v2.Identity(), v2.Lambda(lambda image: image[..., 5:69, 20:84], torch.Tensor)])
@pytest.mark.filterwarnings("ignore:The pre-processor normalises")
def test_a_png_whose_exif_follows_its_pixels_is_turned_in_training(crop, tmp_path):
    (tmp_path / "good").mkdir()
    with_late_exif(part(0)[0][:72], tmp_path / "good/0.png")
    Image.fromarray(part(0)[0][:72]).save(tmp_path / "good/1.png")
    module, seen = model(pre_processor=chain(crop, R, N), solver_options={"rounds": 1}), []
    module.model.register_forward_pre_hook(lambda inner, inputs: seen.extend(inputs[0]) if inner.training else None)
    data = Folder("x", tmp_path / "good", num_workers=0, test_split_mode="none", val_split_mode="none")
    engine(limit_val_batches=0).fit(module, datamodule=data)
    expected = module.pre_processor(read_image(tmp_path / "good/1.png")[None])
    torch.testing.assert_close(torch.stack(seen), expected.expand(2, -1, -1, -1))


@pytest.mark.filterwarnings("ignore:The pre-processor normalises")
def test_photos_of_two_sizes_are_cropped_as_they_are_or_named(parts, tmp_path):
    (tmp_path / "good").mkdir()
    shutil.copy(parts / "held/000.png", tmp_path / "good")
    Image.fromarray(part(0)[0][:72]).save(tmp_path / "good/low.png")
    data = Folder("x", tmp_path / "good", num_workers=0, test_split_mode="none", val_split_mode="none")
    module = model(pre_processor=chain(v2.CenterCrop(64), R, N), coreset_sampling_ratio=1.0)
    engine(limit_val_batches=0).fit(module, datamodule=data)
    assert raw(module, images(tmp_path / "good/low.png")).pred_score < 0.2 * raw(module, probe_image(module)).pred_score
    with pytest.raises(ValueError, match=r"differ in size.*batch size of 1"):
        engine(limit_val_batches=0).fit(model(pre_processor=chain(Gamma(), v2.CenterCrop(64))), datamodule=data)
