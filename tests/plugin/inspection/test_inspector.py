import gc
import io
import struct
import zlib
from concurrent.futures import ThreadPoolExecutor

import cv2
import numpy as np
import pytest
import torch
from anomalib.pre_processing import PreProcessor
from PIL import Image
from torchvision.transforms import v2

from tests.plugin.parts import SIZE, fit_by_hand, images, model, part
from tt_patchcore import Inspector, calibrate, predict_files, read_image
from tt_patchcore.thresholds import clear_thresholds

SPOTTED, SPOT = part(500, defect=True)


@pytest.fixture(scope="module")
def inspector(checkpoint):
    return Inspector(checkpoint)


def centre(region):
    return region.y + region.height / 2, region.x + region.width / 2


def saved(pixels, name, **options):
    Image.fromarray(pixels).save(name, **options)
    return name


def test_every_kind_of_frame_scores_as_predict_does(trained, parts):
    calibrate(trained, parts / "held")  # then a good frame's score is not clipped to 0
    inspector, pixels = Inspector(trained), part(501)[0]
    [row] = predict_files(trained, saved(pixels, "frame.png"), "out", heat_maps=False, report=False)
    assert 0 < row["score"] < 1
    planes, deep = torch.from_numpy(pixels).permute(2, 0, 1), pixels.astype(np.uint16) * 257
    frozen = np.frombuffer(pixels.tobytes(), np.uint8).reshape(pixels.shape)
    arrays = [pixels, frozen, np.asfortranarray(pixels), deep, deep.astype(">u2"), np.dstack([pixels, pixels[..., 0]])]
    tensors = [planes, planes / 255, planes[None].double() / 255, torch.from_numpy(deep).permute(2, 0, 1)]
    with Image.open("frame.png") as opened:
        for frame in ("frame.png", opened, Image.fromarray(pixels), *arrays, *tensors):
            result = inspector(frame)
            assert (result.score, result.verdict) == (pytest.approx(row["score"], abs=1e-4), row["verdict"])
    bgr = Inspector(inspector.model, channel_order="bgr")
    assert bgr(cv2.imread("frame.png")).score == bgr("frame.png").score == inspector(pixels).score


def test_grey_frames_score_as_a_grey_file(inspector):
    grey = part(502)[0][..., 0]
    expected = inspector(saved(grey, "grey.png")).raw_score
    deep = grey.astype(np.uint16) * 257
    for frame in (grey, grey[..., None], deep, Image.fromarray(grey), Image.fromarray(deep), torch.tensor(grey) / 255):
        assert inspector(frame).raw_score == pytest.approx(expected, rel=1e-4)


def test_twelve_bit_colour_is_read_whole_also_through_pillow(inspector):
    deep = (SPOTTED / 255 * 4095).round().astype(np.uint16)
    stream = io.BytesIO(cv2.imencode(".png", deep[..., ::-1])[1])  # Pillow alone would keep the upper byte
    twelve = Inspector(inspector.model, bit_depth=12)
    for frame in (deep, Image.open(stream)):
        assert twelve(frame).raw_score == pytest.approx(inspector(SPOTTED).raw_score, rel=2e-3)
    with pytest.raises(ValueError, match="Raise bit_depth"):
        twelve(deep * 2)


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (None, "NoneType"),
        ([SPOTTED], "list"),
        (SPOTTED / 255, "float64"),
        (SPOTTED.astype(np.int16), "int16"),
        (np.full((9, 9), np.nan), "NaN"),
        (SPOTTED.transpose(2, 0, 1), r"shape \[3, 96, 96\]"),
        (np.stack([SPOTTED] * 2), "shape"),
        (SPOTTED[:0], "shape"),
        (torch.tensor(SPOTTED), r"shape \[96, 96, 3\]"),
        (torch.zeros(2, 3, 9, 9), "shape"),
        (torch.zeros(3, 9, 9, dtype=torch.int64), "int64"),
        (torch.zeros(3, 9, 9).index_fill(2, torch.tensor([4]), torch.nan), "NaN"),
        (torch.full((3, 9, 9), 255.0), "outside 0 to 1"),
        (Image.fromarray(np.full((9, 9), np.nan, np.float32)), "NaN"),
        (Image.new("RGB", (0, 0)), "empty"),
        (np.broadcast_to(np.uint8(0), (9000, 9000)), "limit"),
        ("missing.png", "missing.png"),
    ],
)
def test_a_frame_of_the_wrong_kind_is_named(inspector, frame, cause):
    with pytest.raises(ValueError, match=cause):
        inspector(frame)


