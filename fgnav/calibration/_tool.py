"""What a calibration means for the tool: how far it moves it, and how well it then knows it."""

from itertools import product

import numpy as np

from fgnav.calibration._model import Model, State
from fgnav.core.arrays import Floats
from fgnav.factors.internal import Mechanism

_STEP = 1e-6


def workspace_grid(mechanism: Mechanism) -> Floats:
    """Poses at both ends of each coordinate; and between them, for up to four coordinates."""
    low, high = mechanism._bounds.T
    return np.array(list(product(*np.linspace(low, high, 3 if len(low) <= 4 else 2).T)))


def aligned_error(positions: Floats, others: Floats) -> float:
    """The RMS distance between two sets of points (n, 3) after the best rigid motion."""
    one, other = positions - positions.mean(axis=0), others - others.mean(axis=0)
    left, _, right = np.linalg.svd(one.T @ other)
    rotation = left * [1, 1, np.linalg.det(left @ right)] @ right
    return float(np.sqrt(np.sum((one @ rotation - other) ** 2) / len(one)))


def tool_effects(
    model: Model, state: State, covariance: Floats, encoders: Floats
) -> tuple[float, float]:
    """How far the fit moves the tool from the nominal, and the sigma of where it is then.

    Both are RMS distances over the workspace and the poses at `encoders`, less a rigid motion.
    `covariance` is that of the parameters and the freed deviations.
    """
    machine = model.fitted(state)
    readings = np.vstack([machine.inverse(workspace_grid(machine)), np.unique(encoders, axis=0)])
    readings = readings[np.isfinite(readings[:, 0])]
    poses, before = machine.direct(readings), model.mechanism.direct(readings)
    both = np.isfinite(poses[:, 0] + before[:, 0])
    if both.sum() < 3:
        return np.inf, np.inf
    readings, poses, count = readings[both], poses[both], len(state.values)
    columns = []
    for step in _STEP * np.eye(len(covariance)):
        changes = dict(
            zip(model.freed, state.extras[: len(model.freed)] + step[count:], strict=True)
        )
        geometry = machine._geometry(state.values + step[:count], changes)
        columns.append((machine._close(geometry, readings, poses) - poses)[:, :3].ravel() / _STEP)
    turns = np.cross(np.eye(3)[:, None], poses[:, :3]).reshape(3, -1)
    rigid = np.vstack([np.tile(np.eye(3), len(poses)), turns]).T
    slopes = np.transpose(columns)
    slopes -= rigid @ np.linalg.lstsq(rigid, slopes)[0]
    sigma = np.sqrt(np.sum(slopes @ covariance * slopes) / len(poses))
    return aligned_error(poses[:, :3], before[both, :3]), float(sigma)
