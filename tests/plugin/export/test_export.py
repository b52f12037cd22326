import copy
import re
import shutil
from operator import attrgetter

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from anomalib.deploy import CompressionType, OpenVINOInferencer, TorchInferencer
from anomalib.pre_processing import PreProcessor
from PIL import Image
from torchvision.transforms import v2

from tests.helpers import ROOT
from tests.plugin.parts import engine, fit_by_hand, images, model, part, raw
from tt_patchcore import Inspector, TTPatchcore, calibrate, read_image
from tt_patchcore.export import onnx_graph

_GRAPHS = {}


@pytest.fixture
def traced_once(monkeypatch):
    """Tracing is most of an export's time, so one graph serves all exports of a model."""

    original = onnx_graph._trace

    def trace(module, export, size, options):
        if (key := (module.model.roi is None, module.model.backbone, size)) not in _GRAPHS:
            _GRAPHS[key] = original(module, export, size, options)
        return copy.deepcopy(_GRAPHS[key])

    monkeypatch.setattr(onnx_graph, "_trace", trace)
    monkeypatch.setenv("TRUST_REMOTE_CODE", "1")  # for the Torch export


@pytest.fixture
def photos(tmp_path):
    """Three noisy 1280 x 960 photos."""
    (folder := tmp_path / "photos").mkdir()
    for seed in range(3):
        large = np.array(Image.fromarray(part(seed, defect=seed > 0)[0]).resize((1280, 960)))
        noisy = large + np.random.default_rng(seed).normal(0, 25, large.shape)
        Image.fromarray(noisy.clip(0, 255).astype(np.uint8)).save(folder / f"{seed}.bmp")
    return folder


def onnx_runner(path):
    session = onnxruntime.InferenceSession(path)
    names = [output.name for output in session.get_outputs()]
    return lambda batch: dict(zip(names, session.run(None, {"input": batch.numpy()}), strict=True))


def runner(kind, module, path):
    if kind == "module":
        return lambda batch: module.eval()(batch)._asdict()
    if kind == "onnx":
        return onnx_runner(path)
    inferencer = TorchInferencer(path, "cpu") if kind == "torch" else OpenVINOInferencer(path, "CPU")
    names = ("pred_score", "pred_label", "anomaly_map")
    return lambda batch: dict(zip(names, attrgetter(*names)(inferencer.predict(batch)), strict=True))


@pytest.mark.parametrize(
    ("kind", "compression", "tolerance"),
    [
        ("module", None, 0.003),
        ("torch", None, 0.003),
        ("onnx", None, 0.003),
        ("openvino", None, 0.01),
        ("openvino", CompressionType.FP16, 0.01),
    ],
)
def test_exports_agree_with_the_engine(kind, compression, tolerance, trained, parts, photos, traced_once):
    expected = engine().predict(trained, data_path=photos)
    path = None if kind == "module" else engine().export(trained, kind, "out", compression_type=compression)
    run = runner(kind, trained, path)
    for count in (1, 3):
        for name, value in run(images(photos)[:count]).items():
            if name != "pred_mask":
                theirs = torch.cat([getattr(batch, name) for batch in expected[:count]]).float().flatten()
                ours = torch.as_tensor(np.asarray(value)).float().flatten()
                torch.testing.assert_close(ours, theirs, rtol=0, atol=tolerance)
    assert 0 < expected[1].anomaly_map.mean() < 1

    good = images(parts / "part/train")[:1].repeat(5, 1, 1, 1)
    good[range(1, 5), [0, 1, 2, 0], [0, 50, 95, 7], 95] = torch.tensor([torch.nan, torch.inf, -torch.inf, 3e38])
    result = run(good)
    assert np.asarray(result["pred_label"]).flatten().tolist() == [False, True, True, True, True]
    assert np.asarray(result["pred_score"]).flatten()[1:].tolist() == [1] * 4


