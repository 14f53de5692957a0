"""A sparse graph of places' poses, on an estimator of its own."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import count
from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.factors import Camera
from fgnav.solvers import Estimator
from fgnav.vision._descriptors import Described
from fgnav.vision._place_map import Edge, Place, PlaceMap
from fgnav.vision._places import Places

_THRESHOLDS = {"m": np.repeat([0.005, 0.1], 3)}
_CANDIDATES, _HOPS = 3, 3
_UP = gtsam.Unit3(np.array([0.0, 0, 1]))


class PlaceGraph:
    """Two places have one edge at most, so it grows with the area and not with time.

    Changes are staged on `estimator`. Poses that are no places may be among its variables.
    """

    def __init__(self, known: PlaceMap | None) -> None:
        self.estimator, self._numbers = Estimator(relinearize_threshold=_THRESHOLDS), count()
        self.places: dict[int, Place] = {}
        self._keys: list[int] = []
        self._edges: dict[tuple[int, int], tuple[Edge, Any]] = {}
        self._neighbours = defaultdict[int, set[int]](set)
        self._ups: dict[int, Any] = {}
        self._index = Places()
        if known is not None:
            keys = [self.add_pose(gtsam.Pose3(pose)) for pose in known.poses]
            for key, place in zip(keys, known._places, strict=True):
                self.add_place(key, place)
            for (first, second), edge in known._edges.items():
                self.join(keys[first], keys[second], edge)
            self.hold(keys[0], Edge(gtsam.Pose3(known.poses[0]), known._first_covariance))
            self.estimator.update()

    def add_pose(self, guess: gtsam.Pose3) -> int:
        key = int(gtsam.symbol("m", next(self._numbers)))
        self.estimator.add_variable(key, guess)
        return key

    def add_place(self, key: int, place: Place) -> None:
        self.places[key] = place
        self._keys.append(key)
        self._index.add(place.described())
        if place.up is not None:
            noise = gtsam.noiseModel.Isotropic.Sigma(2, place.up[3])
            self._ups[key] = gtsam.AttitudeFactorPose3(key, _UP, noise, gtsam.Unit3(place.up[:3]))
            self.estimator.add_factor(self._ups[key])

    def forget_gravity(self) -> None:
        """For a world whose z is not up."""
        while self._ups:
            key, factor = self._ups.popitem()
            self.estimator.remove_factor(factor)
            self.places[key] = self.places[key]._replace(up=None)

    def hold(self, key: int, pose: Edge) -> Any:
        self.estimator.add_factor(factor := gtsam.PriorFactorPose3(key, pose.step, pose.noise()))
        return factor

    def link(self, first: int, second: int, edge: Edge) -> Any:
        self.estimator.add_factor(
            factor := gtsam.BetweenFactorPose3(first, second, edge.step, edge.noise())
        )
        return factor

    def join(self, first: int, second: int, edge: Edge) -> None:
        """Two places. A second measurement is fused into their edge."""
        if first > second:
            first, second, edge = second, first, edge.inverse()
        if known := self._edges.get((first, second)):
            self.estimator.remove_factor(known[1])
            edge = known[0].fused(edge)
        if first != second:
            self._edges[first, second] = edge, self.link(first, second, edge)
            self._neighbours[first].add(second)
            self._neighbours[second].add(first)

    def around(self, key: int) -> set[int]:
        """The places within a few edges of this one."""
        found = {key}
        for _ in range(_HOPS):
            found = found.union(*(self._neighbours[each] for each in found))
        return found

    def pose(self, key: int) -> gtsam.Pose3:
        return self.estimator.estimate(key)

    def between(self, first: int, second: int) -> Edge:
        return relative(self.estimator, first, second)

    def candidates(self, view: Described) -> Iterable[int]:
        found = self._index.candidates(view, set(), _CANDIDATES) if self._keys else ()
        return [self._keys[index] for index in found]

    def as_map(self, rig: Iterable[Camera], origin: Any, first_covariance: Floats) -> PlaceMap:
        numbers = {key: number for number, key in enumerate(self._keys)}
        return PlaceMap(
            np.array([self.pose(key).matrix() for key in self._keys]),
            tuple(rig),
            origin,
            tuple(self.places.values()),
            {(numbers[a], numbers[b]): edge for (a, b), (edge, _) in self._edges.items()},
            first_covariance,
        )


def relative(estimator: Estimator, first: int, second: int) -> Edge:
    """The step between two poses, with the covariance J C J' for J = [-Ad(step^-1) I]."""
    if first == second:
        return Edge(gtsam.Pose3(), np.zeros((6, 6)))
    step = estimator.estimate(first).between(estimator.estimate(second))
    jacobian = np.hstack([-step.inverse().AdjointMap(), np.eye(6)])
    return Edge(step, absolute(jacobian @ estimator.joint_covariance([first, second]) @ jacobian.T))


def absolute(matrix: Floats) -> Floats:
    """A symmetric matrix with the signs taken off its eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.abs(values) @ vectors.T)
