"""A model's pre-processor, post-processor, evaluator and visualizer, through a checkpoint.

What the user gave the model is used. What they left to the default is as it was in training, and if that was code of
their own, which a checkpoint cannot hold, they are asked for it. anomalib's own hooks would replace either in silence.
"""

import warnings
from typing import Any

from anomalib.post_processing import PostProcessor
from anomalib.pre_processing import PreProcessor
from anomalib.pre_processing.utils.spec import spec_to_transform
from torchvision.transforms import v2

from tt_patchcore.features.normalisation import IMAGENET, Normalisation
from tt_patchcore.images.resize import keep_antialiasing
from tt_patchcore.images.steps import Stretch, flatten
from tt_patchcore.images.stored import rebuild, store, unstorable
from tt_patchcore.thresholds import FalseAlarmPostProcessor, bound_pixel_threshold
from tt_patchcore.verdict.decision import VerdictWatch

NAMES = ("pre_processor", "post_processor", "evaluator", "visualizer")
ENABLED, POST_CONFIG = "anomalib_components_enabled", "anomalib_post_processor_config"  # anomalib's keys
_PRE_CONFIG = "anomalib_pre_processor_config"
_CURE = (
    "Give the one used in training: TTPatchcore.load_from_checkpoint(path, {0}=...), or TTPatchcore({0}=...) with "
    "ckpt_path."
)


def connect(model: Any) -> None:
    """Tie the present pre- and post-processor to the model. They may have been changed, or lent to another."""
    keep_antialiasing(model.pre_processor)
    if model.pre_processor is not None:
        model.model.watch(model.pre_processor)
    if isinstance(post := model.post_processor, PostProcessor):
        if type(post).forward is not FalseAlarmPostProcessor.forward and not hasattr(post, "verdict_watch"):
            post.verdict_watch = VerdictWatch()
            post.register_forward_hook(post.verdict_watch)
        if model.hparams.get("bounded_metrics"):
            bound_pixel_threshold(post)


def normalising(pre: Any, normalisation: Normalisation) -> Any:
    """`pre`, or a copy with another normalisation if its own is the default one. The original may serve others."""
    steps = flatten(getattr(pre, "transform", None))
    if type(pre) is not PreProcessor or (adopted := normalisation.adopted_by(steps)) == steps:
        return pre
    keep_antialiasing(pre := PreProcessor(v2.Compose(adopted)))
    return pre


def trained_normalisation(checkpoint: dict[str, Any]) -> Normalisation:
    """Unless the checkpoint tells, ImageNet's, which `Patchcore` and formats 1 and 2 gave every backbone."""
    own = checkpoint.get("tt_patchcore", {})
    if own.get("normalisation"):
        return Normalisation(*map(tuple, own["normalisation"]))
    spec = None if own else (checkpoint.get(_PRE_CONFIG) or {}).get("transform")
    return Normalisation.of(flatten(spec and spec_to_transform(spec))) or IMAGENET


def own_code(component: Any) -> list[str]:
    """The names of the classes in a pre- or post-processor that a checkpoint cannot bring back."""
    stock = component is None or type(component) in (PreProcessor, PostProcessor, FalseAlarmPostProcessor)
    names = [] if stock else [type(component).__name__]
    return names + (unstorable(component.transform) if isinstance(component, PreProcessor) else [])


def save_components(model: Any, checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Fill anomalib's entries of `checkpoint`, and return ours."""
    pre, post = model.pre_processor, model.post_processor
    checkpoint[ENABLED] = {name: getattr(model, name) is not None for name in NAMES}
    if hasattr(post, "checkpoint_config"):
        checkpoint[POST_CONFIG] = post.checkpoint_config()
    if getattr(type(pre), "checkpoint_config", None) not in (None, PreProcessor.checkpoint_config):
        checkpoint[_PRE_CONFIG] = pre.checkpoint_config()
    storable = isinstance(pre, PreProcessor) and not unstorable(pre.transform)
    return {
        "transform": store(pre.transform) if storable else None,
        "normalisation": list(Normalisation.of(flatten(getattr(pre, "transform", None))) or ()),
        "own_code": {"pre_processor": own_code(pre), "post_processor": own_code(post)},
    }


def load_components(model: Any, checkpoint: dict[str, Any], given: set[str], by_trainer: bool) -> None:
    """`given` names the components that are not the model's defaults. `by_trainer` is for a `ckpt_path`."""
    own = checkpoint.get("tt_patchcore", {})
    for name, code in own.get("own_code", {}).items():
        if code and name not in given and not own_code(getattr(model, name)):  # a subclass may build it by default
            raise ValueError(
                f"The model's {name} has code that a checkpoint cannot hold: {', '.join(code)}. {_CURE.format(name)}"
            )

    pre = model.pre_processor
    if pre is None or not checkpoint.get(ENABLED, {}).get("pre_processor", True):
        return
    transform = getattr(pre, "transform", None)
    if "own_code" not in own:
        transform = _anomalibs_transform(checkpoint.get(_PRE_CONFIG), pre, "pre_processor" in given, bool(own))
    elif own["transform"] or not own["own_code"]["pre_processor"]:  # the checkpoint has all of the transform
        subclass_without_one = transform is None and type(pre) is not PreProcessor
        if "pre_processor" not in given or subclass_without_one:
            transform = rebuild(own["transform"])
        elif by_trainer and not own_code(pre) and not own["own_code"]["pre_processor"]:
            transform = _overrule(transform, rebuild(own["transform"]))  # a config's may be one for training anew
    if _PRE_CONFIG in checkpoint and hasattr(pre, "load_checkpoint_config"):
        pre.load_checkpoint_config(checkpoint[_PRE_CONFIG])
    if isinstance(pre, PreProcessor):
        pre.transform = transform
        if transform is None:
            pre.export_transform = None


def _overrule(given: Any, stored: Any) -> Any:
    if unstorable(given) or _spelled_out(given) != _spelled_out(stored):
        warnings.warn("The checkpoint's own pre-processing is used, not the one given, which differs.", stacklevel=1)
    return stored


def _spelled_out(transform: Any) -> str:
    """The same text for the same steps, however their arguments were written, less the one that training adds."""
    return repr(store(rebuild(store([step for step in flatten(transform) if not isinstance(step, Stretch)]))))


def _anomalibs_transform(config: dict[str, Any] | None, pre: Any, given: bool, ours: bool) -> Any:
    """The transform of a checkpoint that has no probe: one of version 1, or a `Patchcore`'s."""
    present = getattr(pre, "transform", None)
    if config is None or config.get("transform") is None:
        if given or own_code(pre) or (config is None and not ours):
            return present
        raise ValueError(
            "The checkpoint has lost its pre-processing, which anomalib leaves out where it cannot store it. "
            f"{_CURE.format('pre_processor')} Save the model again to keep it."
        )
    stored = spec_to_transform(config["transform"])
    if given and present is not None:
        _overrule(present, stored)
    kinds = [type(step) for step in flatten(stored)]
    if v2.Resize in kinds and set(kinds[: kinds.index(v2.Resize)]) - {v2.Normalize, v2.Grayscale}:
        warnings.warn(
            "This older checkpoint crops or pads before it resizes. If it was trained through one of anomalib's data "
            "modules, which resized first, its bank does not fit what it sees now. Then train it again.",
            stacklevel=1,
        )
    return stored
