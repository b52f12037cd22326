"""`tt-patchcore export`."""

from pathlib import Path
from typing import Literal

from tt_patchcore.commands import options as opt


def export(
    checkpoint: opt.Checkpoint,
    *,
    format: Literal["onnx", "openvino", "torch"] = "onnx",
    output: str = "results/export",
    input_size: list[int] | None = None,
    compression_type: str | None = None,
) -> None:
    """Write a model for another runtime, and check that it scores as the checkpoint does.

    Args:
        format: What to write.
        output: The folder. The file lies in its weights/FORMAT/, and has the checkpoint's name.
        input_size: For onnx and openvino, the only size of photo to take: one side, or a height and a width.
        compression_type: For openvino, how to store the weights: fp16 or int8.
    """
    from tt_patchcore.inspection.inference import load_model

    if compression_type and (format != "openvino" or compression_type.lower() not in ("fp16", "int8")):
        raise ValueError(
            f"compression_type is fp16 or int8, for --format openvino. Got {compression_type} for {format}."
        )
    if input_size and (format == "torch" or len(input_size) > 2 or min(input_size) < 1):
        raise ValueError(
            f"input_size is one side or two, for --format onnx or openvino. Got {input_size} for {format}."
        )
    size = (input_size[0], input_size[-1]) if input_size else None
    write = getattr(load_model(checkpoint, "cpu"), f"to_{format}")
    print(write(output, Path(checkpoint).stem, **opt.given(input_size=size, compression_type=compression_type)))
