"""`--map` and `--save-map`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fgnav import io
from fgnav.cli._results import Table
from fgnav.errors import InputError
from fgnav.fusion import Fused
from fgnav.io.internal import write_observer


def map_options(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a navigator. What would stop the saving is refused now, before the work."""
    given, saved = settings.get("map"), settings.get("save_map")
    if saved is not None:
        parent = next(path for path in saved.resolve().parents if path.exists())
        if saved.is_dir() or not parent.is_dir():
            raise InputError(f"--save-map {saved}: a file cannot be written there")
        if saved.exists():
            try:
                io.read_place_map(saved)
            except InputError as error:
                raise InputError(f"--save-map replaces only a map; {error}") from error
    return {"map": given and io.read_place_map(given), "makes_map": saved is not None}


def finish_maps(
    fused: Fused, settings: Mapping[str, Any], results: dict[str, Any], table: Table
) -> None:
    if settings.get("map"):
        found = results["located_at"] = fused.located_at
        table.append(("found itself", "never" if found is None else f"at {found:.3f} s"))
    path: Path | None = settings.get("save_map")
    if path is None:
        return
    if fused.map is None or fused.tracking.navigation.verdict.level == "failed":
        cause = "the run has failed" if fused.map else "there were no images with a path in metres"
        results["warnings"].insert(0, f"no map is saved, as {cause}")
        return
    if settings.get("map") and fused.located_at is None:
        results["warnings"].insert(
            0, "the saved map is the given one: this run is not joined to it"
        )
    observer = write_observer.set(None)  # a map is no result that a later run may clear away
    try:
        io.write_place_map(path, fused.map)
    finally:
        write_observer.reset(observer)
    results["places"] = len(fused.map.poses)
    table.append(("places in the map", results["places"]))
