"""OpenVINO's export, which asks for float32 in the file itself.

Left alone, OpenVINO computes in 16 bits wherever the hardware has them, and that changes verdicts. It does respect a
mark on each operation. So all are marked, but for the backbone of a model that asked for 16 bits itself.
"""

import copy
import io
import tempfile
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from anomalib.deploy import CompressionType

from tt_patchcore.export import check, onnx_graph

_KEEP_FLOAT32 = "precise_0"  # the name and version of OpenVINO's mark
_BANK = "graph_search.flats."  # in the names of the bank's tensors
_BACKBONE = "feature_extractor"  # in the tracer's note of the module that an operation came from


def parse_compression(compression: CompressionType | str | None) -> CompressionType | None:
    """Refuses, before any work is done, what cannot be exported."""
    compression = CompressionType(compression.lower()) if compression else None
    if compression in (CompressionType.INT8_PTQ, CompressionType.INT8_ACQ):
        raise check.ExportError(
            f"compression_type={compression.name} is refused: it rounds the backbone's activations, so the patches "
            "move away from the bank, which was fitted without that, and good parts are flagged. Use INT8, which "
            "rounds only weights, or FP16; for speed, train with precision='bfloat16'."
        )
    onnx_graph.require("export", "openvino")
    if compression == CompressionType.INT8:
        onnx_graph.require("nncf", "nncf")
        warnings.warn(
            "INT8 weights move the scores, and can change verdicts. Check the export on your parts, or use FP16.",
            stacklevel=3,
        )
    return compression


def save(model: Any, graph: Any, path: Path, compression: CompressionType | None, options: Mapping[str, Any]) -> None:
    """Convert `graph`, check it as OpenVINO runs it by default, and write it without the raw outputs."""
    import openvino

    converted = _convert(graph, options)
    if compression is not None:
        converted = _compress(converted, _backbone(converted, graph), compression)
    halved = model.model.views[0].bfloat16_copy is not None or model.model.memory_bank.dtype != torch.float32
    free = _backbone(converted, graph) if halved else set()
    for op in converted.get_ops():
        if op.friendly_name not in free:
            op.get_rt_info()[_KEEP_FLOAT32] = ""

    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        openvino.save_model(converted, twin := Path(folder, "model.xml"), compress_to_fp16=False)
        runtime = openvino.compile_model(twin, "CPU")
        sizes, batch = onnx_graph.probes(model, graph)

        def run(photos: torch.Tensor) -> dict[str, Any]:
            return {name: value for port, value in runtime(photos.numpy()).items() for name in port.get_names()}

        check.require(model, run, sizes, rounded=True, batch=batch)
    for result in converted.get_results():
        if result.output(0).get_names() & set(check.RAW):
            converted.remove_result(result)
    for op in converted.get_ops():  # without a threshold the outputs are the raw ones, and would answer to both names
        for output in op.outputs():
            if output.get_names() & set(check.RAW):
                output.set_names(output.get_names() - set(check.RAW))
    for fact in graph.metadata_props:
        converted.set_rt_info(fact.value, ["tt_patchcore", fact.key])
    path.parent.mkdir(parents=True, exist_ok=True)
    openvino.save_model(converted, path, compress_to_fp16=False)


def _convert(graph: Any, options: Mapping[str, Any]) -> Any:
    """The converter works out all that is constant, and would store the search's tables, twenty times the bank.

    So the bank's tensors pass through it as inputs. Loading the file then works the tables out.
    """
    import onnx
    import openvino
    from openvino import opset13

    graph, bank = copy.deepcopy(graph), {}
    for tensor in [tensor for tensor in graph.graph.initializer if _BANK in tensor.name]:
        bank[tensor.name] = onnx.numpy_helper.to_array(tensor)
        graph.graph.input.append(onnx.helper.make_tensor_value_info(tensor.name, tensor.data_type, tensor.dims))
        graph.graph.initializer.remove(tensor)
    converted = openvino.convert_model(io.BytesIO(graph.SerializeToString()), **options)
    for parameter in converted.get_parameters():
        for name in parameter.output(0).get_names() & bank.keys():
            parameter.output(0).replace(opset13.constant(bank[name]).output(0))
            converted.remove_parameter(parameter)
    return converted


def _compress(converted: Any, backbone: set[str], compression: CompressionType) -> Any:
    """Only the backbone's weights: the bank is small already, and its rounding was part of its fit."""
    if compression == CompressionType.INT8:
        import nncf

        ops = converted.get_ops()
        others = [
            op.friendly_name for op in ops if op.get_type_name() != "Constant" and op.friendly_name not in backbone
        ]
        return nncf.compress_weights(converted, ignored_scope=nncf.IgnoredScope(others, validate=False))

    from openvino import Type, opset13

    # OpenVINO's own switch does nothing to a graph that holds any float16, as the search's does.
    for op in converted.get_ops():
        for port in op.inputs() if op.friendly_name in backbone else ():
            source = port.get_source_output().get_node()
            is_weight = source.get_type_name() == "Constant" and port.get_element_type() == Type.f32
            if is_weight and source.data.size > 1 and np.abs(source.data).max() <= np.finfo(np.float16).max:
                rounded = opset13.convert(opset13.constant(source.data.astype(np.float16)), Type.f32)
                port.replace_source_output(rounded.output(0))
    return converted


def _backbone(converted: Any, graph: Any) -> set[str]:
    """The operations' names, from each backbone's first convolution to the last that is known to be its own."""
    traced = {
        name
        for node in graph.graph.node
        if any(note.key == "namespace" and _BACKBONE in note.value for note in node.metadata_props)
        for name in (node.name, *node.output)
    }
    ops = converted.get_ops()
    live = _reach(converted.get_parameters(), _consumers)
    before = _reach([op for op in ops if op.friendly_name in traced], _inputs)
    convolutions = [op for op in ops if op.get_type_name() == "Convolution" and op.friendly_name in before & live]
    return before & _reach(convolutions, _consumers)


def _inputs(op: Any) -> list[Any]:
    return [value.get_node() for value in op.input_values()]


def _consumers(op: Any) -> list[Any]:
    return [target.get_node() for output in op.outputs() for target in output.get_target_inputs()]


def _reach(ops: Iterable[Any], neighbours: Callable[[Any], list[Any]]) -> set[str]:
    """The names of `ops`, and of all that lie beyond them."""
    names: set[str] = set()
    waiting = list(ops)
    while waiting:
        if (op := waiting.pop()).friendly_name not in names:
            names.add(op.friendly_name)
            waiting += neighbours(op)
    return names
