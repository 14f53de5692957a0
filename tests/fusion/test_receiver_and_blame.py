"""A receiver's velocity and wander, a road vehicle's wheels, and which sensor is at fault."""

import functools
import operator
from dataclasses import replace

import gtsam
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from robots import Robot, write_recording

from fgnav import fusion, io
from fgnav.factors import ResidualFactor, check_jacobians
from fgnav.fusion import Fix, Fixes, Measurement, Navigator, Wheels, WheelSample
from fgnav.fusion._doppler import Shift
from fgnav.fusion._scatter import Scatter
from fgnav.fusion._stretch import stretch_of


@given(st.integers(0, 2**32))
def test_the_jacobians_of_an_antennas_shift(seed):
    rng, values = np.random.default_rng(seed), gtsam.Values()
    for key in (0, 1):
        values.insert(key, gtsam.Pose3.Expmap(rng.normal(size=6)))
    own = Shift(*rng.normal(size=(3, 3)))
    factor = ResidualFactor(own.residual, [0, 1], np.ones(3), jacobians=own.jacobians)
    assert check_jacobians(factor, values)


@pytest.mark.parametrize("axes", [2, 3])
def test_a_receivers_velocity_smooths_its_positions(axes):
    robot, errors = Robot(1, 40, {"fixes": 0}, size=3), []
    for has_velocity in (False, True):
        rng, navigator = np.random.default_rng(0), Navigator([Fixes()], threaded=False)
        for time in np.arange(0, 40, 0.5):
            before, now, after = (robot.pose(time + d).translation() for d in (-0.01, 0, 0.01))
            velocity = rng.normal((after - before) / 0.02, 0.05)[:axes] if has_velocity else None
            navigator.push("fixes", Measurement.fix(time, rng.normal(now, 2), 2, velocity=velocity))
        fused = navigator.finish()
        path = fused.tracking.navigation.smoothed
        misses = path.positions - [robot.pose(time).translation() for time in path.times]
        errors.append(np.sqrt(np.mean(misses[:, :2] ** 2)))
    assert fused.used["fixes.velocity"] > 35
    assert errors[1] < 0.6 * errors[0]


def sentence(body):
    return f"${body}*{functools.reduce(operator.xor, body.encode()):02X}\n"


POS = "% GPST latitude(deg) longitude(deg) height(m) Q ns sdn(m) sde(m) sdu(m) sdne(m) sdeu(m) "
POS += "sdun(m) age(s) ratio vn(m/s) ve(m/s) vu(m/s) sdvn sdve sdvu\n"
LOGS = {
    "ve,vn,vu": ("time,lat,lon,alt,ve,vn,vu\n", "{},47,8,500,3,-4,0.5\n".format, [3, -4, 0.5]),
    "course": ("time,lat,lon,speed [km/h],course\n", "{},47,8,18,270\n".format, [-5, 0, np.nan]),
    "nmea": (
        "",
        lambda i: sentence(f"GPRMC,12000{i}.00,A,4700.0,N,00800.0,E,10,180,010124,,,A"),
        [0, -5.1444, np.nan],
    ),
    "rtklib": (
        POS,
        "2025/07/08 19:34:0{}.000 47 8 500 5 9 1 1 2 0 0 0 0 0 -4 3 0.5 0.1 0.1 0.1\n".format,
        [3, -4, 0.5],
    ),
}


@pytest.mark.parametrize("form", LOGS)
def test_a_logs_velocities_are_read_as_east_north_and_up(tmp_path, form):
    header, row, expected = LOGS[form]
    (tmp_path / "log.txt").write_text(header + "".join(map(row, range(6))))
    (tmp_path / "sources.toml").write_text('[fixes]\nfile = "log.txt"\n')
    for _, fix in io.read_sources(tmp_path / "sources.toml").measurements:
        np.testing.assert_allclose(fix._velocity, expected, atol=1e-4)


@pytest.mark.parametrize(("sigma", "true", "expected"), [(1, 1, 1), (1, 4, 4), (0.02, 0.2, 1)])
def test_fixes_that_wander_more_than_their_sigma_allows_are_widened(sigma, true, expected):
    """A few centimetres may be the vehicle's own rocking."""
    rng, scatter, times = np.random.default_rng(0), Scatter(), np.arange(0, 300, 0.4)
    walk = np.cumsum(rng.normal(0, true * (0.4 * 2 / 120) ** 0.5, (len(times), 3)), axis=0)
    for time, point in zip(times, walk + np.outer(times, [1, 0, 0]), strict=True):
        scatter.add(time, point, np.full(3, sigma))
    assert scatter.widening == pytest.approx(expected, rel=0.3)


@pytest.mark.parametrize(("speed", "scale"), [(1, 1), (10, 1), (10, 0.7)])
def test_a_road_vehicles_scale_is_taken_to_be_good_unless_it_clearly_is_not(speed, scale):
    navigator = Navigator([Wheels(), Fixes()], threaded=False)
    for time in np.arange(0, 30, 0.1):
        navigator.push("wheels", WheelSample(time, speed / scale, 0.0))
        if round(10 * time) % 10 == 0:
            navigator.push("fixes", Fix(time, [speed * time, 0, 0], 1.0))
    found = navigator.finish().calibration
    assert found["wheels.turn_scale"][1] == pytest.approx(0.02 if speed > 5 else 0.2, rel=0.1)
    assert found["wheels.scale"][0] == pytest.approx(scale, abs=0.01)


def test_of_three_sensors_that_disagree_the_one_without_which_they_agree_is_blamed(tmp_path):
    robot = Robot(3, 25, {"imu": 0, "wheels": 0, "fixes": 0}, sigma=0.1, size=2)
    sources = io.read_sources(write_recording(tmp_path, robot))
    imu, wheels = sources.logs
    stalls = (np.abs(wheels.times[1:] - 15) < 4)[:, None]
    fused = fusion.fuse(replace(sources, logs=[imu, replace(wheels, steps=wheels.steps * ~stalls)]))
    reasons = fused.tracking.navigation.verdict.reasons
    assert {reason.source for reason in reasons} == {"wheels"}
    assert "without it, imu and fixes agree" in reasons[0].finding
    assert not any(name.startswith("wheels") for name in fused.calibration)


def test_fixes_to_which_both_other_sensors_must_bend_are_blamed(data):
    sources = io.read_sources(data / "comma-drive")
    stretched = [
        (arrival, fusion.Measurement.fix(fix.time, fix.position[0] * [1, 1.25, 1], fix.position[2]))
        for arrival, fix in sources.measurements
    ]
    verdict = fusion.fuse(replace(sources, measurements=stretched)).tracking.navigation.verdict
    assert {reason.source for reason in verdict.reasons} == {"fixes"}


def test_an_imu_that_bends_a_cameras_path_is_blamed_in_its_place(data):
    sources = stretch_of(io.read_sources(data / "kitti07-stereo"), 0, 10.3)
    [imu] = sources.logs
    fused = fusion.fuse(
        replace(sources, logs=[replace(imu, gyro=imu.gyro * (abs(imu.gyro) > 0.2))])
    )
    reasons = fused.tracking.navigation.verdict.reasons
    assert {reason.source for reason in reasons} == {"imu"}
    assert "without it, the camera shows no fault" in reasons[0].finding
