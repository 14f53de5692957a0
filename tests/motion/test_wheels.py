import drives
import gtsam
import numpy as np
import pytest

from fgnav.errors import InputError
from fgnav.fusion import Measurement
from fgnav.motion import WheelModel
from fgnav.solvers import Smoother


def drive(seconds, *, fixes, lag=None, lost=(0, 0), late=0.0, mounting=None, **options):
    start = drives.pose(0) * (mounting or gtsam.Pose3()).inverse()
    smoother = Smoother(start=start, lag=lag)
    wheels = smoother.add(WheelModel(body_T_wheels=mounting, mounting_sigma=1e-3, **options))
    for t in np.arange(-1, seconds + 1, 0.05) + 0.025:
        if not lost[0] < t < lost[1]:
            read = 0.05 * drives.speed(t) * (0.95 if fixes else 1)
            wheels.add(t - 0.025 + late, t + 0.025 + late, read, turn=0.05 * drives.turn_rate(t))
    for t in np.linspace(0, seconds, 5 * seconds + 1):
        key = smoother.add_pose(t).key
        smoother.commit()
        if fixes:
            smoother.measure(Measurement.fix(t, drives.position(t), 0.05))
    return smoother, wheels, key


def test_dead_reckoning_follows_the_arc_under_any_mounting():
    mounting = gtsam.Pose3(gtsam.Rot3.Rz(2), [1, -0.5, -0.3])
    smoother, _, key = drive(8, fixes=False, mounting=mounting)
    assert (smoother.pose(key) * mounting).equals(drives.pose(8), 0.02)


@pytest.mark.parametrize("lag", [None, 3])
def test_fixes_show_the_scale_and_the_time_offset(lag):
    smoother, wheels, _ = drive(14, fixes=True, lag=lag, late=0.15, estimate_time_offset=True)
    smoother.smooth()
    found = wheels.parameters(smoother)
    assert found["scale"][0] == pytest.approx(1 / 0.95, abs=0.002)
    assert found["time_offset"][0] == pytest.approx(-0.15, abs=0.02)
    assert not smoother.warnings


def test_fixes_show_by_how_much_mecanum_wheels_slip_sideways():
    smoother, place = Smoother(start=gtsam.Pose3()), np.zeros(3)
    wheels = smoother.add(WheelModel(mounting_sigma=1e-3))
    for time in range(24):
        ahead, left = (1.0, 0.0) if time % 8 < 4 else (0.0, 1.0)
        wheels.add(time, time + 1, ahead, turn=0.0, side=left / 0.85)
        smoother.add_pose(time)
        smoother.commit()
        smoother.measure(Measurement.fix(time, place, 0.03))
        place = np.add(place, [ahead, left, 0])
    smoother.smooth()
    found = wheels.parameters(smoother)
    assert (found["scale"][0], found["side_scale"][0]) == pytest.approx((1, 0.85), abs=0.01)
    assert not smoother.warnings


def test_a_gap_is_bridged_and_the_covariance_covers_it():
    smoother, _, key = drive(4, fixes=False, lost=(0.5, 3))
    error = smoother.pose(key).localCoordinates(drives.pose(4))
    assert np.linalg.norm(error[3:]) > 1
    assert error @ np.linalg.solve(smoother.estimator.covariance(key), error) < 12


def test_misuse_is_named():
    smoother, wheels = Smoother(), WheelModel()
    wheels.add(0, 1, 1.0)
    with pytest.raises(InputError, match="cannot follow"):
        wheels.add(0.5, 2, 1.0)
    smoother.add_pose(0)
    smoother.add(wheels)
    with pytest.raises(InputError, match="before the first pose"):
        smoother.add_pose(1)
