"""A log's motion between any two times, for given scales, offset and delay."""

from typing import Any

import numpy as np

from fgnav.core.arrays import Floats
from fgnav.core.planar import wrap_all
from fgnav.motion.internal import find_offset
from fgnav.solvers.internal import SAME_TIME
from fgnav.uncertainty._log import RobotLog

# The sources of noise. A row's variance is the sum of their variances, each times a factor.
BEARINGS, RANGES, AHEAD, SIDEWAYS, TURN, DRIFT = range(6)
_MARGIN = 60.0  # seconds for which the first and last velocities hold, so that a delay has data
_LONGEST_DELAY = 5.0  # seconds
_TURNING_SHARE = 1e-4  # of a command's time; the turn comes first


class LogOdometry:
    """The running totals of a log's runs and turns, which are interpolated at any time.

    Attributes:
        commanded: Whether the log has turns and runs, and not velocities.
    """

    def __init__(self, log: RobotLog) -> None:
        self.commanded = log.commands is not None
        if log.commands is not None:
            ends = np.append(min(log._start_time, log.times[0] - 1e-3), log.times)
            turned = ends[:-1] + _TURNING_SHARE * np.diff(ends)
            self._times = np.sort(np.concatenate([ends, turned]))
            turn, run = np.zeros((2, 2 * len(log.times)))
            turn[::2], run[1::2] = log.commands.T
            amounts = [run, turn, 0 * run, run**2, turn**2]
        else:
            assert log.velocities is not None
            self._times = np.concatenate(
                [log.times[:1] - _MARGIN, log.times, log.times[-1:] + _MARGIN]
            )
            rates = np.pad(log.velocities[min(1, len(log.times) - 1) :], ((1, 1), (0, 0)), "edge")
            rates, seconds = rates[: len(self._times) - 1], np.diff(self._times)
            moving = seconds * rates.any(axis=1)
            amounts = [*(rates.T * seconds), moving, moving, moving]
        self._totals = np.pad(np.cumsum(amounts, axis=1), ((0, 0), (1, 0)))

    def steps(self, times: Floats, parameters: Floats) -> Floats:
        """(n - 1, 3): ahead, left and turn from each time to the next, in the earlier frame.

        `parameters` are v_scale, omega_scale, omega_offset and delay.
        """
        v_scale, omega_scale, omega_offset, delay = parameters
        stamps = times - delay
        grid = np.union1d(self._times, stamps)
        run, turn, moving = (np.interp(grid, self._times, total) for total in self._totals[:3])
        heading = omega_scale * (turn - omega_offset * moving)
        bends = np.diff(heading)
        chords = v_scale * np.diff(run) * np.sinc(bends / (2 * np.pi))
        places = np.append(0, np.cumsum(chords * np.exp(1j * (heading[:-1] + bends / 2))))
        at = np.searchsorted(grid, stamps)
        moved = np.diff(places[at]) * np.exp(-1j * heading[at[:-1]])
        return np.column_stack([moved.real, moved.imag, np.diff(heading[at])])

    def best_delay(self, times: Floats, poses: Floats, parameters: Floats) -> float:
        """That among the `parameters`, unless another fits this path's steps clearly better."""
        (times, moved, turned), delay = _each_second(times, poses), float(parameters[3])
        if self.commanded or np.ptp(times) < 4 * _LONGEST_DELAY:
            return delay
        rates = np.diff(self._totals[:2]).T / np.diff(self._times)[:, None] * parameters[:2]
        steps = np.column_stack([times[:-1], times[1:], moved.real, wrap_all(turned)])
        rates = np.pad(rates, ((0, 1), (0, 0)))
        found = find_offset(self._times, rates, steps, delay, widest=_LONGEST_DELAY)
        return found.value if found and found.beats(delay) else delay

    def rate_errors(self, times: Floats, poses: Floats, parameters: Floats) -> Floats:
        """(k, 3): a path's mean rates ahead, left and round in each second, less odometry's."""
        times, moved, turned = _each_second(times, poses)
        ahead, left, turn = self.steps(times, parameters).T
        errors = moved - (ahead + 1j * left) * np.exp(-0.5j * turn)
        rates = np.column_stack([errors.real, errors.imag, wrap_all(turned - turn)])
        return np.asarray(rates / np.diff(times)[:, None])[np.diff(times) > 0.5]

    def variance_factors(self, times: Floats, delay: float) -> Floats:
        """(n - 1, 3, 6): each source's factor in a step's variances ahead, left and in the turn.

        Velocities err like a random walk in time, and commands by a share of their size.
        """
        run, _, _, running, turning = (
            np.diff(np.interp(times - delay, self._times, total)) for total in self._totals
        )
        out = np.zeros((len(run), 3, 6))
        out[:, 0, AHEAD], out[:, 1, SIDEWAYS], out[:, 2, TURN] = running, turning, turning
        if self.commanded:
            out[:, 0, SIDEWAYS] = turning
            out[:, 1, DRIFT], out[:, 2, DRIFT] = running**2 / 4, running
        else:
            out[:, 1, TURN] = turning * run**2 / 12
        return out


def _each_second(times: Floats, poses: Floats) -> tuple[Floats, Any, Floats]:
    """A path's times a second apart, its moves as ahead + i left at mid-turn, and its turns."""
    ends = np.unique(np.floor(times - times[0] + SAME_TIME), return_index=True)[1]
    dx, dy, turned = np.diff(poses[ends], axis=0).T
    moved = (dx + 1j * dy) * np.exp(-1j * (poses[ends[:-1], 2] + turned / 2))
    return times[ends], moved, turned


def delayed_velocities(log: RobotLog, delay: float) -> Floats:
    """(n, 2): the mean readings that describe the motion in each row's own time."""
    odometry = LogOdometry(log)
    totals = [np.interp(log.times - delay, odometry._times, t) for t in odometry._totals[:2]]
    return np.pad(np.diff(totals) / np.diff(log.times), ((0, 0), (1, 0))).T
