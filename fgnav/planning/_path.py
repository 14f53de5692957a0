"""What the planner returns."""

import math
from dataclasses import dataclass
from itertools import groupby
from typing import Literal

import numpy as np
import shapely

from fgnav.core.arrays import Floats, finite_array, positive
from fgnav.core.planar import wrap
from fgnav.errors import InputError, NoAnswerError

Reason = Literal["start blocked", "goal blocked", "no connection", "no room to turn"]

_MOST_SAMPLES = 50_000_000


class NoRouteError(NoAnswerError):
    """There is no route or no path.

    Attributes:
        reason: `start blocked`, `goal blocked`, `no connection` or `no room to turn`.
        route: With `no room to turn`, the route (n, 2) that could not be driven.
    """

    def __init__(
        self, message: str, *, reason: Reason = "no connection", route: Floats | None = None
    ) -> None:
        super().__init__(message)
        self.reason = reason
        self.route = route


@dataclass(frozen=True)
class Segment:
    """A line or an arc from the pose (x, y, heading).

    Attributes:
        curvature: Positive when steering left, forwards or backwards; 0 for a line.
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
    """Lines and arcs that join without a jump in position or heading."""

    segments: tuple[Segment, ...]
    cost: float

    @property
    def length(self) -> float:
        return sum(segment.length for segment in self.segments)

    def sample(self, step: float) -> Floats:
        """Rows of x, y, heading, curvature and direction, at most `step` apart.

        Both ends and every joint are among them. A row's curvature and direction hold until the
        next row. Headings lie between -pi and pi.
        """
        if self.length / positive(step, "step") > _MOST_SAMPLES:
            raise InputError(f"a step of {step} gives more than {_MOST_SAMPLES:,} samples")
        parts = [s._rows(math.ceil(s.length / step)) for s in self.segments]
        rows = np.vstack([*(part[:-1] for part in parts), parts[-1][-1:]])
        rows[:, 2] -= math.tau * np.round(rows[:, 2] / math.tau)
        return rows


@dataclass(frozen=True, eq=False)
class Plan:
    """A route, and with a turn radius the path that a vehicle can drive.

    Attributes:
        route: The start, the bends and the goal, (n, 2).
        length, cost: Those of the route; the path has its own.
        clearance: The minimum clearance that both keep.
        start_heading, goal_heading: As they were asked for, or None.
    """

    route: Floats
    length: float
    cost: float
    path: Path | None
    clearance: float
    start_heading: float | None
    goal_heading: float | None

    def commands(
        self, *, heading: float | None = None, max_run: float | None = None, tolerance: float = 0.01
    ) -> Floats:
        """Rows of (turn, run): turn on the spot, then run straight, backwards if negative.

        They follow the path if there is one, and end with a turn to the goal's heading if it has
        one. `heading` is the robot's now, by default the start's. They cut arcs and tiny bends
        by at most `tolerance`, which the clearance should allow for.
        """
        longest = math.inf if max_run is None else positive(max_run, "max_run")
        legs = self._legs(longest, positive(tolerance, "tolerance"))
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
        for direction, group in groupby(
            self.path.segments if self.path else (), lambda s: s.direction
        ):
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
