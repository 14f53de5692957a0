"""Rigid transforms as files write them: rounded, and as 12 or 16 numbers by rows."""

from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Bools, Floats, finite_array
from fgnav.errors import InputError

QUATERNION_TOLERANCE = 0.02  # by which its length may miss 1, as when it has only two decimals


def is_rigid(matrices: Floats) -> Bools:
    """Which of the matrices (n, 4, 4) are a rotation, but for rounding, and a translation."""
    finite = np.isfinite(matrices).all(axis=(1, 2))
    rotations = np.nan_to_num(matrices[:, :3, :3]).clip(-2, 2)
    skew = np.abs(rotations @ rotations.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
    closed = np.abs(matrices[:, 3] - [0, 0, 0, 1]).max(axis=1) < 1e-6
    return np.asarray(finite & closed & (skew <= 0.01) & (np.linalg.det(rotations) > 0))


def flat_numbers(value: Any, name: str) -> Floats:
    """A list, a list of rows, or ROS's `{rows, cols, data}`."""
    if isinstance(value, dict) and "data" in value:
        value = value["data"]
    if isinstance(value, str):
        value = value.replace(",", " ").strip("[] ").split()
    nested = isinstance(value, list) and value and isinstance(value[0], list)
    return finite_array(value, name, (None, None) if nested else (None,)).ravel()


def transform_from(value: Any, name: str) -> gtsam.Pose3:
    numbers = flat_numbers(value, name)
    if len(numbers) not in (12, 16):
        raise InputError(f"{name} must have 12 or 16 numbers, not {len(numbers)}")
    matrix = np.eye(4)
    matrix.flat[: len(numbers)] = numbers
    if not is_rigid(matrix[None])[0]:
        raise InputError(f"{name} is no rotation and translation, written row by row")
    return gtsam.Pose3(gtsam.Rot3.ClosestTo(matrix[:3, :3]), matrix[:3, 3])
