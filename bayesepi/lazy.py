"""Names that a package imports only when they are first used."""

import ast
import importlib
from pathlib import Path


class LazyExports:
    """The names that a package's `__init__.py` lists as `from MODULE import NAME as NAME`.

    The package puts those lines under `if TYPE_CHECKING`, so that one list serves both type
    checkers and this class, and nothing is imported until a name is asked for.
    """

    def __init__(self, package: str, path: str) -> None:
        self.package = package
        self.module_of = {
            node.names[0].asname: node.module
            for node in ast.walk(ast.parse(Path(path).read_bytes()))
            if isinstance(node, ast.ImportFrom) and node.module and node.names[0].asname
        }

    def names(self) -> list[str]:
        """Return the exported names, for `__all__` and `__dir__`."""
        return sorted(self.module_of)

    def load(self, name: str) -> object:
        """Import and return one exported object or submodule, for `__getattr__`."""
        if name not in self.module_of:
            raise AttributeError(f"module {self.package!r} has no attribute {name!r}")
        module = importlib.import_module(self.module_of[name])
        if name in vars(module):
            return vars(module)[name]
        return importlib.import_module(f"{module.__name__}.{name}")
