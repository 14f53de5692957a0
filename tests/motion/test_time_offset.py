"""An IMU whose clock is off, and one whose gaps were filled in."""

import gtsam
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fgnav.evaluation import compare
from fgnav.fusion.internal import ImuLog
from fgnav.motion import ImuModel
from fgnav.motion._time_offset import find_offset
from fgnav.scenarios import hall
from fgnav.solvers import Smoother
from fgnav.vision import VisualNavigator, navigate

TIMES = np.arange(0, 8, 0.005)


@given(offset=st.floats(-0.6, 0.6), seed=st.integers(0, 999))
def test_the_offset_of_any_swaying_is_found_whatever_the_bias(offset, seed):
    rng = np.random.default_rng(seed)
    pulses, phases = rng.uniform(1, 5, 3), rng.uniform(0, 6, 3)
    rates = np.cos(np.outer(TIMES + 0.0025 + offset, pulses) + phases) + rng.normal(0, 0.05, 3)
    stamps = np.arange(0.5, 7.5, 0.1)
    turns = np.diff(np.sin(np.outer(stamps, pulses) + phases) / pulses, axis=0)
    steps = np.column_stack([stamps[:-1], stamps[1:], rng.normal(turns, 1e-4)])
    found = find_offset(TIMES, rates, steps, 0.0)
    assert found.value == pytest.approx(offset, abs=0.002)


def test_a_steady_turn_shows_no_offset():
    rng, stamps = np.random.default_rng(0), np.arange(0.5, 7.5, 0.1)
    steps = np.column_stack([stamps[:-1], stamps[1:], rng.normal(0.01, 1e-4, (69, 3))])
    found = find_offset(TIMES, rng.normal(0.1, 1e-3, (len(TIMES), 3)), steps, 0.0)
    assert found is None or abs(found.value) < 3 * found.sigma


@pytest.mark.parametrize("late", [0.0, 0.06, 0.3])
def test_a_camera_shows_the_offset_and_the_path_is_right_again(late):
    world = hall(0, seconds=6 if late > 0.2 else 3, features=60, distortion=0)
    smoother = Smoother(start=gtsam.Pose3(world.truth.poses[0]))
    imu = smoother.add(ImuModel(**world.imu_noise, estimate_time_offset=True))
    imu.add(world.imu_times + late, world.gyro, world.accel)
    result = navigate(VisualNavigator(world.rig, pixel_sigma=0.5, smoother=smoother), world.frames)
    assert imu.time_offset[0] == pytest.approx(-late, abs=0.015 if late else 0)
    assert compare(result.smoothed, world.truth, alignment="rigid").ate < 0.01


def test_a_straight_line_in_the_samples_is_a_gap():
    rng = np.random.default_rng(0)
    rows = rng.normal([0, 0, 0, 0, 0, 9.81], 0.05, (len(TIMES), 6))
    rows[400:601] = np.linspace(rows[400], rows[600], 201).round(6)
    log, model = ImuLog(TIMES, rows[:, :3], rows[:, 3:], {}).as_measured(), ImuModel()
    model.add(log.times, log.gyro, log.accel)
    assert model.gaps == (pytest.approx((2.0, 3.0)),)
