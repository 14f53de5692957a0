"""The tables of a sources file, and their keys."""

import inspect
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Bools, Floats, finite_array, positive
from fgnav.errors import InputError
from fgnav.factors.internal import mounting_on_level_body
from fgnav.fusion.internal import KINDS
from fgnav.io._bags.bag import Bag, Topic, read_bag
from fgnav.io._bags.storage import is_bag
from fgnav.io._files.text import PathLike, located, require_present
from fgnav.io._files.transforms import transform_from

SOURCES_VERSION = 1
ESTIMATE = "estimate"
MOUNTING = ("position", "angles", "transform")
IMU_NOISES = ("gyro_noise", "accel_noise", "gyro_walk", "accel_walk")
WHEEL_SCALES = ("scale", "turn_scale")
WHEEL_OPTIONS = ("speed_noise", "turn_noise", *WHEEL_SCALES)
_SENSOR = ("name", *MOUNTING, "rate", "time_offset")
_LOG = ("file", "topic", *_SENSOR)
_CAMERA = ("input", "topic", "calibration", "index", "refine_lens", "times", "pixel_sigma")
DEPTH_KEYS = ("depth", "depth_topic", "depth_scale", "depth_transform", "depth_calibration")
_GROUND = ("ground", "camera_height", "camera_pitch", "ground_sigma")
KEYS = {
    "start": ("position", "angles", "position_sigma", "rotation_sigma"),
    "camera": (*_CAMERA, *DEPTH_KEYS, *_SENSOR),
    "odometry": ("position_sigma", "rotation_sigma", "of_camera", *WHEEL_SCALES, *_LOG),
    "wheels": (*WHEEL_OPTIONS, *_LOG),
    "fixes": ("sigma", "delay", *(key for key in _LOG if key != "angles")),
    "imu": (*IMU_NOISES, "accel_topic", *_LOG),
    "landmarks": ("file", "map", "bearing_sigma", "range_sigma", *_SENSOR, "delay"),
    "appearance": ("model", "images", *_SENSOR, "delay"),
    "targets": ("file", "acceleration_sigma", "height", *_GROUND),
}
OWN_KEYS = ("file", "topic", "name", "rate", "time_offset", "delay")  # of a user's kind of sensor
_ENTRY_POINTS = "fgnav.sources"
Keys = dict[str, Any]
Document = list[tuple[str, Keys]]
"""Each table's name and its keys. Any but `start` and `targets` may come more than once."""


def keys_of(kind: str) -> Sequence[str] | None:
    """Those of a user's kind are its constructor's. A package is imported only if it is installed
    and has declared that kind: a file never names code."""
    if kind in KEYS:
        return KEYS[kind]
    if kind not in KINDS:
        from importlib.metadata import entry_points

        for plugin in entry_points(group=_ENTRY_POINTS, name=kind):
            plugin.load()
    if kind not in KINDS:
        return None
    parameters = inspect.signature(KINDS[kind]).parameters.values()
    own = [
        each.name for each in parameters if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
    ]
    return list(dict.fromkeys([*own, *OWN_KEYS]))


