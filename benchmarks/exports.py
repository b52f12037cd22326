"""Exports on real images: their agreement with the model, their speed and their size.

python benchmarks/exports.py agreement MVTEC [--categories bottle screw transistor] [--kinds ...]
python benchmarks/exports.py speed MVTEC [--models wide small-defects] [--weights FILE]
"""

import argparse
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

os.environ["OPENVINO_TELEMETRY_OPTOUT"] = os.environ["NNCF_CI"] = "1"  # both are read on import

import numpy as np
import onnxruntime
import openvino
import torch
from anomalib.data import ImageBatch
from anomalib.deploy import CompressionType
from anomalib.metrics import F1AdaptiveThreshold
from anomalib.models import Patchcore
from common import CATEGORIES, row
from torch import Tensor
from workloads import Workload, Workloads, race

from tt_patchcore import TTPatchcore, read_image
from tt_patchcore.export import onnx_graph, openvino_graph
from tt_patchcore.features.backbones import LITE0, LITE0_LAYERS
from tt_patchcore.images.reading import find_images

Runner = Callable[[Tensor], Any]  # gives the raw score and the raw map

MARGIN = 0.05  # of the threshold
COMPRESSIONS = {"OpenVINO": None, "FP16": CompressionType.FP16, "INT8": CompressionType.INT8}


def export(model: TTPatchcore, folder: Path, kinds: list[str], size: Any = None) -> dict[str, tuple[Runner, Path]]:
    """What `to_onnx` and `to_openvino` write, from one trace. The model has no threshold, so the scores are raw."""
    graph = onnx_graph.trace(model, lambda *args, **options: Patchcore.to_onnx(model, *args, **options), size, {})
    files = {kind: folder / kind / "model.xml" for kind in kinds if kind in COMPRESSIONS}
    for kind, path in files.items():
        openvino_graph.save(model, graph, path, COMPRESSIONS[kind], {})
    onnx_graph.save(graph, plain := folder / "onnx/model.onnx", external_data=False)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    session = onnxruntime.InferenceSession(plain, options)
    runners = {"ONNX Runtime": (lambda photo: session.run(None, {"input": photo.numpy()}), plain)}
    if "ONNX in OpenVINO" in kinds:
        files["ONNX in OpenVINO"] = plain
    return runners | {kind: (in_openvino(path), path) for kind, path in files.items()}


def in_openvino(path: Path) -> Runner:
    """At OpenVINO's default precision."""
    compiled = openvino.compile_model(path, "CPU", {"INFERENCE_NUM_THREADS": torch.get_num_threads()})
    return lambda photo: compiled(photo.numpy()).to_tuple()


def speed(args: argparse.Namespace, folder: Path) -> None:
    loads = Workloads(args)
    models = {
        "wide": (loads.wide, lambda: loads.wide.fitted(coreset_sampling_ratio=0.001)),
        "small-defects": (loads.large, loads.small_defects),
    }
    row("model", "runtime", "an image", "bytes", "of them not the backbone's", "the bank's")
    for name in args.models:
        load, model = models[name][0], models[name][1]()
        exported = export(model, folder / name, ["OpenVINO"])
        runners = {"Torch": model, **{kind: run for kind, (run, _) in exported.items()}}
        if model.model.bfloat16_copy is not None:
            runners["Torch in float32"] = loads.small_defects(precision="float32")
        weights = sum(weight.nbytes for weight in model.model.feature_extractor.parameters())
        for kind, took in race({kind: (run, load.photos) for kind, run in runners.items()}).items():
            size = sum(file.stat().st_size for file in exported[kind][1].parent.iterdir()) if kind in exported else 0
            sizes = [f"{value:,}" if size else "" for value in (size, size - weights, model.bank_nbytes)]
            row(name, kind, f"{took:.0f} ms", *sizes)


def agreement(args: argparse.Namespace, folder: Path) -> None:
    """Lite0 at 100x, on all test images, with the threshold that maximises F1 on them."""
    row("category", "runtime", "largest gap in a score", "in a map", "verdicts that differ", "outside the margin")
    for category in args.categories:
        load = Workload(f"lite-{category}", args.root / category, lambda: TTPatchcore(LITE0, LITE0_LAYERS), args.cache)
        model, files = load.fitted(coreset_sampling_ratio=0.01), find_images(args.root / category / "test")
        photos = [read_image(file)[None] for file in files]
        expected = [model(photo) for photo in photos]
        scores = torch.cat([one.pred_score for one in expected])
        threshold = best_threshold(scores, torch.tensor([file.parent.name != "good" for file in files]))
        for kind, (run, _) in export(model, folder / category, args.kinds).items():
            found = [run(photo) for photo in photos]
            theirs = torch.tensor([score.item() for score, _ in found])
            pairs = zip((heat for _, heat in found), (one.anomaly_map.numpy() for one in expected), strict=True)
            maps = [np.abs(heat - true).max() / true.max() for heat, true in pairs]
            differ = (theirs > threshold) != (scores > threshold)
            outside = differ & ((scores - threshold).abs() > MARGIN * threshold)
            gap = (theirs - scores).abs().max() / threshold
            row(category, kind, f"{gap:.2%}", f"{max(maps):.1%}", f"{differ.sum()} of {len(files)}", int(outside.sum()))


def best_threshold(scores: Tensor, labels: Tensor) -> float:
    """anomalib's lies on a score, where any rounding would change a verdict. This lies half-way to the next below."""
    metric = F1AdaptiveThreshold(fields=["pred_score", "gt_label"])
    metric.update(ImageBatch(image=torch.zeros(len(scores), 3, 1, 1), pred_score=scores, gt_label=labels))
    best = metric.compute()
    return float(best + scores[scores < best].max()) / 2 if (scores < best).any() else float(best)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=("speed", "agreement"))
    Workloads.add_arguments(parser)
    parser.add_argument("--categories", nargs="+", default=CATEGORIES)
    kinds = [*COMPRESSIONS, "ONNX in OpenVINO"]
    parser.add_argument("--kinds", nargs="+", choices=kinds, default=kinds, help="besides ONNX Runtime")
    parser.add_argument("--models", nargs="+", choices=("wide", "small-defects"), default=("wide", "small-defects"))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, torch.no_grad():
        {"speed": speed, "agreement": agreement}[arguments.job](arguments, Path(scratch))
