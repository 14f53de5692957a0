"""What a robot remembers of the places that it has seen, and how a view is placed among them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.factors import Camera
from fgnav.vision._descriptors import Described, match
from fgnav.vision._matching import GATE
from fgnav.vision._resection import Points, Sightings, innovations, resect, search
from fgnav.vision._scene import Scene
from fgnav.vision._store import NONE

LEAST_INLIERS, _LEAST_SHARE = 20, 0.3  # of the matches
_LEAST_DEPTH_ERROR = 0.01  # a share: a place's points have their poses' error in common
_SHARED_ERROR = 2.0  # times the sigmas that independent pixels would give


class Edge(NamedTuple):
    """One camera pose in another's frame, with its covariance (6, 6) on its own axes."""

    step: gtsam.Pose3
    covariance: Floats

    def then(self, other: "Edge") -> "Edge":
        carry = other.step.inverse().AdjointMap()
        return Edge(self.step * other.step, carry @ self.covariance @ carry.T + other.covariance)

    def inverse(self) -> "Edge":
        carry = self.step.AdjointMap()
        return Edge(self.step.inverse(), carry @ self.covariance @ carry.T)

    def fused(self, other: "Edge") -> "Edge":
        """Two independent measurements of one step, with the gain K = C (C + C')^-1."""
        gain = np.linalg.solve(self.covariance + other.covariance, self.covariance).T
        step = self.step.expmap(gain @ self.step.logmap(other.step))
        return Edge(step, self.covariance - gain @ self.covariance)

    def noise(self) -> Any:
        return gtsam.noiseModel.Gaussian.Covariance((self.covariance + self.covariance.T) / 2)


class Place(NamedTuple):
    """The features of a keyframe whose depths are known. No point is a variable of any graph.

    Attributes:
        points: (n, 4): the ray's x and y, the inverse depth, and its sigma.
        up: (3,) on the camera's axes, and its sigma in radians, if gravity has shown it.
    """

    descriptors: Any
    points: Any
    up: Floats | None = None

    def described(self) -> Described:
        return Described(np.full(len(self.points), NONE), self.points[:, :2], self.descriptors)


@dataclass(frozen=True, eq=False)
class PlaceMap:
    """The places of earlier runs, by which a `Navigator` finds itself. `fgnav.io` stores it.

    Attributes:
        poses: (n, 4, 4), `world_T_camera` of each place, in metres.
        rig: The cameras that began it.
        origin: The latitude, longitude and height from which its world is east, north and up.
    """

    poses: Floats
    rig: Sequence[Camera]
    origin: tuple[float, float, float] | None
    _places: Sequence[Place] = field(repr=False)
    _edges: Mapping[tuple[int, int], Edge] = field(repr=False)
    _first_covariance: Floats = field(repr=False)  # it holds the world frame


def place_of(scene: Scene, view: Described, world_T_camera: gtsam.Pose3) -> Place:
    """The view's tracks as they are triangulated now."""
    chains = scene.store.chains_of(view.ids)
    rows = np.flatnonzero(chains != NONE)
    if not len(rows):
        return Place(view.descriptors[:0], np.zeros((0, 4), np.float32))
    points, _ = scene.triangulate(scene.store.gather(chains[rows]))
    rows, points = rows[points.has_depth()], points.subset(points.has_depth())
    turn, centre = world_T_camera.rotation().matrix(), world_T_camera.translation()
    x, y, z = ((points.in_world() - centre) @ turn).T
    # The depth's sigma in metres is carried over from the view that hosts the point.
    sigmas = np.hypot(
        1 / (points.points[:, 2] ** 2 * points.factors[:, 2, 2]), _LEAST_DEPTH_ERROR * z
    )
    found = np.column_stack([x, y, np.ones_like(z), sigmas / z]) / z[:, None]
    kept = z > 2 * sigmas
    return Place(view.descriptors[rows[kept]], found[kept].astype(np.float32))


def locate(scene: Scene, place: Place, view: Described) -> tuple[Edge, int] | None:
    """The view's camera in the place's frame, and how many points agree; if enough do."""
    known, seen = match(place.described(), view)
    rays = scene.camera.normalize(view.pixels[seen])
    usable = np.isfinite(rays).all(axis=1)
    known, rays = known[usable], rays[usable]
    if len(known) < LEAST_INLIERS:
        return None
    points, zeros = place.points[known].astype(float), np.zeros(len(known), np.int64)
    factors = np.zeros((len(known), 3, 3))
    factors[:, 0, 0] = factors[:, 1, 1] = scene.focal
    factors[:, 2, 2] = 1 / points[:, 3]
    sightings = Sightings(
        Points(np.eye(4)[None], zeros, points[:, :3].copy(), factors), rays, zeros
    )
    if (start := search(sightings, scene.rig)) is None:
        return None
    depth = 1 / float(np.median(points[:, 2]))
    pose, information = resect(sightings, scene.rig, start, np.repeat([1.0, depth], 3))
    inliers = int(np.sum(innovations(sightings, scene.rig, pose) < GATE))
    if inliers < max(LEAST_INLIERS, _LEAST_SHARE * len(known)):
        return None
    step = gtsam.Pose3(gtsam.Rot3.ClosestTo(pose[:3, :3]), pose[:3, 3])
    return Edge(step, _SHARED_ERROR**2 * np.linalg.inv(information)), inliers
