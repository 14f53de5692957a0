"""The robot's TOML file."""

import json
from dataclasses import asdict
from typing import Any

import gtsam
import numpy as np

from fgnav.errors import InputError
from fgnav.factors import Sensor, VelocityNoise
from fgnav.io._files.documents import read_toml
from fgnav.io._files.text import PathLike, located, write_atomically
from fgnav.io._ground.meadows import (
    from_keys,
    require_numbers,
    require_version,
    terrain_from,
)
from fgnav.uncertainty import Robot

ROBOT_VERSION = 3  # it adds span_exponent
_TABLES = ("sensor", "motion", "camera", "lost", "body")
_MOUNTING = ("x", "y", "z", "yaw", "pitch", "roll")
_OWN_KEYS = {"motion": ("terrain", "sigmas", "span_exponent"), "camera": ("pixel_bound",)}
_LEVEL_T_OPTICAL = np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])


def read_robot(path: PathLike) -> Robot:
    """Read the tables `[sensor]`, `[motion]`, `[body]`, `[camera]` and `[lost]`.

    Raises:
        InputError: A table or a key is unknown, or a value is out of its range.
    """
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
    if name == "body":
        require_numbers(table, ["origin_sigma", "heading_sigma"])
        return table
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


def write_robot(path: PathLike, robot: Robot) -> None:
    """Write the TOML file that `read_robot` reads.

    Raises:
        InputError: The file cannot be written.
    """
    tables: dict[str, dict[str, Any]] = {
        "sensor": asdict(robot.sensor) if robot.sensor else {},
        "motion": asdict(robot.velocity_noise) if robot.velocity_noise else {},
        "motion.terrain": asdict(robot.terrain) if robot.terrain else {},
        "body": {"origin_sigma": robot.origin_sigma, "heading_sigma": robot.heading_sigma},
        "lost": {"patience": robot.patience, "area": robot.lost_area},
    }
    if robot.terrain or robot.sigmas != Robot().sigmas:
        tables["motion"]["sigmas"] = robot.sigmas
    if robot.span_exponent != 1:
        tables["motion"]["span_exponent"] = robot.span_exponent
    if (mount := robot.body_T_camera) is not None:
        level = mount.rotation().compose(gtsam.Rot3(_LEVEL_T_OPTICAL.T))
        numbers = [*mount.translation().tolist(), *level.ypr().tolist()]
        tables["camera"] = dict(zip(_MOUNTING, numbers, strict=True))
        tables["camera"]["pixel_bound"] = robot.pixel_bound
    lines = [f"format_version = {ROBOT_VERSION}"]
    for name, table in tables.items():
        given = [(key, value) for key, value in table.items() if value is not None]
        lines += ["", f"[{name}]"] if given else []
        lines += [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in given]
    write_atomically(path, "\n".join(lines) + "\n")
