"""Exports that agree with `engine.predict`, and that replace an earlier export only when they are whole."""

import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from anomalib.post_processing import PostProcessor

from tt_patchcore.export.graph_search import GraphSearch
from tt_patchcore.thresholds import NO_THRESHOLD, has_threshold
from tt_patchcore.torch_model import TTPatchcoreModel


class ExportMixin:
    """Wraps anomalib's three export methods."""

    model: TTPatchcoreModel
    post_processor: Any

    def to_torch(self, export_root: Path | str, *args: Any, **kwargs: Any) -> Path:
        return _staged(super().to_torch, export_root, *args, **kwargs)  # type: ignore[misc]

    def to_onnx(self, export_root: Path | str, *args: Any, **kwargs: Any) -> Path:
        kwargs.setdefault("opset_version", 18)  # the oldest that torch writes without converting
        kwargs.setdefault("external_data", False)
        with self._as_static_graph():
            return _staged(super().to_onnx, export_root, *args, **kwargs)  # type: ignore[misc]

    def to_openvino(self, export_root: Path | str, *args: Any, **kwargs: Any) -> Path:
        # The file cannot ask for this: OpenVINO drops a layer's precision mark when it fuses matrix products.
        warnings.warn(
            "Load this export with config={'INFERENCE_PRECISION_HINT': 'f32'}. On recent CPUs and GPUs OpenVINO "
            "otherwise computes in 16 bits, which changes scores and verdicts.",
            stacklevel=2,
        )
        return _staged(super().to_openvino, export_root, *args, **kwargs)  # type: ignore[misc]

    @contextmanager
    def _as_static_graph(self) -> Iterator[None]:
        post = self.post_processor
        # A graph cannot leave its verdicts out at run time, and comparing with no threshold would pass every part.
        mute = isinstance(post, PostProcessor) and post.enable_thresholding and not has_threshold(post)
        self.model.graph_search = GraphSearch(self.model.bank.cloud)
        if mute:
            warnings.warn(NO_THRESHOLD, stacklevel=1)
            post.enable_thresholding = False
        try:
            yield
        finally:
            self.model.graph_search = None
            if mute:
                post.enable_thresholding = True


def _staged(export: Callable[..., Path], root: Path | str, *args: Any, **kwargs: Any) -> Path:
    """Export into a scratch folder inside `root`, then move the files to their places."""
    Path(root).mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial", dir=root) as scratch:
        written = export(scratch, *args, **kwargs)
        target = Path(root) / written.relative_to(scratch)
        target.parent.mkdir(parents=True, exist_ok=True)
        for file in sorted(written.parent.iterdir()):
            file.replace(target.parent / file.name)
    return target
