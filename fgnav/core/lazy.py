"""For modules that serve every method: a name's home is imported when it is first used."""

import ast
import inspect
import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any


def on_demand(module: str) -> Callable[[str], Any]:
    """A `__getattr__` that carries out the imports which `module` has under `TYPE_CHECKING`."""
    source = ast.parse(inspect.getsource(sys.modules[module]))
    imports = (node for node in ast.walk(source) if isinstance(node, ast.ImportFrom))
    homes = {alias.name: str(node.module) for node in imports for alias in node.names}

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(import_module(homes[name]), name)

    return find
