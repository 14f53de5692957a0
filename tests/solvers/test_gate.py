"""Fixes that are wrong for a long time, and the smoother's own reasons for its verdict."""

import gtsam
import numpy as np
import pytest

from fgnav.factors import Landmark, Odometry, Sensor, Sighting
from fgnav.fusion import Measurement
from fgnav.motion import ConstantVelocityModel, OdometryModel
from fgnav.solvers import Smoother

STEP = gtsam.Pose2(1.8, 0, 0.03)
TRUTH = [gtsam.Pose3(gtsam.Pose2.Expmap(t * gtsam.Pose2.Logmap(STEP))) for t in range(130)]
PLACES = np.array([pose.translation() for pose in TRUTH])


def noisy(count=60, sigma=0.5):
    return PLACES[:count] + np.random.default_rng(0).normal(0, sigma, (count, 3))


def fused(fixes, *, odometry=lambda time: STEP, measure=Measurement.fix, **options):
    """The smoothed errors in metres, and the smoother."""
    smoother = Smoother(start=TRUTH[0], start_sigmas=[0.05] * 3 + [100] * 3, **options)
    model = smoother.add(OdometryModel())
    for time, fix in enumerate(fixes):
        model.add(time, time + 1, Odometry(gtsam.Pose3(odometry(time)), 0.02, 0.004))
        smoother.add_pose(time)
        smoother.measure(measure(time, fix, 0.5))
        smoother.commit()
    return np.linalg.norm(smoother.smooth().positions - PLACES[: len(fixes)], axis=1), smoother


WRONG = {
    "zeros": lambda fixes: 0 * fixes,
    "stuck": lambda fixes: 0 * fixes + fixes[0],
    "scattered": lambda fixes: fixes + np.random.default_rng(1).normal(0, 300, fixes.shape),
    "shifted": lambda fixes: fixes + np.array([25, -10, 0]),
}


@pytest.mark.parametrize("kind", WRONG)
@pytest.mark.parametrize(("count", "level"), [(3, "sound"), (8, "doubtful"), (25, "doubtful")])
def test_a_run_of_wrong_fixes_is_survived(kind, count, level):
    fixes = noisy()
    fixes[25 : 25 + count] = WRONG[kind](fixes[25 : 25 + count])
    errors, smoother = fused(fixes)
    assert errors.max() < 1.2 and smoother.verdict().level == level
    assert count - 3 <= smoother.set_aside["fixes"] <= count


def test_wrong_first_fixes_are_outvoted():
    fixes = noisy()
    fixes[:4] += [60, 0, 0]
    errors, smoother = fused(fixes)
    assert errors.max() < 1 and smoother.set_aside["fixes"] == 4
    assert "gave way to 9 in a row" in str(smoother.verdict())


@pytest.mark.parametrize("lag", [None, 10])
def test_the_estimate_gives_way_after_its_odometry_has_slipped(lag):
    def odometry(time):
        return STEP * gtsam.Pose2(0, 0, 1.5 * (time == 20))

    errors, smoother = fused(noisy(), odometry=odometry, lag=lag)
    assert errors[-1] < 3 and "gave way" in str(smoother.verdict())
    assert smoother.used["fixes"] + smoother.set_aside["fixes"] == 60
    assert any(reason.source == "odometry" for reason in smoother.verdict().reasons)


def test_a_lasting_offset_is_followed_in_the_end_and_reported():
    fixes = noisy(130)
    fixes[45:] += [200, 0, 0]
    _, smoother = fused(fixes)
    assert np.linalg.norm(smoother.trajectory().positions[-1] - fixes[-1]) < 20
    assert "gave way" in str(smoother.verdict())


def test_fixes_that_are_wrong_to_the_end_leave_a_doubt():
    fixes = noisy()
    fixes[-8:] = 0
    errors, smoother = fused(fixes)
    (reason,) = smoother.verdict().reasons
    assert errors.max() < 1.5 and reason.times == (52, 59)


def test_sightings_of_a_wrong_landmark_never_win():
    marks, sensor = [Landmark("a", 20, 30)], Sensor(range_sigma=0.1, bearing_sigma=0.01)
    random = np.random.default_rng(0)

    def measure(time, fix, sigma):
        if time < 10:
            return Measurement.fix(time, fix, sigma)
        seen = Sighting(time, "a", random.uniform(-3, 3), random.uniform(1, 9))
        return Measurement.sighting(seen, marks, sensor)

    errors, smoother = fused(noisy(25), measure=measure)
    assert errors.max() < 2 and smoother.verdict().level == "failed"


@pytest.mark.parametrize(
    ("fixes", "scale", "words"),
    [
        (noisy(), 1, "sound"),
        (noisy(sigma=1.5), 1, "times the"),
        (noisy(), 1.15, "doubtful"),
        (PLACES[:60] / 1e5 + [48, 11, 0], 1, "degrees"),
    ],
)
def test_the_verdict_rests_on_the_innovations(fixes, scale, words):
    step = gtsam.Pose2(scale * STEP.x(), 0, STEP.theta())
    assert words in str(fused(fixes, odometry=lambda time: step)[1].verdict())


def test_fixes_alone_leave_the_heading_open():
    smoother = Smoother()
    smoother.add(ConstantVelocityModel())
    for time, fix in enumerate(noisy(20)):
        smoother.measure(Measurement.fix(time, fix, 0.5))
        smoother.add_pose(time)
        smoother.commit()
    assert [reason.source for reason in smoother.verdict().reasons] == ["heading"]
