"""What a caller without this package must know, for the ONNX or OpenVINO file to carry."""

from collections.abc import Sequence
from typing import Any

from tt_patchcore.verdict.limits import has_threshold, verdict_limit


def describe(model: Any, size: Sequence[int]) -> dict[str, str]:
    """`size` is the graph's (height, width), with 0 for a free side."""
    facts = {
        "input_layout": "NCHW",
        "input_range": "0,1" if model.pre_processor is not None else "as in training",
        "channel_order": "RGB",
        "input_size": ",".join(str(side or "any") for side in size),
    }
    if model.model.photo_size is not None:
        facts["training_photo_size"] = ",".join(map(str, model.model.photo_size))
    if has_threshold(post := model.post_processor):
        limits = {
            "threshold": verdict_limit(post, "image"),
            "pixel_threshold": verdict_limit(post, "pixel"),
            "raw_threshold": post.image_threshold,
        }
        facts |= {name: f"{float(limit):.9g}" for name, limit in limits.items()}
    return facts
