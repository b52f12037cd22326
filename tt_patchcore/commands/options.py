"""The options that several commands take, and those that they hand on to the model."""

from collections.abc import Mapping
from typing import Annotated, Any, TypedDict

import tt_patchcore

Checkpoint = Annotated[str, "A TTPatchcore checkpoint, which is never changed."]
Output = Annotated[str, "The checkpoint to write."]
SaveBackbone = Annotated[bool, "With false, the checkpoint only names the weights, and is little more than its bank."]
Good = Annotated[list[str], "Files and folders of good parts."]
Calibration = Annotated[list[str] | None, "Good images, not trained on, for the thresholds. Without them, no verdicts."]
Rate = Annotated[float | None, "The share of good images above the threshold; by default the model's, or 0.05."]
Ratio = Annotated[float | None, "The bank's size, as a share of all patches."]
BankBytes = Annotated[int | None, "The bank's size in bytes."]
BankDtype = Annotated[str | None, "How the bank is stored: float32, float16, int8 or int4."]
Tolerate = Annotated[
    list[str] | None,
    "Changes of the camera to learn as normal: any of light, jpeg, focus, tilt and rotation, or none. By default "
    "the first four; with model_config, the config's; in an update, those of the training.",
]
Layers = Annotated[list[str] | None, "The backbone's layers whose features make a patch; by default its usual ones."]
Weights = Annotated[str | None, "A local file with the backbone's weights, or a folder with one for each view."]
BitDepth = Annotated[int | None, "How many bits of a 16-bit file the camera fills; by default the model's, or 16."]
SpillDir = Annotated[str | None, "Where embeddings wait; by default the system's temporary folder."]
Seed = Annotated[int, "Seed of all that is drawn at random."]
Device = Annotated[str, "Where to compute; auto takes a GPU if there is one."]


class FeatureOptions(TypedDict, total=False):
    """How photos become patches."""

    roi: Annotated[str | None, "An image that is white where to inspect, drawn on a photo at any resolution."]
    image_size: Annotated[list[int] | None, "One side, or a height and a width; by default photos keep their shape."]
    smallest_defect: Annotated[float | None, "Its width in the photo's pixels, from which the scale is chosen."]
    preset: Annotated[str | None, "default, or fast, in which DINOv2 sees a quarter of the pixels."]
    precision: Annotated[str | None, "The backbone's: float32, float16 or bfloat16."]
    backbone: Annotated[str | None, "A timm model or facebook/dinov2-small; by default that, with resnet18 as a view."]
    extra_views: Annotated[list[str] | None, "More backbones, each with its own bank, or none."]
    layers: Layers
    backbone_weights: Weights
    bit_depth: BitDepth
    spill_dir: SpillDir
    seed: Annotated[int | None, "Seed of the split, the samples and the solver; by default 0."]
    model_config: Annotated[str | None, "An anomalib config, whose model section gives what is not given here."]


class ModelOptions(FeatureOptions, total=False):
    """And how patches become a bank with a threshold."""

    false_alarm_rate: Rate
    coreset_sampling_ratio: Ratio
    bank_bytes: BankBytes
    bank_dtype: BankDtype
    tolerate: Tolerate
    position_weight: Annotated[float | None, "For parts held in a fixture, how much a patch's place counts; try 1."]


def given(**flags: Any) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


def model_arguments(options: Mapping[str, Any]) -> dict[str, Any]:
    """Arguments of `TTPatchcore`: the flags that were given, over those of `model_config`."""
    from tt_patchcore.inspection.configs import read_model_section

    flags = given(**options)
    if size := flags.get("image_size"):
        flags["image_size"] = size[0] if len(size) == 1 else tuple(size)
    if flags.get("extra_views") == ["none"]:
        flags["extra_views"] = []
    config = flags.pop("model_config", None)
    written = read_model_section(config, [tt_patchcore.TTPatchcore])[1] if config else {}
    if "coreset_sampling_ratio" in flags:  # the model would let the config's bytes override it
        written.pop("bank_bytes", None)
    if "smallest_defect" in flags:
        written.pop("image_size", None)
    if "backbone" in flags and flags["backbone"] != written.get("backbone"):
        for name in ("layers", "backbone_weights", "extra_views", "view_sizes"):
            written.pop(name, None)
    return written | flags