class SourceTable:
    """One table of the file at `path`. Its errors name the file, the table and the key.

    Attributes:
        files, file_keys: Those that were asked for so far, and the keys that named them.
    """

    def __init__(self, path: Path, kind: str, values: Keys) -> None:
        self._folder, self.kind, self.values = path.parent, kind, values
        self.place = f"{path}, [{kind}]"
        self.files: list[Path] = []
        self.file_keys: set[str] = set()
        for key in values.keys() - set(known := keys_of(kind) or ()):
            raise self.error(f"{key!r} is none of the keys {', '.join(known)}")

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {cause}")

    def file(self, key: str) -> Path:
        self.file_keys.add(key)
        if isinstance(live := self.values.get(key), Bag):
            return live.path
        self.files.append(require_present(self.path(key)))
        return self.files[-1]

    def path(self, key: str) -> Path:
        """Text is relative to the sources file. A `Path` was found in a recording, and stands."""
        if not isinstance(name := self.values.get(key), str | Path):
            raise self.error(f"{key} must name a file")
        return self._folder / name.replace("\\", "/") if isinstance(name, str) else name

    def bag(self, key: str, topic: str = "topic") -> Bag | None:
        """The bag, if that is what the key names. Live topics stand there as one."""
        if isinstance(live := self.values.get(key), Bag):
            return live
        path = self.file(key)
        return read_bag(path) if topic in self or is_bag(path) else None

    def topic(self, bag: Bag, *kinds: str, key: str = "topic") -> Topic:
        return bag.topic(self.text(key), *kinds, offset=self.time_offset())

    def text(self, key: str) -> str | None:
        if not isinstance(value := self.values.get(key), str | None):
            raise self.error(f"{key} must be text")
        return value

    def flag(self, key: str, default: bool) -> bool:
        if not isinstance(value := self.values.get(key, default), bool):
            raise self.error(f"{key} must be true or false")
        return value

    def numbers(self, key: str, shape: tuple[int, ...], default: Any = None) -> Floats:
        if key not in self and default is None:
            raise self.error(f"{key} is missing")
        with located(self.place):
            return finite_array(self.values.get(key, default), key, shape)

    def positive(self, key: str, default: float | None = None) -> float:
        value = float(self.numbers(key, (), default))
        with located(self.place):
            return positive(value, key)

    def estimates(self, key: str) -> bool:
        return self.values.get(key) == ESTIMATE

    def time_offset(self) -> float:
        """What is added to the sensor's stamps."""
        if isinstance(self.values.get("time_offset"), str) and not self.estimates("time_offset"):
            raise self.error(f'time_offset must be seconds, or "{ESTIMATE}"')
        return 0.0 if self.estimates("time_offset") else float(self.numbers("time_offset", (), 0))

    def delay(self) -> float:
        """By how long its measurements arrive after their stamps."""
        if (delay := float(self.numbers("delay", (), 0))) < 0:
            raise self.error(f"delay must be zero or more, not {delay}")
        return delay

    def start(self) -> tuple[gtsam.Pose3, Floats]:
        sigmas = self.positive("rotation_sigma", 0.1), self.positive("position_sigma", 0.3)
        return self.pose(), np.repeat(sigmas, 3)

    @property
    def is_mounted(self) -> bool:
        return any(key in self for key in MOUNTING)

    def pose(self) -> gtsam.Pose3:
        if "transform" in self:
            if "position" in self or "angles" in self:
                raise self.error("give either transform, or position and angles")
            with located(self.place):
                return transform_from(self.values["transform"], "transform")
        unknown = self.kind == "imu" and self.estimates("angles")
        angles = np.zeros(3) if unknown else self.numbers("angles", (3,), (0, 0, 0))
        return gtsam.Pose3(gtsam.Rot3.RzRyRx(*angles), self.numbers("position", (3,), (0, 0, 0)))

    def camera_mounting(self) -> gtsam.Pose3:
        return self.pose() if "transform" in self else self.pose() * mounting_on_level_body(None)

    def thinned(self, times: Floats) -> Bools:
        """Which of these increasing times to use, to keep to the rate. Equal times go together."""
        kept, last = np.ones(len(times), dtype=bool), -np.inf
        period = 0.999 / self.positive("rate", 1e12)
        for index, time in enumerate(times.tolist()):
            kept[index] = time == last or time - last >= period
            last = time if kept[index] else last
        return kept


def document_of(parsed: Mapping[str, Any], path: PathLike) -> Document:
    """The tables of a parsed TOML file."""
    tables = dict(parsed)
    if (version := tables.pop("format_version", SOURCES_VERSION)) != SOURCES_VERSION:
        raise InputError(f"{path}: this release of fgnav does not know format version {version!r}")
    document = []
    for kind, values in tables.items():
        if keys_of(kind) is None:
            raise InputError(
                f"{path}: {kind!r} is none of the tables {', '.join({**KEYS, **KINDS})}; "
                "--plugin imports a kind of your own"
            )
        may_repeat = kind not in ("start", "targets")
        for keys in values if may_repeat and isinstance(values, list) else [values]:
            if not isinstance(keys, dict):
                raise InputError(f"{path}: {kind} must be one table, [{kind}]")
            document.append((kind, keys))
    return document


def as_transform(pose: gtsam.Pose3) -> list[list[float]]:
    return list(pose.matrix()[:3].tolist())


def document_text(document: Document, remarks: list[str]) -> str:
    """As TOML, with absolute paths so that it can be moved."""
    lines = [f"# {' '.join(_printable(text).split())}" for text in remarks]
    lines.append(f"format_version = {SOURCES_VERSION}")
    kinds = [kind for kind, _ in document]
    for kind, keys in document:
        lines += ["", f"[[{kind}]]" if kinds.count(kind) > 1 else f"[{kind}]"]
        lines += [f"{key} = {_toml(value)}" for key, value in keys.items()]
    return "\n".join(lines) + "\n"


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _toml(value: Any) -> str:
    if isinstance(value, Path):
        return _toml(value.resolve().as_posix())
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_toml(k)} = {_toml(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list):
        if value and isinstance(value[0], list):
            return "[\n" + "".join(f"  {_toml(row)},\n" for row in value) + "]"
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value, ensure_ascii=False, default=str).replace("\x7f", "\\u007f")
