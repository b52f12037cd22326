"""Changing a trained model without its training images: calibrate, update, teach and compress."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import torch
from anomalib.post_processing import PostProcessor

from tt_patchcore.bank.frame_check import Sorting
from tt_patchcore.bank.thinning import store_for
from tt_patchcore.checkpoints import read_checkpoint
from tt_patchcore.engine.components import trained_normalisation
from tt_patchcore.engine.saved_state import refuse_channels_last
from tt_patchcore.images.alterations import parse_tolerate
from tt_patchcore.images.finding import Paths, find_images
from tt_patchcore.inspection.inference import evaluating
from tt_patchcore.inspection.report.taught import write_taught
from tt_patchcore.learning import fitting, screening
from tt_patchcore.learning.calibration import Calibration, scores_of, set_thresholds, summaries
from tt_patchcore.learning.photos import Photos
from tt_patchcore.learning.teaching import Teaching, find_lessons, teach_from
from tt_patchcore.lightning_model import TTPatchcore
from tt_patchcore.thresholds import check_rate, clear_thresholds
from tt_patchcore.verdict.limits import raw_limit
from ttpc.storage import StrPath

_STALE = (
    "The old thresholds do not fit the new bank's scores and were removed, so the model gives raw scores and no "
    "verdicts. Calibrate it on good images that it was not trained on."
)


def calibrate(
    model: TTPatchcore, images: Paths, false_alarm_rate: float | None = None, *, defects: Paths | None = None
) -> Calibration:
    """Set the thresholds from good `images` (files or folders) that the model was not trained on.

    The rate is by default the model's own, or else 0.05. With photos of `defects` it is only a limit: the threshold
    goes where the two kinds of error together are rarest, into the middle of a gap.
    """
    _check_can_calibrate(model, false_alarm_rate)
    good, bad = find_images(images), [] if defects is None else find_images(defects)
    screening.refuse_both(good, bad, "as good and as defective. Keep the two in separate folders.")
    with evaluating(model), closing(Photos(model, keep=False)) as photos:
        measured = photos.measure(good, "Calibrating")
        screening.name_learned(model, good)
        screening.name_products(good, Sorting.of(summaries(measured)))
        return set_thresholds(model, measured, photos.measure(bad, "Scoring the defects"), false_alarm_rate)[0]


def _check_can_calibrate(model: TTPatchcore, rate: float | None) -> None:
    check_rate(rate)
    if not isinstance(model.post_processor, PostProcessor):
        raise ValueError("The model has no post-processor to hold a threshold. Train it with post_processor=True.")


def teach(
    model: TTPatchcore,
    defects: Paths,
    *,
    calibration: Paths,
    false_alarm_rate: float | None = None,
    report: StrPath | None = None,
) -> Teaching:
    """Add photos of `defects` (files or folders, whose sub-folders name the kinds) to what the model was taught.

    `calibration` are good photos that it was not trained on. They show what is odd but good, and set the thresholds.
    `report` is a page to write, with what was learned from each photo.
    """
    _check_can_calibrate(model, false_alarm_rate)
    lessons, good = find_lessons(defects, len(model.model.views[0].taught)), find_images(calibration)
    with _undone_on_failure(model), evaluating(model), closing(Photos(model)) as photos:
        done = teach_from(photos, lessons, photos.measure(good, "Calibrating"), false_alarm_rate)
    screening.name_learned(model, good)
    if report is not None:
        write_taught(model, done, report)
    return done


def update(
    model: TTPatchcore,
    images: Paths,
    *,
    calibration: Paths | None = None,
    false_alarm_rate: float | None = None,
    spill_dir: StrPath | None = None,
    tolerate: Sequence[str] | None = None,
    accept_unlike: bool = False,
) -> None:
    """Add good `images` (files or folders) to the model's bank, whose size stays the same.

    The thresholds are set anew from the good images in `calibration`; without those they are removed, with a warning.
    The new embeddings wait in `spill_dir`, by default the model's. `tolerate` is by default as in training.
    A photo that the model calls unlike as a whole, such as an empty frame, is named and left out, unless
    `accept_unlike`: give that for a new product or a changed camera.
    """
    files = find_images(images)
    if calibration is not None:
        calibration = find_images(calibration)
        why = "to add and to calibrate on, which would set the threshold too low. Keep the calibration images apart."
        screening.refuse_both(files, calibration, why)
    kinds, inner = model.tolerate if tolerate is None else parse_tolerate(tolerate), model.model
    with (
        _new_bank(model, calibration, false_alarm_rate),
        evaluating(model),
        closing(Photos(model, spill_dir)) as photos,
    ):
        photos.read(files)
        if not accept_unlike and len(inner.frame_check.anchors):
            cure = "If frames like these are to pass from now on, give accept_unlike"
            unlike = screening.by_model(model, files, photos.summaries(files), cure, 1 - 0.5 / len(files))
            files = [file for file in files if file not in unlike]
        elif not accept_unlike:  # the model is from before the frame check
            files = screening.by_each_other(files, photos.summaries(files)).kept
        add_to_banks(model, photos, files, kinds, spill_dir)
        added = photos.measure(files if calibration else [])
    screening.remember(model, files)
    above = (scores_of(model, added) > float(raw_limit(model.post_processor, "image"))).tolist() if added else []
    if flagged := [file for (file, _), still in zip(added, above, strict=True) if still]:
        warnings.warn(
            f"{len(flagged)} of the added photos are still flagged, such as {flagged[0]}. Add more photos like them, "
            "or train again with a larger bank.",
            stacklevel=2,
        )


def add_to_banks(
    model: TTPatchcore, photos: Photos, files: Sequence[Path], kinds: Sequence[str], spill_dir: StrPath | None = None
) -> None:
    """`files` that have been read, and copies with those `kinds` of change."""
    inner = model.model
    stores = [view.embedding_store for view in inner.views]
    try:
        for view, store in zip(inner.views, stores, strict=True):
            view.embedding_store = store_for(model._bank_settings(), spill_dir or store.directory)
        fitting.collect(photos, files, kinds)
        for view in inner.views:
            view.bank.extend(view.embedding_store, model._draw_seed())
        inner.frame_check.extend(photos.summaries(files))
    finally:
        inner.forget_embeddings()
        for view, store in zip(inner.views, stores, strict=True):
            view.embedding_store = store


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
    if options.get("extra_views"):
        raise ValueError("A Patchcore's bank holds one backbone's patches. Train anew with extra_views.")

    old_ratio = arguments["coreset_sampling_ratio"]
    kept = {name: arguments[name] for name in ("backbone", "layers", "num_neighbors", "precision") if name in arguments}
    model = TTPatchcore(
        **{**kept, "pre_trained": False, "coreset_sampling_ratio": min(0.01, old_ratio / 10), **options}
    )
    refuse_channels_last(model)
    backbone = model.model.feature_extractor
    backbone.load_state_dict({name: state[f"model.feature_extractor.{name}"] for name in backbone.state_dict()})
    normalisation = trained_normalisation(old)
    if "pre_processor" in options or options.get("image_size") is not None:
        old.pop("anomalib_pre_processor_config", None)
    elif old.get("anomalib_components_enabled", {}).get("pre_processor", True):
        _check_pre_processing(old.get("anomalib_pre_processor_config"), checkpoint)
    model.restorer.load_processors(old, normalisation)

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
    with _undone_on_failure(model):
        yield
        if files:
            calibrate(model, files, rate)
    if not files:
        clear_thresholds(model.post_processor)
        warnings.warn(_STALE, stacklevel=4)


def snapshot(model: TTPatchcore) -> Callable[[], None]:
    """A function that puts back what the model has learned, but for its thresholds."""
    inner = model.model
    parts = [inner.frame_check, inner.balance, *(part for view in inner.views for part in (view.bank, view.taught))]
    before = [{name: values.clone() for name, values in part.state_dict().items()} for part in parts]

    def restore() -> None:
        for part, state in zip(parts, before, strict=True):
            part.load_state_dict(state)

    return restore


@contextmanager
def _undone_on_failure(model: TTPatchcore) -> Iterator[None]:
    """The thresholds need no undoing: they are set last."""
    restore = snapshot(model)
    try:
        yield
    except BaseException:
        restore()
        raise
