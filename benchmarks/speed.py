"""Speed against the released code and against anomalib's, each row a ratio from one run.

python benchmarks/speed.py MVTEC [--only search image ...] [--weights FILE] [--cache FOLDER]
"""

import argparse
from collections.abc import Callable, Iterator
from unittest import mock

import fit_speed
import torch
from support.counting import Count
from support.release import released
from torch import Tensor
from workloads import Workload, Workloads, race

from tt_patchcore import TTPatchcore
from tt_patchcore.features import bfloat16
from ttpc import TTCloud
from ttpc.search import paths, search_path

Row = tuple[str, float, float, str]  # what was measured, ours, theirs, the unit

BANK_BYTES = (500_000, 2_000_000)


def against_release(load: Workload, model: TTPatchcore) -> dict[str, float]:
    """Both search the same cloud, and must find the same distances."""
    ours, theirs = model.cloud, released("ttpc").TTCloud(model.cloud.to("cpu").cores)
    queries = [model.model.bank.whiten(patches) for patches in load.queries]
    torch.testing.assert_close(ours.nearest(queries[-1])[0], theirs.nearest(queries[-1])[0], rtol=2e-4, atol=0)
    return race({"ours": (ours.nearest, queries), "release": (theirs.nearest, queries)})


def search(loads: Workloads) -> Iterator[Row]:
    wide = loads.wide
    model = wide.fitted(coreset_sampling_ratio=0.01)
    yield "search, 1536-d, 100x, against the release", *against_release(wide, model).values(), "ms"
    models = {"ours": model, "equal": wide.stock(0.01)}
    times = race({name: (searcher(one), wide.queries) for name, one in models.items()})
    yield "the same with its whitening, against a coreset of equal size", *times.values(), "ms"


def search_512(loads: Workloads) -> Iterator[Row]:
    for size in BANK_BYTES:
        model = loads.large.fitted(bank_bytes=size, bank_dtype="int8")
        what = f"search, Lite0 at 512, {size / 1e6:g} MB int8 ({model.cloud.shape[0]:,} flats), against the release"
        yield what, *against_release(loads.large, model).values(), "ms"


def operations(loads: Workloads) -> Iterator[Row]:
    """The path that a GPU takes, counted on the CPU. The release has only one."""
    for load, model in (
        (loads.wide, loads.wide.fitted(coreset_sampling_ratio=0.01)),
        (loads.large, loads.small_defects()),
    ):
        queries, counts = model.model.bank.whiten(load.queries[-1]), []
        with mock.patch.object(paths, "in_bulk", lambda _: True):
            for cloud in (
                TTCloud.from_state_dict(model.cloud.state_dict()),
                released("ttpc").TTCloud(model.cloud.cores),
            ):
                cloud.nearest(queries)
                with Count() as count:
                    cloud.nearest(queries)
                counts.append(count)
        what = f"one image's search, {len(queries):,} patches of {queries.shape[1]}-d, against the release"
        yield what, counts[0].operations, counts[1].operations, "operations"
        yield what, counts[0].syncs, counts[1].syncs, "syncs"


def image(loads: Workloads) -> Iterator[Row]:
    wide, default = loads.wide, loads.wide.stock()
    models = {
        "bfloat16": wide.fitted("bfloat16", coreset_sampling_ratio=0.001),
        "float32": wide.fitted(coreset_sampling_ratio=0.001),
        "default": default,
    }
    if bfloat16.is_fast(torch.device("cpu")):
        models["rounded"] = torch.autocast("cpu", torch.bfloat16)(default.forward)
    times = race({name: (model, wide.photos) for name, model in models.items()})
    what = "a whole image, wide_resnet50_2 at 1000x"
    yield f"{what}, bfloat16, against default Patchcore", times["bfloat16"], times["default"], "ms"
    if "rounded" in times:
        yield "the same, against Patchcore under bfloat16 autocast", times["bfloat16"], times["rounded"], "ms"
    yield f"{what}, float32, against default Patchcore", times["float32"], times["default"], "ms"


def small_defects(loads: Workloads) -> Iterator[Row]:
    """Default Patchcore holds transistor's patches, which are fewer than screw's."""
    large, wide, lite = loads.large, loads.wide, loads.lite
    rivals = {
        "default Patchcore at 256": (wide.stock(), wide.photos),
        "Patchcore with Lite0 at 256": (lite.stock(), lite.photos),
        "Patchcore with Lite0 at 512": (large.stock(), large.photos[:4]),
    }
    times = race({"ours": (loads.small_defects(), large.photos), **rivals})
    for name in rivals:
        yield f"a whole image with small_defects.yaml at 512, against {name}", times["ours"], times[name], "ms"


def lite(loads: Workloads) -> Iterator[Row]:
    load = loads.lite
    for name, ratio in (("100x", 0.01), ("1000x", 0.001)):
        models = {"ours": load.fitted(coreset_sampling_ratio=ratio), "equal": load.stock(ratio)}
        times = race({name: (searcher(model), load.queries) for name, model in models.items()})
        yield f"search, Lite0 at 256, {name}, against a coreset of equal size", *times.values(), "ms"


def searcher(model: TTPatchcore) -> Callable[[Tensor], object]:
    return lambda queries: model.model.nearest_neighbors(queries, 1)


ROWS = {
    rows.__name__.replace("_", "-"): rows
    for rows in (search, search_512, lite, operations, image, small_defects, *fit_speed.ROWS)
}


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    Workloads.add_arguments(parser)
    parser.add_argument("--only", nargs="+", choices=ROWS, default=list(ROWS), help="the rows to measure")
    args = parser.parse_args()
    loads = Workloads(args)
    print(f"threads: {torch.get_num_threads()}, search path: {search_path()}\n")
    print("| | ours | theirs | ratio |\n|---|---|---|---|")
    for name in args.only:
        for what, ours, theirs, unit in ROWS[name](loads):
            ours_text, theirs_text = (f"{value:,.{int(isinstance(value, float))}f} {unit}" for value in (ours, theirs))
            print(f"| {what} | {ours_text} | {theirs_text} | {theirs / ours:.1f} |", flush=True)


if __name__ == "__main__":
    main()
