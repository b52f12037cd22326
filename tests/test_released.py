"""The two promises, and the layout. Each stored format's fixture is opened beside that format's other tests."""

import ast
import importlib
import inspect
from collections import Counter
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


def imports(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield from (f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".") for alias in node.names)


def test_imports_run_one_way_and_take_no_private_names():
    for file in SOURCES:
        for parts in imports(file):
            if file.is_relative_to(ROOT / "ttpc"):
                assert parts[0] not in ("tt_patchcore", "anomalib", "lightning", "timm"), file
            elif parts[0] == "ttpc":
                assert not any(part.startswith("_") for part in parts), file


def test_no_folder_has_more_than_twelve_modules():
    counts = Counter(file.parent for file in SOURCES if not file.name.startswith("__"))
    assert max(counts.values()) <= 12, counts
