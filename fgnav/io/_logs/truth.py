"""A recording's truth, which lies beside it: poses, or positions in metres or in degrees."""

from pathlib import Path
from typing import Literal

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.io._files.stamps import TIME_COLUMN, in_order
from fgnav.io._files.table import read_table
from fgnav.io._logs.fixes import is_geodetic, read_fixes
from fgnav.io._logs.geodetic import GeodeticFixes, to_local
from fgnav.io._logs.trajectories import FRAME_COLUMN, PoseLog, _with_clock, read_poses

Form = Literal["poses", "metres", "degrees"]
TRUTH_FILES = (
    *(
        f"{name}.{kind}"
        for name in ("poses", "groundtruth", "truth")
        for kind in ("txt", "csv", "tum")
    ),
    "truth/positions.csv",
    "mav0/state_groundtruth_estimate0/data.csv",
)
_POSITION = {"x": (), "y": (), "z": ()}


def truth_in(folder: Path) -> Path | None:
    return next((folder / name for name in TRUTH_FILES if (folder / name).is_file()), None)


def read_true_path(path: Path, origin: tuple[float, float, float] | None) -> tuple[PoseLog, Form]:
    """Positions get no rotation. Degrees become east, north and up from `origin`, or the first."""
    table = read_table(path)
    if is_geodetic(path.read_bytes(), path):
        fixes = read_fixes(path)
        assert isinstance(fixes, GeodeticFixes)
        places: Floats = np.column_stack([fixes.places[:, :2], np.nan_to_num(fixes.places[:, 2])])
        rows = in_order(fixes.times, path, valid=np.isfinite(places.sum(axis=1)))
        poses = np.tile(np.eye(4), (len(rows), 1, 1))
        poses[:, :3, 3] = to_local(places[rows], origin or tuple(places[rows[0]]))
        return PoseLog(poses, fixes.times[rows]), "degrees"
    for clock in (TIME_COLUMN, FRAME_COLUMN):
        if table.width == 4 and table.header_with(clock | _POSITION):
            return _with_clock(table.select(clock | _POSITION)), "metres"
    return read_poses(path), "poses"
