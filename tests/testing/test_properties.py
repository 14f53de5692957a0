"""The ready properties pass what is right, and catch planted faults."""

import subprocess
import sys

import gtsam
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from fgnav import testing
from fgnav.errors import InputError
from fgnav.factors import ResidualFactor
from fgnav.fusion import Measurement
from fgnav.solvers import Transaction

UNIT = gtsam.noiseModel.Unit.Create
vectors = testing.poses().map(gtsam.Pose3.translation)


def seen(body, point):
    return body.transformTo(point) - [1, 2, 3]


def seen_in_the_worlds_axes(body, point):
    return point - body.translation() - [1, 2, 3]


def jacobians(body, point):
    skew = np.cross(np.eye(3), body.transformTo(point))
    return np.hstack([skew, -np.eye(3)]), body.rotation().matrix().T


def jacobians_without_the_transpose(body, point):
    return jacobians(body, point)[0], body.rotation().matrix()


def users_test(factor):
    @settings(phases=[Phase.generate], report_multiple_bugs=False)
    @given(testing.poses(), vectors, testing.poses())
    def test(body, point, motion):
        testing.assert_jacobians(factor, [body, point])
        testing.assert_invariant(factor, [body, point], motion)

    test()


def test_a_right_factor_passes_and_planted_faults_are_caught():
    users_test(ResidualFactor(seen, [0, 1], [0.1] * 3, jacobians=jacobians))
    with pytest.raises(AssertionError, match="Jacobians DIFFER"):
        users_test(ResidualFactor(seen, [0, 1], [1] * 3, jacobians=jacobians_without_the_transpose))
    with pytest.raises(AssertionError, match="not invariant"):
        users_test(ResidualFactor(seen_in_the_worlds_axes, [0, 1], [0.1] * 3))


@given(st.lists(testing.poses(planar=True), min_size=3, max_size=3), vectors)
def test_gtsams_planar_factors_are_invariant(poses, point):
    *ends, motion = poses
    testing.assert_invariant(gtsam.BetweenFactorPose2(0, 1, motion, UNIT(3)), ends, motion)
    turns = [end.rotation() for end in ends]
    testing.assert_invariant(gtsam.BetweenFactorRot2(0, 1, turns[0], UNIT(1)), turns, motion)
    testing.assert_invariant(gtsam.RangeFactor2D(0, 1, 2.0, UNIT(1)), [ends[0], point[:2]], motion)


@given(testing.imu_streams(seconds=0.2), testing.poses(planar=True))
def test_gtsams_imu_factors_fit_a_stream_and_keep_only_gravitys_direction(stream, motion):
    parameters = gtsam.PreintegrationParams.MakeSharedU(9.80665)
    for part in ("Gyroscope", "Accelerometer", "Integration"):
        getattr(parameters, f"set{part}Covariance")(1e-4 * np.eye(3))
    summed, bias = gtsam.PreintegratedImuMeasurements(parameters), gtsam.imuBias.ConstantBias()
    middles = ((each[1:] + each[:-1]) / 2 for each in (stream.accel, stream.gyro))
    for sample in zip(*middles, np.diff(stream.times), strict=True):
        summed.integrateMeasurement(*sample)
    first, last = ([gtsam.Pose3(stream.truth.poses[i]), stream.velocities[i]] for i in (0, -1))
    states = [gtsam.NavState(*first), gtsam.NavState(*last)]
    assert np.abs(summed.predict(states[0], bias).localCoordinates(states[1])).max() < 0.01
    factor, variables = gtsam.ImuFactor(0, 1, 2, 3, 4, summed), [*first, *last, bias]
    testing.assert_invariant(factor, variables, motion, directions=[1, 3])
    testing.assert_invariant(gtsam.ImuFactor2(0, 1, 2, summed), [*states, bias], motion)
    with pytest.raises(AssertionError):
        tilt = gtsam.Pose3.Expmap([2.0, 2.0, 0, 0, 0, 0])
        testing.assert_invariant(factor, variables, tilt, directions=[1, 3])


