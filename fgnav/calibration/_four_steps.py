"""The paper's method for the I4, each step on its own factors."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import gtsam
import numpy as np

from fgnav.calibration._mechanisms import I4
from fgnav.calibration._observations import Observations
from fgnav.calibration._screening import screen
from fgnav.core.arrays import Floats
from fgnav.errors import InputError, NoAnswerError
from fgnav.factors import (
    Camera,
    DistanceInvarianceFactor,
    PointOnAxisFactor,
    ResidualFactor,
    ScalarProductFactor,
)
from fgnav.factors.internal import (
    Mechanism,
    Sights,
    View,
    dot,
    line_covariances,
    lines_of,
    rod_name,
    unit,
)
from fgnav.solvers import Estimator

# Encoder values closer than this, in metres, are those of a locked actuator.
_LOCKED = 1e-5
# The least spread of a rod's directions that locates its joint, in radians.
_LEAST_SWING = 0.01
_KEY = gtsam.symbol("K", 0)


@dataclass(frozen=True, eq=False)
class FourSteps:
    """What the paper's method gives.

    Attributes:
        parameters: By name.
        joint_centres: (4, 3): step 1's centres of the carriages' joints, in the optical frame.
        locked_encoders: (4,): each actuator's value at its centre.
    """

    parameters: dict[str, float]
    joint_centres: Floats
    locked_encoders: Floats


def four_steps(
    mechanism: Mechanism, views: Iterable[View], *, camera: Camera | None = None
) -> FourSteps:
    """Calibrate an I4 as the paper does, from the sights that the joint estimate would keep.

    Raises:
        NoAnswerError: Some actuator was never locked while its leg swung.
    """
    if mechanism.layout is not I4.layout:
        raise InputError("the four steps are the I4's; calibrate() serves any mechanism")
    sights = Observations(mechanism, camera).extended(views).sights
    sights = sights[screen(mechanism, sights)[1]]
    points, directions = lines_of(sights, mechanism.rod_radius)
    axes = points, directions, line_covariances(points, directions, mechanism.rod_radius, sights)

    x = np.zeros(3)
    for _ in range(3):  # once the rails are known, a locked actuator's creep can be taken out
        joints = [_joint(leg, sights, axes, x) for leg in range(4)]
        centres, locked = map(np.array, zip(*joints, strict=True))
        x = unit(centres[1] - centres[0] + centres[3] - centres[2])
    y = centres[2] + centres[3] - centres[0] - centres[1]
    y = unit(y - y @ x * x)
    zeros = centres - locked[:, None] * x
    q02, q03, q04, H = _base(zeros[1:] - zeros[0], x, y).tolist()

    encoders, legs, noise = _leg_directions(sights, axes, down=np.cross(y, x))
    carriages = zeros + encoders[..., None] * x
    L = _length(carriages, legs, noise, mechanism.parameters["L"])
    if not L > 0:
        raise NoAnswerError("step 3 finds no length: the axes are too noisy")
    plate = carriages + L * legs
    # |B1 B2| = |B3 B4| = 2 S, and B1 B3 . y = B2 B4 . y = 2 H + L (u3 - u1) . y = 2 D.
    along = np.linalg.norm(plate[:, [1, 3]] - plate[:, [0, 2]], axis=2)
    S = _mean(along / 2, _variances(noise, x, [1, 3], [0, 2]))
    D = _mean(H + L * (legs[:, 2:] - legs[:, :2]) @ y / 2, _variances(noise, y, [2, 3], [0, 1]))
    found = {"L": L, "H": H, "D": D, "S": S, "q02": q02, "q03": q03, "q04": q04}
    return FourSteps(found, centres, locked)


def _solved(factors: Sequence[Any], start: Any) -> Any:
    estimator = Estimator()
    estimator.add_variable(_KEY, start)
    for factor in factors:
        estimator.add_factor(factor)
    estimator.solve()
    return estimator.estimate(_KEY)


def _joint(leg: int, sights: Sights, axes: Sequence[Floats], rail: Floats) -> tuple[Floats, float]:
    """Step 1, at the encoder value that has the most sights of this leg's rarer rod."""
    readings = sights.encoders[:, leg]
    near = np.abs(np.unique(readings)[:, None] - readings) < _LOCKED
    groups = np.stack([near & (sights.rods == 2 * leg + side) for side in (0, 1)], axis=1)
    group = groups[groups.sum(axis=2).min(axis=1).argmax()]
    centres, locked = [], float(readings[group.any(axis=0)].mean())
    for side, chosen in enumerate(group):
        points, directions, covariances = (array[chosen] for array in axes)
        points -= np.outer(readings[chosen] - locked, rail)
        across = np.eye(3) - directions[:, :, None] * directions[:, None]
        if np.linalg.eigvalsh(across.sum(axis=0))[0] < _LEAST_SWING**2:
            raise NoAnswerError(
                f"step 1 needs rod {rod_name(2 * leg + side)} in two directions or more "
                f"with actuator {leg + 1} locked"
            )
        start = np.linalg.solve(across.sum(axis=0), np.einsum("mij,mj->i", across, points))
        each = zip(points, directions, covariances, strict=True)
        centres.append(_solved([PointOnAxisFactor(_KEY, *a, near=start) for a in each], start))
    return np.mean(centres, axis=0), locked


