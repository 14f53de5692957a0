"""How an IMU is turned on its body, from gravity and the motion; and what it says of heights."""

from dataclasses import replace
from typing import NamedTuple

import gtsam
import numpy as np

from fgnav.core.arrays import Floats, Ints
from fgnav.factors import Trajectory
from fgnav.fusion._logs import ImuLog, WheelLog, integrals

_GRAVITY = 9.80665
_WINDOW = 0.5  # seconds over which vibration averages out
_ALIGNED_ANGLE = 0.17  # radians: within this, a sensor is taken to be mounted square to the body
_LEAST_SIGNIFICANCE = 2.5  # sigmas by which a correlation must exceed what noise would give
_SIGMA_PER_MAD = 1.48  # a Gaussian's sigma over its median absolute deviation
_CAMERA_WINDOW, _MOST_AXES_SIGMA = 0.2, 0.015  # seconds, radians
_LEAST_WINDOWS = 10
_JUMP = 5.0  # times the fast turns, plus 1 rad/s: the path then jumps, as where tracking restarts
_CLIMB_STRETCH, _TREND_STRETCH = 300.0, 1000.0  # metres


def _means(times: Floats, readings: Floats, edges: Floats) -> Floats:
    """The mean reading from each edge to the next."""
    at_edges = integrals(times, readings, edges)
    return np.asarray(np.diff(at_edges, axis=0) / np.diff(edges)[:, None])


def _on_road(imu: ImuLog, wheels: WheelLog) -> tuple[Floats, Floats, Floats]:
    """The edges of windows that both logs cover, and the speed and its rate in each."""
    start, end = max(imu.times[0], wheels.times[0]), min(imu.times[-1], wheels.times[-1])
    edges = np.linspace(start, end, int(min((end - start) / _WINDOW, len(imu.times))) + 1)
    around = wheels.distances(edges + _WINDOW / 4) - wheels.distances(edges - _WINDOW / 4)
    inner = edges[1:-1]
    speeds = np.diff(wheels.distances(inner)) / np.diff(inner)
    return inner, speeds, np.diff(around[1:-1] / (_WINDOW / 2)) / np.diff(inner)


def axes_on_vehicle(imu: ImuLog, wheels: WheelLog | None) -> tuple[ImuLog, str]:
    """The log with its mounting turned to fit, and what was found or assumed, in words.

    Up is the mean specific force. About that, the IMU is turned until its horizontal force best
    matches the vehicle's acceleration, which is dv/dt ahead and v w to the left.
    """
    level_R_imu, heading = _level(imu), None
    if wheels is not None:
        heading = _heading(imu, wheels, level_R_imu)
    axes = gtsam.Rot3.Rz(-(heading or 0.0)).matrix() @ level_R_imu
    square = np.round(axes)
    if np.abs(axes - square).max() < _ALIGNED_ANGLE:
        axes = square
    on_body = (wheels.options.get("body_T_wheels") if wheels else None) or gtsam.Pose3()
    ahead = "the motion shows that" if heading is not None else "it is assumed that"
    found = (
        f"its mounting is not stated; gravity shows that its {axis_name(axes[2])} is up, and "
        f"{ahead} its {axis_name(axes[0])} is ahead"
    )
    return _turned(imu, on_body.rotation() * gtsam.Rot3(axes)), found


def shows_heading(imu: ImuLog, wheels: WheelLog) -> bool:
    overlap = min(imu.times[-1], wheels.times[-1]) - max(imu.times[0], wheels.times[0])
    return bool(overlap > 4 * _WINDOW) and _heading(imu, wheels, _level(imu)) is not None


def _level(imu: ImuLog) -> Floats:
    up = imu.accel.mean(axis=0)
    up /= np.linalg.norm(up) or 1.0
    first = np.eye(3)[int(abs(up[0]) > 0.8)]
    left = np.cross(up, first) / np.linalg.norm(np.cross(up, first))
    return np.array([np.cross(left, up), left, up])