@pytest.mark.parametrize("kind", ["onnx", "openvino"])
def test_the_docs_lines_give_the_verdict_and_the_files_facts(kind, trained, parts, traced_once):
    getattr(trained, f"to_{kind}")("results/export")
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/exports.md").read_text("utf-8"), re.DOTALL)
    [lines] = [block for block in blocks if f"weights/{kind}" in block]
    assert "tt_patchcore import" not in lines
    for file, defective in (("part/train/good/000.png", False), ("part/test/spot/000.png", True)):
        shutil.copy(parts / file, "part.png")
        exec(lines, names := {})
        assert names["defective"].item() == defective
        assert names["score"].item() == pytest.approx(Inspector(trained)("part.png").score, abs=0.01)
    facts = names["facts"]
    assert float(facts.pop("raw_threshold")) == pytest.approx(float(trained.post_processor.image_threshold))
    inputs = {"input_layout": "NCHW", "input_range": "0,1", "channel_order": "RGB", "input_size": "any,any"}
    assert facts == inputs | {"training_photo_size": "96,96", "threshold": "0.5", "pixel_threshold": "0.5"}


def test_float16_halves_the_weights(trained, traced_once):
    plain, halved = (
        trained.to_openvino(str(kind), compression_type=kind).with_suffix(".bin").stat().st_size
        for kind in (None, CompressionType.FP16)
    )
    assert halved < 0.6 * plain


@pytest.mark.parametrize("compression", [CompressionType.INT8_PTQ, CompressionType.INT8_ACQ, "int8_ptq"])
def test_quantised_activations_are_refused_with_the_reason(compression, trained, tmp_path):
    with pytest.raises(ValueError, match=r"refused.*activations.*Use INT8"):
        trained.to_openvino(tmp_path / "out", compression_type=compression)
    assert not (tmp_path / "out").exists()


def test_an_export_that_scores_otherwise_is_refused_and_the_last_one_kept(trained, traced_once, tmp_path):
    before = (path := trained.to_onnx(tmp_path)).read_bytes()
    trained.pre_processor.export_transform.transforms.append(v2.RandomHorizontalFlip(1))  # the graph lacks it
    with pytest.raises(ValueError, match="does not score as the model does"):
        trained.to_onnx(tmp_path)
    assert [file for file in tmp_path.rglob("*") if file.is_file()] == [path]
    assert path.read_bytes() == before


def test_a_step_that_cannot_be_traced_is_named(trained):
    trained.pre_processor = PreProcessor(v2.Compose([v2.RandomInvert(0.5), v2.Resize((96, 96))]))
    with pytest.raises(ValueError, match="step RandomInvert cannot be exported"):
        trained.to_onnx("out", input_size=(96, 96))


def test_every_setting_reaches_a_small_file_that_without_a_threshold_has_no_verdicts(parts, traced_once, tmp_path):
    batch = images(parts / "part/train")
    Image.fromarray(np.tri(*batch.shape[-2:], 20, np.uint8) * 255).save("mask.png")
    steps = [v2.CenterCrop(90), v2.Resize((128, 112)), v2.Normalize([0.5] * 3, [0.25] * 3)]
    options = {"roi": "mask.png", "position_weight": 1.0, "precision": "bfloat16", "solver_options": {"rounds": 1}}
    module = model(pre_processor=PreProcessor(v2.Compose(steps)), bank_dtype="int4", bank_bytes=150_000, **options)
    fit_by_hand(module, batch)
    with pytest.warns(UserWarning, match="no threshold"):
        path, converted = module.to_onnx(tmp_path), module.to_openvino(tmp_path)
    assert module.post_processor.enable_thresholding

    weights = sum(weight.nbytes for weight in module.model.feature_extractor.parameters())
    for file in (path, converted.with_suffix(".bin")):
        assert file.stat().st_size - weights < 300_000 + 2 * module.bank_nbytes  # in float32 the bank takes 1 MB
    assert b"site-packages" not in path.read_bytes()
    graph = onnx.shape_inference.infer_shapes(onnx.load(path)).graph
    computed = [np.prod([dim.dim_value or 1 for dim in value.type.tensor_type.shape.dim]) for value in graph.value_info]
    assert max(computed) < len(module.cloud) * module.cloud.dim / 3

    module.model.views[0].bfloat16_copy = None
    photos = torch.stack([read_image(file) for file in sorted((parts / "part/test").glob("*/000.png"))])
    result, expected = onnx_runner(path)(photos), module(photos)
    assert set(result) == {"pred_score", "anomaly_map"}
    np.testing.assert_allclose(result["pred_score"], expected.pred_score, rtol=5e-3)
    np.testing.assert_allclose(result["anomaly_map"], expected.anomaly_map, rtol=0.03)
    np.testing.assert_allclose(OpenVINOInferencer(converted).predict(photos).pred_score, expected.pred_score, rtol=0.05)
    with pytest.raises(Exception, match="invalid dimensions"):  # the roi would lie elsewhere
        onnx_runner(path)(photos[..., :50])


