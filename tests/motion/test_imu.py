"""The IMU model on a drive whose samples come from differences of a smooth path."""

import subprocess
import sys

import gtsam
import numpy as np
import pymap3d
import pytest

from fgnav import io
from fgnav.errors import InputError
from fgnav.factors import check_jacobians
from fgnav.fusion import Measurement
from fgnav.motion import ConstantVelocityModel, ImuModel
from fgnav.solvers import Smoother

GYRO_BIAS, ACCEL_BIAS = np.array([0.01, -0.005, 0.02]), np.array([0.1, -0.05, 0.1])


def pose(time, mounting, rest):
    run = np.logaddexp(0, 2 * (time - rest)) / 2 if rest else time
    position = [5 * run + 4 * np.sin(0.5 * run), 6 * np.cos(0.4 * run), 0.1 * run]
    return gtsam.Pose3(gtsam.Rot3.Ypr(0.4 * np.sin(0.4 * run), 0.02, 0) * mounting, position)


def samples(seconds, *how):
    rng, times = np.random.default_rng(0), np.arange(-0.02, seconds + 0.05, 0.02)
    poses = [pose(time, *how) for time in times]
    rows = []
    for time, before, now, after in zip(times[1:], poses, poses[1:], poses[2:], strict=False):
        push = (before.translation() - 2 * now.translation() + after.translation()) / 0.02**2
        force = now.rotation().unrotate(push + np.array([0, 0, 9.81])) + ACCEL_BIAS
        rate = before.rotation().localCoordinates(after.rotation()) / 0.04 + GYRO_BIAS
        rows.append(
            [time, *rng.normal(rate, 1e-3 / 0.02**0.5), *rng.normal(force, 3e-2 / 0.02**0.5)]
        )
    return np.array(rows)


def drive(how, *, lag=None, keep=lambda times: times >= 0, fixes_until=25):
    rng, smoother = np.random.default_rng(1), Smoother(lag=lag)
    imu, rows = smoother.add(ImuModel()), samples(30, *how)
    rows = rows[keep(rows[:, 0])]
    imu.add(rows[:, 0], rows[:, 1:4], rows[:, 4:])
    for time in np.arange(0, 30.1, 0.5):
        if time <= fixes_until:
            smoother.measure(
                Measurement.fix(time, rng.normal(pose(time, *how).translation(), 0.1), 0.1)
            )
        key = smoother.add_pose(time).key
        smoother.commit()
    error = smoother.pose(key).localCoordinates(pose(30, *how))
    return smoother, imu, error, error @ np.linalg.solve(smoother.estimator.covariance(key), error)


@pytest.mark.parametrize("rest", [0, 6])
@pytest.mark.parametrize("angles", [(0, 0, 0), (3, 0, 0), (-1.5, 0.3, np.pi), (1, 0, np.pi / 2)])
def test_it_starts_at_rest_or_in_motion_with_any_mounting(angles, rest):
    smoother, imu, error, nees = drive((gtsam.Rot3.Ypr(*angles), rest), lag=3)
    assert imu.started_at < 22
    assert not smoother.set_aside
    assert np.linalg.norm(error[:3]) < 0.15
    # Five seconds after the last fix, the position's sigma is about a metre.
    assert np.trace(smoother.estimator.covariance(smoother.node(-1).key)[3:, 3:]) < 2.5
    assert np.linalg.norm(error[3:]) < 3
    assert nees < 25
    bias = imu.bias(smoother, smoother.node(-1).key)
    key = gtsam.symbol("b", gtsam.symbolIndex(smoother.node(-1).key))
    sigmas = np.sqrt(smoother.estimator.covariance(key).diagonal()[3:])
    assert sigmas.max() < 3e-3
    assert np.all(np.abs(bias.gyroscope() - GYRO_BIAS) < 3 * sigmas)
    assert smoother.estimator.export()[1].size() <= 3 * 11


def test_a_gap_is_bridged_and_widens_the_covariance():
    how = gtsam.Rot3(), 0
    whole = drive(how)[0]
    smoother, imu, _, nees = drive(how, keep=lambda times: np.abs(times - 27) > 0.75)
    assert imu.gaps == (pytest.approx((26.24, 27.76)),)
    assert nees < 25
    spreads = [np.trace(s.estimator.covariance(s.node(-1).key)) for s in (whole, smoother)]
    assert spreads[1] > 10 * spreads[0]


