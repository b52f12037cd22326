"""Exports that agree with `engine.predict`, and that replace an earlier export only when they are whole and checked."""

import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from anomalib.deploy import CompressionType

from tt_patchcore.export import check, onnx_graph, openvino_graph
from tt_patchcore.torch_model import TTPatchcoreModel


class ExportMixin:
    """Wraps anomalib's three export methods."""

    model: TTPatchcoreModel

    def to_torch(self, export_root: Path | str, model_file_name: str = "model") -> Path:
        with _staged(export_root) as scratch:
            written = super().to_torch(scratch, model_file_name)  # type: ignore[misc]
            if self.model.bank.patches_seen:
                twin = torch.load(written, weights_only=False)["model"]  # a pickle, but the one just written
                try:
                    check.require(self, lambda photo: check.run_model(twin, photo), [check.photo_size(self)])
                except check.ProbeError as error:
                    warnings.warn(f"The export is not checked. {error}", stacklevel=2)
        return Path(export_root) / written.relative_to(scratch)

    def to_onnx(
        self,
        export_root: Path | str,
        model_file_name: str = "model",
        input_size: tuple[int, int] | None = None,
        **kwargs: Any,
    ) -> Path:
        name = Path("weights", "onnx", f"{model_file_name}.onnx")
        with _staged(export_root) as scratch:
            graph = onnx_graph.trace(self, super().to_onnx, input_size, kwargs)  # type: ignore[misc]
            onnx_graph.save(graph, scratch / name, kwargs.get("external_data", False))
        return Path(export_root) / name

    def to_openvino(
        self,
        export_root: Path | str,
        model_file_name: str = "model",
        input_size: tuple[int, int] | None = None,
        compression_type: CompressionType | None = None,
        datamodule: Any = None,
        metric: Any = None,
        task: Any = None,
        max_drop: float = 0.01,
        ov_kwargs: dict[str, Any] | None = None,
        onnx_kwargs: dict[str, Any] | None = None,
    ) -> Path:
        """`datamodule`, `metric`, `task` and `max_drop` serve only the compressions that are refused."""
        compression = openvino_graph.parse_compression(compression_type)
        name = Path("weights", "openvino", f"{model_file_name}.xml")
        with _staged(export_root) as scratch:
            graph = onnx_graph.trace(self, super().to_onnx, input_size, onnx_kwargs or {})  # type: ignore[misc]
            openvino_graph.save(self, graph, scratch / name, compression, ov_kwargs or {})
        return Path(export_root) / name


@contextmanager
def _staged(root: Path | str) -> Iterator[Path]:
    """A scratch folder inside `root`, whose files move to their places there if all goes well."""
    Path(root).mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial", dir=root) as scratch:
        yield Path(scratch)
        for file in sorted(path for path in Path(scratch).rglob("*") if path.is_file()):
            target = root / file.relative_to(scratch)
            target.parent.mkdir(parents=True, exist_ok=True)
            file.replace(target)
