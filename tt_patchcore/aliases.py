"""Old module paths, kept for programs that import them and for Torch exports, whose pickles name classes by module."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# A module that became a package is not listed: its `__init__` re-exports the released names.
MOVED = {
    "backbones": "features.backbones",
    "benchmark.runner": "commands.benchmark",
    "demo": "inspection.demo",
    "embedding_store": "bank.embedding_store",
    "evaluator": "metrics.evaluator",
    "export.resize": "images.resize",
    "graph_search": "export.graph_search",
    "image_guard": "images.guard",
    "inference": "inspection.inference",
    "inspection.calibration": "inspection.maintenance",
    "inspection.regions": "verdict.regions",
    "inspection.report.callback": "inspection.predict",
    "maintenance": "inspection.maintenance",
    "predict": "inspection.predict",
    "resize": "images.resize",
    "uneven_shards": "engine.uneven_shards",
    "whitening": "bank.whitening",
}


class Aliases(MetaPathFinder, Loader):
    """On `sys.meta_path`, it makes each old path import the module's new one."""

    def find_spec(self, fullname: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, _, name = fullname.partition(".")
        return ModuleSpec(fullname, self) if package == __package__ and name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        # `import` returns what sys.modules holds afterwards, so both paths give one and the same module.
        package, _, name = module.__name__.partition(".")
        sys.modules[module.__name__] = importlib.import_module(f"{package}.{MOVED[name]}")
