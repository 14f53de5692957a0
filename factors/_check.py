"""The derivative check for every factor, ours, a user's or GTSAM's."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.core.values import key_name, perturbed
from fgnav.errors import InputError

_LONGER_STEPS = (30, 1000, 30_000)  # multiples of the step, for where round-off swamps it


@dataclass(frozen=True)
class JacobianCheck:
    """`errors` maps each key to its largest difference, relative to the Jacobian's size.

    The check is true if none exceeds `tolerance`.
    """

    errors: dict[int, float]
    tolerance: float

    def __bool__(self) -> bool:
        return all(error <= self.tolerance for error in self.errors.values())

    def __repr__(self) -> str:
        errors = ", ".join(f"{key_name(key)}: {error:.1e}" for key, error in self.errors.items())
        return f"Jacobians {'agree' if self else 'DIFFER'} ({errors})"


def check_jacobians(
    factor: gtsam.NoiseModelFactor,
    values: gtsam.Values,
    *,
    step: float = 1e-6,
    tolerance: float = 1e-5,
) -> JacobianCheck:
    """Compare the factor's Jacobians at `values` with central differences on the manifold.

    The result is true if they agree: `assert check_jacobians(factor, values)`. Far from the
    origin, as in UTM coordinates, round-off swamps a small `step`; longer ones are then tried.

    Args:
        step: In each variable's tangent space, so in radians or in its unit of length.
        tolerance: The largest difference allowed, as a share of the Jacobian's largest entry.

    Raises:
        InputError: A key of the factor has no value.
    """
    keys = list(factor.keys())
    if missing := [key_name(key) for key in keys if not values.exists(key)]:
        raise InputError(f"no value for {', '.join(missing)}")
    values = values.extract(keys)
    noise = factor.noiseModel()
    claimed, right_side = factor.linearize(values).jacobian()
    # A robust loss scales the linearised rows by a weight that is no part of the derivative.
    whitened = noise.unweightedWhiten(factor.unwhitenedError(values))
    weight = np.linalg.norm(right_side) / np.linalg.norm(whitened) if whitened.any() else 1.0

    def disagreement(key: int, block: Floats, length: float) -> float:
        def central(delta: Floats) -> Any:
            ahead, back = (
                factor.unwhitenedError(perturbed(values, key, d)) for d in (delta, -delta)
            )
            return noise.unweightedWhiten(ahead - back) * weight / (2 * np.linalg.norm(delta))

        deltas = length * np.eye(block.shape[1])
        numerical = np.column_stack([central(delta) for delta in deltas])
        if length > step:  # Richardson's extrapolation takes out the error of second order
            numerical += (numerical - np.column_stack([central(2 * d) for d in deltas])) / 3
        size = max(np.abs(numerical).max(), np.abs(block).max(), 1e-3 * np.abs(claimed).max())
        return float(np.abs(block - numerical).max() / size) if size else 0.0

    errors, dimensions = {}, values.dims()
    blocks = np.hsplit(claimed, np.cumsum([dimensions[key] for key in keys])[:-1])
    for key, block in zip(keys, blocks, strict=True):
        errors[key] = disagreement(key, block, step)
        for longer in _LONGER_STEPS:
            if errors[key] > tolerance:
                with suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
                    errors[key] = min(errors[key], disagreement(key, block, longer * step))
    return JacobianCheck(errors, tolerance)
