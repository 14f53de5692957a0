"""The uncertainty map: where the robot can be, and how moves and sightings change that."""

import math
from collections.abc import Sequence
from typing import Any, Self

import gtsam
import numpy as np
import shapely
from numpy.typing import ArrayLike

from fgnav.core.arrays import Floats, finite_array
from fgnav.core.planar import planar, wrap
from fgnav.errors import InputError
from fgnav.factors import Move, RegionFactor, Sensor, Sighting
from fgnav.factors.internal import Landmarks, chord_share, compose, convex_outline, pack, wedge
from fgnav.uncertainty._polygon import area, holds, intersection, outline, padded, sweep
from fgnav.uncertainty._reduction import agreeing

Pose = tuple[float, float, float]

CORNERS, MOST_CORNERS = 16, 32  # after growth, and ever
# An arc is swept in pieces that bend by at most so many radians; beyond so many, a disk holds it.
_LARGEST_BEND, _MOST_PIECES = 0.5, 64


def as_pose(pose: Any) -> Pose:
    """x, y and heading, of those three numbers, a `Pose2` or a `Pose3`."""
    on_ground = planar(pose)[0] if isinstance(pose, gtsam.Pose2 | gtsam.Pose3) else pose
    x, y, heading = finite_array(on_ground, "a pose (x, y, heading)", (3,)).tolist()
    return x, y, heading


