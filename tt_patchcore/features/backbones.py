"""A backbone's name becomes a feature extractor, and a recipe for feeding it and for reading what it gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from anomalib.models.components import TimmFeatureExtractor
from timm.layers.conv2d_same import Conv2dSame, Conv2dSameExport
from timm.models.efficientnet import EfficientNetFeatures
from torch import fx, nn

from tt_patchcore.features import dinov2
from tt_patchcore.features.normalisation import IMAGENET, Normalisation
from tt_patchcore.features.tiles import Tiling
from tt_patchcore.features.weights import LITE0
from tt_patchcore.features.weights import BackboneWeights as BackboneWeights  # Torch exports name it here

LITE0_LAYERS = ("blocks.2", "blocks.4")
_CNN_TILING = Tiling(32, 24 * 24)
_OWN = "a module: "


@dataclass(frozen=True)
class Recipe:
    """The defaults are PatchCore's."""

    layers: tuple[str, ...] = ("layer2", "layer3")
    image_size: int = 256
    normalisation: Normalisation = IMAGENET
    # A transformer's tokens see the whole image and have one width, so they are averaged over the layers where a
    # CNN's are pooled and joined. Single ones stray, so an image's score is then the mean of its worst patches.
    tokens: bool = False
    blur: int = 4  # of the map, in pixels: half a patch
    look_scale: float = 1.0  # brings the distances between whole images to a CNN's
    speck: int = 8  # the pixels that a defect must span: a patch
    tiling: Tiling | None = _CNN_TILING  # None for a backbone that may take only one size


# Middle blocks find more than the last. Adding blocks.9 costs a quarter more time, for 0.002 of image AUROC.
_DINOV2 = Recipe(
    ("blocks.3", "blocks.5", "blocks.7"), 448, tokens=True, blur=7, look_scale=2.5, speck=7, tiling=Tiling(14, 38 * 38)
)


def recipe_for(backbone: str | nn.Module) -> Recipe:
    """What is known from the name alone. `build` adds the normalisation."""
    if backbone == dinov2.NAME:
        return _DINOV2
    return Recipe(LITE0_LAYERS) if isinstance(backbone, str) and backbone.startswith(LITE0) else Recipe()


def build(backbone: str | nn.Module, layers: Sequence[str] | None) -> tuple[Any, Recipe]:
    """An extractor without pretrained weights. Its network is its `feature_extractor`."""
    recipe = recipe_for(backbone)
    recipe = recipe if layers is None else replace(recipe, layers=tuple(layers))
    if backbone == dinov2.NAME:
        extractor: Any = dinov2.Dinov2(recipe.layers)
    else:
        extractor = TimmFeatureExtractor(backbone, recipe.layers, pre_trained=False)
    network = extractor.feature_extractor
    if isinstance(backbone, nn.Module):  # a Torch export need not hold the layers after the last one used
        del extractor.backbone
        extractor.backbone = type(backbone).__name__
    if not recipe.layers or list(recipe.layers) != extractor.layers:  # anomalib drops unknown names with a log line
        known = [stage["module"] for stage in network.feature_info.info]
        raise ValueError(f"layers={list(recipe.layers)} are not all layers of {backbone}. Choose from {known}.")
    _drop_unused_stages(network)
    pad_each_size(network)
    record = getattr(network if isinstance(backbone, str) else backbone, "pretrained_cfg", {})
    if len(record.get("mean", ())) == len(record.get("std", ())) == 3:
        recipe = replace(recipe, normalisation=Normalisation(tuple(record["mean"]), tuple(record["std"])))
    if backbone != dinov2.NAME and (not isinstance(backbone, str) or record.get("fixed_input_size")):
        recipe = replace(recipe, tiling=None)
    return extractor.eval(), recipe


def parse_views(views: str | Sequence[str | Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Each as plain data, with its `backbone`, `layers` and `backbone_weights`."""
    parsed = []
    for view in [views] if isinstance(views, str | Mapping) else views:
        view = dict(view) if isinstance(view, Mapping) else {"backbone": view}
        if not isinstance(view.get("backbone"), str) or view.keys() - {"backbone", "layers", "backbone_weights"}:
            raise ValueError(
                f"extra_views has {view}. Give each view as a backbone's name, or as a mapping with that `backbone` "
                "and at most `layers` and `backbone_weights`."
            )
        layers = list(view.get("layers") or recipe_for(view["backbone"]).layers)
        parsed.append({"backbone_weights": None, **view, "layers": layers})
    return parsed


def _drop_unused_stages(network: nn.Module) -> None:
    """timm cuts most networks after the last layer asked for, but runs an EfficientNet to its end."""
    if isinstance(network, EfficientNetFeatures) and network.feature_hooks is None:
        del network.blocks[max(stage["stage"] for stage in network.feature_info.get_dicts()) :]


def find_channels_last(extractor: Any) -> tuple[str, ...]:
    """The layers whose features are [batch, rows, columns, channels], as Swin's are."""
    network = extractor.feature_extractor
    if not isinstance(network, fx.GraphModule) or hasattr(network, "output_fmt"):
        return tuple(extractor.layers) if getattr(network, "output_fmt", None) == "NHWC" else ()
    square = next(network.parameters()).new_zeros(1, 3, 256, 256)  # the size that anomalib has tried it with
    shapes = {layer: features.shape for layer, features in extractor(square).items()}
    return tuple(layer for layer, shape in shapes.items() if shape[1] == shape[2] != shape[3])


def describe(backbone: str | nn.Module) -> str:
    """What a checkpoint holds in place of a backbone. One that is a module is code, which must be given again."""
    if isinstance(backbone, nn.Module):
        return f"{_OWN}{type(backbone).__name__}"
    if isinstance(backbone, str) and backbone.startswith(_OWN):
        raise ValueError(
            f"The model's backbone is code that a checkpoint cannot hold: {backbone.removeprefix(_OWN)}. Give one "
            "like it, with any weights: TTPatchcore.load_from_checkpoint(path, backbone=...)."
        )
    return backbone


def is_module(described: str) -> bool:
    """Of what `describe` gave."""
    return described.startswith(_OWN)


def pad_each_size(network: nn.Module) -> None:
    """timm's exportable convolutions keep the padding of the first image, so a later size scores by what came first."""
    for name, old in list(network.named_modules()):
        if type(old) is Conv2dSameExport:
            shape = (old.in_channels, old.out_channels, old.kernel_size, old.stride)
            new = Conv2dSame(*shape, dilation=old.dilation, groups=old.groups)  # type: ignore[arg-type]
            new.weight, new.bias = old.weight, old.bias
            network.set_submodule(name, new)
