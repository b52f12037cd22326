"""An export must give for the probe image what the model gives.

The probe looks nothing like a good part, so its normalised score and map are 1 whatever goes wrong. So a graph is
traced with more outputs, which the file then loses: the raw score and map, and what the frame check saw and said.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from anomalib.data import InferenceBatch
from torch import Tensor

from tt_patchcore.engine.probe import probe_image
from tt_patchcore.verdict.decision import Evidence, Findings
from ttpc.search.precision import full_precision

Runner = Callable[[Tensor], Mapping[str, Any]]  # from photos to named outputs

RAW = ("raw_score", "raw_map", "raw_look", "raw_unlike")
TOLERANCE = 0.02  # of the map's mean. A graph's search misses a few of the probe's nearest points
ROUNDED_TOLERANCE = 0.05  # where weights or sums have 16 bits or 8
_SCORE_TOLERANCE = 0.25  # a score jumps when another patch becomes the worst, since its neighbours set its weight
_LAST_STEP_TOLERANCE = 0.01  # from raw to normalised


class ExportError(ValueError):
    """The export was not written."""


class ProbeError(ExportError):
    """The model itself cannot score the probe."""


class Outputs(NamedTuple):
    pred_score: Tensor | None
    pred_label: Tensor | None
    anomaly_map: Tensor | None
    pred_mask: Tensor | None
    raw_score: Tensor
    raw_map: Tensor
    raw_look: Tensor
    raw_unlike: Tensor


@contextmanager
def with_raw_outputs(model: Any) -> Iterator[None]:
    """`model(x)` evaluates, and gives `Outputs`. Afterwards it is as it was, and has met no photo that it had not."""
    raw: list[Findings] = []

    def extend(_: Any, __: Any, result: InferenceBatch) -> Outputs:
        scored = raw.pop()
        named = (getattr(result, name) for name in Outputs._fields[:4])
        return Outputs._make(
            [*named, scored.pred_score, scored.anomaly_map, scored.evidence.measured.summaries, scored.unlike]
        )

    size, modes = model.model.photo_size, [(module, module.training) for module in model.modules()]
    with (
        model.model.register_forward_hook(lambda _, __, result: raw.append(result)),
        model.register_forward_hook(extend),
    ):
        try:
            model.eval()
            yield
        finally:
            model.model.photo_size = size
            for module, training in modes:
                module.training = training


def photo_size(model: Any) -> tuple[int, int]:
    """That of the training photos, or else the probe's own."""
    height, width = probe_image(model).shape[-2:]
    return height, width


def run_model(model: Any, photos: Tensor) -> dict[str, Tensor]:
    """The model's outputs with its backbones in the precision of their weights, as a graph is traced."""
    copies = {view: view.bfloat16_copy for view in model.model.views}
    try:
        for view in copies:
            view.bfloat16_copy = None
        with with_raw_outputs(model), torch.no_grad(), full_precision(model.device), torch.random.fork_rng([]):
            torch.default_generator.manual_seed(0)  # for a pre-processing that draws numbers
            outputs = model(photos.clone().to(model.device))
    finally:
        for view, copy in copies.items():
            view.bfloat16_copy = copy
    return {name: value.cpu() for name, value in outputs._asdict().items() if value is not None}


def require(model: Any, run: Runner, sizes: Sequence[Sequence[int]], rounded: bool = False, batch: int = 1) -> None:
    """Raise an `ExportError` unless `run` agrees with the model on a probe of each size."""
    rounded |= model.model.memory_bank.dtype != torch.float32
    for size in sizes:
        photos = probe_image(model, size).repeat(batch, 1, 1, 1)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "A photo of .* has another aspect ratio")
                expected = run_model(model, photos)
        except Exception as error:  # a backbone, or the user's pre-processing, may refuse a size in any way
            raise ProbeError(
                f"The model cannot score a probe image of {size[1]} x {size[0]} pixels: {error}"
            ) from error
        found = {name: torch.tensor(np.asarray(value)) for name, value in run(photos).items()}
        usual = ROUNDED_TOLERANCE if rounded else TOLERANCE
        gaps = [
            ("map", _gap(found["raw_map"], expected["raw_map"]), usual),
            ("mean feature", _gap(found["raw_look"], expected["raw_look"]), usual),
            ("score", _gap(found["raw_score"], expected["raw_score"]), _SCORE_TOLERANCE),
        ]
        if model.post_processor is not None:
            score, heat, _, unlike = (found[name].to(model.device) for name in RAW)
            inside = model.model.roi and model.model.roi.pixels(heat.shape[-2:], heat.device)
            scored = Findings.of(InferenceBatch(pred_score=score, anomaly_map=heat), Evidence(unlike, inside))
            finished = model.post_processor(scored)._asdict()
            named = (name for name in finished if name in found and finished[name] is not None)
            gaps += [(name, _gap(found[name], finished[name].cpu()), _LAST_STEP_TOLERANCE) for name in named]
        for name, gap, tolerance in gaps:
            if not gap <= tolerance:
                raise ExportError(
                    f"The export was not written, because it does not score as the model does: for a probe image of "
                    f"{size[1]} x {size[0]} pixels its {name} is {gap:.1%} off. Export without compression, give "
                    "input_size, or use only torchvision's deterministic steps to pre-process."
                )
    photos = probe_image(model, sizes[0]).repeat(batch, 1, 1, 1)
    photos[..., -1, -1] = torch.nan
    if not np.asarray(run(photos)["pred_score"]).min() >= 1:
        raise ExportError("The export was not written, because it could pass a photo with NaN. Update the runtime.")


def _gap(found: Tensor, expected: Tensor) -> float:
    """The mean difference, as a share of the mean; of verdicts, the share that differ."""
    if found.shape != expected.shape:
        return float("inf")
    scale = float(expected.float().abs().mean()) if expected.is_floating_point() else 1
    return float((found.float() - expected.float()).abs().mean()) / (scale or 1)
