"""What the speed benchmarks share: real images and their features, fitted models, and a fair stopwatch."""

import argparse
import functools
import statistics
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
import yaml
from anomalib.models import Patchcore
from torch import Tensor, nn

from tt_patchcore import TTPatchcore, read_image
from tt_patchcore.features.backbones import LITE0, LITE0_LAYERS
from tt_patchcore.images.finding import find_images
from tt_patchcore.inspection.inference import load_batches

SMALL_DEFECTS = yaml.safe_load((Path(__file__).parents[1] / "configs/small_defects.yaml").read_text())["model"][
    "init_args"
]
_TIMED_IMAGES = 12


def seconds(work: Callable[..., object], *args: object) -> float:
    """With one thread in CPU time, which other processes disturb less."""
    clock = time.process_time if torch.get_num_threads() == 1 else time.perf_counter
    start = clock()
    work(*args)
    return clock() - start


def race(runners: Mapping[str, tuple[Callable[[Tensor], object], list[Tensor]]]) -> dict[str, float]:
    """Median milliseconds of each runner on its inputs. They take turns, so that a slow moment hits them all."""
    times: dict[str, list[float]] = {name: [] for name in runners}
    for turn in range(0, max(len(inputs) for _, inputs in runners.values()), 4):
        for name, (runner, inputs) in runners.items():
            runner(inputs[0])
            times[name] += [1000 * seconds(runner, item) for item in inputs[turn : turn + 4]]
    return {name: statistics.median(values) for name, values in times.items()}


def wide_resnet(category: Path, weights: str | None) -> TTPatchcore:
    """Untrained, it takes its batch-norm statistics from real images, so that its features neither die nor explode."""
    torch.manual_seed(0)
    model = TTPatchcore(pre_trained=False, backbone_weights=weights)
    if weights is None:
        network = model.model.feature_extractor.feature_extractor
        for layer in network.modules():
            if isinstance(layer, nn.BatchNorm2d):
                nn.init.ones_(layer.weight)  # timm starts each block's last one at 0, which would switch the block off
                layer.momentum = None
        for batch in load_batches(model, find_images(category / "train")[:16], "Batch-norm statistics"):
            network.train()(batch)
    return model.eval()


def embed(model: TTPatchcore, files: list[Path]) -> Tensor:
    batches = load_batches(model, files, "Features")
    return torch.cat([model.model.to_patches(model.model.embed(batch)) for batch in batches])


class Workload:
    """One backbone on one category at one size. With a `cache`, features and banks are made only once."""

    def __init__(
        self, name: str, category: Path, make: Callable[[], TTPatchcore], cache: Path | None, most: int | None = None
    ) -> None:
        self._most = most  # training images
        self.name, self.category, self._make, self._cache = name, category, make, cache

    @functools.cached_property
    def base(self) -> TTPatchcore:
        """In float32, without a bank."""
        return self._make().eval()

    @functools.cached_property
    def patches(self) -> Tensor:
        """Of the training images, in float16."""
        files = find_images(self.category / "train")[: self._most]
        return self._kept("", lambda: {"train": embed(self.base, files).half()})["train"]

    @functools.cached_property
    def photos(self) -> list[Tensor]:
        """Test images of every kind, each as a batch."""
        files = find_images(self.category / "test")
        return [read_image(file)[None] for file in files[:: max(1, len(files) // _TIMED_IMAGES)][:_TIMED_IMAGES]]

    @functools.cached_property
    def queries(self) -> list[Tensor]:
        model = self.base.model
        return [model.to_patches(model.embed(self.base.pre_processor(photo))) for photo in self.photos]

    def fitted(self, precision: str = "float32", **bank: Any) -> TTPatchcore:
        like = self.base.model
        model = TTPatchcore(
            like.backbone, like.layers, False, precision=precision, image_size=self.base.input_size, **bank
        )
        model.load_state_dict(self.base.state_dict())

        def fit() -> dict[str, Tensor]:
            model.model.bank.fit(self.patches, model._bank_settings(), seed=0)
            return model.model.bank.state_dict()

        model.model.bank.load_state_dict(self._kept("".join(f"-{value}" for value in bank.values()), fit))
        model.model.meet_photo(self.photos[0].shape[-2:], model.pre_processor)
        return model.eval()

    def stock(self, ratio: float = 0.1) -> Patchcore:
        """anomalib's model with the same backbone. Its search takes the same time whichever patches it holds."""
        like, resize = self.base.model, Patchcore.configure_pre_processor(self.base.input_size)
        model = Patchcore(like.backbone, like.layers, pre_trained=False, pre_processor=resize)
        model.model.feature_extractor.load_state_dict(like.feature_extractor.state_dict(), strict=False)
        model.model.memory_bank = self.patches[:: round(1 / ratio)].float()
        return model.eval()

    def _kept(self, suffix: str, make: Callable[[], dict[str, Tensor]]) -> dict[str, Tensor]:
        if self._cache is None:
            return make()
        if not (path := self._cache / f"{self.name}{suffix}.pt").exists():
            self._cache.mkdir(parents=True, exist_ok=True)
            torch.save(make(), path.with_suffix(".partial"))
            path.with_suffix(".partial").replace(path)
        return torch.load(path, mmap=True)


class Workloads:
    """At 256: `wide` (wide_resnet50_2), `resnet50` and `lite` on transistor, and `resnet18` on screw.

    `large` is Lite0 on screw at 512.
    """

    def __init__(self, args: argparse.Namespace) -> None:
        transistor, cache = args.root / "transistor", args.cache
        screw = (args.root_512 or args.root) / "screw"
        self.wide = Workload(
            f"wide{Path(args.weights or '').stem}", transistor, lambda: wide_resnet(transistor, args.weights), cache
        )
        self.lite = Workload("lite-transistor", transistor, lambda: TTPatchcore(LITE0, LITE0_LAYERS), cache)
        self.resnet50 = Workload("resnet50", transistor, lambda: TTPatchcore("resnet50"), cache)
        self.resnet18 = Workload("resnet18", args.root / "screw", lambda: TTPatchcore("resnet18"), cache, 250)
        self.large = Workload("large", screw, lambda: TTPatchcore(LITE0, LITE0_LAYERS, image_size=512), cache)

    def small_defects(self, **changes: Any) -> TTPatchcore:
        options = {name: SMALL_DEFECTS[name] for name in ("precision", "bank_bytes", "bank_dtype")}
        return self.large.fitted(**{**options, **changes})

    @staticmethod
    def add_arguments(parser: argparse.ArgumentParser) -> None:
        parser.add_argument("root", type=Path, help="MVTec AD")
        parser.add_argument("--root-512", type=Path, help="where screw has at least 512 pixels, if not in root")
        parser.add_argument("--weights", help="a local file with wide_resnet50_2's weights; else it is untrained")
        parser.add_argument("--cache", type=Path, help="a folder that keeps features and banks between runs")
