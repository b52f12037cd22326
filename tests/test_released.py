"""The two promises, and the layout. Each stored format's fixture is opened beside that format's other tests."""

import ast
import importlib
import inspect
from collections import Counter
from graphlib import TopologicalSorter
from operator import attrgetter

import pytest
import torch

from tests.helpers import FIXTURES, ROOT
from tt_patchcore.aliases import MOVED

RELEASED = [line.split() for line in (FIXTURES / "released_names.txt").read_text().splitlines()]
SOURCES = [file for package in ("ttpc", "tt_patchcore") for file in (ROOT / package).rglob("*.py")]


def test_released_names_keep_their_arguments_in_order():
    for path, *arguments in RELEASED:
        module, name = path.split(":")
        found = attrgetter(name)(importlib.import_module(module))
        if arguments:
            assert [known for known in inspect.signature(found).parameters if known in arguments] == arguments, path


def test_an_old_path_gives_the_moved_module_itself():
    for old, new in MOVED.items():
        assert importlib.import_module(f"tt_patchcore.{old}") is importlib.import_module(f"tt_patchcore.{new}")
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("tt_patchcore.never_there")


def test_a_released_torch_export_scores_as_it_did():
    module = torch.load(FIXTURES / "export_v1.pt", weights_only=False)["model"].eval()
    result = module(torch.linspace(0, 1, 3 * 64 * 64).view(1, 3, 64, 64).mul(40).sin().abs())
    assert float(result.pred_score) == pytest.approx(0.625, rel=1e-3)


# From the top down. Parts on one line may use each other, but not in a circle. "" is the package's own `__init__`.
ROOMS = {
    "tt_patchcore": [
        ["cli"],
        ["commands"],
        ["", "serving"],
        ["inspection", "benchmark"],
        ["lightning_model", "loops", "checkpoints"],
        ["export", "engine"],
        ["learning"],
        ["torch_model"],
        ["view"],
        ["bank", "features", "images", "metrics", "thresholds", "verdict", "anomaly_map", "batches", "aliases"],
    ],
    "ttpc": [
        ["__main__", "cli"],
        ["ann", "toys"],
        ["", "fitting"],
        ["solvers", "losses"],
        ["cloud"],
        ["search"],
        ["kernels", "quantize", "contraction"],
        ["support", "storage"],
    ],
}


def module_of(file):
    return tuple(part for part in file.relative_to(ROOT).with_suffix("").parts if part != "__init__")


def imports(file):
    """The dotted names that a file imports anywhere: in functions and for type checkers too."""
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{file} has a relative import"
            yield from (f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".") for alias in node.names)


def uses(package):
    """Pairs of a module of the package and another that it imports."""
    modules = {module_of(file): file for file in SOURCES if module_of(file)[0] == package}
    for module, file in modules.items():
        for parts in imports(file):
            if parts[0] == package:
                yield module, next(name for end in range(len(parts), 0, -1) if (name := tuple(parts[:end])) in modules)


@pytest.mark.parametrize("package", ROOMS)
def test_no_import_runs_upwards(package):
    floors = {room: floor for floor, rooms in enumerate(ROOMS[package]) for room in rooms}
    rooms = {module: "".join(module[1:2]) for module in map(module_of, SOURCES) if module[0] == package}
    assert set(rooms.values()) <= set(floors), "Give each new part of the package its place in ROOMS."
    assert [(user, used) for user, used in uses(package) if floors[rooms[user]] > floors[rooms[used]]] == []


@pytest.mark.parametrize("package", ROOMS)
def test_no_files_or_folders_import_each_other_in_a_circle(package):
    files, neighbours = TopologicalSorter(), TopologicalSorter()
    for user, used in uses(package):
        files.add(user, used)
        fork = next(end for end in range(1, 9) if user[:end] != used[:end])
        neighbours.add(user[:fork], used[:fork])  # the two files or folders that lie side by side
    files.prepare()  # raises an error that lists the circle
    neighbours.prepare()


def test_ttpc_knows_nothing_of_the_plugin_which_takes_no_private_names():
    for file in SOURCES:
        for parts in imports(file):
            if file.is_relative_to(ROOT / "ttpc"):
                assert parts[0] not in ("tt_patchcore", "anomalib", "lightning", "timm"), file
            elif parts[0] == "ttpc":
                assert not any(part.startswith("_") for part in parts), file


def test_no_folder_has_more_than_twelve_modules():
    counts = Counter(file.parent for file in SOURCES if not file.name.startswith("__"))
    assert max(counts.values()) <= 12, counts