def _heading(imu: ImuLog, wheels: WheelLog, level_R_imu: Floats) -> float | None:
    """The direction of travel in the level frame, if the motion shows it."""
    edges, speeds, speeding_up = _on_road(imu, wheels)
    if len(speeds) < 8:
        return None
    force, rate = (_means(imu.times, each, edges) @ level_R_imu.T for each in (imu.accel, imu.gyro))
    # Slopes and biases change slowly, so only changes from window to window are compared.
    measured = np.diff(force[:, 0] + 1j * force[:, 1])
    _, sides, side_rates = _on_road(imu, replace(wheels, steps=wheels.steps[:, 1:]))
    turning = 1j * (speeds + 1j * sides) * (rate[:, 2] - np.median(rate[:, 2]))
    expected = np.diff(speeding_up + 1j * side_rates + turning)
    product = np.vdot(expected, measured)
    # The correlation, in sigmas of what noise alone would give, is about 1 / the angle's sigma.
    scale = np.linalg.norm(expected) * np.linalg.norm(measured) / len(measured) ** 0.5
    if not abs(product) > _LEAST_SIGNIFICANCE * scale:
        return None
    angle = float(np.angle(product))
    is_upright = np.abs(level_R_imu[2]).max() > np.cos(_ALIGNED_ANGLE)
    square = round(angle / (np.pi / 2)) * np.pi / 2
    return square if abs(angle - square) < 1.5 * scale / abs(product) and is_upright else angle


def axis_name(direction: Floats) -> str:
    """As `+y` or, if it is no axis, as a vector."""
    axis = int(np.abs(direction).argmax())
    if abs(direction[axis]) > np.cos(_ALIGNED_ANGLE) * np.linalg.norm(direction):
        return "+-"[int(direction[axis] < 0)] + "xyz"[axis]
    return "({:.2f}, {:.2f}, {:.2f})".format(*direction / (np.linalg.norm(direction) or 1))


def _turned(imu: ImuLog, rotation: gtsam.Rot3) -> ImuLog:
    place = (imu.options.get("body_T_imu") or gtsam.Pose3()).translation()
    options = {**imu.options, "body_T_imu": gtsam.Pose3(rotation, place)}
    return replace(imu, options=options, has_axes=True)


class TurnRates(NamedTuple):
    """Another sensor's turn rates (n, 3) and a gyro's, with the rotation that matches them best."""

    other: Floats
    gyro: Floats
    rotation: gtsam.Rot3

    @staticmethod
    def of(imu: ImuLog, edges: Floats, turns: Floats) -> "TurnRates":
        """From the other's turns between edges. Taking off the means removes the gyro's bias."""
        other, gyro = turns / np.diff(edges)[:, None], _means(imu.times, imu.gyro, edges)
        sizes = np.linalg.norm(other, axis=1)
        smooth = sizes <= _JUMP * np.quantile(sizes, 0.9) + 1.0
        other, gyro = other[smooth], gyro[smooth]
        other, gyro = other - other.mean(axis=0), gyro - gyro.mean(axis=0)
        return TurnRates(other, gyro, gtsam.Rot3.ClosestTo(other.T @ gyro + 1e-12 * np.eye(3)))

    @property
    def misses(self) -> Floats:
        return np.asarray(self.other - self.gyro @ self.rotation.matrix().T)

    @property
    def ratio(self) -> float:
        return float(np.linalg.norm(self.gyro) / (np.linalg.norm(self.other) + 1e-12))

    def show_axes(self, noise: float) -> bool:
        """The turn about the main axis is known only from the turns about the other two."""
        weakest = np.linalg.norm(np.linalg.svd(self.gyro, compute_uv=False)[1:])
        return bool(noise < _MOST_AXES_SIGMA * weakest)

    def are_degrees(self) -> bool:
        """Whether the gyro's, read as deg/s, explain most of the other's."""
        misses = self._replace(gyro=np.radians(self.gyro)).misses
        return bool(np.linalg.norm(misses) < 0.5 * np.linalg.norm(self.other))


