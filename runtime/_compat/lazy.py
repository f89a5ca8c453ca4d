"""A package's declared names, imported on first use so that `--help` does not wait for PyTorch."""

import sys
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from typing import Any

from normocc.runtime._compat.moved import moved_module


def offer(
    package: str, modules: Mapping[str, Sequence[str]]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """`__getattr__` and `__dir__` for `package`, from the names that each of its `modules` gives."""
    homes = {name: f"{package}.{module}" for module, names in modules.items() for name in names}

    def get(name: str) -> Any:
        return getattr(import_module(homes[name]), name) if name in homes else moved_module(package, name)

    return get, lambda: sorted({*vars(sys.modules[package]), *homes})