@pytest.mark.parametrize("side", [8193, 12_000, 30_000])
@pytest.mark.filterwarnings("ignore:Image size")
def test_a_photo_past_the_limit_is_refused_by_its_header(side, tmp_path):
    file = tmp_path / saved(SPOTTED, "huge.png")
    data = bytearray(file.read_bytes())  # with too few pixels for its header, so decoding would fail otherwise
    data[16:24] = struct.pack(">II", side, side)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    file.write_bytes(data)
    with pytest.raises(ValueError, match=r"huge.png.*limit is 67,108,864"):
        read_image(file)


def test_a_score_that_is_not_a_number_is_never_good(trained):
    trained.model.register_forward_hook(lambda _, __, result: result._replace(pred_score=result.pred_score * torch.nan))
    with pytest.raises(ValueError, match="no finite score"):
        Inspector(trained)(SPOTTED)


def test_regions_lie_in_the_pixels_of_a_turned_and_stretched_photo(inspector):
    tall = cv2.resize(SPOTTED, (3 * SIZE, 5 * SIZE), interpolation=cv2.INTER_CUBIC)
    exif = Image.Exif()
    exif[0x0112] = 6
    result = inspector(saved(np.rot90(tall), "turned.jpg", exif=exif, quality=98, subsampling=0))
    assert result.anomaly_map.shape == result.mask.shape == tall.shape[:2]
    [region] = result.regions
    assert np.array(centre(region)) / (5, 3) == pytest.approx(np.argwhere(SPOT).mean(0), abs=5)
    assert (region.peak, region.area) == (result.anomaly_map.max(), result.mask.sum())


def test_regions_follow_a_crop(parts):
    steps = [v2.CenterCrop(SIZE), v2.Resize((SIZE, SIZE)), v2.Normalize([0.45] * 3, [0.23] * 3)]
    cropping = model(pre_processor=PreProcessor(v2.Compose(steps)), solver_options={"rounds": 1})
    calibrate(fit_by_hand(cropping, images(parts / "part/train")), parts / "held")
    result = Inspector(cropping)(np.pad(SPOTTED, ((20, 20), (70, 70), (0, 0))))
    assert centre(result.regions[0]) == pytest.approx(np.argwhere(SPOT).mean(0) + np.array([20, 70]), abs=5)
    assert not result.anomaly_map[:, :70].any()


def test_the_verdict_follows_min_area(trained):
    trained.model.frame_check.load_state_dict({})  # the spot is large enough to change the whole frame
    inspector = Inspector(trained)
    [region] = inspector(SPOTTED).regions
    kept, ignored = (Inspector(inspector.model, min_area=region.area + more)(SPOTTED) for more in (0, 1))
    assert (kept.verdict, kept.regions) == ("defective", [region])
    assert (ignored.verdict, ignored.regions, ignored.mask.any(), ignored.score) == ("good", [], False, kept.score)
    with pytest.raises(ValueError, match="min_area"):
        Inspector(inspector.model, min_area=-1)


@pytest.mark.parametrize(("pixel_threshold", "image_threshold", "verdict"), [(1e6, 0, "defective"), (0, 1e6, "good")])
def test_the_image_threshold_alone_decides_whether_there_are_regions(
    trained, pixel_threshold, image_threshold, verdict
):
    trained.model.frame_check.load_state_dict({})
    trained.post_processor._pixel_threshold.fill_(pixel_threshold)
    trained.post_processor._image_threshold.fill_(image_threshold)
    result = Inspector(trained)(SPOTTED)
    assert (result.verdict, len(result.regions)) == (verdict, verdict == "defective")


def test_without_a_threshold_there_is_no_verdict(trained):
    clear_thresholds(trained.post_processor)
    with pytest.warns(UserWarning, match="no threshold"):
        result = Inspector(trained)(SPOTTED)
    assert (result.verdict, result.regions, result.score) == ("uncalibrated", [], result.raw_score)


def test_threads_get_their_own_frames_results(inspector, checkpoint):
    frames = [part(seed, defect=seed % 2 == 1)[0] for seed in range(600, 612)]
    with ThreadPoolExecutor(6) as pool:
        results = list(pool.map(Inspector(checkpoint), frames))  # a new one, whose search is not prepared yet
    for frame, result in zip(frames, results, strict=True):
        alone = inspector(frame)
        assert (result.raw_score, result.verdict) == (pytest.approx(alone.raw_score, rel=1e-4), alone.verdict)
        np.testing.assert_allclose(result.anomaly_map, alone.anomaly_map, atol=1e-4)


def test_frames_leave_no_tensors_behind(inspector):
    def tensors_after(frames):
        for _ in range(frames):
            inspector(SPOTTED)
        gc.collect()
        return sum(type(item) is torch.Tensor for item in gc.get_objects())

    assert tensors_after(1) == tensors_after(10)
