"""What a layout finds in a recording, and the choice among it that makes a sources file."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.io._sources.cameras import stated_time_shift
from fgnav.io._sources.tables import ESTIMATE, Document, Keys, SourceTable
from fgnav.motion import ImuModel


@dataclass(eq=False)
class FoundSensor:
    """A sensor, or something else that the recording holds.

    Attributes:
        kind: The table that it makes; `depth`, which joins the table of its `camera`; or empty
            for what is not read.
        what: Its type, in words.
        problem: Why it cannot be used.
        passed_over: Why it is not used unless it is asked for.
        assumed: What had to be assumed to use it.
        times, count: Where the layout knows them without its table being read.
        pair: For a half of stereo tracks, the keys of both halves together.
        part_of: The sensor whose table names this one too, as a gyro's does its accelerometer.
    """

    name: str
    kind: str
    keys: Keys = field(default_factory=dict)
    _: KW_ONLY
    what: str = ""
    problem: str = ""
    passed_over: str = ""
    assumed: list[str] = field(default_factory=list)
    times: Floats | None = None
    count: int | None = None
    camera: "FoundSensor | None" = None
    pair: Keys | None = None
    part_of: "FoundSensor | None" = None

    @property
    def usable(self) -> bool:
        return bool(self.kind) and not self.problem


@dataclass(eq=False)
class Description:
    """All that a layout finds in one recording.

    Attributes:
        path: Messages name it, and files are found relative to it.
        settings: The tables that are no sensor's.
        body: The name of the body's frame, if the recording has one.
    """

    path: Path
    layout: str
    found: list[FoundSensor]
    settings: Document = field(default_factory=list)
    body: str = ""

    def choose(self, use: Sequence[str] | None) -> list[FoundSensor]:
        """The sensors with these names; by default all that are usable and not passed over."""
        if use is None:
            return [each for each in self.found if each.usable and not each.passed_over]
        named = (each for name in use for each in self.named(name.strip()))
        chosen = list(dict.fromkeys(each.part_of or each for each in named))
        for each in chosen:
            if not each.usable:
                cause = each.problem or "fgnav does not read its kind"
                raise InputError(f"{self.path}: {each.name} cannot be used: {cause}")
            same_kind = [other.name for other in chosen if other.kind == each.kind]
            if each.kind == "depth" and len(same_kind) > 1:
                raise InputError(f"{self.path}: only one of {', '.join(same_kind)} can be used")
            first = next((camera for camera in chosen if camera.kind == "camera"), None)
            if each.camera is not None and each.camera is not first:
                raise InputError(
                    f"{self.path}: {each.name} needs {each.camera.name} as first camera"
                )
        return chosen

    def named(self, name: str) -> list[FoundSensor]:
        """By its own name; by its kind; as `cam0`, `cam1`...; or by a part of its topic."""
        cameras = [each for each in self.found if each.kind == "camera"]
        kinds = ("camera", "depth") if name == "camera" else (name,)
        of_kind = [each for each in self.found if name and each.kind in kinds]
        by_part = [each for each in self.found if each.kind and name in each.name.split("/")]
        for found in (
            [each for each in self.choose(None) if each in of_kind],
            [each for each in self.found if each.name.lstrip("/") == name.lstrip("/")],
            sorted(of_kind, key=lambda each: not each.usable)[:1],
            by_part if len(by_part) == 1 else [],
            [each for index, each in enumerate(cameras) if name == f"cam{index}"],
        ):
            if found:
                return found
        names = ", ".join(each.name for each in self.found if each.kind) or "none"
        raise InputError(f"{self.path}: it has no sensor {name[:100]!r}; its sensors are {names}")

    def document(self, chosen: Sequence[FoundSensor]) -> Document:
        tables: Document = []
        for each in (each for each in chosen if each.kind != "depth"):
            halves = [half for half in chosen if each.pair is not None and half.pair is each.pair]
            if each.pair is not None and len(halves) == 2:
                tables += [("camera", each.pair)] * (each is halves[0])
            else:
                depth = next((other.keys for other in chosen if other.camera is each), {})
                tables.append((each.kind, each.keys | depth))
        tables = _with_time_shift(tables, self.path)
        has_camera = any(kind == "camera" for kind, _ in tables)
        return tables + [(k, keys) for k, keys in self.settings if has_camera or k != "targets"]

    def remarks(self, chosen: Sequence[FoundSensor], *, by_default: bool) -> list[str]:
        """What was assumed, and which sensors were left out without being told to."""
        sensors = [each for each in self.found if each.kind and not each.part_of]
        left_out = [each for each in sensors if by_default and each not in chosen]
        return [f"{each.name}: {text}" for each in chosen for text in each.assumed] + [
            f"{each.name} is not used: {each.problem or each.passed_over + '; --use can name it'}"
            for each in left_out
        ]


def _with_time_shift(tables: Document, path: Path) -> Document:
    """The IMU gets the shift that the camera's calibration states, unless a table has its own."""
    timed = [keys for kind, keys in tables if kind in ("camera", "imu")]
    camera, imu = (
        next((keys for k, keys in tables if k == kind), None) for kind in ("camera", "imu")
    )
    if not (camera and imu) or any(keys.get("time_offset", ESTIMATE) != ESTIMATE for keys in timed):
        return tables
    shift = stated_time_shift(SourceTable(path, "camera", camera))
    return [
        (k, keys | {"time_offset": -shift} if shift and keys is imu else keys) for k, keys in tables
    ]


def stereo_halves(keys: Keys) -> list[FoundSensor]:
    return [
        FoundSensor(
            f"cam{index}", "camera", keys | {"index": index}, what="stereo tracks", pair=keys
        )
        for index in range(2)
    ]


def add_imu_noise(imu: FoundSensor, stated: dict[str, float]) -> None:
    """A data sheet's densities hold on a desk. On a robot only white noise counts, and only if
    it is worse than the default."""
    defaults = ImuModel.__init__.__kwdefaults__ or {}
    imu.keys |= {k: v for k, v in stated.items() if k.endswith("noise") and v > defaults[k]}
    if better := [f"{name} {value:.2g}" for name, value in stated.items() if name not in imu.keys]:
        imu.assumed.append(f"the defaults, which allow for vibration, replace {', '.join(better)}")
