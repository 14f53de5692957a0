"""`machine.toml`: the nominal mechanism, and roughly where its camera is."""

from dataclasses import replace
from typing import Any

import gtsam
import numpy as np

from fgnav.calibration import I4, LINEAR_DELTA, Mechanism
from fgnav.core.arrays import finite_array
from fgnav.errors import InputError
from fgnav.io._files.documents import read_toml
from fgnav.io._files.text import PathLike, write_atomically

MACHINE_VERSION = 1
_MECHANISMS = {"i4": I4, "linear-delta": LINEAR_DELTA}
_CAMERA_KEYS = ("position", "forward", "right")


def read_machine(path: PathLike) -> tuple[Mechanism, gtsam.Pose3 | None]:
    """The mechanism, and `base_T_camera` if the file has it."""
    document = read_toml(path)
    try:
        return _machine(document)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _machine(document: dict[str, Any]) -> tuple[Mechanism, gtsam.Pose3 | None]:
    _only(document, "the file", "format_version", "mechanism", "parameters", "rods", "camera")
    if not document:
        raise InputError("the file is empty")
    if type(version := document.get("format_version", 1)) is not int:
        raise InputError(f"format_version must be a whole number, not {version!r}")
    if version > MACHINE_VERSION:
        raise InputError(f"format version {version} needs a newer fgnav")
    if (name := str(document.get("mechanism", "i4")).strip().lower()) not in _MECHANISMS:
        raise InputError(f"the mechanism must be {' or '.join(_MECHANISMS)}, not {name!r}")
    mechanism = _MECHANISMS[name]
    rods = _numbers(document, "rods", "radius", "spacing")
    mechanism = replace(
        mechanism.with_parameters(_numbers(document, "parameters", *mechanism.parameters)),
        rod_radius=rods.get("radius", mechanism.rod_radius),
        rod_spacing=rods.get("spacing", mechanism.rod_spacing),
    )
    if "camera" not in document:
        return mechanism, None
    camera = _only(document["camera"], "[camera]", *_CAMERA_KEYS)
    position, forward, right = (
        finite_array(camera.get(key, ()), f"[camera] {key}", (3,)) for key in _CAMERA_KEYS
    )
    down = np.cross(forward, right)
    if not np.linalg.norm(down) > 0.1 * np.linalg.norm(forward) * np.linalg.norm(right):
        raise InputError("[camera] forward and right must be two different directions")
    axes = np.column_stack([np.cross(down, forward), down, forward])
    return mechanism, gtsam.Pose3(gtsam.Rot3(axes / np.linalg.norm(axes, axis=0)), position)


def _only(table: Any, title: str, *keys: str) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise InputError(f"{title} must be a table")
    for key in sorted(table.keys() - set(keys)):
        raise InputError(f"{title} has an unknown key {key!r}; it may have {', '.join(keys)}")
    return table


def _numbers(document: dict[str, Any], title: str, *keys: str) -> dict[str, float]:
    table = _only(document.get(title, {}), f"[{title}]", *keys)
    for key, value in table.items():
        if type(value) not in (int, float):
            raise InputError(f"[{title}] {key} must be a number, not {value!r}")
    return table


def write_machine(path: PathLike, mechanism: Mechanism, base_T_camera: gtsam.Pose3) -> None:
    name = next(name for name, known in _MECHANISMS.items() if known.layout is mechanism.layout)
    right, _, forward, position = base_T_camera.matrix()[:3].T.tolist()
    tables: dict[str, Any] = {
        "parameters": mechanism.parameters,
        "rods": {"radius": mechanism.rod_radius, "spacing": mechanism.rod_spacing},
        "camera": {"position": position, "forward": forward, "right": right},
    }
    lines = [f"format_version = {MACHINE_VERSION}", f'mechanism = "{name}"']
    for title, table in tables.items():
        lines += ["", f"[{title}]", *(f"{key} = {value!r}" for key, value in table.items())]
    write_atomically(path, "\n".join(lines) + "\n")
