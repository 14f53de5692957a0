"""What must hold for a factor at any values."""

from collections.abc import Collection, Sequence
from typing import Any, TypeAlias

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.core.values import key_name, stored_kind
from fgnav.errors import InputError
from fgnav.factors import check_jacobians

Variables: TypeAlias = gtsam.Values | Sequence[Any]


def values_for(factor: Any, variables: Variables) -> gtsam.Values:
    if isinstance(variables, gtsam.Values):
        return variables
    keys, values = list(factor.keys()), gtsam.Values()
    if len(variables) != len(keys):
        raise InputError(
            f"the factor has {len(keys)} keys, and there are {len(variables)} variables"
        )
    for key, variable in zip(keys, variables, strict=True):
        if isinstance(variable, list | tuple | np.ndarray):
            variable = np.asarray(variable, float)
        values.insert(key, float(variable) if isinstance(variable, int) else variable)
    return values


def whitened_residual(factor: Any, values: gtsam.Values) -> Floats:
    """In sigmas, without a robust loss's weight."""
    return np.asarray(factor.noiseModel().unweightedWhiten(factor.unwhitenedError(values)))


def assert_jacobians(factor: Any, variables: Variables, *, tolerance: float = 1e-5) -> None:
    """The factor's Jacobians equal central differences, as `check_jacobians` takes them.

    Args:
        variables: `gtsam.Values`, or the variables in the order of the factor's keys.
        tolerance: The largest difference allowed, as a share of the Jacobian's largest entry.

    Raises:
        AssertionError: They differ; it says by how much for each key.
    """
    __tracebackhide__ = True
    if not (check := check_jacobians(factor, values_for(factor, variables), tolerance=tolerance)):
        raise AssertionError(repr(check))


def assert_invariant(
    factor: Any,
    variables: Variables,
    motion: gtsam.Pose2 | gtsam.Pose3,
    *,
    scale: float = 1.0,
    directions: Collection[int] = (),
    fixed: Collection[int] = (),
    tolerance: float = 1e-6,
) -> None:
    """The factor's cost stays when the whole world is scaled and then moved.

    Poses, rotations and a `NavState` move with the world. So does a vector as long as a position,
    as a point; and one twice as long, as a point and its velocity. Other variables stay.

    Args:
        variables: `gtsam.Values`, or the variables in the order of the factor's keys.
        motion: A `Pose2` turns a world of three dimensions about z, which keeps gravity.
        scale: For a factor that measures no length.
        directions: The keys of vectors that turn but do not shift, such as velocities.
        fixed: The keys of variables that are not in the world's frame, such as a mounting.
        tolerance: By how many sigmas the residual's length may change, and by what share of it.

    Raises:
        AssertionError: The cost changes.
        InputError: The motion is a `Pose3`, and a variable is planar.
    """
    __tracebackhide__ = True
    values, moved = values_for(factor, variables), gtsam.Values()
    for key in factor.keys():
        variable = getattr(values, f"at{stored_kind(values, key)}")(key)
        if isinstance(variable, gtsam.Pose2 | gtsam.Rot2) and isinstance(motion, gtsam.Pose3):
            raise InputError(f"{key_name(key)} is planar, so the motion must be a Pose2")
        if key not in fixed:
            variable = _moved(variable, motion, scale, key in directions)
        moved.insert(key, variable)
    before, after = (np.linalg.norm(whitened_residual(factor, v)) for v in (values, moved))
    if not abs(after - before) <= tolerance * (1 + before):
        raise AssertionError(
            f"not invariant: the residual is {before:.7g} sigmas, and {after:.7g} once moved"
        )


def _moved(variable: Any, motion: Any, scale: float, is_direction: bool) -> Any:
    spatial = gtsam.Pose3(motion)
    if isinstance(variable, gtsam.Pose2 | gtsam.Pose3):
        scaled = type(variable)(variable.rotation(), scale * variable.translation())
        return (spatial if isinstance(variable, gtsam.Pose3) else motion) * scaled
    if isinstance(variable, gtsam.Rot2 | gtsam.Rot3):
        return (spatial if isinstance(variable, gtsam.Rot3) else motion).rotation() * variable
    if isinstance(variable, gtsam.NavState):
        pose, velocity = variable.pose(), variable.velocity()
        return gtsam.NavState(
            _moved(pose, motion, scale, False), _moved(velocity, motion, scale, True)
        )
    if isinstance(variable, np.ndarray) and variable.ndim == 1:
        frame = spatial if len(variable) in (3, 6) else motion
        size = len(shift := frame.translation())
        if len(variable) in (size, 2 * size):
            turned = scale * variable.reshape(-1, size) @ frame.rotation().matrix().T
            turned[0] += 0 if is_direction else shift
            return turned.ravel()
    return variable
