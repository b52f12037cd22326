"""Speed against anomalib's own code, in one run, at wide_resnet50_2's size.

    python benchmarks/speed.py MVTEC/transistor [--weights FILE] [--skip-fit]

Without --weights the network is untrained, and runs on real images. Its batch-norm statistics are then taken from
those images, so that its features neither die nor explode.
"""

import argparse
import statistics
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import torch
from anomalib.models import Patchcore
from anomalib.models.components import KCenterGreedy
from torch import Tensor, nn

from tt_patchcore import TTPatchcore, read_image
from tt_patchcore.backbones import LITE0, LITE0_LAYERS
from tt_patchcore.images.reading import find_images
from tt_patchcore.inspection.inference import load_batches

RATIOS = {"100x": 0.01, "1000x": 0.001}


def seconds(work: Callable[..., object], *args: object) -> float:
    start = time.perf_counter()
    work(*args)
    return time.perf_counter() - start


def race(runners: Mapping[str, Callable[[Tensor], object]], inputs: list[Tensor]) -> dict[str, float]:
    """Median milliseconds. The runners take turns, so that a slow moment of the machine hits them all."""
    times: dict[str, list[float]] = {name: [] for name in runners}
    for turn in range(0, len(inputs), 4):
        for name, runner in runners.items():
            runner(inputs[turn])
            times[name] += [1000 * seconds(runner, item) for item in inputs[turn : turn + 4]]
    return {name: statistics.median(values) for name, values in times.items()}


def report(what: str, ours: float, theirs: float, unit: str = "ms") -> None:
    print(f"| {what} | {ours:.1f} {unit} | {theirs:.1f} {unit} | {theirs / ours:.2f} |", flush=True)


def wide_resnet(category: Path, weights: str | None) -> TTPatchcore:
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
    return torch.cat([model.model.reshape_embedding(model.model.embed(batch)) for batch in batches])


def with_bank(like: TTPatchcore, patches: Tensor, ratio: float) -> TTPatchcore:
    model = TTPatchcore(like.model.backbone, like.model.layers, pre_trained=False, coreset_sampling_ratio=ratio)
    model.load_state_dict(like.state_dict())
    model.model.bank.fit(patches, model._bank_settings(), seed=0)
    return model.eval()


def stock(like: TTPatchcore, patches: Tensor, ratio: float) -> Patchcore:
    """anomalib's model with the same backbone. A brute-force search takes the same time whichever patches it holds."""
    model = Patchcore(like.model.backbone, like.model.layers, pre_trained=False)
    model.model.feature_extractor.load_state_dict(like.model.feature_extractor.state_dict(), strict=False)
    model.model.memory_bank = patches[torch.randperm(len(patches))[: int(len(patches) * ratio)]]
    return model.eval()


def searcher(model: Patchcore) -> Callable[[Tensor], object]:
    return lambda queries: model.model.nearest_neighbors(queries, 1)


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("category", type=Path)
    parser.add_argument("--weights", help="a local file with wide_resnet50_2's weights")
    parser.add_argument("--skip-fit", action="store_true", help="leave out KCenterGreedy, which takes minutes")
    args = parser.parse_args()
    train, test = find_images(args.category / "train"), find_images(args.category / "test")
    test = test[:: max(1, len(test) // 20)]
    images = [read_image(file)[None] for file in test]

    base = wide_resnet(args.category, args.weights)
    patches = embed(base, train)
    queries = list(embed(base, test).chunk(len(test)))
    print(f"{len(patches):,} patches of {patches.shape[1]}-d, {torch.get_num_threads()} threads\n")
    print("| | ours | anomalib | times faster |\n|---|---|---|---|")
    ours = {}
    for name, ratio in RATIOS.items():
        start = time.perf_counter()
        ours[name] = with_bank(base, patches, ratio)
        took = time.perf_counter() - start
        theirs = float("nan") if args.skip_fit else seconds(KCenterGreedy(patches, ratio).sample_coreset)
        report(f"fit at {name}, against KCenterGreedy at {ratio:.1%}", took, theirs, "s")

    default = stock(base, patches, 0.1)
    models = {**ours, "default": default, "equal": stock(base, patches, 0.01)}
    times = race({name: searcher(model) for name, model in models.items()}, queries)
    for name in RATIOS:
        report(f"search at {name}, against the default 10% bank", times[name], times["default"])
    report("search at 100x, against a coreset of equal size", times["100x"], times["equal"])
    times = race({"ours": ours["1000x"], "default": default}, images)
    report("a whole image at 1000x, against default Patchcore", times["ours"], times["default"])

    lite = TTPatchcore(LITE0, LITE0_LAYERS).eval()
    patches = embed(lite, train)
    times = race({"ours": with_bank(lite, patches, 0.001), "equal": stock(lite, patches, 0.001)}, images * 3)
    report("a whole image with Lite0 at 1000x, against a coreset of equal size", times["ours"], times["equal"])


if __name__ == "__main__":
    main()
