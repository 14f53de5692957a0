"""The smoother against GTSAM's batch solution, for any path and schedule of fixes and failures."""

from itertools import pairwise

import gtsam
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fgnav import testing
from fgnav.evaluation import nees
from fgnav.factors import Odometry, ResidualFactor, check_jacobians
from fgnav.fusion import Measurement
from fgnav.motion import OdometryModel
from fgnav.solvers import Smoother, Transaction
from fgnav.solvers.internal import summary_factor

START_SIGMAS, STEP_SIGMAS, MOST_DELAY = np.repeat([0.005, 0.5], 3), (0.1, 0.005), 3
LEVER = np.array([0.3, -0.2, 1.0])


@st.composite
def drives(draw):
    """Poses; fixes as (pose, position, sigma, delay); and poses at which a sensor fails."""
    path = draw(testing.trajectories(count=draw(st.integers(2, 15)), period=1.0))
    poses, indices = list(map(gtsam.Pose3, path.poses)), st.integers(0, len(path) - 1)
    errors = testing.poses(reach=0.1, angle=0).map(gtsam.Pose3.translation)
    fix = st.tuples(indices, errors, st.floats(0.1, 1), st.integers(-2, MOST_DELAY))
    drawn = draw(st.lists(fix, max_size=8))
    fixes = [(i, poses[i].transformFrom(LEVER) + error, *rest) for i, error, *rest in drawn]
    return poses, fixes, draw(st.sets(indices, max_size=2))


def batch(poses, fixes):
    graph, values, noise = gtsam.NonlinearFactorGraph(), gtsam.Values(), gtsam.noiseModel.Diagonal
    graph.addPriorPose3(0, poses[0], noise.Sigmas(START_SIGMAS))
    for key, pose in enumerate(poses):
        values.insert(key, pose)
    for key, (before, after) in enumerate(pairwise(poses)):
        sigmas = noise.Sigmas(np.repeat(STEP_SIGMAS[::-1], 3))
        graph.add(gtsam.BetweenFactorPose3(key, key + 1, before.between(after), sigmas))
    for key, position, sigma, _ in fixes:
        graph.add(gtsam.GPSFactorArm(key, position, LEVER, noise.Sigmas([sigma] * 3)))
    values = gtsam.GaussNewtonOptimizer(graph, values).optimize()
    return values, gtsam.Marginals(graph, values)


@given(drives(), st.sampled_from([None, MOST_DELAY + 1]))
def test_late_fixes_failures_and_a_lag_leave_the_batch_solution(drive, lag):
    poses, fixes, failures = drive
    smoother = Smoother(lag=lag, start=poses[0], start_sigmas=START_SIGMAS)
    odometry = smoother.add(OdometryModel())
    for time, (before, after) in enumerate(pairwise(poses)):
        odometry.add(time, time + 1, Odometry(before.between(after), *STEP_SIGMAS))
    for time in range(len(poses)):
        key = smoother.add_pose(time).key
        broken = [Transaction([ResidualFactor(lambda _: 1 / 0, [key], 1)])] * (time in failures)
        assert list(smoother.commit(*broken).errors) == broken
        for index, position, sigma, delay in fixes:
            if np.clip(index + delay, 0, len(poses) - 1) == time:
                smoother.measure(Measurement.fix(index, position, sigma, lever=LEVER))

    values, marginals = batch(poses, fixes)
    assert smoother.used.get("fixes", 0) == len(fixes)
    assert len(smoother.warnings) == len(failures)
    smoother.smooth()
    for node in smoother.nodes():
        # A marginal is fixed at the estimate of its time, so the two agree to first order only.
        expected = marginals.marginalCovariance(key := round(node.time))
        assert nees(node.pose.localCoordinates(values.atPose3(key)), expected) < 0.02**2
        ratios = np.linalg.eigvals(
            np.linalg.solve(expected, smoother.estimator.covariance(node.key))
        )
        np.testing.assert_allclose(ratios.real, 1, atol=0.02)


@given(st.integers(0, 2**32))
def test_a_summary_keeps_an_open_direction_open_as_its_poses_turn(seed):
    rng, values, keys = np.random.default_rng(seed), gtsam.Values(), [3, 5]
    for key in keys:
        values.insert(key, gtsam.Pose3.Expmap(rng.normal(size=6)))
    step = values.atPose3(3).between(values.atPose3(5)).expmap(rng.normal(0, 0.01, 6))
    between = gtsam.BetweenFactorPose3(*keys, step, gtsam.noiseModel.Unit.Create(6))
    summary = summary_factor(gtsam.JacobianFactor(between.linearize(values)), values)
    assert summary.error(values) == pytest.approx(between.error(values))
    for key in keys:
        values.update(key, values.atPose3(key).expmap(rng.normal(0, 0.2, 6)))
    check_jacobians(summary, values)
    up = np.hstack([[0, 0, 0, *values.atPose3(key).rotation().matrix()[2]] for key in keys])
    np.testing.assert_allclose(summary.linearize(values).jacobian()[0] @ up, 0, atol=1e-9)
