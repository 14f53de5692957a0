"""A level drive with changes of speed and turns, known in closed form but for its position."""

import gtsam
import numpy as np

ORIGIN = (48.1, 11.6, 520.0)
_FINE = np.arange(-2, 62, 1e-3)


def speed(t):
    return 5 + 3 * np.sin(0.9 * t)


def turn_rate(t):
    return 0.3 * np.sin(0.5 * t)


def heading(t):
    return 2.5 - 0.6 * np.cos(0.5 * t)


_VELOCITY = speed(_FINE) * np.exp(1j * heading(_FINE))
_PLACES = np.cumsum(np.r_[0, _VELOCITY[1:] + _VELOCITY[:-1]]) * 0.5e-3


def position(t):
    place = np.interp(t, _FINE, _PLACES) - np.interp(0, _FINE, _PLACES)
    return np.stack([place.real, place.imag, 0 * place.real], axis=-1)


def pose(t):
    return gtsam.Pose3(gtsam.Rot3.Rz(heading(t)), position(t))


def imu_readings(t, body_R_imu=None):
    """Turn rates and specific forces, with biases."""
    rates = np.column_stack([0 * t, 0 * t, turn_rate(t)])
    forces = np.column_stack([2.7 * np.cos(0.9 * t), speed(t) * turn_rate(t), 9.80665 + 0 * t])
    turn = (body_R_imu or gtsam.Rot3()).matrix()
    return rates @ turn + 0.004, forces @ turn + 0.03
