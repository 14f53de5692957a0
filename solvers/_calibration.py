"""Any sensor's mounting, clock and scales, as one variable c that all its factors share.

A sensor that is turned and shifted by T(c), and whose lengths need the scale s, takes the pose x to
be x T(c) with its position over s. So whatever its own residual f, its factor is

    r = f(x T(c) / s) + C (c - c0).

The constant columns C are for what is linear near c0, at which the factor was made. That of the
time offset is the sum of J w, with f's Jacobian J by each pose and that pose's twist w.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache, lru_cache, partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.factors.internal import PythonFactor
from fgnav.solvers._estimator import Estimator
from fgnav.solvers._parameters import IMPLAUSIBLE, Parameter
from fgnav.solvers._transaction import Transaction

TURN, LEVER = ("roll", "pitch", "yaw"), ("lever_x", "lever_y", "lever_z")
FIXED, _LOOSE = 1e-4, 1e4  # the sigmas of what is not estimated, and of what a prior leaves out
_ORIGIN, _unit_noise = np.zeros(3), cache(gtsam.noiseModel.Unit.Create)
# f, and its Jacobians by the poses and then the other variables if they are wanted.
Rows = tuple[Floats, list[Floats]]
# Takes the poses as the sensor has them, all values, and whether Jacobians are wanted.
Term = Callable[[list[gtsam.Pose3], gtsam.Values, bool], Rows]


class Mounting(NamedTuple):
    """T(c) and s; the Jacobian of x T(c) / s by x; and that (6, n) by c, but for the scale's."""

    pose: gtsam.Pose3
    scale: float
    by_pose: Floats
    by_own: Floats


class Calibration:
    """The vector `key`, with an entry for each prior.

    Args:
        priors: By name, a value and a sigma, which is zero for what is known. `TURN`, `LEVER` and
            `scale` make up T(c) = body_T_sensor Rz Ry Rx Trans(lever) and s.
    """

    def __init__(
        self,
        key: int,
        priors: Mapping[str, tuple[float, float]],
        body_T_sensor: gtsam.Pose3 | None = None,
    ) -> None:
        self.key, self.names = key, tuple(priors)
        self.means, self.sigmas = np.array(list(priors.values())).T.copy()
        self.body_T_sensor = body_T_sensor or gtsam.Pose3()
        self.places = np.array([self.unit(name) for name in (*TURN, *LEVER)])  # theirs in c
        self.by_offset = self.unit("time_offset")

    def unit(self, name: str) -> Floats:
        """The derivative of this parameter by c; zero if there is none such."""
        return np.array([name == own for own in self.names], dtype=float)

    def variable(self) -> Transaction:
        """Each prior has long tails: a wrong unit is as far off as it likes, and must not pull."""
        loss, name = gtsam.noiseModel.mEstimator.Cauchy.Create(2 * IMPLAUSIBLE), "a calibration"
        priors = [
            self.prior({own: max(sigma, FIXED)}, loss)
            for own, sigma in zip(self.names, self.sigmas, strict=True)
        ]
        variables = {self.key: self.means.copy()}
        return Transaction(priors, variables=variables, names={self.key: name}, source=name)

    def begin(self, estimator: Estimator) -> None:
        """Staged on the estimator itself, it does not leave with the first pose."""
        self.variable()._stage(estimator)

    def prior(self, sigmas: Mapping[str, float], loss: Any = None) -> Any:
        """A factor that keeps these parameters near their stated values."""
        noise = gtsam.noiseModel.Diagonal.Sigmas([sigmas.get(own, _LOOSE) for own in self.names])
        noise = noise if loss is None else gtsam.noiseModel.Robust.Create(loss, noise)
        return gtsam.PriorFactorVector(self.key, self.means, noise)

    def estimate(self, estimator: Estimator) -> Floats:
        return np.asarray(estimator.estimate(self.key) if self.key in estimator else self.means)

    def parameters(self, estimator: Estimator) -> dict[str, Parameter]:
        """Those that are estimated."""
        if self.key not in estimator:
            return {}
        sigmas = np.sqrt(estimator.covariance(self.key).diagonal())
        return self.named(self.estimate(estimator), sigmas)

    def named(self, c: Floats, sigmas: Floats) -> dict[str, Parameter]:
        rows = np.column_stack([c, sigmas, self.means, self.sigmas]).tolist()
        return {name: Parameter(*row) for name, row in zip(self.names, rows, strict=True) if row[3]}

    def mounting(self, c: Floats) -> Mounting:
        return _mounting(self, tuple(c.tolist()))

    def by_own(self, mounting: Mounting, seen: gtsam.Pose3) -> Floats:
        """The Jacobian (6, n) of `seen` = x T(c) / s = (R, p) by c. The scale's is -R' p / s."""
        if "scale" not in self.names:
            return mounting.by_own
        whole = mounting.by_own.copy()
        whole[3:, self.names.index("scale")] = seen.transformTo(_ORIGIN) / mounting.scale
        return whole


