"""`live.csv`: each state as it was handed out."""

from array import array

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.fusion import State
from fgnav.io._files.text import PathLike, append_text, write_atomically

_POSE = ("x", "y", "z", "qx", "qy", "qz", "qw")
COLUMNS = ("time", "latency", "age", *_POSE, *(f"odom_{name}" for name in _POSE), "vx", "vy", "vz")


class StateLog:
    """Keeps plain numbers, and does no work that could hold up the next state."""

    def __init__(self) -> None:
        self._numbers, self._is_begun = array("d"), False

    def __len__(self) -> int:
        return len(self._numbers) // len(COLUMNS)

    def add(self, state: State, latency: float) -> None:
        row = [state.time, latency, state.age]
        for pose in (state.world_T_body, state.odom_T_body):
            turn = pose.rotation().toQuaternion()
            row += [pose.x(), pose.y(), pose.z(), turn.x(), turn.y(), turn.z(), turn.w()]
        self._numbers.extend([*row, *state.velocity.tolist()])

    def rows(self) -> Floats:
        return np.array(self._numbers).reshape(-1, len(COLUMNS))

    def write(self, path: PathLike) -> None:
        """Move the rows to the file, after those that were written before."""
        line = ",".join(["%.6f"] * 3 + (["%.6f"] * 3 + ["%.9f"] * 4) * 2 + ["%.6f"] * 3) + "\n"
        text = "".join(line % tuple(row) for row in self.rows().tolist())
        if self._is_begun:
            append_text(path, text)
        else:
            write_atomically(path, ",".join(COLUMNS) + "\n" + text, growing=True)
        self._numbers, self._is_begun = array("d"), True