def _base(measured: Floats, x: Floats, y: Floats) -> Floats:
    """Step 2. Scalar products do not see the signs of H and of the offsets; the start has them."""

    def vectors(values: Floats) -> Floats:
        return np.column_stack([values[:3], [0, 2 * values[3], 2 * values[3]], np.zeros(3)])

    start = np.append(measured @ x, measured[1:].mean(axis=0) @ y / 2)
    return np.asarray(_solved([ScalarProductFactor(_KEY, vectors, measured, 1e-3)], start))


def _leg_directions(
    sights: Sights, axes: Sequence[Floats], *, down: Floats
) -> tuple[Floats, Floats, Floats]:
    """Encoders, directions (n, 4, 3) and their covariances, in the poses that show every leg."""
    directions = axes[1] * np.sign(axes[1] @ down)[:, None]
    weights = np.linalg.pinv(axes[2][:, 3:, 3:], rtol=1e-12, hermitian=True)
    _, first, views = np.unique(sights.views, return_index=True, return_inverse=True)
    sums, totals = np.zeros((len(first), 4, 3)), np.zeros((len(first), 4, 3, 3))
    np.add.at(sums, (views, sights.rods // 2), directions)
    np.add.at(totals, (views, sights.rods // 2), weights)
    whole = np.all(np.linalg.norm(sums, axis=2) > 0, axis=1)
    if whole.sum() < 2:
        raise NoAnswerError("steps 3 and 4 need two poses or more that show all four legs")
    # The direction that is least at odds with both rods' measurements.
    strengths, vectors = np.linalg.eigh(totals[whole])
    legs = vectors[..., 0] * np.sign(dot(vectors[..., 0], sums[whole]))[..., None]
    noise = vectors[..., 1:] / strengths[..., None, 1:] @ vectors[..., 1:].mT
    return sights.encoders[first[whole]], legs, noise


def _variances(noise: Floats, axis: Floats, these: list[int], those: list[int]) -> Floats:
    """(n, 2): along `axis`, of the differences between the directions of two pairs of legs."""
    return np.asarray((noise[:, these] + noise[:, those]) @ axis @ axis)


def _length(carriages: Floats, legs: Floats, noise: Floats, start: float) -> float:
    """Step 3."""
    apart, turned = (array[:, [1, 3]] - array[:, [0, 2]] for array in (carriages, legs))
    between = (apart + start * turned).mean(axis=(0, 1))
    sigmas = 2 * start * np.sqrt(_variances(noise, between, [1, 3], [0, 2]))
    factors = [
        DistanceInvarianceFactor(_KEY, apart[:, pair], turned[:, pair], sigmas[:, pair])
        for pair in (0, 1)
    ]
    return float(_solved(factors, start))


def _mean(measured: Floats, variances: Floats) -> float:
    """Step 4: a dimension that every pose measures directly."""
    factor = ResidualFactor(lambda size: size - measured, [_KEY], np.sqrt(variances).ravel())
    return float(_solved([factor], float(measured.mean())))
