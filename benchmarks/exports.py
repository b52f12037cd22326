"""A checkpoint's exports on real photos, each runtime with its defaults: agreement with the model, speed and size.

python benchmarks/exports.py CHECKPOINT PHOTOS [--count 40] [--kinds OpenVINO FP16 INT8 "ONNX in OpenVINO"]
"""

import argparse
import os
import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

os.environ["OPENVINO_TELEMETRY_OPTOUT"] = os.environ["NNCF_CI"] = "1"  # both are read on import

import numpy as np
import onnxruntime
import openvino
import torch
from anomalib.deploy import CompressionType
from anomalib.models import Patchcore
from common import row
from torch import Tensor

from tt_patchcore import TTPatchcore, read_image
from tt_patchcore.export import check, onnx_graph, openvino_graph
from tt_patchcore.images.finding import find_images
from tt_patchcore.inspection.inference import load_model

Runner = Callable[[Tensor], Any]  # gives the `OUTPUTS`

OUTPUTS = ["pred_score", "pred_label", "anomaly_map"]
COMPRESSIONS = {"OpenVINO": None, "FP16": CompressionType.FP16, "INT8": CompressionType.INT8}


def export(model: TTPatchcore, folder: Path, kinds: list[str]) -> dict[str, tuple[Runner, Path]]:
    """What `to_onnx` and `to_openvino` write, from one trace."""
    graph, files = onnx_graph.trace(model, partial(Patchcore.to_onnx, model), None, {}), {}
    for kind in (kind for kind in kinds if kind in COMPRESSIONS):
        try:
            openvino_graph.save(model, graph, path := folder / kind / "model.xml", COMPRESSIONS[kind], {})
            files[kind] = path
        except check.ExportError as error:
            print(f"{kind}: {error}")
    onnx_graph.save(graph, plain := folder / "onnx/model.onnx", external_data=False)
    if "ONNX in OpenVINO" in kinds:
        files["ONNX in OpenVINO"] = plain
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    session = onnxruntime.InferenceSession(plain, options)
    runners = {"ONNX Runtime": (lambda photo: session.run(OUTPUTS, {"input": photo.numpy()}), plain)}
    return runners | {kind: (in_openvino(path), path) for kind, path in files.items()}


def in_openvino(path: Path) -> Runner:
    compiled = openvino.compile_model(path, "CPU", {"INFERENCE_NUM_THREADS": torch.get_num_threads()})
    return lambda photo: list(map(compiled(photo.numpy()).__getitem__, OUTPUTS))


def compare(checkpoint: Path, files: list[Path], kinds: list[str], folder: Path) -> None:
    """The runtimes take turns on each photo. The last photo is an empty frame, in the colour of the first's border."""
    model = load_model(checkpoint, "cpu")
    exported = export(model, folder, kinds)
    runners = {"the model": lambda photo: list(map(model(photo)._asdict().get, OUTPUTS))}
    runners |= {kind: run for kind, (run, _) in exported.items()}
    photos = [read_image(file, model.bit_depth)[None] for file in files]
    noise = torch.randn(photos[0].shape, generator=torch.Generator().manual_seed(0))
    photos.append((photos[0][:, :, :4].mean((2, 3), keepdim=True) + 0.01 * noise).clamp(0, 1))
    results, times = ({kind: [] for kind in runners} for _ in range(2))
    for photo in photos:
        for kind, run in runners.items():
            start = time.process_time()
            results[kind].append([np.asarray(value).copy() for value in run(photo)])
            times[kind].append(1000 * (time.process_time() - start))

    scores, labels, maps = map(np.concatenate, zip(*results["the model"], strict=True))
    near = (abs(scores[:-1] - 0.5) < 0.05).sum()
    print(f"Of {len(files)} photos the model flags {labels[:-1].sum()}, and {near} lie within 10% of the threshold.")
    row("runtime", "largest gap in a score", "in a map", "verdicts that differ", "empty frame", "an image", "the file")
    for kind in runners:
        score, label, heat = map(np.concatenate, zip(*results[kind], strict=True))
        gaps = (f"{2 * abs(own - true)[:-1].max():.1%}" for own, true in ((score, scores), (heat, maps)))  # of 0.5
        size = sum(file.stat().st_size for file in exported[kind][1].parent.iterdir()) if kind in exported else 0
        costs = f"{statistics.median(times[kind]):.0f} ms", f"{(size or checkpoint.stat().st_size) / 1e6:.0f} MB"
        row(kind, *gaps, (label != labels)[:-1].sum(), "defective" if label[-1] else "good", *costs)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("photos", type=Path)
    parser.add_argument("--count", type=int, default=40, help="of the photos, evenly spread")
    kinds = [*COMPRESSIONS, "ONNX in OpenVINO"]
    parser.add_argument("--kinds", nargs="*", choices=kinds, default=kinds, help="besides ONNX Runtime")
    args = parser.parse_args()
    found = find_images(args.photos)
    chosen = [found[place] for place in np.unique(np.linspace(0, len(found) - 1, args.count).round().astype(int))]
    with tempfile.TemporaryDirectory() as scratch, torch.no_grad():
        compare(args.checkpoint, chosen, args.kinds, Path(scratch))
