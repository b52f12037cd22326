from operator import attrgetter

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from anomalib.deploy import OpenVINOInferencer, TorchInferencer
from PIL import Image
from torchvision.transforms import v2

from tests.helpers import clustered, fit, randn
from tests.plugin.parts import engine, fit_by_hand, images, model, part
from tt_patchcore import TTPatchcore, read_image
from tt_patchcore.export.graph_search import GraphSearch
from tt_patchcore.export.resize import MatrixResize
from ttpc import TTCloud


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
    inferencer = (
        TorchInferencer(path, "cpu")
        if kind == "torch"
        else OpenVINOInferencer(path, "CPU", {"INFERENCE_PRECISION_HINT": "f32"})
    )
    names = ("pred_score", "pred_label", "anomaly_map")
    return lambda batch: dict(zip(names, attrgetter(*names)(inferencer.predict(batch)), strict=True))


@pytest.mark.parametrize(
    ("kind", "size"), [("module", None), ("torch", None), ("onnx", None), ("onnx", (960, 1280)), ("openvino", None)]
)
def test_exports_agree_with_the_engine(kind, size, trained, photos, tmp_path, monkeypatch):
    monkeypatch.setenv("TRUST_REMOTE_CODE", "1")
    expected = engine().predict(trained, data_path=photos)
    path = None if kind == "module" else engine().export(trained, kind, tmp_path / "out", input_size=size)
    run = runner(kind, trained, path)
    for count in (1, 3):
        for name, value in run(images(photos)[:count]).items():
            if name != "pred_mask":
                theirs = torch.cat([getattr(batch, name) for batch in expected[:count]]).float().flatten()
                torch.testing.assert_close(
                    torch.as_tensor(np.asarray(value)).float().flatten(), theirs, rtol=0, atol=0.003
                )
    assert 0 < expected[1].anomaly_map.mean() < 1


def test_the_graph_holds_cores_and_without_a_threshold_no_verdicts(parts, tmp_path):
    module = fit_by_hand(
        model(coreset_sampling_ratio=0.3, solver_options={"rounds": 1}), batch := images(parts / "part/train")
    )
    with pytest.warns(UserWarning, match="no threshold"):
        path = module.to_onnx(tmp_path, input_size=(96, 96))
    graph = onnx.shape_inference.infer_shapes(onnx.load(path)).graph
    stored = [np.prod(tensor.dims) for tensor in graph.initializer]
    computed = [np.prod([dim.dim_value or 1 for dim in value.type.tensor_type.shape.dim]) for value in graph.value_info]
    assert max(stored + computed) < len(module.cloud) * module.cloud.dim / 3
    result = onnx_runner(path)(batch[:2])
    assert set(result) == {"pred_score", "anomaly_map"}
    np.testing.assert_allclose(result["pred_score"], module(batch[:2]).pred_score, rtol=5e-3)
    assert module.post_processor.enable_thresholding


@pytest.mark.parametrize("k", [1, 9])
def test_the_fixed_search_matches_the_exact_one(k):
    cloud = fit(clustered(4000, 32, clusters=30), shape=(40, 64), rank=4, rounds=1)
    queries, graph = clustered(300, 32, clusters=30, seed=4) + randn(300, 32), GraphSearch(cloud)
    found, indices = graph.nearest(queries, k)
    torch.testing.assert_close(found, cloud.nearest(queries, k)[0], rtol=1e-3, atol=0)
    torch.testing.assert_close(graph[indices], cloud[indices], rtol=0, atol=1e-4)


def test_the_fixed_search_is_not_drawn_to_flats_whose_points_are_far_away():
    """All 100 flats pass close to every query, and only their points' spread tells them apart."""
    first = randn(17, 100, 17) * torch.logspace(0, -2, 17)
    first[:, :, 0] *= 3
    codes = torch.cat([torch.ones(1, 64), randn(16, 64, seed=1)])[..., None]
    cloud, queries = TTCloud([first, codes]), 5 * randn(500, 17, seed=2)
    expected = torch.cdist(queries, cloud[torch.arange(len(cloud))]).amin(1, keepdim=True)
    torch.testing.assert_close(GraphSearch(cloud).nearest(queries, 1)[0], expected, rtol=1e-3, atol=0)


@pytest.mark.parametrize("cubic", [False, True])
@pytest.mark.parametrize(
    ("old", "new"), [((960, 1280), (256, 256)), ((50, 70), (64, 41)), ((64, 64), (64, 64)), ((90, 130), 40)]
)
def test_the_matrix_resize_equals_torchvisions(old, new, cubic):
    resize, batch = (
        v2.Resize(new, v2.InterpolationMode.BICUBIC if cubic else v2.InterpolationMode.BILINEAR),
        torch.rand(2, 3, *old),
    )
    torch.testing.assert_close(MatrixResize(resize, cubic).by_matrices(batch), resize(batch), rtol=0, atol=1e-4)


def test_a_centre_crop_survives_a_checkpoint(parts, photos):
    module = model(pre_processor=TTPatchcore.configure_pre_processor((120, 110), (96, 80)))
    fit_by_hand(module, images(parts / "part/train")).save("model.ckpt")
    photo = read_image(photos / "0.bmp")[None]
    torch.testing.assert_close(
        TTPatchcore.load_from_checkpoint("model.ckpt").pre_processor(photo), module.pre_processor.transform(photo)
    )
