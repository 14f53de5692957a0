"""What the planner returns."""

import math
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import Literal

import numpy as np
import shapely

from fgnav.core.arrays import Floats, finite_array, positive
from fgnav.core.planar import wrap
from fgnav.errors import InputError, NoAnswerError

Reason = Literal[
    "start blocked",
    "goal blocked",
    "waypoint blocked",
    "no connection",
    "no room to turn",
    "time limit",
    "search limit",
]

_MOST_SAMPLES = 50_000_000  # 2 GB; more is a mistake in the step's unit


class NoRouteError(NoAnswerError):
    """There is no route or no path.

    Attributes:
        reason: `start blocked`, `goal blocked`, `waypoint blocked`, `no connection` or `no room to
            turn`; or `time limit` or `search limit`, when a path may exist but none was found.
        route: With the last three, the route (n, 2) for which there is no path.
    """

    def __init__(
        self, message: str, *, reason: Reason = "no connection", route: Floats | None = None
    ) -> None:
        super().__init__(message)
        self.reason = reason
        self.route = route


@dataclass(frozen=True)
class Segment:
    """A line or an arc from the pose (x, y, heading), in the map's unit and radians.

    Attributes:
        curvature: One over the radius, positive when steering left in either gear; 0 for a line.
        length: Never negative.
        direction: 1 forwards, -1 backwards.
    """

    x: float
    y: float
    heading: float
    curvature: float
    length: float
    direction: int

    def _rows(self, parts: int) -> Floats:
        """As `Path.sample`, at the ends of `parts` equal parts."""
        runs = np.linspace(0, self.direction * self.length, parts + 1)
        half = self.curvature * runs / 2
        chords, middle = runs * np.sinc(half / np.pi), self.heading + half
        x, y = self.x + chords * np.cos(middle), self.y + chords * np.sin(middle)
        constants = np.tile([self.curvature, self.direction], (parts + 1, 1))
        return np.column_stack([x, y, middle + half, constants])


@dataclass(frozen=True)
class Path:
    """Lines and arcs that join without a jump in position or heading.

    Attributes:
        segments: In the order driven. One ends at each waypoint.
        cost: In the map's unit of length, without the weights on reversing and on changing gear.
    """

    segments: tuple[Segment, ...]
    cost: float

    @property
    def length(self) -> float:
        """The distance driven in both gears, in the map's unit."""
        return sum(segment.length for segment in self.segments)

    @property
    def gear_changes(self) -> int:
        """How often the direction of travel changes."""
        return sum(a.direction != b.direction for a, b in pairwise(self.segments))

    def sample(self, step: float, *, max_turn: float | None = None) -> Floats:
        """Rows (n, 5) of x, y, heading, curvature and direction, at most `step` apart.

        Both ends and every joint are among them. A row's curvature and direction hold until the
        next row. Lengths are in the map's unit. Headings lie between -pi and pi, and change by at
        most `max_turn` radians a row.

        Raises:
            InputError: If `step` is not positive, or gives more than 50 million rows.
        """
        turn = math.inf if max_turn is None else positive(max_turn, "max_turn")
        rate = 1 / positive(step, "step")
        counts = [s.length * max(rate, abs(s.curvature) / turn) for s in self.segments]
        if not sum(counts) <= _MOST_SAMPLES:
            raise InputError(f"a step of {step} gives more than {_MOST_SAMPLES:,} samples")
        parts = [s._rows(math.ceil(count)) for s, count in zip(self.segments, counts, strict=True)]
        rows = np.vstack([*(part[:-1] for part in parts), parts[-1][-1:]])
        rows[:, 2] -= math.tau * np.round(rows[:, 2] / math.tau)
        return rows


