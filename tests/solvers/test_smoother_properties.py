"""The smoother against batch least squares, for any schedule of poses, fixes and failures."""

import gtsam
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fgnav.factors import Odometry, ResidualFactor
from fgnav.fusion import Measurement
from fgnav.motion import OdometryModel
from fgnav.solvers import Smoother, Transaction

START_SIGMA, STEP_SIGMA, MOST_DELAY = 0.5, 0.1, 3


@st.composite
def drives(draw):
    """Steps along x; fixes as (pose, error, sigma, delay); and poses at which a sensor fails."""
    steps = draw(st.lists(st.floats(-1, 2), min_size=1, max_size=14))
    poses = st.integers(0, len(steps))
    fix = st.tuples(poses, st.floats(-0.1, 0.1), st.floats(0.1, 1), st.integers(-2, MOST_DELAY))
    return steps, draw(st.lists(fix, max_size=8)), draw(st.sets(poses, max_size=2))


def least_squares(steps, fixes):
    """Each pose's x and its variance. On a straight line the problem is linear."""
    size, reckoned = len(steps) + 1, np.append(0, np.cumsum(steps))
    rows = [np.eye(size)[0] / START_SIGMA, *np.diff(np.eye(size), axis=0) / STEP_SIGMA]
    rows += [np.eye(size)[pose] / sigma for pose, _, sigma, _ in fixes]
    errors = [0] * size + [error / sigma for _, error, sigma, _ in fixes]
    covariance = np.linalg.inv(np.transpose(rows) @ rows)
    return reckoned + covariance @ np.transpose(rows) @ errors, covariance.diagonal()


@given(drives(), st.sampled_from([None, MOST_DELAY + 1]))
def test_late_fixes_failures_and_a_lag_leave_the_batch_solution(drive, lag):
    steps, fixes, failures = drive
    reckoned = np.append(0, np.cumsum(steps))
    sigmas = np.repeat([1e-4, START_SIGMA], 3)
    smoother = Smoother(lag=lag, start=gtsam.Pose3(), start_sigmas=sigmas)
    odometry = smoother.add(OdometryModel())
    for time, step in enumerate(steps):
        move = gtsam.Pose3(gtsam.Rot3(), [step, 0, 0])
        odometry.add(time, time + 1, Odometry(move, STEP_SIGMA, 1e-4))
    for time in range(len(reckoned)):
        key = smoother.add_pose(time).key
        broken = [Transaction([ResidualFactor(lambda _: 1 / 0, [key], 1)])] * (time in failures)
        assert list(smoother.commit(*broken).errors) == broken
        for pose, error, sigma, delay in fixes:
            if np.clip(pose + delay, 0, len(steps)) == time:
                smoother.measure(Measurement.fix(pose, [reckoned[pose] + error, 0, 0], sigma))

    x, variances = least_squares(steps, fixes)
    assert smoother.used.get("fixes", 0) == len(fixes)
    assert len(smoother.warnings) == len(failures)
    smoother.smooth()
    for node in smoother.nodes():
        assert node.pose.x() == pytest.approx(x[round(node.time)], abs=1e-5)
        variance = smoother.estimator.covariance(node.key)[3, 3]
        assert variance == pytest.approx(variances[round(node.time)], rel=1e-4)
