"""Changing a trained model without its training images: compress, update, calibrate."""

import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import torch
from anomalib.post_processing import PostProcessor

from tt_patchcore.bank.thinning import store_for
from tt_patchcore.checkpoints import read_checkpoint
from tt_patchcore.engine.saved_state import refuse_channels_last
from tt_patchcore.images.reading import Paths, find_images
from tt_patchcore.inspection.inference import evaluating, load_batches
from tt_patchcore.lightning_model import TTPatchcore
from tt_patchcore.thresholds import calibrate_thresholds, check_rate, clear_thresholds
from ttpc.storage import StrPath

_STALE = (
    "The old thresholds do not fit the new bank's scores and were removed, so the model gives raw scores and no "
    "verdicts. Calibrate it on good images that it was not trained on."
)


def calibrate(model: TTPatchcore, images: Paths, false_alarm_rate: float | None = None) -> None:
    """Set the thresholds from good `images` (files or folders) that the model was not trained on.

    The rate is by default the model's own, or else 0.05.
    """
    check_rate(false_alarm_rate)
    post = model.post_processor
    if not isinstance(post, PostProcessor):
        raise ValueError("The model has no post-processor to hold a threshold. Train it with post_processor=True.")
    rate = false_alarm_rate or getattr(post, "false_alarm_rate", None)
    scores, peaks = [], []
    with evaluating(model):
        for batch in load_batches(model, find_images(images), "Calibrating"):
            result = model.model(batch)
            scores.append(result.pred_score)
            peaks.append(result.anomaly_map.flatten(1).amax(1))
    calibrate_thresholds(post, torch.cat(scores), torch.cat(peaks), rate)
    if hasattr(post, "false_alarm_rate"):
        post.false_alarm_rate = rate


def update(
    model: TTPatchcore,
    images: Paths,
    *,
    calibration: Paths | None = None,
    false_alarm_rate: float | None = None,
    spill_dir: StrPath | None = None,
) -> None:
    """Add good `images` (files or folders) to the model's bank, whose size stays the same.

    The thresholds are set anew from the good images in `calibration`; without those they are removed, with a warning.
    The new embeddings wait in `spill_dir`, by default the model's.
    """
    files = find_images(images)
    if calibration is not None:
        calibration = find_images(calibration)
        if both := {file.resolve() for file in files} & {file.resolve() for file in calibration}:
            raise ValueError(
                f"{min(both)} is given both to add and to calibrate on, which would set the threshold too low. "
                "Keep the calibration images apart."
            )
    store = store_for(model._bank_settings(), spill_dir or model.model.embedding_store.directory)
    with _new_bank(model, calibration, false_alarm_rate), evaluating(model), closing(store):
        for batch in load_batches(model, files, "Reading new images"):
            store.append(model.model.to_patches(model.model.embed(batch)))
        model.model.bank.extend(store, model._draw_seed())


def compress(
    checkpoint: StrPath, *, calibration: Paths | None = None, device: torch.device | str = "cpu", **options: Any
) -> TTPatchcore:
    """A `TTPatchcore` with the backbone and pre-processing of a `Patchcore` checkpoint, fitted to its coreset.

    `options` are arguments of `TTPatchcore`. `coreset_sampling_ratio` is a share of all the training patches, as in
    training; by default 0.01, and at most a tenth of the old bank. `calibration` is as for `update`.
    """
    old = read_checkpoint(checkpoint)
    state, arguments = old["state_dict"], old["hyper_parameters"]
    coreset = state.get("model.memory_bank")
    if "tt_patchcore" in old:
        raise ValueError(f"{checkpoint} is a TTPatchcore checkpoint already. Give a Patchcore one.")
    if coreset is None or coreset.ndim != 2 or not len(coreset) or "coreset_sampling_ratio" not in arguments:
        raise ValueError(f"{checkpoint} holds no Patchcore memory bank. Give a trained Patchcore's checkpoint.")

    if options.get("roi") is not None:
        raise ValueError("A Patchcore's bank was made from whole photos, so it cannot take a roi. Train anew with one.")
    if options.get("position_weight"):
        raise ValueError("A Patchcore's bank does not say where its patches lay. Train anew with position_weight.")

    old_ratio = arguments["coreset_sampling_ratio"]
    kept = {name: arguments[name] for name in ("backbone", "layers", "num_neighbors", "precision") if name in arguments}
    model = TTPatchcore(
        **{**kept, "pre_trained": False, "coreset_sampling_ratio": min(0.01, old_ratio / 10), **options}
    )
    refuse_channels_last(model)
    backbone = model.model.feature_extractor
    backbone.load_state_dict({name: state[f"model.feature_extractor.{name}"] for name in backbone.state_dict()})
    if "pre_processor" in options or options.get("image_size") is not None:
        old.pop("anomalib_pre_processor_config", None)
    elif old.get("anomalib_components_enabled", {}).get("pre_processor", True):
        _check_pre_processing(old.get("anomalib_pre_processor_config"), checkpoint)
    model.restorer.load_processors(old)

    model.to(device)
    with _new_bank(model, calibration, options.get("false_alarm_rate")):
        count = round(len(coreset) / old_ratio)
        model.model.bank.fit(coreset, model._bank_settings(), model._draw_seed(), stands_for=count)
    model._is_fitted = torch.tensor([True], device=model.device)
    return model.eval()


def _check_pre_processing(config: dict[str, Any] | None, checkpoint: StrPath) -> None:
    if config is None:
        warnings.warn(f"{checkpoint} does not record its pre-processing. PatchCore's default is assumed.", stacklevel=3)
    elif config.get("transform") is None:
        raise ValueError(
            f"{checkpoint} has a pre-processor without a transform: anomalib leaves out those it cannot store. "
            "Call tt_patchcore.compress(checkpoint, pre_processor=...) with the one used in training."
        )


@contextmanager
def _new_bank(model: TTPatchcore, calibration: Paths | None, rate: float | None) -> Iterator[None]:
    """Around a change of the bank: renew or remove the thresholds, and on any failure put the old bank back."""
    check_rate(rate)
    files = None if calibration is None else find_images(calibration)
    before = model.model.bank.state_dict()
    try:
        yield
        if files:
            calibrate(model, files, rate)
    except BaseException:
        model.model.bank.load_state_dict(before)
        raise
    if not files:
        clear_thresholds(model.post_processor)
        warnings.warn(_STALE, stacklevel=4)