def test_constant_velocity_never_claims_a_heading():
    rng, smoother = np.random.default_rng(0), Smoother()
    imu, times = smoother.add(ImuModel()), np.arange(0, 21, 0.02)
    imu.add(times, rng.normal(0, 0.01, (1050, 3)), rng.normal([0, 0, 9.81], 0.2, (1050, 3)))
    for time in range(20):
        smoother.measure(Measurement.fix(time, rng.normal([0, 8 * time, 0], 0.5), 0.5))
        key = smoother.add_pose(time).key
        smoother.commit()
    assert imu.started_at is None
    assert smoother.estimator.covariance(key)[2, 2] > 4
    np.testing.assert_allclose(imu.velocity(smoother, key), [0, 8, 0], atol=2)


def test_the_jacobians_of_constant_velocity():
    smoother = Smoother(start=gtsam.Pose3.Expmap(np.arange(6.0)))
    smoother.add(ConstantVelocityModel())
    for time in (0, 0.7):
        smoother.add_pose(time)
    smoother.measure(Measurement.fix(0.7, smoother.node(0).pose.translation() + 3, 0.1))
    smoother.commit()
    graph, values = smoother.estimator.export()
    (factor,) = (graph.at(i) for i in range(graph.size()) if graph.at(i).size() == 4)
    assert check_jacobians(factor, values)


def test_misuse_is_named():
    smoother = Smoother()
    imu = smoother.add(ImuModel())
    with pytest.raises(InputError, match="a sample before"):
        smoother.add_pose(0)
    imu.add(1.0, [0, 0, 0], [0, 0, 9.8])
    with pytest.raises(InputError, match="must increase"):
        imu.add(1.0, [0, 0, 0], [0, 0, 9.8])
    assert not smoother.times


def test_fuse_takes_an_imu_and_geodetic_fixes_without_the_camera_code(tmp_path):
    mounting, origin = gtsam.Rot3.Ypr(0.5, 0, np.pi), (48.1, 11.5, 520.0)
    np.savetxt(
        tmp_path / "imu.csv", samples(30, mounting, 0), delimiter=",", header="t,wx,wy,wz,ax,ay,az"
    )
    times = np.r_[0:20:0.5, 25:30:0.5] + 0.03
    points = np.array([pose(time, gtsam.Rot3(), 0).translation() for time in times])
    geodetic = pymap3d.enu2geodetic(*(points - points[0]).T, *origin)
    rows = np.column_stack([times, *geodetic, np.full((len(times), 3), [0.01, 0.01, 0.03])])
    np.savetxt(tmp_path / "gnss.csv", rows, delimiter=",", header="t,lat,lon,alt,sd_e,sd_n,sd_u")
    transform = gtsam.Pose3(mounting, np.zeros(3)).matrix()[:3].ravel().tolist()
    (tmp_path / "s.toml").write_text(
        f'[imu]\nfile = "imu.csv"\ntransform = {transform}\n[fixes]\nfile = "gnss.csv"\n'
    )
    command = [sys.executable, "-X", "importtime", "-m", "fgnav", "fuse", tmp_path / "s.toml"]
    done = subprocess.run([*command, "--out", tmp_path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-500:]
    assert "fgnav.vision" not in done.stderr
    summary = io.read_summary(tmp_path / "summary.json")
    assert summary["origin"] == pytest.approx(origin)
    assert (summary["used"], summary["warnings"]) == ({"fixes": 50}, [])
    path = io.read_trajectory(tmp_path / "trajectory.tum")
    np.testing.assert_allclose(np.diff(path.times), 0.1, atol=1e-6)
    truth = np.array([pose(time, gtsam.Rot3(), 0).matrix() for time in path.times])
    np.testing.assert_allclose(path.positions, truth[:, :3, 3] - points[0], atol=0.2)
    np.testing.assert_allclose(path.poses[:, :3, :3], truth[:, :3, :3], atol=0.05)


def test_a_body_that_spins_up_about_its_origin_stays_there_whatever_the_lever():
    lever, turn = np.array([0.5, -0.2, 0.3]), gtsam.Rot3.Ypr(1, 0.4, -2)
    times, up = np.arange(0, 1.001, 0.002), np.array([0, 0, 1.0])
    rates = 2 * np.outer(times, up)
    forces = np.cross(2 * up, lever) + np.cross(rates, np.cross(rates, lever)) + 9.80665 * up
    imu = ImuModel(body_T_imu=gtsam.Pose3(turn, lever))
    imu.add(times, rates @ turn.matrix(), forces @ turn.matrix())
    summary = imu._samples.preintegrate(0, 1, bias := gtsam.imuBias.ConstantBias())
    assert summary.predict(gtsam.NavState(), bias).velocity() == pytest.approx([0, 0, 0], abs=1e-3)
