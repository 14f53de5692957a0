"""A report's section on the floor map."""

import math
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from fgnav.factors import Trajectory
from fgnav.mapping import FloorMap
from fgnav.planning.internal import block_maxima
from fgnav.report._page import ESTIMATE, Report

_COLOURS = {"unknown": "#c9cdd2", "free": "#ffffff", "occupied": "#222222"}
_MOST_PIXELS = 1500


def add_floor_map(report: Report, floor: FloorMap, trajectory: Trajectory) -> None:
    """Add the map, with the path on it."""
    rows, columns = floor.free.shape
    stride = math.ceil(max(rows, columns) / _MOST_PIXELS)
    window = slice(0, rows, stride), slice(0, columns, stride)
    kinds = np.where(block_maxima(floor.occupied, window), 2, floor.free[window])
    (left, low), side = floor.origin, stride * floor.resolution
    extent = left, left + side * kinds.shape[1], low, low + side * kinds.shape[0]
    text = (
        f"Cells of {floor.resolution:g} m. A free cell's floor was seen or driven over, and has no "
        f"obstacle up to {floor.robot_height:.2f} m above it."
    )
    with report.figure("Floor map", text, height=min(max(8 * rows / columns, 3), 9)) as figure:
        axes, colours = figure.subplots(), ListedColormap(list(_COLOURS.values()))
        style: Any = {"origin": "lower", "extent": extent, "interpolation_stage": "rgba"}
        axes.imshow(kinds, cmap=colours, vmin=0, vmax=2, **style)
        path = (floor.floor_T_world.matrix() @ trajectory.poses)[:, :2, 3]
        lines = axes.plot(*path.T, "o-", markevery=[0], color=ESTIMATE, label="path")
        keys = [Patch(fc=colour, ec="grey", label=name) for name, colour in _COLOURS.items()]
        figure.legend(handles=keys + lines, loc="outside upper center", ncols=4, frameon=False)
        axes.set(xlabel="x (m)", ylabel="y (m)")
        axes.grid(False)
