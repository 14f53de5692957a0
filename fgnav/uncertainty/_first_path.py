"""A rough path through a log, from an unknown start and for an unknown robot."""

import math

import numpy as np

from fgnav.core.arrays import Floats, Ints, kernel
from fgnav.factors.internal import BEARING, RANGE, X, Y, linearize_sightings

_BEARING_SIGMA, _RANGE_SIGMA, _RANGE_SHARE = 0.1, 0.1, 0.1  # rad, m, and of the range
_MOTION_SIGMA = 0.2  # sigma of a step of one metre or one radian, in metres or radians
_TIME_SIGMA = 0.05  # the same for a second
_OUTLIER = 3.0  # sigmas
_TRIAL_SIGHTINGS = 400  # each start is tried on only so many, to keep the search quick
# A robot that hardly moves fits any start and mounting, so a later one must be clearly better:
# by this difference in cost, and a mounting also by this ratio.
_COST_MARGIN, _COST_RATIO = 3, 0.9
_OUTLIER_INFLATION = 1.5  # of the filter's variances, for each sighting that does not fit


def first_path(
    rows: Floats, nodes: Ints, steps: Floats, seconds: Floats, start: Floats | None
) -> tuple[Floats, float]:
    """The poses (n, 3), and the quarter turn by which the sensor seems to be mounted.

    A loose Kalman filter is tried from many starts. The best runs to the end of the log, and from
    there back, so that the beginning is known as well as the rest.

    Args:
        rows, nodes: The packed sightings in order of time, and the pose of each.
        steps, seconds: (n - 1, 3) and (n - 1,): the odometry from each pose to the next.
    """
    trial = min(len(rows), _TRIAL_SIGHTINGS)
    has_bearings = np.isfinite(rows[:, BEARING]).any()
    headings = np.arange(8) * math.tau / 8
    reach = float(np.nanmedian(np.append(rows[:trial, RANGE], 3.0)))
    around = reach * np.column_stack([np.cos(headings), np.sin(headings)])[::2]
    starts = [(*place, heading) for place in rows[0, [X, Y]] + around for heading in headings]
    starts = starts if start is None else [tuple(start), *starts]
    best = None
    for yaw in np.array([0, 1, -1, 2] if has_bearings else [0]) * math.pi / 2:
        turned = rows.copy()
        turned[:, BEARING] += yaw
        early = turned[:trial], nodes[:trial], steps[: nodes[trial - 1]], seconds
        costs = [_filter(*early, np.array(pose), reach, 1)[1] for pose in starts]
        is_good = np.array(costs) < min(costs) + _COST_MARGIN
        pose = np.array(starts[int(is_good.argmax())])
        poses, cost = _filter(turned, nodes, steps, seconds, pose, reach, 1)
        if best is None or cost < _COST_RATIO * best[0] - _COST_MARGIN:
            best = cost, float(yaw), turned, poses[-1]
    assert best is not None
    _, yaw, turned, end = best
    return _filter(turned, nodes, steps, seconds, end, _RANGE_SIGMA, -1)[0], yaw


@kernel
def _filter(
    rows: Floats, nodes: Ints, steps: Floats, seconds: Floats, start: Floats, sigma: float, way: int
) -> tuple[Floats, float]:
    """An extended Kalman filter, forwards (`way` = 1) or backwards (-1), and its cost.

        S = H P H' + R      x <- x - P H' r / S      P <- P - P H' H P / S

    The cost is the sum of log(1 + r^2 / S) + log(S / R) / 2. A sighting beyond three sigmas is
    not used but widens P, so that a filter that is in the wrong place gives way.
    """
    count = len(steps) + 1
    poses, pose, P, PHt = np.empty((count, 3)), np.empty((1, 3)), np.zeros((3, 3)), np.empty(3)
    for i in range(3):
        pose[0, i], P[i, i] = start[i], sigma**2 if i < 2 else 0.25
    row, cost = 0 if way > 0 else len(rows) - 1, 0.0
    for visited in range(count):
        node = visited if way > 0 else count - 1 - visited
        if visited:
            index = min(node, node - way)
            ahead, left, turn = steps[index, 0], steps[index, 1], steps[index, 2]
            heading = pose[0, 2] - (0.0 if way > 0 else turn)
            dx = way * (math.cos(heading) * ahead - math.sin(heading) * left)
            dy = way * (math.sin(heading) * ahead + math.cos(heading) * left)
            pose[0, 0], pose[0, 1] = pose[0, 0] + dx, pose[0, 1] + dy
            pose[0, 2] += way * turn
            for i in range(3):  # P <- F P F'
                P[0, i], P[1, i] = P[0, i] - dy * P[2, i], P[1, i] + dx * P[2, i]
            for i in range(3):
                P[i, 0], P[i, 1] = P[i, 0] - dy * P[i, 2], P[i, 1] + dx * P[i, 2]
            for i in range(3):
                moved = math.hypot(dx, dy) if i < 2 else abs(turn)
                P[i, i] += _MOTION_SIGMA**2 * moved + _TIME_SIGMA**2 * seconds[index]
        while 0 <= row < len(rows) and nodes[row] == node:
            for part in (1, 0):
                if math.isnan(rows[row, RANGE if part else BEARING]):
                    continue
                line = linearize_sightings(rows[row : row + 1], pose)[part]
                r, H = line[0], line[1:]
                noise = _RANGE_SIGMA + _RANGE_SHARE * rows[row, RANGE] if part else _BEARING_SIGMA
                S = noise**2
                for i in range(3):
                    PHt[i] = P[i, 0] * H[0] + P[i, 1] * H[1] + P[i, 2] * H[2]
                    S += H[i] * PHt[i]
                cost += math.log(1 + r**2 / S) + math.log(S / noise**2) / 2
                fits = r**2 < _OUTLIER**2 * S
                for i in range(3):
                    if fits:
                        pose[0, i] -= PHt[i] * r / S
                        for j in range(3):
                            P[i, j] -= PHt[i] * PHt[j] / S
                    elif i < 2 or P[2, 2] < 1:
                        P[i, i] *= _OUTLIER_INFLATION
            row += way
        for i in range(3):
            poses[node, i] = pose[0, i]
    return poses, cost
