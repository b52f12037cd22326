"""What a checkpoint holds of a `TTPatchcore` beside its tensors, and how that meets the model that loads it.

A setting that the user gave the model wins. One that they left alone is as it was in training.
"""

import copy
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from anomalib.data.utils.tiler import ImageUpscaleMode, Tiler
from anomalib.utils.path import paths_to_strings

from tt_patchcore.engine import components, probe
from tt_patchcore.features import named_weights, sharing
from tt_patchcore.features.normalisation import IMAGENET, Normalisation
from tt_patchcore.images.roi import Roi
from tt_patchcore.images.steps import steps_of
from tt_patchcore.images.stored import store, unstorable
from tt_patchcore.thresholds import FalseAlarmPostProcessor, set_rate
from tt_patchcore.verdict.limits import has_threshold
from ttpc.storage import check_version

VERSION = 4  # has the views as one list, a learned range, tiles, and taught defects
_FOR_FITTING = ("coreset_sampling_ratio", "bank_bytes", "bank_dtype", "whiten", "position_weight")
_POST_DEFAULTS = {
    **dict.fromkeys(("enable_normalization", "enable_thresholding", "enable_threshold_matching"), True),
    **dict.fromkeys(("image_sensitivity", "pixel_sensitivity"), 0.5),
}


def save(model: Any, checkpoint: dict[str, Any]) -> None:
    inner, post = model.model, model.post_processor
    arguments = checkpoint["hyper_parameters"] = paths_to_strings(dict(checkpoint.get("hyper_parameters", {})))
    # These paths mean nothing on another machine, and what they name is in the checkpoint.
    arguments.update(backbone_weights=None, spill_dir=None, roi=None, known_defects=None)
    arguments["tolerate"] = list(model.tolerate)
    arguments["extra_views"] = [{**view, "backbone_weights": None} for view in arguments.get("extra_views", ())]
    arguments.update(
        num_neighbors=inner.num_neighbors,
        coreset_sampling_ratio=model.coreset_sampling_ratio,
        bit_depth=model.bit_depth,
        false_alarm_rate=post.false_alarm_rate if type(post) is FalseAlarmPostProcessor else None,
    )
    checkpoint["tt_patchcore"] = {
        "version": VERSION,
        "bit_depth": model.bit_depth,
        "num_neighbors": inner.num_neighbors,
        "fitted_with": {name: arguments.get(name) for name in _FOR_FITTING},
        "photo_size": inner.photo_size,
        "learned": sorted(inner.learned),
        "shapes": inner.shapes,
        "in_tiles": inner.views[0].in_tiles,
        "zooms": [view.zoom for view in inner.views],
        "roi": inner.roi and inner.roi.state(),
        "tiler": _tiler_state(inner.tiler),
        "good_scores": getattr(post, "good_scores", None),
        **components.save_components(model, checkpoint),
        "probe": probe.record(model),
    }
    if arguments.get("image_size") and checkpoint["tt_patchcore"]["transform"] != _sized(model, arguments):
        arguments["image_size"] = None  # the pre-processor has been changed since


def _sized(model: Any, arguments: dict[str, Any]) -> Any:
    pre = model.configure_pre_processor(tuple(arguments["image_size"]))
    transform = components.normalising(pre, Normalisation.of(steps_of(model.pre_processor)) or IMAGENET).transform
    return None if unstorable(transform) else store(transform)


