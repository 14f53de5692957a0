"""The robot's TOML file."""

from typing import Any

import gtsam
import numpy as np

from fgnav.errors import InputError
from fgnav.factors import Sensor, VelocityNoise
from fgnav.io._files.documents import read_toml
from fgnav.io._files.text import PathLike, located
from fgnav.io._ground.meadows import (
    from_keys,
    require_numbers,
    require_version,
    terrain_from,
)
from fgnav.uncertainty import Robot

ROBOT_VERSION = 1
_TABLES = ("sensor", "motion", "camera", "lost")
_MOUNTING = ("x", "y", "z", "yaw", "pitch", "roll")
_OWN_KEYS = {"motion": ("terrain", "sigmas"), "camera": ("pixel_bound",)}
_LEVEL_T_OPTICAL = np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])


def read_robot(path: PathLike) -> Robot:
    """Read the tables `[sensor]`, `[motion]`, `[camera]` and `[lost]`."""
    document = read_toml(path)
    require_version(path, document.pop("format_version", 1), ROBOT_VERSION)
    document.pop("name", None)
    options: dict[str, Any] = {}
    for name, table in document.items():
        if name not in _TABLES or not isinstance(table, dict):
            raise InputError(f"{path}: {name!r} is none of the tables {', '.join(_TABLES)}")
        with located(f"{path}, [{name}]"):
            options |= _options(name, table)
    with located(path):
        return Robot(**options)


def _options(name: str, table: dict[str, Any]) -> dict[str, Any]:
    if name == "sensor":
        return {"sensor": from_keys(Sensor, table)}
    if name == "lost":
        require_numbers(table, ["patience", "area"])
        return {"lost_area" if key == "area" else key: value for key, value in table.items()}
    own = {key: table.pop(key) for key in _OWN_KEYS[name] if key in table}
    require_numbers({k: v for k, v in own.items() if k != "terrain"}, list(own))
    if name == "camera":
        require_numbers(table, [*_MOUNTING, *_OWN_KEYS[name]])
        x, y, z, *angles = (float(table.get(key, 0.0)) for key in _MOUNTING)
        rotation = gtsam.Rot3.Ypr(*angles).compose(gtsam.Rot3(_LEVEL_T_OPTICAL))
        return {**own, "body_T_camera": gtsam.Pose3(rotation, np.array([x, y, z]))}
    if "terrain" in own:
        own["terrain"] = terrain_from(own["terrain"])
    return {**own, "velocity_noise": from_keys(VelocityNoise, table) if table else None}
