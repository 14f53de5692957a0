"""A receiver's velocities. They come from the Doppler shift, and lack its positions' errors.

Summed by the trapezium rule over about a second, they measure how far the antenna has moved between
two poses. So they need no velocity in the graph, and serve beside any other sensor.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.factors import ResidualFactor
from fgnav.fusion._measurement import Measurement
from fgnav.solvers import Smoother

_SPAN, _LONGEST_STEP = 0.9, 1.5  # seconds
_SIGMAS, _UNKNOWN = np.array([0.1, 0.1, 0.3]), 100.0  # m/s
_LAG = 0.2  # seconds: the sigma of its delay, which many receivers' filters add
_REFLECTED = 2.0  # sigmas, beyond which a shift loses weight


class Doppler:
    """Follows one receiver's fixes."""

    def __init__(self, smoother: Smoother) -> None:
        self._smoother, self._run = smoother, list[tuple[float, Floats]]()

    def add(self, fix: Measurement) -> Measurement | None:
        """The shift that ends at this fix, if one does and it is surer than the fixes' own."""
        if fix._velocity is None or fix.position is None:
            return None
        if self._run and not 0 < fix.time - self._run[-1][0] < _LONGEST_STEP:
            self._run = []
        self._run.append((fix.time, fix._velocity))
        if (seconds := fix.time - self._run[0][0]) < _SPAN:
            return None
        times, velocities = map(np.array, zip(*self._run, strict=True))
        self._run, shift = self._run[-1:], np.trapezoid(velocities, times, axis=0)
        sigmas = np.hypot(seconds * _SIGMAS, _LAG * (velocities[-1] - velocities[0]))
        if sigmas[:2].max() > math.sqrt(2) * fix.position[2]:
            return None
        own = np.nan_to_num(shift), np.nan_to_num(sigmas, nan=_UNKNOWN), fix.position[1]
        factor = partial(self._factor, float(times[0]), *own)
        return Measurement(fix.time, f"{fix.source}.velocity", factor)

    def _factor(
        self,
        since: float,
        shift: Floats,
        sigmas: Floats,
        lever: Floats,
        key: int,
        pose_T_body: gtsam.Pose3,
    ) -> Any:
        first, then = self._smoother.pose_at(since)
        own = Shift(then.transformFrom(lever), pose_T_body.transformFrom(lever), shift)
        loss = gtsam.noiseModel.mEstimator.Huber.Create(_REFLECTED)
        noise = gtsam.noiseModel.Robust.Create(loss, gtsam.noiseModel.Diagonal.Sigmas(sigmas))
        return ResidualFactor(
            own.residual, [first, key], noise, jacobians=own.jacobians, name="a receiver's velocity"
        )


class Shift(NamedTuple):
    """r = after * last - before * first - shift, with the antenna's places on the two poses."""

    first: Floats
    last: Floats
    shift: Floats

    def residual(self, before: gtsam.Pose3, after: gtsam.Pose3) -> Floats:
        moved = after.transformFrom(self.last) - before.transformFrom(self.first)
        return np.asarray(moved - self.shift)

    def jacobians(self, before: gtsam.Pose3, after: gtsam.Pose3) -> list[Floats]:
        return [-by_pose(before, self.first), by_pose(after, self.last)]


def by_pose(pose: gtsam.Pose3, arm: Floats) -> Floats:
    """The derivative (3, 6) of a point of the body, in the world: R [-arm x, I]."""
    x, y, z = arm.tolist()
    turned = [[0, z, -y, 1, 0, 0], [-z, 0, x, 0, 1, 0], [y, -x, 0, 0, 0, 1]]
    return np.asarray(pose.rotation().matrix() @ turned)
