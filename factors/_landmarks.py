"""Mapped landmarks of three classes, their sightings, and the factor for them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal, NamedTuple

import gtsam
import numpy as np

from fgnav.core.arrays import Floats, finite_array, inlined, kernel, positive
from fgnav.core.planar import planar
from fgnav.errors import InputError
from fgnav.factors._move import SIGMAS
from fgnav.factors._residual import ResidualFactor

_FINDERS = {"vertical": ("line",), "point": ("region", "corner"), "line": ("line",)}

# The columns of a packed sighting. END_X is NaN but for a ground line, RANGE if there is none.
X, Y, END_X, END_Y, RADIUS, SENSOR_X, SENSOR_Y, BEARING, RANGE = range(9)
BEARING_BOUND, RANGE_BOUND, BEARING_SIGMA, RANGE_SIGMA = range(9, 13)


@dataclass(frozen=True)
class Landmark:
    """A mapped feature at (x, y).

    Attributes:
        kind: `vertical` (class I), `point` (class II) or `line` on the ground (class III).
        height: Of a point, or of a vertical line's top. Only a camera needs it.
        end: A ground line's other end.
        uncertainty: How far the landmark, or either end, may be from where the map has it.
        ranges: The least and greatest distance at which it can be recognised.
        headings: The robot's headings, anticlockwise from first to second, at which it can.
        finder: `line`, `region` or `corner`; by default, what suits the kind and the colour.
        colour: Red, green and blue from 0 to 255. A line with a colour is a stripe or a pole,
            and one without is an edge.
        width: Of a stripe, a pole or a coloured region, in metres.
    """

    id: str
    x: float
    y: float
    _: KW_ONLY
    kind: Literal["vertical", "point", "line"] = "point"
    height: float | None = None
    end: tuple[float, float] | None = None
    uncertainty: float = 0.0
    ranges: tuple[float, float] | None = None
    headings: tuple[float, float] | None = None
    finder: Literal["line", "region", "corner"] | None = None
    colour: tuple[float, float, float] | None = None
    width: float = 0.0

    def __post_init__(self) -> None:
        sizes = {"end": (2,), "ranges": (2,), "headings": (2,), "colour": (3,), "height": ()}
        for name, shape in (sizes | dict.fromkeys(("x", "y", "uncertainty", "width"), ())).items():
            if (given := getattr(self, name)) is not None or name not in sizes:
                value = finite_array(given, f"{name} of landmark {self.id}", shape).tolist()
                object.__setattr__(self, name, tuple(value) if shape else value)
        if fault := self._fault():
            raise InputError(f"landmark {self.id}: {fault}")

    def _fault(self) -> str | None:
        if self.kind not in tuple(_FINDERS):
            return f"the kind must be vertical, point or line, not {self.kind!r}"
        if (self.kind == "line") != (self.end is not None):
            return "a line needs an end, and no other kind has one"
        if min(self.uncertainty, self.width) < 0:
            return "uncertainty and width must be zero or more"
        if self.end and math.dist(self.end, (self.x, self.y)) <= 4 * self.uncertainty:
            return "a line must be longer than four times its uncertainty"
        if self.ranges and not 0 <= self.ranges[0] < self.ranges[1]:
            return "ranges must be the least and then the greatest distance"
        if self.finder not in (None, *_FINDERS[self.kind]):
            return f"the finder of a {self.kind} is {' or '.join(_FINDERS[self.kind])}"
        return (
            "the region finder needs a colour"
            if self.finder == "region" and not self.colour
            else None
        )


@dataclass(frozen=True, kw_only=True)
class Sensor:
    """What measures bearings and ranges: its mounting on the body, and its errors.

    Of a sigma and its bound one is enough: the bound is then three sigmas.
    A measured range is taken to be `range_offset + range_scale * distance`.
    """

    x: float = 0.0
    y: float = 0.0
    yaw: float = 0.0
    range_sigma: float | None = None
    bearing_sigma: float | None = None
    range_bound: float | None = None
    bearing_bound: float | None = None
    range_offset: float = 0.0
    range_scale: float = 1.0

    def __post_init__(self) -> None:
        finite_array([self.x, self.y, self.yaw, self.range_offset], "the sensor's mounting", (4,))
        for name in ("range_sigma", "bearing_sigma", "range_bound", "bearing_bound", "range_scale"):
            if (value := getattr(self, name)) is not None:
                positive(value, name)
        if not 0 < (bound := _bound_and_sigma(self.bearing_bound, self.bearing_sigma)[0]) <= 1:
            cause = "needs bearing_sigma or bearing_bound"
            cause = f"has a bearing bound of {bound:g}, above 1 rad; degrees?" if bound else cause
            raise InputError(f"the sensor {cause}")


def _bound_and_sigma(bound: float | None, sigma: float | None) -> tuple[float, float]:
    return bound or SIGMAS * (sigma or 0.0), sigma or (bound or 0.0) / SIGMAS


@dataclass(frozen=True)
class Sighting:
    """A landmark's bearing, anticlockwise from the sensor's x axis, and perhaps its range.

    Both are horizontal. For a ground line they lead to the nearest point of the endless line.
    `sensor` is for a sighting with a mounting or errors of its own, as those from images have.
    """

    time: float
    landmark: str
    bearing: float
    range: float | None = None
    _: KW_ONLY
    sensor: Sensor | None = None

    def __post_init__(self) -> None:
        if not math.isfinite(self.time + self.bearing + (self.range or 0.0)):
            raise InputError(f"the sighting of {self.landmark} at time {self.time} is not finite")


Landmarks = Mapping[str, Landmark] | Iterable[Landmark]


def by_id(landmarks: Landmarks) -> Mapping[str, Landmark]:
    if isinstance(landmarks, Mapping):
        return landmarks
    found: dict[str, Landmark] = {}
    for landmark in landmarks:
        if found.setdefault(landmark.id, landmark) is not landmark:
            raise InputError(f"two landmarks have the id {landmark.id}")
    return found


def pack(sightings: Sequence[Sighting], landmarks: Landmarks, sensor: Sensor | None) -> Floats:
    """One row for each sighting, for the kernels."""
    known, rows = by_id(landmarks), np.empty((len(sightings), RANGE_SIGMA + 1))
    for row, sighting in zip(rows, sightings, strict=True):
        mark, by = known.get(sighting.landmark), sighting.sensor or sensor
        if mark is None:
            raise InputError(f"the map has no landmark {sighting.landmark!r}")
        if by is None:
            raise InputError(f"the sighting of {mark.id} has no sensor")
        bearing_bound, bearing_sigma = _bound_and_sigma(by.bearing_bound, by.bearing_sigma)
        range_bound, range_sigma = _bound_and_sigma(by.range_bound, by.range_sigma)
        distance = math.nan
        if sighting.range is not None:
            if not range_bound:
                raise InputError("a sighting has a range, so its sensor needs a range_sigma")
            distance = (sighting.range - by.range_offset) / by.range_scale
        row[:] = (
            *(mark.x, mark.y, *(mark.end or (math.nan, math.nan)), mark.uncertainty),
            *(by.x, by.y, by.yaw + sighting.bearing, distance),
            *(bearing_bound, range_bound, bearing_sigma, range_sigma),
        )
    return rows


@inlined
def wrapped(angle: float) -> float:
    return (angle + math.pi) % math.tau - math.pi


@inlined
def line_normal(row: Floats, heading: float) -> tuple[float, float]:
    """The ground line's normal that is nearer to the sighting, and the angle between the two."""
    normal = math.atan2(row[END_X] - row[X], row[Y] - row[END_Y])
    if abs(wrapped(normal - heading - row[BEARING])) > math.pi / 2:
        normal += math.pi
    return normal, wrapped(normal - heading - row[BEARING])