def test_a_mounting_stays_and_a_scale_shows():
    factor = ResidualFactor(lambda body, arm, p: seen(body * arm, p), [0, 1, 2], [1] * 3)
    pose = gtsam.Pose3.Expmap(np.ones(6))
    testing.assert_invariant(factor, [pose, pose, (1, 2, 3)], pose, fixed=[1])
    with pytest.raises(AssertionError):
        testing.assert_invariant(factor, [pose, pose, (1, 2, 3)], pose, fixed=[1], scale=2)
    with pytest.raises(InputError, match="3 keys"):
        testing.assert_jacobians(factor, [pose])
    with pytest.raises(InputError, match="must be a Pose2"):
        testing.assert_invariant(factor, [gtsam.Pose2(), pose, 1], pose)


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (lambda draws: draws, None),
        (lambda draws: draws * [1, 1.25, 1], r"row 1 is 1\.[123]"),
        (lambda draws: draws * [1, 1, 0.75], r"row 2 is 0\.7"),
        (lambda draws: np.add(draws, [0.5, 0, 0]), "row 0 has a bias"),
        (lambda draws: draws[[0, 1, 0]], "rows 0 and 2 are correlated"),
    ],
)
def test_a_factors_noise(error, message):
    def simulate(rng):
        noise = gtsam.noiseModel.Isotropic.Sigma(3, 0.1)
        return gtsam.GPSFactor(0, 0.1 * error(rng.normal(size=3)), noise), [gtsam.Pose3()]

    if message is None:
        return testing.assert_factor_consistent(simulate)
    with pytest.raises(AssertionError, match=message):
        return testing.assert_factor_consistent(simulate)


def receiver(stated):
    def sensor(rng, truth):
        for time, position in zip(truth.times, rng.normal(truth.positions, 0.05), strict=True):
            yield Measurement.fix(time, position, stated)

    return sensor


def barometer(stated):
    """Its bias has a sigma of 1 m, and a prior of `stated`."""

    def sensor(rng, truth):
        heights, bias = rng.normal(truth.positions[:, 2] + rng.normal(), 0.05), gtsam.symbol("h", 0)

        def reading(time, height):
            def factor(key, _):
                own = ResidualFactor(lambda body, b: body.z() + b - height, [key, bias], 0.05)
                prior = gtsam.PriorFactorDouble(
                    bias, 0, gtsam.noiseModel.Isotropic.Sigma(1, stated)
                )
                return own if time else Transaction([own, prior], variables={bias: 0.0})

            return Measurement(time, "barometer", factor)

        return map(reading, truth.times, heights)

    return sensor


@pytest.mark.parametrize(
    ("kind", "right", "wrong"), [(receiver, 0.05, 0.025), (barometer, 1, 0.05)]
)
def test_a_sensor_on_a_smoother(kind, right, wrong):
    testing.assert_sensor_consistent(kind(right), runs=15)
    with pytest.raises(AssertionError, match=r"not consistent|no measurement"):
        testing.assert_sensor_consistent(kind(wrong), runs=15)


def test_a_sensor_that_raises_or_is_silent_does_not_pass():
    broken = Measurement(1, "mine", lambda key, _: ResidualFactor(lambda _: 1 / 0, [key], 1))
    with pytest.raises(AssertionError, match="division by zero"):
        testing.assert_sensor_consistent(lambda *_: [broken], runs=1)
    with pytest.raises(AssertionError, match="0 of 0"):
        testing.assert_sensor_consistent(lambda *_: [], runs=1)


def test_only_the_strategies_need_hypothesis():
    code = "import sys; sys.modules['hypothesis'] = None; from fgnav import testing\n"
    code += "print(testing.assert_jacobians.__name__); testing.poses"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert done.stdout == "assert_jacobians\n" and "fgnav[testing]" in done.stderr
