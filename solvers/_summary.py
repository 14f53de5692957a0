"""The factor that stands for marginalised ones, with the Jacobian of its own chart."""

from typing import Any, NamedTuple

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.core.values import stored_kind
from fgnav.factors import ResidualFactor

_KINDS = {"Pose3", "Vector", "Point3", "ConstantBias"}


def summary_factor(linear: Any, values: gtsam.Values) -> Any:
    """For a Jacobian factor that was linearised at `values`.

    GTSAM's container keeps its Jacobian as the poses turn. A direction that it leaves open, such as
    an unmeasured height, then turns with them, and the other factors take that for a measurement.
    """
    keys = list(linear.keys())
    kinds = [stored_kind(values, key) for key in keys]
    if linear.isConstrained() or "Pose3" not in kinds or not set(kinds) <= _KINDS:
        return gtsam.LinearContainerFactor(linear, values)
    rows, target = linear.jacobian()
    sizes = values.extract(keys).dims()
    blocks = np.split(np.array(rows), np.cumsum([sizes[key] for key in keys])[:-1], axis=1)
    points = [getattr(values, f"at{kind}")(key) for kind, key in zip(kinds, keys, strict=True)]
    own = _Summary(points, blocks, np.array(target))
    noise = gtsam.noiseModel.Unit.Create(len(target))
    return ResidualFactor(own.residual, keys, noise, jacobians=own.jacobians, name="a summary")


class _Summary(NamedTuple):
    """r = sum(A d) - b, with d = (Log(R0' R), R0' (t - t0)) for a pose, and else x - x0."""

    points: list[Any]
    blocks: list[Floats]
    target: Floats

    def residual(self, *variables: Any) -> Floats:
        total = -self.target
        for block, point, variable in zip(self.blocks, self.points, variables, strict=True):
            if isinstance(point, gtsam.Pose3):
                step = point.between(variable)
                change = np.concatenate([gtsam.Rot3.Logmap(step.rotation()), step.translation()])
            else:
                change = variable - point
            total = total + block @ (change if isinstance(change, np.ndarray) else change.vector())
        return total

    def jacobians(self, *variables: Any) -> list[Floats]:
        found = []
        for block, point, variable in zip(self.blocks, self.points, variables, strict=True):
            if isinstance(point, gtsam.Pose3):
                turn = point.rotation().between(variable.rotation())
                by_turn = gtsam.Rot3.LogmapDerivative(gtsam.Rot3.Logmap(turn))
                block = np.hstack([block[:, :3] @ by_turn, block[:, 3:] @ turn.matrix()])
            found.append(block)
        return found
