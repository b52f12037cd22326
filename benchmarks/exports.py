"""Exports on real images: their speed beside an exported default Patchcore, and their agreement with the engine.

python benchmarks/exports.py speed MVTEC/transistor [--weights FILE]
python benchmarks/exports.py agreement MVTEC/transistor
"""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import onnxruntime
import openvino
import torch
from anomalib.data import MVTecAD
from anomalib.engine import Engine
from anomalib.models import Patchcore
from common import lite, row
from speed import embed, race, stock, wide_resnet, with_bank
from torch import Tensor

from tt_patchcore import read_image
from tt_patchcore.images.reading import find_images

Runner = Callable[[Tensor], dict[str, np.ndarray]]


def runtimes(model: Patchcore, folder: Path, **options: object) -> dict[str, Runner]:
    """OpenVINO converts the ONNX file, as anomalib's own export does. Left alone, it may compute in bfloat16."""
    module = torch.load(model.to_torch(folder), weights_only=False)["model"].eval()
    path = model.to_onnx(folder, opset_version=18, **options)
    session = onnxruntime.InferenceSession(path)
    converted = openvino.convert_model(path)
    exact, default = (
        openvino.compile_model(converted, "CPU", config) for config in ({"INFERENCE_PRECISION_HINT": "f32"}, {})
    )
    names = [output.name for output in session.get_outputs()]
    return {
        "Torch": lambda batch: module(batch)._asdict(),
        "ONNX Runtime": lambda batch: dict(zip(names, session.run(None, {"input": batch.numpy()}), strict=True)),
        "OpenVINO, float32": lambda batch: dict(zip(names, exact(batch.numpy()).to_tuple(), strict=True)),
        "OpenVINO, its default": lambda batch: dict(zip(names, default(batch.numpy()).to_tuple(), strict=True)),
    }


def speed(category: Path, weights: str | None, folder: Path) -> None:
    base = wide_resnet(category, weights)
    patches = embed(base, find_images(category / "train"))
    ours = runtimes(with_bank(base, patches, 0.001), folder / "ours")
    # With dynamic shapes, a Patchcore's graph accepts only batches of 2, so it is fixed to one image.
    theirs = runtimes(stock(base, patches, 0.1), folder / "theirs", input_size=base.input_size, dynamic_shapes=None)
    images = [read_image(file)[None] for file in find_images(category / "test")[::8]]
    row("runtime", "ours at 1000x", "default Patchcore", "times faster")
    for name in list(ours)[:3]:  # those in float32
        times = race({"ours": ours[name], "theirs": theirs[name]}, images)
        row(name, f"{times['ours']:.0f} ms", f"{times['theirs']:.0f} ms", f"{times['theirs'] / times['ours']:.1f}")
    sizes = (sum(file.stat().st_size for file in (folder / side).glob("weights/onnx/*")) for side in ("ours", "theirs"))
    row("ONNX file", *(f"{size / 1e6:.0f} MB" for size in sizes), "")


def agreement(category: Path, folder: Path) -> None:
    """At 100x, where the graph opens the smallest share of the flats."""
    model, engine = lite(num_neighbors=9), Engine(default_root_dir=folder, devices=1)
    engine.fit(model, datamodule=MVTecAD(category.parent, category.name, 8, 8, num_workers=0))
    expected = engine.predict(model, data_path=category / "test")
    row("runtime", "largest gap in a score", "in a map", "verdicts that differ", "of them not at the threshold")
    for name, run in runtimes(model, folder).items():
        pairs = [(run(read_image(batch.image_path[0])[None]), batch) for batch in expected]
        gaps = (
            max(np.abs(np.asarray(ours[field]) - getattr(theirs, field).numpy()).max() for ours, theirs in pairs)
            for field in ("pred_score", "anomaly_map")
        )
        differing = [
            float(theirs.pred_score) for ours, theirs in pairs if bool(ours["pred_label"][0]) != bool(theirs.pred_label)
        ]
        row(
            name,
            *(f"{gap:.1e}" for gap in gaps),
            f"{len(differing)} of {len(pairs)}",
            sum(abs(score - 0.5) > 0.005 for score in differing),
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=("speed", "agreement"))
    parser.add_argument("category", type=Path)
    parser.add_argument("--weights", help="a local file with wide_resnet50_2's weights")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, torch.no_grad():
        if args.job == "speed":
            speed(args.category, args.weights, Path(scratch))
        else:
            agreement(args.category, Path(scratch))
