"""What is made on first use: a package's names, so that a command can answer before torch loads; and attributes."""

import importlib
import importlib.util
import sys
from collections.abc import Callable, Mapping
from typing import Any


def lazy_names(package: str, homes: Mapping[str, str]) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """`__getattr__` and `__dir__` for a package. `homes` gives each name's module; any submodule is found as well."""

    def find(name: str) -> Any:
        if name in homes:
            value = getattr(importlib.import_module(f"{package}.{homes[name]}"), name)
        elif name.isidentifier() and not name.startswith("_") and importlib.util.find_spec(f"{package}.{name}"):
            value = importlib.import_module(f"{package}.{name}")
        else:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        setattr(sys.modules[package], name, value)
        return value

    def names() -> list[str]:
        return sorted({*vars(sys.modules[package]), *homes, *getattr(sys.modules[package], "__all__", ())})

    return find, names


class Once:
    """Like `functools.cached_property`, without the lock that Python 3.11 gives it, which a fork can leave held."""

    def __init__(self, make: Callable[[Any], Any]) -> None:
        self._make = make

    def __get__(self, owner: Any, _: Any = None) -> Any:
        return self if owner is None else vars(owner).setdefault(self._make.__name__, self._make(owner))
