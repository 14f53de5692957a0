"""A change of the world frame under a graph, as when the first fixes or gravity place it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.solvers._record import Factor, graph_of
from fgnav.solvers._tree import Summarize


@dataclass(frozen=True, eq=False)
class FrameChange:
    """A point p goes to `new_T_old * (scale p)`.

    Attributes:
        pivot: (3,), in the new frame: the point about which the change is uncertain.
        gauge: (7, 7), that uncertainty: of a turn, a shift and the scale's logarithm.
        centre: (3,), the point of the body whose path is scaled: a camera's, if it set the unit.
        is_metric: Whether lengths are in metres afterwards, as far as this change can tell.
    """

    new_T_old: gtsam.Pose3
    pivot: Floats
    gauge: Floats
    scale: float = 1.0
    centre: Floats = field(default_factory=lambda: np.zeros(3))
    is_metric: bool = False

    def point(self, point: Floats) -> Floats:
        return np.asarray(self.new_T_old.transformFrom(self.scale * point))

    def vector(self, vector: Floats) -> Floats:
        return np.asarray(self.new_T_old.rotation().rotate(self.scale * vector))

    def pose(self, pose: gtsam.Pose3) -> gtsam.Pose3:
        rotation = self.new_T_old.rotation() * pose.rotation()
        place = self.point(pose.transformFrom(self.centre)) - rotation.rotate(self.centre)
        return gtsam.Pose3(rotation, place)

    def covariance(self, moved: gtsam.Pose3, covariance: Floats) -> Floats:
        """(6, 6): that of a pose which has been `moved`, with the change's own."""
        stretch, by_gauge = np.repeat([1, self.scale], 3), self.by_gauge(moved)
        return np.asarray(
            covariance * np.outer(stretch, stretch) + by_gauge @ self.gauge @ by_gauge.T
        )

    def by_gauge(self, moved: gtsam.Pose3) -> Floats:
        """(6, 7): how the pose's own coordinates follow the gauge."""
        arm = moved.translation() - self.pivot
        adjoint = gtsam.Pose3(moved.rotation(), arm).inverse().AdjointMap()
        return np.column_stack([adjoint, np.append(np.zeros(3), moved.rotation().unrotate(arm))])


def moved_prior(
    factors: Sequence[Factor],
    values: gtsam.Values,
    resets: dict[int, Any],
    vectors: Collection[int],
    change: FrameChange,
    summarize: Summarize,
) -> Factor:
    """What factors in the old frame still say in the new one, where `resets` are the values.

    With the factors linearised as A d - b, the change's Jacobian T, and the gauge's G and root L,
    that is A T^-1 (d' - G L g) - b with the standard normal g eliminated.
    """
    graph = graph_of(factors)
    keys = list(graph.keyVector())
    old = values.extract(keys)
    rows, target = graph.linearize(old).jacobian(gtsam.Ordering(keys))
    sizes = old.dims()
    blocks = np.split(np.array(rows), np.cumsum([sizes[key] for key in keys])[:-1], axis=1)
    new, by_gauge = gtsam.Values(), np.zeros((len(rows), 7))
    for key, block in zip(keys, blocks, strict=True):
        if key not in resets:
            continue
        new.insert(key, resets[key])
        if key in vectors:
            block[:] = block @ change.new_T_old.rotation().transpose() / change.scale
            turned = np.cross(np.eye(3), resets[key]).T
            by_gauge += block @ np.column_stack([turned, np.zeros((3, 3)), resets[key]])
        else:
            block[:, 3:] /= change.scale
            by_gauge += block @ change.by_gauge(resets[key])
    old.update(new)
    variances, axes = np.linalg.eigh(change.gauge)
    system = np.column_stack([by_gauge @ (axes * np.sqrt(variances.clip(0))), *blocks, target])
    left = np.asarray(np.linalg.qr(np.vstack([system, np.eye(7, system.shape[1])]), "r"))[7:, 7:]
    blocks = np.split(left[:, :-1], np.cumsum([sizes[key] for key in keys])[:-1], axis=1)
    return summarize(_jacobian_factor(keys, blocks, left[:, -1]), old)


def _jacobian_factor(keys: list[int], blocks: list[Floats], target: Floats) -> Any:
    """Python can construct one of at most three keys, but can linearise any."""

    def residual(_factor: Factor, _values: gtsam.Values, jacobians: Any) -> Floats:
        for index, block in enumerate(blocks):
            jacobians[index] = np.asfortranarray(block)
        return -target

    zeros = gtsam.Values()
    for key, block in zip(keys, blocks, strict=True):
        zeros.insert(key, np.zeros(block.shape[1]))
    noise = gtsam.noiseModel.Unit.Create(len(target))
    return gtsam.CustomFactor(noise, keys, residual).linearize(zeros)
