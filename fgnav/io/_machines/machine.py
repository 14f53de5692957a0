"""`machine.toml`: the nominal mechanism, and roughly where its camera is."""

from dataclasses import replace
from typing import Any

import gtsam
import numpy as np

from fgnav.calibration import Mechanism, PrinterSettings
from fgnav.calibration.internal import MECHANISMS, mechanism_name
from fgnav.core.arrays import finite_array
from fgnav.errors import InputError
from fgnav.io._files.documents import read_toml
from fgnav.io._files.text import PathLike, located, write_atomically

MACHINE_VERSION = 2
_TABLES = ("parameters", "deviations", "rods", "workspace", "camera")
_CAMERA_KEYS = ("position", "forward", "right")
# The parameter to which a mechanism's workspace is in proportion, unless the file states one.
_SIZES = {"rotary-delta": "L", "stewart": "R"}


def read_machine(
    path: PathLike, *, settings: PrinterSettings | None = None
) -> tuple[Mechanism, gtsam.Pose3 | None]:
    """The mechanism, and `base_T_camera` if the file has it.

    A printer's `settings` give the nominal values that the file leaves out.
    """
    document = read_toml(path)
    with located(path):
        _only(document, "the file", "format_version", "mechanism", *_TABLES)
        if not document:
            raise InputError("the file is empty")
        if type(version := document.get("format_version", 1)) is not int:
            raise InputError(f"format_version must be a whole number, not {version!r}")
        if version > MACHINE_VERSION:
            raise InputError(f"format version {version} needs a newer fgnav")
        guess = _camera(document["camera"]) if "camera" in document else None
        return _mechanism(document, settings), guess


def _mechanism(document: dict[str, Any], settings: PrinterSettings | None) -> Mechanism:
    name = str(document.get("mechanism", "linear-delta" if settings else "i4")).strip().lower()
    if name not in MECHANISMS:
        *first, last = MECHANISMS
        raise InputError(f"the mechanism must be {', '.join(first)} or {last}, not {name!r}")
    mechanism = built_in = MECHANISMS[name]
    parameters = _only(document.get("parameters", {}), "[parameters]", *mechanism.parameters)
    rods = _only(document.get("rods", {}), "[rods]", "radius", "spacing")
    values, sigmas = _quantities(parameters, "[parameters]")
    sizes, size_sigmas = _quantities(rods, "[rods]", prefix="rod_")
    deviations, deviation_sigmas = _quantities(_dotted(document), "[deviations]")
    if settings:
        mechanism = settings.machine(mechanism.with_parameters(values))
    workspace = dict(mechanism.workspace)
    if (size := _SIZES.get(name)) in values:
        ratio = values[size] / built_in.parameters[size]
        workspace |= {a: (ratio * workspace[a][0], ratio * workspace[a][1]) for a in "XYZ"}
    for axis, given in _only(document.get("workspace", {}), "[workspace]", *workspace).items():
        low, high = finite_array(given, f"[workspace] {axis}", (2,)).tolist()
        if not low < high:
            raise InputError(f"[workspace] {axis} must go from a lower to a higher value")
        workspace[axis] = low, high
    # A length, named in capitals, that has a sigma takes the place of the one fixed by default.
    if not (size_sigmas or any(name.isupper() for name in sigmas)):
        sigmas = {**mechanism.sigmas, **sigmas}
    return replace(
        mechanism,
        parameters={**mechanism.parameters, **values},
        workspace=workspace,
        deviations={**mechanism.deviations, **deviations},
        sigmas=sigmas | size_sigmas | deviation_sigmas,
        rod_radius=sizes.get("rod_radius", mechanism.rod_radius),
        rod_spacing=sizes.get("rod_spacing", mechanism.rod_spacing),
    )


def _dotted(document: dict[str, Any]) -> dict[str, Any]:
    """TOML makes a table of `leg1.length`, unless the key is in quotes."""
    if not isinstance(table := document.get("deviations", {}), dict):
        raise InputError("[deviations] must be a table")
    flat: dict[str, Any] = {}
    for owner, entry in table.items():
        nested = isinstance(entry, dict) and "." not in owner
        flat |= {f"{owner}.{key}": x for key, x in entry.items()} if nested else {owner: entry}
    return flat


def _quantities(
    table: dict[str, Any], title: str, *, prefix: str = ""
) -> tuple[dict[str, float], dict[str, float]]:
    """The values, and the sigmas of those written as `{ value = 0.3, sigma = 0.0001 }`."""
    values, sigmas = {}, {}
    for key, entry in table.items():
        parts = entry if isinstance(entry, dict) else {"value": entry}
        _only(parts, f"{title} {key}", "value", "sigma")
        for number in (parts.get("value"), parts.get("sigma", 0)):
            if type(number) not in (int, float):
                raise InputError(f"{title} {key} must be a number, not {number!r}")
        values[prefix + key] = parts["value"]
        if "sigma" in parts:
            sigmas[prefix + key] = parts["sigma"]
    return values, sigmas


def _camera(table: Any) -> gtsam.Pose3:
    camera = _only(table, "[camera]", *_CAMERA_KEYS)
    position, forward, right = (
        finite_array(camera.get(key, ()), f"[camera] {key}", (3,)) for key in _CAMERA_KEYS
    )
    down = np.cross(forward, right)
    if not np.linalg.norm(down) > 0.1 * np.linalg.norm(forward) * np.linalg.norm(right):
        raise InputError("[camera] forward and right must be two different directions")
    axes = np.column_stack([np.cross(down, forward), down, forward])
    return gtsam.Pose3(gtsam.Rot3(axes / np.linalg.norm(axes, axis=0)), position)


def _only(table: Any, title: str, *keys: str) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise InputError(f"{title} must be a table")
    for key in sorted(table.keys() - set(keys)):
        raise InputError(f"{title} has an unknown key {key!r}; it may have {', '.join(keys)}")
    return table


def write_machine(path: PathLike, mechanism: Mechanism, base_T_camera: gtsam.Pose3) -> None:
    def quantity(name: str, value: float) -> str:
        sigma = mechanism.sigmas.get(name)
        return repr(value) if sigma is None else f"{{ value = {value!r}, sigma = {sigma!r} }}"

    right, _, forward, position = base_T_camera.matrix()[:3].T.tolist()
    sizes = ["radius"] + ["spacing"] * (len(mechanism._rods) > len(mechanism.workspace))
    tables: dict[str, dict[str, Any]] = {
        "parameters": {name: quantity(name, x) for name, x in mechanism.parameters.items()},
        "deviations": {name: quantity(name, x) for name, x in mechanism.deviations.items()},
        "rods": {x: quantity(f"rod_{x}", float(getattr(mechanism, f"rod_{x}"))) for x in sizes},
        "workspace": dict(zip(mechanism.workspace, mechanism._bounds.tolist(), strict=True)),
        "camera": {"position": position, "forward": forward, "right": right},
    }
    lines = [f"format_version = {MACHINE_VERSION}", f'mechanism = "{mechanism_name(mechanism)}"']
    for title, table in tables.items():
        if table:
            lines += ["", f"[{title}]", *(f"{key} = {value}" for key, value in table.items())]
    write_atomically(path, "\n".join(lines) + "\n")
