"""Checkpoints that name their backbones' weights by a hash, and do not hold them."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from tt_patchcore.features import sharing
from tt_patchcore.features.backbones import is_module
from tt_patchcore.features.weights import DownloadError, how_to_fetch

_BESIDE = "Put the .safetensors or .pth file that it was trained with into the checkpoint's folder."


def _backbones(model: Any) -> Iterator[tuple[Any, nn.Module, str, Mapping[str, Any]]]:
    """Each view, its network, that network's prefix in a state dict, and the arguments that it was built from."""
    prefixes = {module: f"{name}." for name, module in model.named_modules()}
    for view, arguments in zip(model.model.views, (model.hparams, *model.hparams.get("extra_views", ())), strict=True):
        network = view.feature_extractor.feature_extractor
        yield view, network, prefixes[network], arguments


def take_out(model: Any, checkpoint: dict[str, Any]) -> None:
    named = checkpoint["tt_patchcore"]["backbones"] = []
    for view, network, prefix, _ in _backbones(model):
        named.append({"name": view.backbone, "sha256": sharing.digest_of(network)})
        for key in network.state_dict():
            del checkpoint["state_dict"][prefix + key]


def put_back(model: Any, checkpoint: dict[str, Any], folder: Path | None) -> None:
    """Complete the checkpoint's state dict, or refuse. What the user gave is never passed over for other weights."""
    for (view, network, prefix, arguments), named in zip(
        _backbones(model), checkpoint["tt_patchcore"]["backbones"], strict=True
    ):
        given = arguments.get("backbone_weights") or ("the given module" if is_module(arguments["backbone"]) else None)
        if view.backbone != named["name"]:
            raise ValueError(f"The checkpoint's backbone is {named['name']}, not {view.backbone}. Give that one.")
        weights = None if given else sharing.in_memory(view.backbone, named["sha256"])
        if weights is None:
            origins = iter([str(given)]) if given else view.backbone_weights.try_each(view.backbone, folder)
            weights = _find(network, named, origins)
        checkpoint["state_dict"].update({prefix + key: tensor for key, tensor in weights.items()})


def _find(network: nn.Module, named: Mapping[str, str], origins: Iterator[str]) -> Mapping[str, Tensor]:
    """`origins` puts one set of weights after another into the network."""
    need, tried = f"The checkpoint does not hold its weights of {named['name']} ({named['sha256'][:12]})", []
    try:
        for origin in origins:
            if sharing.digest_of(network) == named["sha256"]:
                return network.state_dict()
            tried.append(origin)
    except DownloadError as error:
        others = f" Those of {', '.join(tried)} are other weights." if tried else ""
        raise DownloadError(
            f"{need}, and they cannot be downloaded ({error.__cause__}).{others} {_BESIDE} If those were the "
            f"pretrained ones, {how_to_fetch(named['name'])}, and put it beside the checkpoint."
        ) from error
    raise ValueError(f"{need}, and those of {', '.join(tried)} are other weights. {_BESIDE}")


def share(model: Any, named: Sequence[Mapping[str, str]] | None = None) -> None:
    """Share the model's backbones. `named` spares hashing them again."""
    for number, (view, network, _, arguments) in enumerate(_backbones(model)):
        if not is_module(arguments["backbone"]):  # equal weights say nothing of its code
            sharing.share(network, view.backbone, named[number]["sha256"] if named else None)
