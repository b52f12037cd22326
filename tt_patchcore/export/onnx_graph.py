"""Tracing the model into an ONNX graph, which OpenVINO's export starts from too."""

import importlib.util
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from anomalib.post_processing import PostProcessor
from torch.export import Dim

from tt_patchcore.export import check, metadata
from tt_patchcore.export.graph_search import GraphSearch
from tt_patchcore.images.resize import Steps
from tt_patchcore.images.steps import steps_of
from tt_patchcore.verdict.limits import NO_THRESHOLD, has_threshold

_OPSET = 18  # the oldest that torch writes without converting
_OTHER_SIZES = ((523, 701), (645, 410))  # wide and tall: tracing keeps only the branch that the example took
_AXES = {0: "batch_size", 2: "height", 3: "width"}


def trace(model: Any, export: Callable[..., Path], input_size: Any, options: Mapping[str, Any]) -> Any:
    """The checked graph, with its metadata and the raw outputs. `export` is anomalib's `to_onnx`, with `options`."""
    require("export", "onnx", "onnxscript")
    size = tuple(input_size or check.photo_size(model))
    if model.model.shapes and (fault := model.model.other_shape(size)):
        raise check.ExportError(f"An input {fault}. Give an input_size of that shape, or none.")
    options = {"opset_version": _OPSET, "verbose": False, **options, "external_data": False}
    model.eval()
    # A graph cannot refuse a photo that the roi does not fit, except by its size.
    if input_size or model.model.roi is not None or {"dynamic_axes", "dynamic_shapes"} & options.keys():
        return _checked(model, _trace(model, export, size, options))
    with suppress(check.ExportError):
        graph = _trace(
            model, export, size, {**options, "dynamic_shapes": ({0: Dim(_AXES[0]), 2: Dim.AUTO, 3: Dim.AUTO},)}
        )
        if not any(axis.dim_value for axis in _input_axes(graph)[2:]):
            for number, name in _AXES.items():
                _input_axes(graph)[number].dim_param = name
            return _checked(model, graph)
    graph = _checked(model, _trace(model, export, size, options))
    warnings.warn(
        f"This model cannot be exported for photos of any size, so the export takes {size[1]} x {size[0]} pixels only. "
        "Give input_size for another size.",
        stacklevel=3,
    )
    return graph


def save(graph: Any, path: Path, external_data: bool) -> None:
    """Write it without the raw outputs, and without the tracer's notes, which outweigh a bank and name local paths."""
    import onnx

    kept = [output for output in graph.graph.output if output.name not in check.RAW]
    del graph.graph.output[:]
    graph.graph.output.extend(kept)
    body = graph.graph
    for part in (body, *body.node, *body.value_info, *body.initializer, *body.input, *body.output):
        del part.metadata_props[:]
    path.parent.mkdir(parents=True, exist_ok=True)
    onnx.save(graph, path, save_as_external_data=external_data, location=f"{path.name}.data")


def require(extra: str, *packages: str) -> None:
    for package in packages:
        if importlib.util.find_spec(package) is None:
            raise ModuleNotFoundError(f"This export needs {package}: pip install 'tt-patchcore[{extra}]'", name=package)


def probes(model: Any, graph: Any) -> tuple[list[tuple[int, int]], int]:
    """The sizes and the batch size to check a graph at."""
    batch, _, height, width = (axis.dim_value for axis in _input_axes(graph))
    sizes = [usual := check.photo_size(model), *(_OTHER_SIZES if model.model.roi is None else ())]
    if model.model.shapes:  # it flags any other shape
        sizes[1:] = [(round(0.7 * usual[0]), round(0.7 * usual[1]))] * (model.model.roi is None)
    return list(dict.fromkeys((height or rows, width or columns) for rows, columns in sizes)), batch or 1


def _input_axes(graph: Any) -> Any:
    return graph.graph.input[0].type.tensor_type.shape.dim


