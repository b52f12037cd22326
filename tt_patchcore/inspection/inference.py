"""Running a model on image files, without a trainer."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torchvision.tv_tensors import Image

from tt_patchcore.checkpoints import read_checkpoint
from tt_patchcore.features import named_weights, sharing
from tt_patchcore.features.weights import LITE0, DownloadError, has_packaged_lite0
from tt_patchcore.images.reading import UnreadableImageError, read_image
from tt_patchcore.lightning_model import TTPatchcore
from ttpc.storage import StrPath
from ttpc.support.progress import progress_bar

# configs/recommended.yaml says the same. DINOv2 is ahead on surfaces, and the CNN on missing or misplaced components.
RECOMMENDED: dict[str, Any] = {
    "backbone": "facebook/dinov2-small",
    "extra_views": ["resnet18"],
    "bank_bytes": 960_000,
    "bank_dtype": "int4",
    "precision": "bfloat16",
}
_BATCH = 4  # on a CPU, larger batches fall out of the cache and run slower


def pick_device(name: str) -> torch.device:
    return torch.device(("cuda" if torch.cuda.is_available() else "cpu") if name == "auto" else name)


def new_model(**options: Any) -> TTPatchcore:
    """An untrained model that gives the same bank each time. With no backbone named, it is the `RECOMMENDED` one."""
    options = {"seed": 0, **options}
    if options.get("backbone") is not None:
        return TTPatchcore(**options)
    if not (options.get("layers") or options.get("backbone_weights")):  # those alone have always meant Lite0's
        size = {"bank_bytes": None} if "coreset_sampling_ratio" in options else {}
        model = TTPatchcore(**{**RECOMMENDED, **size, **options, "backbone": RECOMMENDED["backbone"]})
        try:
            for view in model.model.views:
                view.backbone_weights.ensure()
            return model
        except DownloadError as error:
            if not has_packaged_lite0():
                raise
            warnings.warn(f"{error} Meanwhile {LITE0} from the lite extra is used, which finds less.", stacklevel=3)
    return TTPatchcore(**{**options, "backbone": LITE0})


def load_model(checkpoint: StrPath, device: str) -> TTPatchcore:
    """`load_from_checkpoint`, with errors that name the file, and with backbones that equal models share."""
    if "tt_patchcore" not in read_checkpoint(checkpoint):
        raise ValueError(
            f"{checkpoint} is not a TTPatchcore checkpoint. Convert a Patchcore one with `tt-patchcore compress`."
        )
    with Path(checkpoint).open("rb") as file, sharing.loading():  # a path would be read as an fsspec address
        model = TTPatchcore.load_from_checkpoint(file, map_location="cpu")
    named_weights.share(model.to(pick_device(device)))
    return model.eval()


@contextmanager
def evaluating(model: TTPatchcore) -> Iterator[None]:
    training = model.training
    try:
        with torch.no_grad():
            model.eval()
            yield
    finally:
        if training:
            model.train()


def pre_process(model: TTPatchcore, image: Tensor, name: str = "The photo") -> Tensor:
    """[3, height, width] as read, to [1, 3, height, width] as the backbone takes it."""
    try:
        model.model.meet_photo(image.shape[-2:], model.pre_processor, name)
    except ValueError as error:  # it does not fit the roi, which is no reason to give up on other photos
        raise UnreadableImageError(str(error)) from error
    batch = Image(image[None].to(model.device))
    return (batch if model.pre_processor is None else model.pre_processor(batch)).as_subclass(Tensor)


def load_batches(model: TTPatchcore, files: Sequence[Path], description: str) -> Iterator[Tensor]:
    """Pre-processed images in order, batched as far as their sizes agree."""
    waiting: list[Tensor] = []
    with progress_bar(description, len(files)) as advance:
        for file in files:
            image = pre_process(model, read_image(file, model.bit_depth), str(file))
            if waiting and (len(waiting) == _BATCH or image.shape != waiting[0].shape):
                yield torch.cat(waiting)
                waiting = []
            waiting.append(image)
            advance()
        if waiting:
            yield torch.cat(waiting)
