"""The files that hold results: the summary of a command, and point clouds."""

import json
import math
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fgnav import __version__
from fgnav.core.arrays import finite_array
from fgnav.errors import InputError
from fgnav.io._files.documents import read_json
from fgnav.io._files.text import PathLike, write_atomically

SUMMARY_VERSION = 1


def plain(value: Any) -> Any:
    """`value` in JSON's own types. What is not finite becomes null."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, PurePath) else value


def write_summary(
    path: PathLike,
    results: Mapping[str, Any],
    *,
    command: str,
    settings: Mapping[str, Any],
    seed: int | None = None,
) -> None:
    """Write `summary.json`: the results, with all that is needed to repeat them."""
    head = {"format_version": SUMMARY_VERSION, "fgnav": __version__, "command": command}
    summary = {**head, "settings": settings, "seed": seed, **results}
    write_atomically(path, json.dumps(plain(summary), indent=2) + "\n")


def read_summary(path: PathLike) -> dict[str, Any]:
    """Read the `summary.json` of this or any earlier release.

    Raises:
        InputError: The file is missing, is no summary, or is from a later release.
    """
    summary = read_json(path)
    if not isinstance(summary, dict) or not isinstance(summary.get("format_version"), int):
        raise InputError(f"{path}: this is not a summary of fgnav, as it has no format_version")
    if summary["format_version"] > SUMMARY_VERSION:
        raise InputError(f"{path}: format version {summary['format_version']} needs a newer fgnav")
    return summary


def write_ply(path: PathLike, points: ArrayLike) -> None:
    """Write points (n, 3) as an ASCII PLY file.

    Raises:
        InputError: The points are not finite or of another shape, or the file cannot be written.
    """
    xyz = finite_array(points, "points", (None, 3))
    properties = "".join(f"property double {axis}\n" for axis in "xyz")
    header = f"ply\nformat ascii 1.0\nelement vertex {len(xyz)}\n{properties}end_header\n"
    write_atomically(path, header + "".join(f"{x!r} {y!r} {z!r}\n" for x, y, z in xyz.tolist()))
