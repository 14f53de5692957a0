"""The derivative check for every factor, ours, a user's or GTSAM's."""

from dataclasses import dataclass

import gtsam
import numpy as np

from fgnav.core.values import key_name, perturbed
from fgnav.errors import InputError


@dataclass(frozen=True)
class JacobianCheck:
    """`errors` maps each key to its largest difference, relative to the Jacobian's size."""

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

    The result is true if they agree: `assert check_jacobians(factor, values)`.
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

    errors, column, dimensions = {}, 0, values.dims()
    for key in keys:
        differences = [
            factor.unwhitenedError(perturbed(values, key, delta))
            - factor.unwhitenedError(perturbed(values, key, -delta))
            for delta in step * np.eye(dimensions[key])
        ]
        numerical = np.column_stack([noise.unweightedWhiten(d) for d in differences])
        numerical *= weight / (2 * step)
        block = claimed[:, column : column + dimensions[key]]
        column += dimensions[key]
        size = max(np.abs(numerical).max(), np.abs(block).max(), 1e-3 * np.abs(claimed).max())
        errors[key] = float(np.abs(block - numerical).max() / size) if size else 0.0
    return JacobianCheck(errors, tolerance)
