"""What marginalised factors say about one camera's poses, in coordinates that suit its scale.

A linear summary holds the poses' differences in the units and axes of its linearisation point. The
other factors then disagree with it less the smaller the path is, and shrink a scale that is weak.
So its rows are restated over y: the first view's pose, the logarithm of the views' extent, and
their offsets with that extent held, which no similarity changes. To first order, view v steps by

    dx_v = Ad(first_T_v^-1) y_first + (0, R_v' t_v) y_extent + y_v
"""

from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.factors._camera import Camera
from fgnav.factors._relative import evaluate, extent, relative_poses
from fgnav.factors._residual import PythonFactor
from fgnav.factors._views import Views


class _Summary:
    def __init__(self, linear: Any, values: gtsam.Values, camera: Camera) -> None:
        self.views = Views(linear.keys(), camera)
        poses = self.views.poses(values)
        self.origin, self.reference = poses[0], relative_poses(poses)
        rows, self.target = linear.jacobian()
        by_view = rows.reshape(len(rows), -1, 6) @ camera.body_T_camera.AdjointMap()
        steps = [
            gtsam.Pose3(gtsam.Rot3(each[:, :3]), each[:, 3]).inverse() for each in self.reference
        ]
        by_first = np.einsum("rvi,vij->rj", by_view, [step.AdjointMap() for step in steps])
        by_extent = -np.einsum(
            "rvi,vi->r", by_view[:, :, 3:], [step.translation() for step in steps]
        )
        self.rows = np.column_stack([by_view[:, 1:].reshape(len(rows), -1), by_extent, by_first])

    def __call__(self, _factor: Any, values: gtsam.Values, slots: Any) -> Floats:
        poses = self.views.poses(values)
        identity = np.eye(6 * len(poses) - 5)
        offsets, _, jacobian = evaluate(poses, self.reference, identity, True, slots is not None)
        first, arms = np.linalg.solve(self.origin, poses[0]), poses[:, :3, 3] - poses[0, :3, 3]
        turn = gtsam.Rot3.Logmap(gtsam.Rot3(first[:3, :3]))
        zoom = np.log(extent(relative_poses(poses)) / extent(self.reference))
        if slots is not None:
            jacobian = np.concatenate([jacobian, np.zeros((len(poses), 6, 6))], axis=2)
            slopes = arms / np.sum(arms**2)
            slopes[0] = -slopes.sum(axis=0)
            jacobian[:, 3:, -7] = np.einsum("vk,vki->vi", slopes, poses[:, :3, :3])
            jacobian[0, :3, -6:-3] = gtsam.Rot3.LogmapDerivative(turn).T
            jacobian[0, 3:, -3:] = first[:3, :3].T
            self.views.hand_over(jacobian @ self.rows.T, slots)
        return np.asarray(
            self.rows @ np.r_[offsets.ravel(), zoom, turn, first[:3, 3]] - self.target
        )


class ScaledSummaryFactor(PythonFactor):
    """Equals the Jacobian factor `linear` near `values`, whose poses must not all coincide."""

    def __init__(self, linear: Any, values: gtsam.Values, camera: Camera) -> None:
        summary = _Summary(linear, values, camera)
        noise = gtsam.noiseModel.Unit.Create(len(summary.target))
        super().__init__(noise, summary.views.keys, summary)
