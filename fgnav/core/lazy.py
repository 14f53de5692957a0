"""For modules that serve every method: a name's home is imported when it is first used."""

import ast
import inspect
import sys
from collections.abc import Callable
from importlib import import_module
from operator import attrgetter
from pathlib import Path
from typing import Any

from fgnav.errors import InputError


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


def find_object(place: str) -> Any:
    """What a user names as `module:name` or `file.py:name`. The working folder is searched too.

    Raises:
        InputError: It is not of that form, or cannot be imported.
    """
    module, _, name = place.rpartition(":")
    if not (module and name):
        raise InputError(f"{place!r} must be of the form module:name")
    file = Path(module).absolute()
    if (folder := str(file.parent)) not in sys.path:
        sys.path.append(folder)
    try:
        return attrgetter(name)(import_module(file.name.removesuffix(".py")))
    except Exception as error:
        raise InputError(f"{place} cannot be loaded: {type(error).__name__}: {error}") from error
