"""A package whose public names are imported when they are first used.

The names are read from the imports under `if TYPE_CHECKING:` in its own source, so that type checkers and the running
program go by one list.
"""

import ast
import importlib
import sys
from types import ModuleType
from typing import Any


class _LazyPackage(ModuleType):
    _homes: dict[str, str | None]
    """For each public name, the module that defines it, or None if it is itself a module."""

    def __getattr__(self, name: str) -> Any:
        if home := self._homes.get(name):
            value = getattr(importlib.import_module(f".{home}", self.__name__), name)
            setattr(self, name, value)
            return value
        if name.isidentifier() and not name.startswith("_"):
            try:
                return importlib.import_module(f".{name}", self.__name__)
            except ModuleNotFoundError as error:
                if error.name != f"{self.__name__}.{name}":
                    raise
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}", name=name, obj=self)

    def __setattr__(self, name: str, value: Any) -> None:
        # Importing the module `estimate` binds it here, where it would hide the function of that name.
        if not (isinstance(value, ModuleType) and self._homes.get(name)):
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return sorted({*self._homes, *(name for name in vars(self) if name.startswith("__"))})


def export_lazily(name: str) -> None:
    """Give the package of this name its `__all__`, and have it import each of those names on demand."""
    package: Any = sys.modules[name]
    (block,) = (node for node in ast.parse(package.__loader__.get_source(name)).body if isinstance(node, ast.If))
    imports = (node for node in block.body if isinstance(node, ast.ImportFrom))
    package._homes = {alias.name: node.module for node in imports for alias in node.names}
    package.__all__ = sorted(package._homes)
    package.__class__ = _LazyPackage
