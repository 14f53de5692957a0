import gtsam
import numpy as np
import pytest
from gtsam.symbol_shorthand import L, X
from hypothesis import given
from hypothesis import strategies as st
from worlds import CAMERA

from fgnav.errors import FactorError, InputError, UnderconstrainedError
from fgnav.factors import Frame, Odometry, ResidualFactor
from fgnav.fusion import Fusion, Measurement
from fgnav.motion import OdometryModel
from fgnav.solvers import SensorModel, Smoother, Transaction
from fgnav.vision import VisualNavigator

STEP = Odometry(gtsam.Pose3(gtsam.Pose2(1, 0, 0.1)), 0.1, 0.01)


def chain(times, **options):
    smoother = Smoother(**options)
    odometry = smoother.add(OdometryModel())
    for time in range(40):
        odometry.add(time, time + 1, STEP)
    for time in times:
        smoother.add_pose(time)
        smoother.commit()
    return smoother


def height(key, value, **options):
    return Transaction([ResidualFactor(lambda pose: pose.z() - value, [key], 0.1)], **options)


@given(st.lists(st.integers(1, 49), unique=True, max_size=12))
def test_poses_in_any_order_and_between_steps_count_each_step_once(tenths):
    times = [0, *(tenth / 10 for tenth in tenths), 5]
    cut, whole = chain(times), chain(range(6))
    assert list(cut.times) == sorted(times)
    assert cut.estimator.export()[0].size() == len(times)
    assert cut.node(-1).pose.equals(whole.node(-1).pose, 1e-9)
    turns = [s.estimator.covariance(s.node(-1).key)[2, 2] for s in (cut, whole)]
    assert turns[0] == pytest.approx(turns[1])


def test_the_nearest_pose_and_the_motion_from_it():
    smoother = chain(range(5))
    key, pose_T_body = smoother.pose_at(2.75)
    twist = gtsam.Pose3.Logmap(STEP.previous_T_current)
    assert key == X(3)
    assert pose_T_body.equals(gtsam.Pose3.Expmap(-0.25 * twist), 1e-9)
    with pytest.raises(InputError, match="later than"):
        smoother.pose_at(4.5)


BAD = {
    "raises": lambda: Transaction([ResidualFactor(lambda pose: 1 / 0, [X(1)], 1)]),
    "unknown key": lambda: height(L(7), 0),
    "free variable": lambda: Transaction(
        [ResidualFactor(lambda point: point[0], [L(0)], 1)], variables={L(0): [1, 2]}
    ),
    "bad value": lambda: Transaction(variables={L(0): "north"}),
}


@pytest.mark.parametrize("fault", BAD)
@pytest.mark.parametrize("place", range(3))
def test_a_failure_costs_only_its_own_transaction(fault, place):
    smoother, bad = chain(range(3)), BAD[fault]()
    key = smoother.add_pose(3).key
    good = [height(key, 1), height(key, 2)]
    outcome = smoother.commit(*good[:place], bad, *good[place:])
    assert list(outcome.errors) == [bad]
    assert all(smoother.estimator.has_factor(each.factors[0]) for each in good)
    assert len(smoother.warnings) == 1
    assert "a sensor was left out" in smoother.warnings[0]


def test_a_strict_commit_applies_nothing():
    smoother = chain(range(3))
    good = height(smoother.add_pose(3).key, 1)
    with pytest.raises(FactorError):
        smoother.commit(good, BAD["raises"](), strict=True)
    assert (len(smoother.times), smoother.estimator.has_factor(good.factors[0])) == (3, False)


def test_a_pose_that_nothing_measures_is_taken_back():
    smoother = chain(range(3))
    smoother.measure(Measurement.fix(50, [0, 0, 0], 100))
    smoother.add_pose(50)
    with pytest.raises(UnderconstrainedError):
        smoother.commit()
    assert (len(smoother.times), len(smoother.waiting)) == (3, 1)
    assert smoother.add_pose(3).key == X(3)
    assert not smoother.commit().errors


def test_the_lag_keeps_the_estimate_and_takes_variables_along():
    class Holder(SensorModel):
        needed, left = np.inf, frozenset()

        def oldest_needed(self):
            return self.needed

        def before_marginalizing(self, keys, time):
            self.left |= keys

    ends = []
    for lag in (None, 4):
        smoother = chain([], lag=lag)
        holder = smoother.add(Holder())
        for time in range(30):
            key, holder.needed = smoother.add_pose(time).key, 12 if time < 25 else np.inf
            echo = ResidualFactor(lambda pose, z: pose.z() - z, [key, L(time)], 0.1)
            own = Transaction([echo], variables={L(time): 0.0}, leaves_with={L(time): key})
            smoother.commit(own, height(key, 0.01 * time))
            assert time >= 25 or time < 12 or X(12) in smoother.estimator
        ends.append((smoother.node(-1).pose, smoother.estimator.covariance(key)))
    assert ends[0][0].equals(ends[1][0], 1e-3)
    np.testing.assert_allclose(ends[0][1], ends[1][1], atol=1e-3)
    assert smoother.estimator.export()[1].size() <= 18
    assert {X(20), L(20)} <= holder.left
    assert len(smoother.trajectory()) == 30
    with pytest.raises(InputError, match="older than"):
        smoother.add_pose(3.5)


def test_a_measurement_with_a_state_is_made_once_and_in_order():
    smoother, made = chain([0]), []

    def with_state(key, _):
        assert all(earlier in smoother.estimator for earlier in made)
        made.append(L(len(made)))
        factor = ResidualFactor(lambda pose, z: pose.z() - z, [key, made[-1]], 1)
        return Transaction([factor], variables={made[-1]: 0.0})

    for time in (0.7, 0.2, 1.0):
        smoother.measure(Measurement(time, "sonar", with_state))
    smoother.add_pose(1)
    smoother.commit()
    assert (len(made), smoother.used) == (3, {"sonar": 3})


def test_fusion_joins_a_navigator_that_has_frames_already():
    navigator, step = VisualNavigator(CAMERA), Odometry(gtsam.Pose3(gtsam.Pose2(1, 0, 0)), 1, 1e-3)
    for time in range(5):
        navigator.add_frame(Frame(time, [], [], odometry=step))
    fusion = Fusion(navigator)
    fusion.add_frame(Frame(5, [], [], odometry=step))
    fusion.add(Measurement.fix(5, [6, 0, 0], 1e-3))
    np.testing.assert_allclose(navigator.smooth().positions[:, 0], 1.2 * np.arange(6), atol=1e-3)


def test_a_shared_smoother_owns_the_start_and_the_lag():
    with pytest.raises(InputError, match="shared"):
        VisualNavigator(CAMERA, lag=3, smoother=Smoother())


def test_an_update_that_turns_a_pose_far_from_its_prediction_is_solved_to_its_end():
    smoother = Smoother(start=gtsam.Pose3(), start_sigmas=[0.01, 0.01, 10, 0.01, 0.01, 0.01])
    odometry, place = smoother.add(OdometryModel()), 10 * np.array([np.cos(1.5), np.sin(1.5), 0])
    odometry.add(0, 1, Odometry(gtsam.Pose3(gtsam.Rot3(), [10, 0, 0]), 0.01, 0.001))
    smoother.add_pose(0)
    smoother.commit()
    key, noise = smoother.add_pose(1).key, gtsam.noiseModel.Isotropic.Sigma(3, 0.01)
    smoother.commit(Transaction([gtsam.GPSFactor(key, place, noise)]))
    assert smoother.pose(key).equals(gtsam.Pose3(gtsam.Rot3.Rz(1.5), place), 1e-3)