class Restorer:
    """Loads checkpoints into one model. It knows what the model was given, and what came from an earlier checkpoint."""

    def __init__(self, model: Any, defaults: dict[str, Any]) -> None:
        """`defaults` are the components that the model built by itself."""
        self._model, self._defaults = model, defaults
        self._inherited: dict[str, Any] = {}
        self._waiting: dict[str, Any] | None = None

    def given_processors(self) -> dict[str, Any]:
        """Copies of the model's processors, if they hold code or settings of the user's that another model needs."""
        model, post = self._model, self._model.post_processor
        defaults: dict[str, Any] = {name: value for name, value in _POST_DEFAULTS.items() if hasattr(post, name)}
        defaults |= {"false_alarm_rate": None} if hasattr(post, "false_alarm_rate") else {}
        untouched = [name for name in defaults if getattr(post, name) == self._inherited.get(name, defaults[name])]
        names = [name for name in ("pre_processor", "post_processor") if components.own_code(getattr(model, name))]
        names += ["post_processor"] if len(untouched) < len(defaults) else []
        # A hook refers to this model, which is not to be copied with them.
        copies = {name: copy.deepcopy(getattr(model, name), {id(model.model): None}) for name in names}
        for name in untouched if "post_processor" in copies else ():
            setattr(copies["post_processor"], name, defaults[name])
        return copies

    def load_processors(
        self, checkpoint: dict[str, Any], normalisation: Normalisation, by_trainer: bool = False
    ) -> None:
        """The part that also serves a `Patchcore`'s checkpoint."""
        model, given = self._model, set(components.NAMES)
        for name, default in self._defaults.items():
            if getattr(model, name) is self._inherited.get(name, default):
                given.remove(name)
                self._inherited[name] = default if checkpoint.get(components.ENABLED, {}).get(name, True) else None
                setattr(model, name, self._inherited[name])
        model.pre_processor = components.normalising(model.pre_processor, normalisation)
        if "pre_processor" not in given:
            self._inherited["pre_processor"] = model.pre_processor
        components.load_components(model, checkpoint, given, by_trainer)
        post, config = model.post_processor, dict(checkpoint.get(components.POST_CONFIG) or {})
        if hasattr(post, "load_checkpoint_config"):
            for name in config.keys() & _POST_DEFAULTS.keys():
                config[name] = self._choose(name, getattr(post, name, None), _POST_DEFAULTS[name], config[name])
            config.pop("false_alarm_rate", None)  # it goes with the thresholds
            post.load_checkpoint_config(config)
        components.connect(model)

    def before_tensors(self, checkpoint: dict[str, Any], by_trainer: bool, folder: Path | None) -> None:
        """`folder` is where the checkpoint lies, if that is known."""
        if (own := checkpoint.get("tt_patchcore")) is None:
            raise ValueError(
                "This is not a TTPatchcore checkpoint. Convert a Patchcore one with `tt-patchcore compress`."
            )
        check_version(own["version"], VERSION, "The checkpoint")
        model, inner, arguments = self._model, self._model.model, checkpoint.get("hyper_parameters", {})
        if own["version"] == 1:
            refuse_channels_last(model)
        if len(zooms := own.get("zooms", [1.0])) != len(inner.views):
            raise ValueError(
                f"The checkpoint has {len(zooms)} views and this model {len(inner.views)}. Give the backbone and "
                "extra_views of training, or use TTPatchcore.load_from_checkpoint(path)."
            )
        for view, zoom in zip(inner.views, zooms, strict=True):
            view.zoom, view.in_tiles = zoom, own.get("in_tiles", False)
        inner.shapes = own.get("shapes")
        self.load_processors(checkpoint, components.trained_normalisation(checkpoint), by_trainer)
        self._match_processors(checkpoint)
        if "backbones" in own:
            named_weights.put_back(model, checkpoint, folder)
        self._load_roi(own.get("roi"), checkpoint)
        inner.photo_size, inner.learned = own.get("photo_size"), frozenset(own.get("learned", ()))

        model.tolerate = self._choose("tolerate", list(model.tolerate), [], list(arguments.get("tolerate", ())))
        model.bit_depth = self._choose("bit_depth", model.bit_depth, 16, own["bit_depth"])
        inner.num_neighbors = self._choose("num_neighbors", inner.num_neighbors, 9, arguments.get("num_neighbors", 9))
        tiler = self._choose("tiler", _tiler_state(inner.tiler), None, own["tiler"])
        if tiler != _tiler_state(inner.tiler):
            inner.tiler = tiler and Tiler(**{**tiler, "mode": ImageUpscaleMode(tiler["mode"])})

        # `load_from_checkpoint` has put what it was given among the arguments, so only our entry is as in training.
        trained = {"num_neighbors": own.get("num_neighbors", arguments.get("num_neighbors", 9)), "tiler": own["tiler"]}
        now = {"num_neighbors": inner.num_neighbors, "tiler": tiler}
        if late := [name for name, value in own.get("fitted_with", {}).items() if arguments.get(name) != value]:
            warnings.warn(f"The loaded bank stays as it is: {', '.join(late)} acts only in training.", stacklevel=1)
        rate = checkpoint.get(components.POST_CONFIG, {}).get("false_alarm_rate")
        wanted = getattr(model.post_processor, "false_alarm_rate", None)
        if wanted == arguments.get("false_alarm_rate"):  # it came with the arguments, which `calibrate` may outdate
            wanted = self._inherited["false_alarm_rate"] = rate
        self._waiting = {
            **own,
            "changed": [name for name in now if now[name] != trained[name]],
            "rate": rate,
            "wanted_rate": self._choose("false_alarm_rate", wanted, None, rate),
        }

    def after_tensors(self, strict: bool) -> None:
        """Settle the thresholds, and check that the model gives what it gave when it was saved."""
        (own, self._waiting), model = (self._waiting, None), self._model
        if own is None:  # a bare state dict
            return
        if "backbones" in own or sharing.is_loading():
            named_weights.share(model, own.get("backbones"))
        if isinstance(post := model.post_processor, FalseAlarmPostProcessor):
            post.false_alarm_rate, post.good_scores = own["rate"], own.get("good_scores")
            set_rate(post, own["wanted_rate"])
        if own["changed"] and has_threshold(post):
            warnings.warn(
                f"This model's {' and '.join(own['changed'])} is not as in training, so its scores have moved and the "
                "checkpoint's thresholds no longer fit. Calibrate or validate it again.",
                stacklevel=1,
            )
        changed = own["changed"] + ["map"] * (own["version"] < 4 and len(model.model.views) > 1)  # it was their mean
        if "probe" in own and (fault := probe.check(model, own["probe"], changed)):
            if strict:
                raise ValueError(f"{fault} strict=False loads it all the same.")
            warnings.warn(fault, stacklevel=1)

    def _choose(self, name: str, present: Any, default: Any, stored: Any) -> Any:
        if present != self._inherited.get(name, default):
            return present
        self._inherited[name] = stored
        return stored

    def _match_processors(self, checkpoint: dict[str, Any]) -> None:
        """A processor that was added or taken away has tensors that the checkpoint lacks, or the reverse."""
        state = checkpoint["state_dict"] = copy.copy(checkpoint["state_dict"])
        for name in ("pre_processor", "post_processor"):
            if (part := getattr(self._model, name)) is None:
                for key in [key for key in state if key.startswith(f"{name}.")]:
                    del state[key]
            elif not checkpoint.get(components.ENABLED, {}).get(name, True):
                state.update(part.state_dict(prefix=f"{name}."))

    def _load_roi(self, state: dict[str, Any] | None, checkpoint: dict[str, Any]) -> None:
        model, present = self._model, self._model.model.roi
        if state and checkpoint[components.ENABLED]["pre_processor"] != (model.pre_processor is not None):
            raise ValueError("The model's roi follows its pre-processing, so load it with the one it was trained with.")
        stored = Roi.from_state(state, model.pre_processor) if state else None
        if present is None or present is self._inherited.get("roi"):
            self._inherited["roi"] = stored
        elif stored is None or not np.array_equal(stored.mask, present.mask):
            raise ValueError(
                f"The checkpoint's bank was learned {'with another mask than' if stored else 'without the mask'} "
                f"{present.name}. Leave roi out, or train again with this mask."
            )
        for view in model.model.views:
            view.roi = stored


def refuse_channels_last(model: Any) -> None:
    if model.model.views[0].channels_last_layers:
        raise ValueError(
            f"This bank was learned from {model.hparams.backbone}'s features with their rows taken for channels. "
            "Train again, with TTPatchcore, which reads them rightly."
        )


def _tiler_state(tiler: Tiler | None) -> dict[str, Any] | None:
    return tiler and {
        "tile_size": (tiler.tile_size_h, tiler.tile_size_w),
        "stride": (tiler.stride_h, tiler.stride_w),
        "remove_border_count": tiler.remove_border_count,
        "mode": ImageUpscaleMode(tiler.mode).value,
    }