class Region:
    """A convex polygon of positions, a wedge of headings, and the most likely pose in them.

    A region never changes; its methods return new ones. A pose may be given as
    `(x, y, heading)`, a `Pose2` or a `Pose3`. Lengths are in metres and angles in radians.

    Args:
        polygon: A convex shapely polygon or its corners (n, 2). One with more than 32 corners is
            replaced by a slightly larger one with 32.
        headings: The wedge, anticlockwise from the first to the second; any heading by default.
        likely: By default, the middle of both.

    Raises:
        InputError: The polygon is not convex or has no area, or `likely` is outside.
    """

    __slots__ = ("_corners", "_high", "_likely", "_low")

    def __init__(
        self, polygon: Any, *, headings: tuple[float, float] | None = None, likely: Any = None
    ) -> None:
        corners, (low, high) = convex_outline(polygon, "the region"), wedge(headings)
        if len(corners) > MOST_CORNERS:
            corners = padded(corners, 0.0, MOST_CORNERS)
        middle = (*shapely.Polygon(corners).centroid.coords[0], (low + high) / 2)
        pose = as_pose(middle if likely is None else likely)
        self._set(corners, low, high, pose)
        if not self.contains(pose) or not _in_wedge(pose[2], low, high):
            raise InputError("the likely pose must lie in the region")

    def _set(self, corners: Floats, low: float, high: float, likely: Pose) -> Self:
        heading, half = wrap(likely[2]), min((high - low) / 2, math.pi)
        offset = wrap((low + high) / 2 - heading) if half < math.pi else 0.0
        self._corners, self._likely = corners, (likely[0], likely[1], heading)
        self._low = heading + min(offset - half, 0.0)
        self._high = heading + max(offset + half, 0.0)
        return self

    @staticmethod
    def around(pose: Any, position_bound: float, heading_bound: float) -> "Region":
        """All poses within these bounds of one, in metres and radians. Either may be zero.

        Raises:
            InputError: A bound is negative, or the pose is not finite.
        """
        x, y, heading = as_pose(pose)
        point = unchecked_region(np.array([[x, y]]), heading, heading, (x, y, heading))
        return point.widen(position_bound or 1e-6, heading_bound)

    @property
    def polygon(self) -> Any:
        """The positions, as a shapely polygon."""
        return shapely.polygons(self._corners)

    @property
    def area(self) -> float:
        """Of the polygon, in square metres."""
        return area(self._corners)

    @property
    def likely(self) -> Pose:
        """x, y and a heading from -pi to pi."""
        return self._likely

    @property
    def headings(self) -> tuple[float, float]:
        """The wedge's limits in radians, round the likely heading; they may pass -pi or pi."""
        return self._low, self._high

    def __repr__(self) -> str:
        x, y, _ = self._likely
        headings = f"headings {self._low:.3f} to {self._high:.3f}"
        return f"Region({self.area:.3g} m2 around ({x:.3f}, {y:.3f}), {headings})"

    def contains(self, pose: Any) -> bool:
        """Whether the position is in the polygon and the heading in the wedge."""
        return self._holds(*as_pose(pose))

    def _holds(self, x: float, y: float, heading: float) -> bool:
        return _in_wedge(heading, self._low, self._high) and holds(self._corners, x, y)

    def widen(self, distance: float, angle: float) -> "Region":
        """With a margin all round, in metres and radians.

        Raises:
            InputError: A margin is negative.
        """
        if not (0 <= distance < math.inf and 0 <= angle < math.inf):
            raise InputError(f"bounds must be zero or more, not {distance} and {angle}")
        corners = padded(self._corners, distance, CORNERS)
        return unchecked_region(corners, self._low - angle, self._high + angle, self._likely)

    def grow(self, move: Move) -> "Region":
        """Every pose that the move can lead to from here, if its errors keep their bounds."""
        turn, run, bend, side = move._turn, move._run, move._bend, move._side
        low, high, slack = self._low + turn.low, self._high + turn.high, move._skitter.high
        corners, sharpest = self._corners, max(-bend.low, bend.high)
        pieces = max(math.ceil(sharpest / _LARGEST_BEND), 1)
        if pieces > _MOST_PIECES:
            corners = padded(corners, slack + max(-run.low, run.high) + side.high, CORNERS)
        else:
            # An arc's chord is a little shorter than it, and points along half of its bend.
            share, across = chord_share(sharpest / pieces), side.high / pieces
            near = min(run.low, run.low * share) / pieces
            far = max(run.high, run.high * share) / pieces
            box = np.array([[near, -across], [far, -across], [far, across], [near, across]])
            for piece in range(pieces):
                done = (piece + 0.5) / pieces
                angles = low + done * bend.low, high + done * bend.high
                corners, slack = sweep(corners, box, *angles, slack, CORNERS), 0.0
        return unchecked_region(
            corners, low + bend.low, high + bend.high, compose(self._likely, move.mean)
        )

    def reduce(
        self, sightings: Sequence[Sighting], landmarks: Landmarks, *, sensor: Sensor | None = None
    ) -> "Region | None":
        """The part that agrees with all these sightings from one pose, or None if none does.

        Args:
            landmarks: The map's landmarks, as a list or by id.
            sensor: For the sightings that have none of their own.

        Raises:
            InputError: A sighting's landmark is not in the map, or its sensor lacks its bound.
        """
        return self._reduce(pack(sightings, landmarks, sensor))

    def _reduce(self, rows: Floats) -> "Region | None":
        if not len(rows):
            return self
        points, low, high, possible = agreeing(self._corners, self._low, self._high, rows)
        return self._part(points, low, high, possible) if len(points) else None

    def _part(self, points: Floats, low: float, high: float, possible: ArrayLike) -> "Region":
        """A region within this one that holds `points`."""
        hull, corners = outline(points), self._corners
        for most in (CORNERS, 8, 4):
            # Dropping edges enlarges, perhaps past the old border; that is cut off again.
            fewer = intersection(padded(hull, 1e-7, most), self._corners)
            if 3 <= len(fewer) <= MOST_CORNERS:
                corners = fewer.copy()
                break
        x, y, heading = self._likely
        if not (_in_wedge(heading, low, high) and holds(corners, x, y)):
            x, y, heading = np.asarray(possible).tolist()
            if not _in_wedge(heading, low, high):
                heading = (low + high) / 2
        return unchecked_region(corners, low, high, (x, y, heading))

    def _hull(self, parts: Sequence["Region"]) -> "Region":
        """A region within this one that holds all of `parts`, which lie in it."""
        middle = (self._low + self._high) / 2
        centres = np.array([middle + wrap(sum(part.headings) / 2 - middle) for part in parts])
        halves = np.array([(part._high - part._low) / 2 for part in parts])
        points = np.vstack([part._corners for part in parts])
        low, high = float(min(centres - halves)), float(max(centres + halves))
        return self._part(points, low, high, parts[0].likely)

    def factor(
        self, key: int, *, position_sigma: float = 1e-3, heading_sigma: float = 1e-3
    ) -> RegionFactor:
        """The constraint that the pose `key` lies in this region; see `RegionFactor`.

        Raises:
            InputError: A sigma, in metres or radians, is not positive.
        """
        return RegionFactor(
            key,
            self.polygon,
            headings=self.headings,
            position_sigma=position_sigma,
            heading_sigma=heading_sigma,
        )


def unchecked_region(corners: Floats, low: float, high: float, likely: Pose) -> Region:
    return Region.__new__(Region)._set(corners, low, high, likely)


def _in_wedge(heading: float, low: float, high: float) -> bool:
    return abs(wrap(heading - (low + high) / 2)) <= (high - low) / 2 + 1e-9