def test_two_views_with_every_setting_agree_in_all_three_exports(parts, traced_once, tmp_path):
    """The image's sides do not divide by DINOv2's patch, and the second view has a size of its own."""
    Image.fromarray(np.tri(96, 96, 40, np.uint8) * 255).save("mask.png")
    module = model(
        backbone="facebook/dinov2-small",
        layers=["blocks.0", "blocks.1"],
        extra_views=[{"backbone": "resnet18", "layers": ["layer1"]}],
        pre_processor=TTPatchcore.configure_pre_processor((117, 101)),
        roi="mask.png",
        position_weight=1.0,
        precision="bfloat16",
        bank_dtype="int4",
        bank_bytes=200_000,
        solver_options={"rounds": 1},
    )
    calibrate(fit_by_hand(module, images(parts / "part/train")[:8]), parts / "held")
    empty = 0.47 + 0.01 * torch.randn(1, 3, 96, 96, generator=torch.Generator().manual_seed(0))
    photos = torch.cat([images(parts / "part/train")[:2], images(parts / "part/test/spot"), empty, empty])
    photos[-1] = photos[0]
    photos[-1, 0, 0, 95] = torch.nan  # outside the roi
    module.post_processor.image_max *= 20  # so no score is clipped, and 0.001 is 4% of the good parts' highest
    with torch.no_grad():
        module.post_processor._image_threshold.fill_(1.1 * raw(module, empty).pred_score.item())  # no patch objects
        expected = module(photos)
    assert expected.pred_label[[0, 1, -2, -1]].tolist() == [False, False, True, True]

    for kind in ("torch", "onnx", "openvino"):
        result = runner(kind, module, getattr(module, f"to_{kind}")(tmp_path))(photos)
        score, label, heat = (np.asarray(result[name]) for name in ("pred_score", "pred_label", "anomaly_map"))
        assert label.flatten().tolist() == expected.pred_label.tolist(), kind
        np.testing.assert_allclose(score.flatten(), expected.pred_score, atol=1e-3, err_msg=kind)
        np.testing.assert_allclose(heat[:-1].squeeze(), expected.anomaly_map[:-1, 0], atol=0.05, err_msg=kind)
    assert all(view.graph_search is None and view.bfloat16_copy for view in module.model.views)


def test_a_centre_crop_survives_a_checkpoint(parts, photos):
    module = model(pre_processor=TTPatchcore.configure_pre_processor((120, 110), (96, 80)))
    fit_by_hand(module, images(parts / "part/train")).save("model.ckpt")
    photo = read_image(photos / "0.bmp")[None]
    torch.testing.assert_close(
        TTPatchcore.load_from_checkpoint("model.ckpt").pre_processor(photo), module.pre_processor.transform(photo)
    )
