"""Carries a user's scenario file, and the modules beside it, to workers that do not have them."""

import atexit
import importlib
import shutil
import sys
import sysconfig
import tempfile
import threading
from collections.abc import Mapping
from pathlib import Path

from fgnav.montecarlo._catalog import find_scenario
from fgnav.montecarlo._scenario import Scenario

_installed: dict[str, bytes] = {}
_lock = threading.Lock()


def own_modules(scenario: str | Scenario) -> dict[str, bytes]:
    """The source of each loaded module that is imported from the same folder as the scenario,
    by its path from there. Installed packages and fgnav are left out."""
    found = find_scenario(scenario) if isinstance(scenario, str) else scenario
    functions = (getattr(each, "func", each) for each in (found.world, *found.methods.values()))
    homes = {getattr(function, "__module__", "") for function in functions}
    if isinstance(scenario, str) and ":" in scenario:
        homes.add(scenario.partition(":")[0].removesuffix(".py"))
    places = {name: place for name in list(sys.modules) if (place := _place(name))}
    roots = {places[name][0] for name in homes & places.keys()}
    return {path: (root / path).read_bytes() for root, path in places.values() if root in roots}


def _place(name: str) -> tuple[Path, str] | None:
    """The folder from which a user's module was imported, and its path from there."""
    file = getattr(sys.modules.get(name), "__dict__", {}).get("__file__")
    if name.partition(".")[0] in ("fgnav", "__main__") or not isinstance(file, str):
        return None
    if "-packages" in file or file.startswith(sysconfig.get_path("stdlib")):
        return None
    for path in (name.replace(".", "/") + ending for ending in (".py", "/__init__.py")):
        if Path(file).as_posix().endswith(f"/{path}") and Path(file).is_file():
            return Path(file).parents[path.count("/")], path
    return None


def install_modules(modules: Mapping[str, bytes]) -> None:
    """Make these the modules that this process imports. If it has the same files itself it keeps
    them, since they may read data that lie beside them."""
    with _lock:
        if modules.items() <= _installed.items():
            return
        for path in modules:  # an earlier campaign may have left another version
            sys.modules.pop(
                path.removesuffix(".py").removesuffix("/__init__").replace("/", "."), None
            )
        if not all(_own_copy(path) == source for path, source in modules.items()):
            folder = Path(tempfile.mkdtemp(prefix="fgnav-scenario-"))
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
            for path, source in modules.items():
                (folder / path).parent.mkdir(parents=True, exist_ok=True)
                (folder / path).write_bytes(source)
            sys.path.insert(0, str(folder))
        importlib.invalidate_caches()
        _installed.update(modules)


def _own_copy(path: str) -> bytes | None:
    files = (Path(folder, path) for folder in (*sys.path, "."))
    return next((file.read_bytes() for file in files if file.is_file()), None)