@dataclass(frozen=True, eq=False)
class Plan:
    """A route, and with a turn radius or a footprint the path that a vehicle can drive.

    Attributes:
        route: The start, the bends and the goal, (n, 2). With a footprint it is only a guide,
            and the path alone is free for the body.
        length, cost: Those of the route, in the map's unit; the path has its own.
        path: None if neither a turn radius nor a footprint was given.
        clearance: The least that is kept; less than was asked for if a stop was squeezed in.
        start_heading, goal_heading: As they were asked for, in radians, or None.
        footprint: Its corners (n, 2), anticlockwise, or None for a disc.
        timed_out: Whether the time limit passed, so that the path may be longer than it need be.
    """

    route: Floats
    length: float
    cost: float
    path: Path | None
    clearance: float
    start_heading: float | None
    goal_heading: float | None
    footprint: Floats | None = None
    timed_out: bool = False

    def commands(
        self, *, heading: float | None = None, max_run: float | None = None, tolerance: float = 0.01
    ) -> Floats:
        """Rows (n, 2): turn on the spot by radians, then run straight, backwards if negative.

        They follow the path if there is one, and end with a turn to the goal's heading if it has
        one. `heading` is the robot's now, by default the start's. They cut arcs and tiny bends
        by at most `tolerance`, which the clearance should allow for.

        Raises:
            InputError: If neither the start nor `heading` gives a heading.
        """
        longest = math.inf if max_run is None else positive(max_run, "max_run")
        tolerance = positive(tolerance, "tolerance")
        if self.footprint is not None and self.path is not None:
            legs = _body_legs(self.path, self.footprint, longest, tolerance)
        else:
            legs = self._legs(longest, tolerance)
            if self.goal_heading is not None:
                legs.append((self.goal_heading, 0.0))
        if heading is None:
            heading = self.path.segments[0].heading if self.path else self.start_heading
        if heading is None:
            raise InputError("commands need a heading: give one here, or with the start")
        facing, commands = float(finite_array(heading, "heading", ())), []
        for direction, run in legs:
            if run or abs(wrap(direction - facing)) > 1e-9:
                commands.append((wrap(direction - facing), run))
                facing = direction
        return np.array(commands).reshape(-1, 2)

    def _legs(self, longest: float, tolerance: float) -> list[tuple[float, float]]:
        """The heading and the signed run of each straight leg."""
        stretches = [(self.route, 1)] if self.path is None else []
        segments = self.path.segments if self.path else ()
        for direction, group in groupby(segments, lambda s: s.direction):
            # Chords take a quarter of the tolerance, and leave the rest for dropping points.
            counts = [(s, s.length * math.sqrt(abs(s.curvature) / (2 * tolerance))) for s in group]
            points = np.vstack([s._rows(int(count) + 1)[:, :2] for s, count in counts])
            stretches.append((points, direction))
        legs = []
        for points, direction in stretches:
            line = shapely.LineString(points).simplify(0.75 * tolerance, preserve_topology=False)
            for dx, dy in direction * np.diff(shapely.get_coordinates(line), axis=0):
                if (length := math.hypot(dx, dy)) > 1e-9:
                    parts = max(math.ceil(length / longest), 1)
                    legs += [(math.atan2(dy, dx), direction * length / parts)] * parts
        return legs


def _body_legs(
    path: Path, footprint: Floats, longest: float, tolerance: float
) -> list[tuple[float, float]]:
    """As `Plan._legs`, with no corner of the body more than `tolerance` off its own path.

    On a chord of an arc that turns by t, the heading errs by up to t / 2 and the position by up to
    r t^2 / 8. Each gets half of the tolerance.
    """
    reach, legs = float(np.hypot(*footprint.T).max()), []
    for s in path.segments:
        turn = s.curvature * s.direction * s.length
        if s.curvature and 1 / abs(s.curvature) < tolerance / 4:  # on the spot, the same way round
            parts = math.ceil(abs(turn) / (math.pi / 2))
            legs += [(s.heading + turn * (k + 1) / parts, 0.0) for k in range(parts)]
            continue
        for_position = s.length * math.sqrt(abs(s.curvature) / (4 * tolerance))
        for_heading = abs(turn) * reach / tolerance
        parts = max(math.ceil(max(for_heading, for_position, s.length / longest)), 1)
        chord = s.direction * s.length / parts * float(np.sinc(turn / parts / math.tau))
        legs += [(s.heading + turn * (k + 0.5) / parts, chord) for k in range(parts)]
    return [*legs, (s.heading + turn, 0.0)]
