"""A prior on one camera's step that claims nothing about the scale of the whole path."""

from collections.abc import Sequence
from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.factors._camera import Camera
from fgnav.factors._residual import PythonFactor
from fgnav.factors._views import Views


class _Step:
    def __init__(
        self, keys: Sequence[int], poses: Floats, camera: Camera, sigmas: tuple[float, float, float]
    ) -> None:
        self.views = Views(list(dict.fromkeys(keys)), camera)
        self.order = [self.views.keys.index(key) for key in keys]
        self.expected = np.linalg.solve(poses[0], poses[1])
        self.unit = float(np.linalg.norm(poses[3, :3, 3] - poses[2, :3, 3]))
        self.weights = 1 / np.repeat(sigmas, [3, 3, 1])

    def __call__(self, _factor: Any, values: gtsam.Values, slots: Any) -> Floats:
        """With each pose's steps w and v, and the step's rotation R:

        dt = t x w0 - v0 + R v1,    dq = (S / |s|) dt - q s'(R3 v3 - R2 v2) / s's
        """
        start, end, first, last = self.views.poses(values)[self.order]
        rotation, stretch = start[:3, :3].T @ end[:3, :3], last[:3, 3] - first[:3, 3]
        zoom = self.unit / np.sqrt(square := stretch @ stretch)
        q, shift = zoom * (end[:3, 3] - start[:3, 3]) @ start[:3, :3], self.expected[:3, 3]
        turn = gtsam.Rot3.Logmap(gtsam.Rot3(self.expected[:3, :3].T @ rotation))
        length = np.sqrt(q @ q)
        if slots is not None:
            rows = np.zeros((4, 7, 6))
            rows[1, :3, :3] = gtsam.Rot3.LogmapDerivative(turn)
            rows[0, :3, :3] = -rows[1, :3, :3] @ rotation.T
            rows[0, 3:6, :3] = [[0, -q[2], q[1]], [q[2], 0, -q[0]], [-q[1], q[0], 0]]
            rows[0, 3:6, 3:], rows[1, 3:6, 3:] = -zoom * np.eye(3), zoom * rotation
            rows[2, 3:6, 3:] = np.outer(q, stretch @ first[:3, :3] / square)
            rows[3, 3:6, 3:] = np.outer(q, -stretch @ last[:3, :3] / square)
            rows[:, 6] = q / (length + 1e-300) @ rows[:, 3:6]
            by_view = np.zeros((len(self.views.keys), 6, 7))
            np.add.at(by_view, self.order, rows.transpose(0, 2, 1) * self.weights)
            self.views.hand_over(by_view, slots)
        return np.asarray(self.weights * [*turn, *(q - shift), length - np.sqrt(shift @ shift)])


class ScaleFreeStepFactor(PythonFactor):
    """Holds a step, with its length taken as a share of an earlier stretch's.

    With the step's shift t, the stretch's shift s, and the length S that the stretch is expected
    to have, the residuals are the differences from the expected values of

        the turn,    q = t S / |s|,    |q|

    Args:
        keys: The poses at the step's start and end, then at the stretch's. Some may be the same.
        poses: (4, 4, 4), the cameras' poses there at which the residual is zero.
        sigmas: One for each of the three differences. They may be infinite.
    """

    def __init__(
        self, keys: Sequence[int], poses: Floats, camera: Camera, sigmas: tuple[float, float, float]
    ) -> None:
        step = _Step(keys, poses, camera, sigmas)
        super().__init__(gtsam.noiseModel.Unit.Create(7), step.views.keys, step)