def rates_beside_path(imu: ImuLog, path: Trajectory) -> TurnRates | None:
    """None if the log covers too little of the path."""
    from scipy.spatial.transform import Rotation

    inside = np.flatnonzero((path.times >= imu.times[0]) & (path.times <= imu.times[-1]))
    rows = inside[np.unique((path.times[inside] - path.times[0]) // _CAMERA_WINDOW, True)[1]]
    if len(rows) < _LEAST_WINDOWS:
        return None
    turns = Rotation.from_matrix(path.poses[rows, :3, :3])
    return TurnRates.of(imu, path.times[rows], (turns[:-1].inv() * turns[1:]).as_rotvec())


def rates_beside_wheels(imu: ImuLog, wheels: WheelLog) -> TurnRates | None:
    """None if the wheels measure no turns, or the logs share too little time."""
    if not wheels.measures_turns or len(edges := _on_road(imu, wheels)[0]) < _LEAST_WINDOWS:
        return None
    headings = np.interp(edges, wheels.times, np.append(0, np.nancumsum(wheels.steps[:, 2])))
    return TurnRates.of(imu, edges, np.outer(np.diff(headings), [0, 0, 1]))


def sustained_rate(imu: ImuLog) -> float:
    """The turn rate that a tenth of the windows exceed; 0 for a log that is too short."""
    count = int(min(np.ptp(imu.times) / _WINDOW, len(imu.times)))
    if count < 2:
        return 0.0
    rates = _means(imu.times, imu.gyro, np.linspace(imu.times[0], imu.times[-1], count + 1))
    return float(np.quantile(np.linalg.norm(rates, axis=1), 0.9))


def axes_from_turns(imu: ImuLog, path: Trajectory) -> ImuLog | None:
    """The log, turned so that its gyro matches a path's turns. None unless they show all axes."""
    rates = rates_beside_path(imu, path)
    if rates is None or not rates.show_axes(float(np.sqrt(np.mean(rates.misses**2)))):
        return None
    return _turned(imu, rates.rotation)


def height_misfit(imu: ImuLog, wheels: WheelLog, times: Floats, heights: Floats) -> float:
    """The RMS by which heights differ from the climb, the integral of v (f_ahead - dv/dt) / g.

    Each stretch has a slope that is free, as the accelerometer's bias and mounting would give one.
    """
    if not np.ptp(imu.accel, axis=0).any():  # a gyro alone, which shows no climb
        return 0.0
    edges, speeds, speeding_up = _on_road(imu, wheels)
    if len(speeds) < 8 or (inside := (times > edges[0]) & (times < edges[-1])).sum() < 8:
        return 0.0
    body_T_imu = imu.options.get("body_T_imu") or gtsam.Pose3()
    wheels_T_imu = (wheels.options.get("body_T_wheels") or gtsam.Pose3()).between(body_T_imu)
    ahead = _means(imu.times, imu.accel, edges) @ wheels_T_imu.rotation().matrix()[0]
    climb = np.cumsum(speeds * np.diff(edges) * (ahead - speeding_up) / _GRAVITY)
    rest = heights[inside] - np.interp(times[inside], edges[1:], climb)
    rolled, misses = wheels.distances(times[inside]), []
    for rows in _stretches(rolled, _CLIMB_STRETCH):
        terms = np.column_stack([np.ones(len(rows)), rolled[rows] - rolled[rows[0]]])
        own = rest[rows] - terms @ np.linalg.lstsq(terms, rest[rows])[0]
        misses += np.abs(own - np.median(own)).tolist()
    # The median ignores single wrong fixes, which the gate will take.
    return _SIGMA_PER_MAD * float(np.median(misses))


def height_trend(wheels: WheelLog, times: Floats, heights: Floats) -> Floats:
    """What is left of heights that wander: the median of each kilometre, from the first height."""
    stretches = _stretches(wheels.distances(times), _TREND_STRETCH)
    middles, medians = ([np.median(each[rows]) for rows in stretches] for each in (times, heights))
    return np.asarray(np.interp(times, middles, medians) - medians[0] + heights[0])


def _stretches(rolled: Floats, length: float) -> list[Ints]:
    count = min(np.abs(np.diff(rolled)).sum() / length, len(rolled) / 8)
    return np.array_split(np.arange(len(rolled)), max(int(count), 1))
