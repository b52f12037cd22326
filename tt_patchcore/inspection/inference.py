"""Running a model on image files, without a trainer."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torchvision.tv_tensors import Image

from tt_patchcore.checkpoints import read_checkpoint
from tt_patchcore.features.backbones import LITE0, LITE0_LAYERS
from tt_patchcore.images.reading import UnreadableImageError, read_image
from tt_patchcore.lightning_model import TTPatchcore
from ttpc.storage import StrPath
from ttpc.support.progress import progress_bar

_BATCH = 4  # on a CPU, larger batches fall out of the cache and run slower


def pick_device(name: str) -> torch.device:
    return torch.device(("cuda" if torch.cuda.is_available() else "cpu") if name == "auto" else name)


def new_model(**options: Any) -> TTPatchcore:
    """An untrained model that by default needs no network, and gives the same bank each time."""
    options = {"backbone": LITE0, "seed": 0, **options}
    if str(options["backbone"]).startswith(LITE0):
        options.setdefault("layers", LITE0_LAYERS)
    return TTPatchcore(**options)


def load_model(checkpoint: StrPath, device: str) -> TTPatchcore:
    """`load_from_checkpoint`, with errors that name the file."""
    if "tt_patchcore" not in read_checkpoint(checkpoint):
        raise ValueError(
            f"{checkpoint} is not a TTPatchcore checkpoint. Convert a Patchcore one with `tt-patchcore compress`."
        )
    with Path(checkpoint).open("rb") as file:  # a path would be read as an fsspec address
        return TTPatchcore.load_from_checkpoint(file, map_location="cpu").to(pick_device(device)).eval()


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
