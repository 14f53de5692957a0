"""`covariances.csv`: the uncertainty of each pose."""

import numpy as np

from fgnav.errors import InputError
from fgnav.factors import Trajectory
from fgnav.io._files.table import write_csv
from fgnav.io._files.text import PathLike

_AXES = ("rx", "ry", "rz", "x", "y", "z")


def write_covariances(path: PathLike, trajectory: Trajectory) -> None:
    """Write a row for each pose: `time`, then the 21 numbers of its covariance's upper triangle.

    They go by rows, rotation (rad) before position (m), both on the pose's own axes.

    Raises:
        InputError: The trajectory has no covariances, or the file cannot be written.
    """
    if trajectory.covariances is None:
        raise InputError(f"{path}: this trajectory has no covariances")
    rows, columns = np.triu_indices(6)
    header = ["time", *(f"{_AXES[i]}_{_AXES[j]}" for i, j in zip(rows, columns, strict=True))]
    table = np.column_stack([trajectory.times, trajectory.covariances[:, rows, columns]])
    write_csv(path, header, table.tolist())
