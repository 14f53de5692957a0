"""Encoders that count from anywhere."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.errors import InputError
from fgnav.factors.internal import Mechanism

_STEP = 1e-5
# Any one pose closes with some zeros. So far from the nominal ones, a wrong unit is likelier.
_FAR = 20.0


def zeroings(mechanism: Mechanism, encoders: Floats) -> list[Mechanism]:
    """The machines to try for these encoder values (n, legs).

    The first has the nominal parameters. The second, if there is one, has encoder zeros that put
    the median pose in the centre of the workspace. In both, the workspace follows the poses along
    a motion that all encoders share.
    """
    centre = mechanism._bounds.mean(axis=1)
    (middle,) = mechanism.inverse([centre])
    if not len(encoders) or np.isnan(middle).any():
        return [mechanism]
    turns = mechanism._difference(encoders, encoders[0])
    offsets = mechanism._difference(encoders[0] + np.median(turns, axis=0), middle)
    if len(encoders) == 1 and np.abs(offsets).max() > _FAR:
        return [mechanism]
    motion, nominal, common = common_motion(mechanism), mechanism, 0.0
    zeros = _zero_parameters(mechanism)
    if motion is not None:
        axis = np.abs(motion).argmax()
        if abs(offsets.mean() * motion[axis]) > np.ptp(mechanism._bounds[axis]) / 2:
            nominal = _shifted(mechanism, offsets.mean() * motion)
        others = [offset for leg, offset in enumerate(offsets) if leg not in zeros]
        common = float(np.mean(others)) if others else 0.0
        mechanism = _shifted(mechanism, common * motion)
    changes = {
        name: mechanism.parameters[name] + (offsets[leg] - common) / slope
        for leg, (name, slope) in zeros.items()
    }
    return [nominal, mechanism.with_parameters(changes)] if changes else [nominal]


def closing(mechanism: Mechanism, encoders: Floats, names: Sequence[str]) -> list[Mechanism]:
    """Those of the `zeroings` whose legs close in all poses. Raises `InputError` if none does."""
    machines, open_poses = unreachable(mechanism, encoders)
    for row in open_poses:
        raise cannot_close(mechanism, encoders[row], names[row])
    return machines


def unreachable(mechanism: Mechanism, encoders: Floats) -> tuple[list[Mechanism], list[int]]:
    """The `zeroings` that reach all poses; or none, and the poses that the best of them misses."""
    machines = zeroings(mechanism, encoders)
    missed = [np.flatnonzero(np.isnan(m.direct(encoders)[:, 0])).tolist() for m in machines]
    return [m for m, rows in zip(machines, missed, strict=True) if not rows], min(missed, key=len)


def cannot_close(mechanism: Mechanism, encoders: Floats, name: str) -> InputError:
    return InputError(
        f"pose {name}: the legs cannot close at the encoder values {encoders.tolist()}; "
        f"are they in {encoder_unit(mechanism)}, and in the order of the legs?"
    )


def encoder_unit(mechanism: Mechanism) -> str:
    cranks = mechanism._cranks
    return "radians" if cranks.all() else "metres and radians" if cranks.any() else "metres"


def common_motion(mechanism: Mechanism) -> Floats | None:
    """The change of pose that adds one to every encoder, as on parallel rails; if there is one."""
    geometry = mechanism._geometry(changes=dict.fromkeys(mechanism.deviations, 0.0))
    rows = mechanism._motion.reshape(-1, len(mechanism.workspace))
    motion: Floats = np.asarray(np.linalg.lstsq(rows, geometry.direction.ravel())[0], dtype=float)
    on_rails = geometry.direction.any(axis=1).all()
    return motion if on_rails and np.allclose(rows @ motion, geometry.direction.ravel()) else None


def _shifted(mechanism: Mechanism, change: Floats) -> Mechanism:
    bounds = (mechanism._bounds + change[:, None]).tolist()
    return replace(
        mechanism, workspace=dict(zip(mechanism.workspace, map(tuple, bounds), strict=True))
    )


def _zero_parameters(mechanism: Mechanism) -> dict[int, tuple[str, float]]:
    """For each leg, a free parameter that only shifts its encoder's values, and by how much."""
    centre, span = mechanism._bounds.mean(axis=1), np.ptp(mechanism._bounds, axis=1)
    poses = centre + 0.1 * span * np.cos(np.outer([1, 2, 3], np.arange(1, len(span) + 1)))
    before, zeros = mechanism.inverse(poses), {}
    for name, value in mechanism.parameters.items():
        slopes = (mechanism.with_parameters({name: value + _STEP}).inverse(poses) - before) / _STEP
        legs = np.flatnonzero(~(np.abs(slopes).max(axis=0) < 1e-6))
        if name not in mechanism.sigmas and len(legs) == 1 and np.ptp(slopes[:, legs]) < 1e-3:
            zeros[int(legs[0])] = name, float(slopes[0, legs[0]])
    return zeros
