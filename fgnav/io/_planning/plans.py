"""The files of `fgnav plan`, and a yard as its input."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from shapely.geometry import mapping

from fgnav.core.arrays import Floats
from fgnav.io._files.table import write_csv
from fgnav.io._files.text import PathLike, write_atomically
from fgnav.io._results.summary import plain
from fgnav.scenarios import Yard

ROUTES_VERSION = 1


def write_route(path: PathLike, route: Floats) -> None:
    write_csv(path, ("x", "y"), route.tolist())


def write_path(path: PathLike, samples: Floats) -> None:
    rows = ([*row[:4], int(row[4])] for row in samples.tolist())
    write_csv(path, ("x", "y", "heading", "curvature", "direction"), rows)


def write_routes(path: PathLike, answers: Iterable[Mapping[str, Any]]) -> None:
    lines = (json.dumps(plain({"format_version": ROUTES_VERSION, **answer})) for answer in answers)
    write_atomically(path, "".join(f"{line}\n" for line in lines))


def write_yard(folder: PathLike, yard: Yard) -> list[str]:
    """Write a yard with its shortest route; returns the arguments of the command that takes it."""
    out = Path(folder)
    feature = {"type": "Feature", "properties": {}, "geometry": mapping(yard.free)}
    write_atomically(out / "map.geojson", json.dumps(feature) + "\n")
    write_route(out / "truth.csv", yard.shortest)
    return [
        *("plan", str(out / "map.geojson")),
        *("--start", ",".join(map(repr, yard.start.tolist()))),
        *("--goal", ",".join(map(repr, yard.goal.tolist()))),
        *("--clearance", str(yard.clearance), "--turn-radius", str(yard.turn_radius)),
    ]
