"""The report from anomalib's own `predict` and `test`."""

from pathlib import Path
from typing import Any

import torch.distributed
from lightning.pytorch import Callback, Trainer

from tt_patchcore.inspection.predict import predict_files
from tt_patchcore.lightning_model import TTPatchcore
from ttpc.support.checks import check_range


class ReportWriter(Callback):
    """When a prediction or a test ends, writes for its files what `tt-patchcore predict` writes.

    A batch holds a photo only as the model sees it, so each file is read and scored a second time.

    Args:
        output: The folder to write to.
        min_area: Regions of fewer pixels are ignored in these files. The engine's own labels and metrics ignore none.
        heat_maps: Whether to write `heat_maps/` too.
    """

    def __init__(self, output: str | Path = "results/predict", min_area: float = 0, heat_maps: bool = True) -> None:
        check_range(min_area, "min_area", 0)
        self.output, self.min_area, self.heat_maps = output, min_area, heat_maps
        self._files: list[str] = []

    def _start(self, trainer: Trainer, pl_module: Any) -> None:
        if not isinstance(pl_module, TTPatchcore):
            raise ValueError(f"ReportWriter works with a TTPatchcore, not a {type(pl_module).__name__}. Remove it.")
        self._files = []

    def _collect(self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, *_: Any, **__: Any) -> None:
        if not batch.image_path:
            raise ValueError("ReportWriter needs each image's file. Let the dataset set image_path.")
        self._files += batch.image_path

    def _write(self, trainer: Trainer, pl_module: Any) -> None:
        shares = [self._files] * trainer.world_size
        if trainer.world_size > 1:
            torch.distributed.all_gather_object(shares, self._files)
        if trainer.is_global_zero and (files := [file for share in shares for file in share]):
            predict_files(pl_module, files, self.output, self.heat_maps, min_area=self.min_area)

    on_predict_start = on_test_start = _start
    on_predict_batch_end = on_test_batch_end = _collect
    on_predict_end = on_test_end = _write
