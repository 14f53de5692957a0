"""Ranges without a bearing, carried along with the robot so that they bound its heading.

One range says nothing of the heading, so the wedge would only ever grow. But an earlier range is
also one from the present pose, by a sensor that is mounted where the robot then was. That long arm
swings with the heading.
"""

import math

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.factors import Move
from fgnav.factors.internal import BEARING, RADIUS, RANGE_BOUND, SENSOR_X, SENSOR_Y

_MOST_ROWS = 96  # each is applied again at every sighting, so they bound the time of a step
_LONGEST_SLACK = 5.0  # in range bounds; by then odometry has made a range useless


def after_move(rows: Floats | None, move: Move) -> Floats | None:
    """Packed sightings as seen from the end of a move (d, phi), which is off by (e_d, e_phi).

    arm' = R(-phi) (arm - d)        radius' = radius + e_d + e_phi |arm'|
    """
    if rows is None:
        return None
    (x, y, turn), (shift, swing) = move.mean, move._largest_errors()
    arms = (rows[:, SENSOR_X] - x + 1j * (rows[:, SENSOR_Y] - y)) * np.exp(-1j * turn)
    moved = rows.copy()
    moved[:, SENSOR_X], moved[:, SENSOR_Y] = arms.real, arms.imag
    moved[:, RADIUS] += shift + swing * np.abs(arms)
    useful = moved[:, RADIUS] < _LONGEST_SLACK * moved[:, RANGE_BOUND]
    return moved[useful] if useful.any() else None


def with_new(rows: Floats | None, accepted: Floats) -> Floats | None:
    """With those of the `accepted` rows that have no bearing. Older rows are thinned out."""
    new = [row for row in accepted if math.isnan(row[BEARING])]
    if not new:
        return rows
    rows = np.array(new) if rows is None else np.vstack([rows, new])
    if len(rows) > _MOST_ROWS:
        # Every fifth goes, since beacons that take turns mostly come in fours, sixes or eights.
        rows = np.delete(rows, np.s_[2 : -len(new) : 5], axis=0)
    return rows
