"""Mapped landmarks of three classes, their sightings, and the factor for them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal, NamedTuple

import gtsam
import numpy as np
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats, finite_array, inlined, kernel, positive
from fgnav.core.planar import planar
from fgnav.errors import InputError
from fgnav.factors._move import SIGMAS
from fgnav.factors._residual import ResidualFactor

_FINDERS = {"vertical": ("line",), "point": ("region", "corner"), "line": ("line",)}

# The columns of a packed sighting. END_X is NaN but for a ground line; BEARING and RANGE are NaN
# if they were not measured.
X, Y, END_X, END_Y, RADIUS, SENSOR_X, SENSOR_Y, BEARING, RANGE = range(9)
BEARING_BOUND, RANGE_BOUND, BEARING_SIGMA, RANGE_SIGMA = range(9, 13)


@dataclass(frozen=True)
class Landmark:
    """A mapped feature at (x, y). Lengths are in metres, and angles in radians.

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
        width: Of a stripe, a pole or a coloured region.

    Raises:
        InputError: A number is not finite or out of range, or an option does not suit the kind.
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
        if self.finder == "region" and not self.colour:
            return "the region finder needs a colour"
        return None


@dataclass(frozen=True, kw_only=True)
class Sensor:
    """What measures bearings and ranges: its mounting on the body, and its errors.

    Of a sigma and its bound one is enough: the bound is then three sigmas.

    Attributes:
        x, y, yaw: The mounting, in metres ahead and to the left, and in radians anticlockwise.
        range_sigma, range_bound: In metres.
        bearing_sigma, bearing_bound: In radians.
        range_offset, range_scale: A measured range is `range_offset + range_scale * distance`.
        range_knee: Beyond this measured range, its sigma and bound grow in proportion to it.
        correlation_time: Seconds for which the error in sighting one landmark lasts. A
            `Localizer`'s graph gives less weight to a sighting that follows another sooner.

    Raises:
        InputError: It has no sigma or bound at all, or a bearing bound above 1 rad.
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
    range_knee: float | None = None
    correlation_time: float = 0.0

    def __post_init__(self) -> None:
        finite_array([self.x, self.y, self.yaw, self.range_offset], "the sensor's mounting", (4,))
        spreads = ("range_sigma", "bearing_sigma", "range_bound", "bearing_bound")
        for name in (*spreads, "range_scale", "range_knee"):
            if (value := getattr(self, name)) is not None:
                positive(value, name)
        if not 0 <= self.correlation_time < math.inf:
            raise InputError(f"correlation_time must be zero or more, not {self.correlation_time}")
        bound = bound_and_sigma(self.bearing_bound, self.bearing_sigma)[0]
        if bound > 1:
            raise InputError(f"the sensor has a bearing bound of {bound:g}, above 1 rad; degrees?")
        if not (bound or self.range_bound or self.range_sigma):
            raise InputError("the sensor needs bearing_sigma or bearing_bound, or those of a range")


def bound_and_sigma(bound: float | None, sigma: float | None) -> tuple[float, float]:
    return bound or SIGMAS * (sigma or 0.0), sigma or (bound or 0.0) / SIGMAS


@dataclass(frozen=True)
class Sighting:
    """A landmark's bearing in radians, anticlockwise from the sensor's x axis, and its range.

    Either may be None: a camera gives no range, and a radio no bearing. Both are horizontal. For
    a ground line they lead to the nearest point of the endless line, and the bearing is needed.
    `sensor` is for a sighting with a mounting or errors of its own, as those from images have.

    Attributes:
        time: In seconds.
        landmark: Its id.
        range: In metres.

    Raises:
        InputError: It has neither a bearing nor a range, or a number is not finite.
    """

    time: float
    landmark: str
    bearing: float | None
    range: float | None = None
    _: KW_ONLY
    sensor: Sensor | None = None

    def __post_init__(self) -> None:
        if self.bearing is None and self.range is None:
            raise InputError(f"the sighting of {self.landmark} has neither a bearing nor a range")
        if not math.isfinite(self.time + (self.bearing or 0.0) + (self.range or 0.0)):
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
        bearing_bound, bearing_sigma = bound_and_sigma(by.bearing_bound, by.bearing_sigma)
        range_bound, range_sigma = bound_and_sigma(by.range_bound, by.range_sigma)
        bearing = distance = math.nan
        if sighting.bearing is not None:
            if not bearing_bound:
                raise InputError("a sighting has a bearing, so its sensor needs a bearing_sigma")
            bearing = by.yaw + sighting.bearing
        elif mark.end:
            raise InputError(f"a sighting of the ground line {mark.id} needs a bearing")
        if sighting.range is not None:
            if not range_bound:
                raise InputError("a sighting has a range, so its sensor needs a range_sigma")
            distance = (sighting.range - by.range_offset) / by.range_scale
            growth = max(sighting.range / (by.range_knee or math.inf), 1.0)
            range_bound, range_sigma = growth * range_bound, growth * range_sigma
        row[:] = (
            *(mark.x, mark.y, *(mark.end or (math.nan, math.nan)), mark.uncertainty),
            *(by.x, by.y, bearing, distance),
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
def linearize_sightings(rows: Floats, poses: Floats) -> Floats:
    """(2n, 4): a bearing's and a range's residual, then their derivatives by x, y and heading.

    `poses` is (1, 3), or (n, 3) with one for each row. What was not measured has zeros. With
    d = landmark - position - R(heading) arm, and u = d / |d| or else a ground line's normal:

        bearing residual = angle(u) - heading - BEARING        range residual = u . d - RANGE
    """
    out = np.zeros((2 * len(rows), 4))
    for index in range(len(rows)):
        pose = poses[index % len(poses)]
        x, y, heading = pose[0], pose[1], pose[2]
        c, s = math.cos(heading), math.sin(heading)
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
        if math.isnan(row[BEARING]):
            angle[0] = angle[1] = angle[2] = angle[3] = 0.0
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
        weights: For each sighting, how many independent ones it is worth; by default one.

    Raises:
        InputError: A sighting's landmark is not in the map, or its sensor lacks its sigma.
    """

    def __init__(
        self,
        key: int,
        sightings: Sequence[Sighting],
        landmarks: Landmarks,
        *,
        sensor: Sensor | None = None,
        weights: ArrayLike | None = None,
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
            sigmas.append(math.hypot(row[BEARING_SIGMA], shift / lever) or 1.0)
            sigmas.append(math.hypot(row[RANGE_SIGMA], shift) or 1.0)
        if weights is not None:
            shares = finite_array(weights, "weights", (len(rows),))
            positive(shares.min(), "a sighting's weight")
            sigmas = (sigmas / np.sqrt(shares).repeat(2)).tolist()
        model = _SightingModel(rows)
        super().__init__(
            model.residual, [key], sigmas, jacobians=model.jacobians, name="LandmarkFactor"
        )


class _SightingModel(NamedTuple):
    rows: Floats

    def residual(self, pose: gtsam.Pose2 | gtsam.Pose3) -> Floats:
        return linearize_sightings(self.rows, planar(pose)[0][None])[:, 0]

    def jacobians(self, pose: gtsam.Pose2 | gtsam.Pose3) -> list[Floats]:
        place, by_pose = planar(pose)
        return [linearize_sightings(self.rows, place[None])[:, 1:] @ by_pose]