def _trace(model: Any, export: Callable[..., Path], size: tuple[int, ...], options: Mapping[str, Any]) -> Any:
    import onnx

    with tempfile.TemporaryDirectory() as folder, _as_static_graph(model), check.with_raw_outputs(model):
        try:
            return _settle_choices(onnx.load(export(folder, "model", size, **options)))
        except torch.onnx.OnnxExporterError as error:
            step = _untraceable_step(model, size)
            raise check.ExportError(
                f"The pre-processing step {step} cannot be exported. Leave it out, and apply it to the photos "
                "beforehand; or use the Torch export."
                if step
                else f"torch cannot export this model to ONNX ({type(error.__cause__).__name__}). Use the Torch export."
            ) from error


def _settle_choices(graph: Any) -> Any:
    """Drop the side of each `Where` that a constant rules out. The post-processor's unused cases each cost a map."""
    import onnx
    import onnxscript.optimizer

    shapes = {value.name: value.type.tensor_type.shape for value in (*graph.graph.value_info, *graph.graph.output)}
    flags = {value.name: value for value in graph.graph.initializer if not value.dims}
    for node in graph.graph.node:
        if node.op_type == "Where" and node.input[0] in flags:
            taken = node.input[1 if onnx.numpy_helper.to_array(flags[node.input[0]]) else 2]
            if taken in shapes and shapes[taken] == shapes.get(node.output[0]):
                node.op_type, node.input[:] = "Identity", [taken]
    onnxscript.optimizer.remove_unused_nodes(graph)
    return graph


def _untraceable_step(model: Any, size: tuple[int, ...]) -> str | None:
    images = torch.rand(1, 3, *size, device=model.device, generator=torch.Generator(model.device))
    for step in steps_of(model.pre_processor):
        try:
            torch.onnx.export(Steps([step]).eval(), (images,), opset_version=_OPSET, verbose=False)
        except torch.onnx.OnnxExporterError:
            return type(step).__name__
        images = step(images)
    return None


def _checked(model: Any, graph: Any) -> Any:
    for key, value in metadata.describe(model, [axis.dim_value for axis in _input_axes(graph)[2:]]).items():
        graph.metadata_props.add(key=key, value=value)
    if importlib.util.find_spec("onnxruntime") is None:
        warnings.warn("Without onnxruntime the ONNX graph cannot be checked. Install the export extra.", stacklevel=4)
        return graph
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 4, torch.get_num_threads()

    def run(photos: torch.Tensor) -> dict[str, Any]:
        try:
            if not sessions:
                sessions.append(
                    onnxruntime.InferenceSession(graph.SerializeToString(), options, ["CPUExecutionProvider"])
                )
            values = sessions[0].run(None, {graph.graph.input[0].name: photos.numpy()})
        except Exception as error:  # its errors share no other base
            raise check.ExportError(
                f"The export was not written, because ONNX Runtime cannot run it: {error}"
            ) from error
        return {output.name: value for output, value in zip(graph.graph.output, values, strict=True)}

    sessions: list[Any] = []
    sizes, batch = probes(model, graph)
    check.require(model, run, sizes, batch=batch)
    return graph


@contextmanager
def _as_static_graph(model: Any) -> Iterator[None]:
    post = model.post_processor
    # A graph cannot leave its verdicts out at run time, and comparing with no threshold would pass every part.
    mute = isinstance(post, PostProcessor) and post.enable_thresholding and not has_threshold(post)
    searches = {view: GraphSearch(view.bank.cloud) for view in model.model.views}
    for view, search in searches.items():
        view.graph_search = search
        if len(view.taught):
            view.taught.tables(view.bank)  # made now, so that the graph finds constants
    if mute:
        warnings.warn(NO_THRESHOLD, stacklevel=1)
        post.enable_thresholding = False
    try:
        yield
    finally:
        for view in searches:
            view.graph_search = None
        if mute:
            post.enable_thresholding = True