class CalibratedFactor(PythonFactor):
    """r = term(x T(c) / s) + columns (c - made_at), on the poses, the other keys and c."""

    def __init__(
        self,
        calibration: Calibration,
        term: Term,
        noise: Any,
        *,
        poses: Sequence[int],
        others: Sequence[int] = (),
        columns: Floats,
        made_at: Floats,
        name: str,
    ) -> None:
        callback = partial(_residual, calibration, term, tuple(poses), columns, made_at)
        super().__init__(noise, [*poses, *others, calibration.key], callback)
        self.name = name


class TermFactor(PythonFactor):
    """A whitened term on one pose. With a calibration it costs half of what another factor does."""

    def __init__(
        self, term: Term, rows: int, pose: int, others: Sequence[int], *, name: str
    ) -> None:
        super().__init__(_unit_noise(rows), [pose, *others], partial(_plain_residual, term, pose))
        self.term, self.name = term, name


def _plain_residual(
    term: Term, pose: int, _factor: Any, values: gtsam.Values, slots: Any
) -> Floats:
    residual, jacobians = term([values.atPose3(pose)], values, slots is not None)
    for index, jacobian in enumerate(jacobians):
        slots[index] = jacobian
    return residual


def calibrated(
    calibration: Calibration, factor: Any, values: gtsam.Values, twist: Floats, offset: float
) -> CalibratedFactor:
    """Any factor whose first variable is a pose with this `twist`, made at this time `offset`."""
    first, *others = keys = factor.keys()
    if isinstance(factor, TermFactor):
        term = factor.term
    else:
        sizes = values.dims()
        term = partial(_whitened, factor, keys, [0, *accumulate(sizes[key] for key in keys)])
    by_pose = term([values.atPose3(first)], values, True)[1][0]
    return CalibratedFactor(
        calibration,
        term,
        _unit_noise(len(by_pose)),
        poses=[first],
        others=others,
        columns=(by_pose @ twist)[:, None] * calibration.by_offset,
        made_at=offset * calibration.by_offset,
        name=getattr(factor, "name", type(factor).__name__),
    )


def _whitened(
    factor: Any, keys: list[int], ends: list[int], poses: list[Any], values: gtsam.Values, _: bool
) -> Rows:
    seen = values.extract(keys)
    seen.update(keys[0], poses[0])
    rows, target = factor.linearize(seen).jacobian()
    return -target.ravel(), [rows[:, a:b] for a, b in pairwise(ends)]


def _residual(
    calibration: Calibration,
    term: Term,
    keys: tuple[int, ...],
    columns: Floats,
    made_at: Floats,
    _factor: Any,
    values: gtsam.Values,
    slots: Any,
) -> Floats:
    mounting = calibration.mounting(c := values.atVector(calibration.key))
    seen = [values.atPose3(key) * mounting.pose for key in keys]
    if mounting.scale != 1:
        seen = [gtsam.Pose3(x.rotation(), x.translation() / mounting.scale) for x in seen]
    residual, jacobians = term(seen, values, slots is not None)
    if slots is not None:
        by_own = columns
        for index, jacobian in enumerate(jacobians):
            if index < len(seen):
                by_own = by_own + jacobian.dot(calibration.by_own(mounting, seen[index]))
            slots[index] = jacobian.dot(mounting.by_pose) if index < len(seen) else jacobian
        slots[len(jacobians)] = by_own
    return np.asarray(residual + columns.dot(c - made_at))


@lru_cache(maxsize=8)
def _mounting(calibration: Calibration, c: tuple[float, ...]) -> Mounting:
    """A change of the angles turns by w = E d(roll, pitch, yaw), and so shifts by w x lever."""
    own = dict(zip(calibration.names, c, strict=True))
    roll, pitch, yaw, *lever = (own.get(name, 0.0) for name in (*TURN, *LEVER))
    turn, scale = gtsam.Rot3.RzRyRx(roll, pitch, yaw), own.get("scale", 1.0)
    pose = calibration.body_T_sensor * gtsam.Pose3(turn, turn.rotate(np.array(lever)))
    sine, cosine, level = math.sin(roll), math.cos(roll), math.cos(pitch)
    by_angles = [[1, 0, -math.sin(pitch)], [0, cosine, sine * level], [0, -sine, cosine * level]]
    moves = np.eye(6)
    moves[:3, :3] = by_angles
    moves[:, :3] = gtsam.Pose3(gtsam.Rot3(), -np.array(lever)).AdjointMap() @ moves[:, :3]
    shrink = np.array([1, 1, 1, 1 / scale, 1 / scale, 1 / scale])[:, None]
    by_own = shrink * moves @ calibration.places
    return Mounting(pose, scale, shrink * pose.inverse().AdjointMap(), by_own)