@kernel
def _linearize(rows: Floats, x: float, y: float, heading: float) -> Floats:
    """(2n, 4): a bearing's and a range's residual, then their derivatives by x, y and heading."""
    out = np.zeros((2 * len(rows), 4))
    c, s = math.cos(heading), math.sin(heading)
    for index in range(len(rows)):
        row, angle, length = rows[index], out[2 * index], out[2 * index + 1]
        arm_x = c * row[SENSOR_X] - s * row[SENSOR_Y]
        arm_y = s * row[SENSOR_X] + c * row[SENSOR_Y]
        dx, dy = row[X] - x - arm_x, row[Y] - y - arm_y
        if math.isnan(row[END_X]):
            distance = max(math.hypot(dx, dy), 1e-3)
            ux, uy = dx / distance, dy / distance
            angle[0] = wrapped(math.atan2(dy, dx) - heading - row[BEARING])
            angle[1], angle[2] = uy / distance, -ux / distance
        else:
            normal, angle[0] = line_normal(row, heading)
            ux, uy = math.cos(normal), math.sin(normal)
            distance = ux * dx + uy * dy
        angle[3] = angle[2] * arm_x - angle[1] * arm_y - 1
        if not math.isnan(row[RANGE]):
            length[0], length[1], length[2] = distance - row[RANGE], -ux, -uy
            length[3] = ux * arm_y - uy * arm_x
    return out


class LandmarkFactor(ResidualFactor):
    """The sightings, of any of the three classes, that were made from one `Pose2` or `Pose3`.

    A landmark's uncertainty counts as three sigmas of further noise.

    Args:
        landmarks: The map's landmarks, as a list or by id.
        sensor: For the sightings that have none of their own.
    """

    def __init__(
        self,
        key: int,
        sightings: Sequence[Sighting],
        landmarks: Landmarks,
        *,
        sensor: Sensor | None = None,
    ) -> None:
        if not sightings:
            raise InputError("a LandmarkFactor needs at least one sighting")
        rows, sigmas = pack(sightings, landmarks, sensor), []
        for row in rows.tolist():
            lever = math.hypot(row[END_X] - row[X], row[END_Y] - row[Y]) / 2**0.5
            if math.isnan(lever):
                # Without a range, the nearest place of recognition is unknown: assume a metre.
                lever = row[RANGE] if row[RANGE] > row[RADIUS] else 1.0
            shift = row[RADIUS] / SIGMAS
            sigmas.append(math.hypot(row[BEARING_SIGMA], shift / lever))
            sigmas.append(math.hypot(row[RANGE_SIGMA], shift) or 1.0)
        model = _Sighted(rows)
        super().__init__(
            model.residual, [key], sigmas, jacobians=model.jacobians, name="LandmarkFactor"
        )


class _Sighted(NamedTuple):
    rows: Floats

    def residual(self, pose: gtsam.Pose2 | gtsam.Pose3) -> Floats:
        return _linearize(self.rows, *planar(pose)[0].tolist())[:, 0]

    def jacobians(self, pose: gtsam.Pose2 | gtsam.Pose3) -> list[Floats]:
        place, by_pose = planar(pose)
        return [_linearize(self.rows, *place.tolist())[:, 1:] @ by_pose]
