"""The paper's method, each step on its own factors: here as it is for the I4."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fgnav.calibration._general_steps import KEY, general_steps, leg_directions, solved
from fgnav.calibration._identification import misfit
from fgnav.calibration._mechanisms import I4
from fgnav.calibration._model import Model
from fgnav.calibration._observations import Observations
from fgnav.calibration._screening import MISFIT, screen, typical_miss
from fgnav.calibration._zeros import closing
from fgnav.core.arrays import Floats
from fgnav.errors import NoAnswerError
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
    moved,
    rod_name,
    unit,
)

# Encoder values closer than this, in metres, are those of a locked actuator.
_LOCKED = 1e-5
# The least spread of a rod's directions that locates its joint, in radians.
_LEAST_SWING = 0.01


@dataclass(frozen=True, eq=False)
class FourSteps:
    """What the paper's method gives.

    Attributes:
        parameters: By name, in metres or radians.
        joint_centres: (legs, 3): step 1's centres of the driven joints, in the optical frame.
        locked_encoders: (legs,): each actuator's value at its centre.
    """

    parameters: dict[str, float]
    joint_centres: Floats
    locked_encoders: Floats


def four_steps(
    mechanism: Mechanism, views: Iterable[View], *, camera: Camera | None = None
) -> FourSteps:
    """Calibrate as the paper does, from the sights that a robust fit of the simple model keeps.

    Raises:
        InputError: A view does not suit the mechanism, or it is no I4 and its plate is not rigid.
        NoAnswerError: The legs swung too little; or, on an I4, never with an actuator locked.
    """
    seen = Observations(mechanism, camera).extended(views)
    mechanism = closing(mechanism, seen.encoders, seen.names)[0]
    model = Model(replace(mechanism, sigmas={}))
    state, kept = screen(model.mechanism, seen.sights)
    sights = seen.sights[kept]
    if (miss := typical_miss(model, sights, state)) > MISFIT:
        raise misfit(miss)
    points, directions = lines_of(sights, mechanism.rod_radius)
    ends = moved(state.camera_T_base, model.rods(sights).ends(*state[:2])[0])
    directions *= np.sign(dot(directions, ends[:, 1] - ends[:, 0]))[:, None]
    axes = points, directions, line_covariances(points, directions, mechanism.rod_radius, sights)
    if mechanism.layout is I4.layout:
        return _i4_steps(mechanism, sights, axes)
    values, centres, encoders = general_steps(mechanism, sights, axes)
    return FourSteps(
        dict(zip(mechanism.parameters, values.tolist(), strict=True)), centres, encoders
    )


def _i4_steps(mechanism: Mechanism, sights: Sights, axes: Sequence[Floats]) -> FourSteps:
    x = np.zeros(3)
    for _ in range(3):  # once the rails are known, a locked actuator's creep can be taken out
        joints = [_joint(leg, sights, axes, x) for leg in range(4)]
        centres, locked = map(np.array, zip(*joints, strict=True))
        x = unit(centres[1] - centres[0] + centres[3] - centres[2])
    y = centres[2] + centres[3] - centres[0] - centres[1]
    y = unit(y - y @ x * x)
    zeros = centres - locked[:, None] * x
    q02, q03, q04, H = _base(zeros[1:] - zeros[0], x, y).tolist()

    encoders, legs, noise = leg_directions(sights, axes)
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
        centres.append(solved([PointOnAxisFactor(KEY, *a, near=start) for a in each], start))
    return np.mean(centres, axis=0), locked


def _base(measured: Floats, x: Floats, y: Floats) -> Floats:
    """Step 2. Scalar products do not see the signs of H and of the offsets; the start has them."""

    def vectors(values: Floats) -> Floats:
        return np.column_stack([values[:3], [0, 2 * values[3], 2 * values[3]], np.zeros(3)])

    start = np.append(measured @ x, measured[1:].mean(axis=0) @ y / 2)
    return np.asarray(solved([ScalarProductFactor(KEY, vectors, measured, 1e-3)], start))


def _variances(noise: Floats, axis: Floats, these: list[int], those: list[int]) -> Floats:
    """(n, 2): along `axis`, of the differences between the directions of two pairs of legs."""
    return np.asarray((noise[:, these] + noise[:, those]) @ axis @ axis)


def _length(carriages: Floats, legs: Floats, noise: Floats, start: float) -> float:
    """Step 3."""
    apart, turned = (array[:, [1, 3]] - array[:, [0, 2]] for array in (carriages, legs))
    between = (apart + start * turned).mean(axis=(0, 1))
    sigmas = 2 * start * np.sqrt(_variances(noise, between, [1, 3], [0, 2]))
    factors = [
        DistanceInvarianceFactor(KEY, apart[:, pair], turned[:, pair], sigmas[:, pair])
        for pair in (0, 1)
    ]
    return float(solved(factors, start))


def _mean(measured: Floats, variances: Floats) -> float:
    """Step 4: a dimension that every pose measures directly."""
    factor = ResidualFactor(lambda size: size - measured, [KEY], np.sqrt(variances).ravel())
    return float(solved([factor], float(measured.mean())))
