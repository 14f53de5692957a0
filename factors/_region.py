"""The constraint that a pose lies in a convex polygon and a wedge of headings."""

import math
from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Bools, Floats, finite_array, positive
from fgnav.core.planar import planar, wrap
from fgnav.errors import InputError
from fgnav.factors._residual import ResidualFactor


def convex_outline(polygon: Any, name: str) -> Floats:
    """The corners (n, 2), anticlockwise, of a convex shapely polygon or list of corners."""
    import shapely

    if not isinstance(polygon, shapely.Geometry):
        corners = finite_array(polygon, name, (None, 2))
        polygon = shapely.Polygon(corners if len(corners) > 2 else None)
    if polygon.geom_type != "Polygon" or not 0 < polygon.area < math.inf:
        raise InputError(f"{name} must be one polygon with an area")
    hull = polygon.convex_hull
    if hull.area - polygon.area > 1e-6 * hull.area + 1e-9 * hull.length:
        raise InputError(f"{name} must be convex")
    return np.array(shapely.get_coordinates(hull)[:0:-1], order="C")


def wedge(headings: Any) -> tuple[float, float]:
    """The limits, with the second from 0 to 2 pi above the first. None is the whole circle."""
    if headings is None:
        return -math.pi, math.pi
    low, high = finite_array(headings, "headings", (2,)).tolist()
    return low, low + (min(high - low, math.tau) if high >= low else (high - low) % math.tau)


class RegionFactor(ResidualFactor):
    """Zero while a `Pose2` or `Pose3` is in the region, and growing with the square outside.

    Inside, its Jacobian is zero too, so it leaves the covariance as it is. iSAM2 does not notice
    a small step across the border; `fgnav.uncertainty.RegionKeeper` sees to that.

    Args:
        polygon: A convex shapely polygon, or its corners (n, 2), in metres.
        headings: The wedge in radians, anticlockwise from the first to the second; any heading
            by default.
        position_sigma, heading_sigma: How far outside costs as much as an error of one sigma.

    Raises:
        InputError: The polygon is not convex or has no area, or a sigma is not positive.
    """

    def __init__(
        self,
        key: int,
        polygon: Any,
        *,
        headings: tuple[float, float] | None = None,
        position_sigma: float = 1e-3,
        heading_sigma: float = 1e-3,
    ) -> None:
        self._walls = walls = Walls(convex_outline(polygon, "the region"), *wedge(headings))
        self._sigmas = np.full(len(walls.limits), positive(position_sigma, "position_sigma"))
        self._sigmas[-2:] = positive(heading_sigma, "heading_sigma")
        super().__init__(
            walls.residual, [key], self._sigmas, jacobians=walls.jacobians, name="RegionFactor"
        )


class Walls:
    """An inequality n . (x, y, heading) <= limit for each edge and each side of the wedge.

    Each has the hinge residual max(n . (x, y, heading) - limit, 0), and is active where that is
    positive.

    Attributes:
        linearized: Which were active when the Jacobian was last taken.
        forced: If set, these count as active wherever the pose is, and no others.
    """

    def __init__(self, corners: Floats, low: float, high: float) -> None:
        edges = np.diff(corners, axis=0, append=corners[:1])
        self.normals = np.zeros((len(edges) + 2, 3))
        self.normals[:-2, :2] = edges[:, ::-1] * [1, -1] / np.hypot(*edges.T)[:, None]
        self.normals[-2:, 2] = 1, -1
        # Rounding may tilt a very short edge; touching the outermost corner, it cuts nothing.
        self.limits = (self.normals[:, :2] @ corners.T).max(axis=1)
        self.limits[-2:] = (high - low) / 2
        self._middle = (low + high) / 2
        self.linearized: Bools = np.zeros(len(self.limits), dtype=bool)
        self.forced: Bools | None = None
        self._linearized_at: Any = None

    def excess(self, pose: gtsam.Pose2 | gtsam.Pose3) -> Floats:
        """How far the pose is beyond each wall; negative on its inner side."""
        place = planar(pose)[0]
        place[2] = wrap(place[2] - self._middle)
        return np.asarray(self.normals @ place - self.limits)

    def linear_excess(self, pose: gtsam.Pose2 | gtsam.Pose3) -> Floats:
        """As the solver sees it. A stiff wall is passed by less than the linearisation's error."""
        step = planar(self._linearized_at)[1] @ self._linearized_at.localCoordinates(pose)
        return np.asarray(self.excess(self._linearized_at) + self.normals @ step)

    def residual(self, pose: gtsam.Pose2 | gtsam.Pose3) -> Floats:
        excess = self.excess(pose)
        return excess * (excess > 0 if self.forced is None else self.forced)

    def jacobians(self, pose: gtsam.Pose2 | gtsam.Pose3) -> list[Floats]:
        self._linearized_at = pose
        self.linearized = self.excess(pose) > 0 if self.forced is None else self.forced
        return [(self.normals * self.linearized[:, None]) @ planar(pose)[1]]
