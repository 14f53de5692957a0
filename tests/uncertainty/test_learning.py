"""A robot learnt from its own log, a start that is found, and the verdict on a localisation."""

import cmath
from dataclasses import replace
from pathlib import Path

import gtsam
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fgnav import io
from fgnav.errors import InputError, NoAnswerError
from fgnav.evaluation.internal import score
from fgnav.factors import Landmark, Sensor, Sighting, Terrain, VelocityNoise
from fgnav.io.internal import campus_log, campus_map, write_csv
from fgnav.scenarios import campus
from fgnav.uncertainty import MeadowMap, Region, Robot, RobotLog, learn_robot, localize
from fgnav.uncertainty._chain import solve_chain
from fgnav.uncertainty._evidence import unit_warnings
from fgnav.uncertainty._smoothing import _LogSmoother

PLACES = [6 + 1j, 1 + 7j, -5 + 2j, -2 - 6j, 5 - 5j]
MAP = MeadowMap([Landmark(str(i), place.real, place.imag) for i, place in enumerate(PLACES)])
RIGHT = Robot(
    sensor=Sensor(x=0.3, y=-0.1, range_sigma=0.03, bearing_sigma=0.01),
    velocity_noise=VelocityNoise(0.03, 0.03),
)


def drive(seconds=60, *, yaw=0.0, scales=(1, 1, 1), delay=0, parts="br", speed=1.0, seed=0):
    """Five rows a second, with one sighting each. The scales are of v, omega and the range."""
    random, times = np.random.default_rng(seed), np.arange(0, seconds, 0.2)

    def rates(t):
        return speed * (0.6 + 0.3 * np.sin(0.9 * t)), speed * (0.3 + 0.5 * np.sin(0.5 * t))

    place, heading, truth, seen = 1 - 2j, 2.0, [], []
    for row, time in enumerate(times.tolist()):
        for t in time - np.arange(0.19, 0, -0.02) if row else ():
            v, omega = rates(t)
            place += 0.02 * v * cmath.exp(1j * (heading + 0.01 * omega))
            heading += 0.02 * omega
        truth.append((place.real, place.imag, heading))
        ray = (PLACES[row % 5] - place) * cmath.exp(-1j * heading) - (0.3 - 0.1j)
        bearing = cmath.phase(ray) - yaw + random.normal(0, 0.01) if "b" in parts else None
        distance = scales[2] * abs(ray) + random.normal(0, 0.03) if "r" in parts else None
        seen.append(Sighting(time, str(row % 5), bearing, distance))
    read = np.transpose(rates(times - 0.1 + delay)) / scales[:2]
    read += speed * random.normal(0, 0.02, read.shape)
    return RobotLog(times, velocities=read, sightings=seen), np.array(truth)


@given(st.integers(0, 99), st.integers(1, 5))
def test_the_chain_solver_agrees_with_dense_least_squares(seed, count):
    random = np.random.default_rng(seed)
    nodes = np.arange(count).repeat(8)
    A, B, r = (random.normal(size=(len(nodes), *shape)) for shape in ((6,), (2,), ()))
    A[nodes == count - 1, 3:] = 0
    prior, sigmas = random.normal(size=2), np.array([0.5, 2.0])
    dense = np.zeros((len(nodes), 3 * count + 3))
    for row, node in enumerate(nodes):
        dense[row, 3 * node : 3 * node + 6] = A[row]
    J = np.block([[dense[:, :-3], B], [np.zeros((2, 3 * count)), np.diag(1 / sigmas)]])
    P = np.linalg.inv(J.T @ J)
    found = solve_chain(count, nodes, A, B, r, prior, sigmas)
    step = np.append(found.pose_steps, found.parameter_steps)
    assert step == pytest.approx(-P @ J.T @ np.append(r, prior / sigmas), abs=1e-4)
    assert found.leverages == pytest.approx((J @ P @ J.T).diagonal()[:-2], abs=1e-4)
    S = found.sensitivities[0]
    first = found.pose_covariances[0] + S @ found.parameter_covariance @ S.T
    assert first == pytest.approx(P[:3, :3], abs=1e-4)


def test_the_smoothing_derivatives_agree_with_differences():
    problem = _LogSmoother(drive(4)[0], MAP.landmarks, Region.around((1, -2, 2), 1, 1))
    problem._parameters += 0.05
    nodes, A, B, r, *_ = problem._linearize()
    random = np.random.default_rng(0)
    by_poses, by_parameters = random.normal(size=problem._poses.shape), random.normal(size=9)
    problem._poses += 1e-6 * by_poses
    problem._parameters += 1e-6 * by_parameters
    moves = np.append(by_poses, np.zeros(3))[3 * nodes[:, None] + np.arange(6)]
    expected = np.sum(A * moves, axis=1) + B @ by_parameters
    assert (problem._linearize()[3] - r) / 1e-6 == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("yaw", [0.3, 3.0])
def test_an_unknown_robot_is_learnt_despite_wrong_ids(yaw):
    log, truth = drive(100, yaw=yaw, scales=(0.9, 1.1, 1.05), delay=0.3)
    seen = [
        replace(s, landmark=str((i + 2) % 5)) if i % 17 == 0 else s
        for i, s in enumerate(log.sightings)
    ]
    fit = learn_robot(replace(log, sightings=seen), MAP)
    found = vars(fit.robot.sensor) | vars(fit.robot.velocity_noise)
    right = {"v_scale": 0.9, "omega_scale": 1.1, "omega_offset": 0, "delay": 0.3, "x": 0.3}
    for name, value in (right | {"y": -0.1, "yaw": yaw, "range_scale": 1.05}).items():
        assert abs(found[name] - value) < 4 * fit.sigmas[name] < 0.06, name
    assert found["range_sigma"] == pytest.approx(0.03, rel=0.2)
    assert found["bearing_sigma"] == pytest.approx(0.01, rel=0.2)
    assert fit.start.contains(truth[0]) and fit.verdict.level == "sound"


@pytest.mark.parametrize("parts", ["br", "b", "r"])
def test_without_a_robot_or_a_start_the_truth_is_inside(parts):
    log, truth = drive(parts=parts, scales=(1.1, 0.95, 1))
    result = localize(log, MAP)
    scores = score(result, truth)
    assert scores["inside"] > 0.98 and scores["in_ellipse"] > 0.9 and scores["rmse"] < 0.1
    assert result.verdict.level == "sound" and not result.lost.any()
    assert np.ptp(result.regions[-1].headings) < 0.6  # from ranges alone too


def test_fewer_samples_give_wider_bounds_and_a_doubt():
    short, long = (learn_robot(drive(seconds)[0], MAP) for seconds in (3, 60))
    ratios = [f.robot.sensor.range_bound / f.robot.sensor.range_sigma for f in (short, long)]
    assert ratios[0] > 1.2 * ratios[1] and ratios[1] > 3
    assert "measurements are left" in str(short.verdict)


def test_a_terrain_is_learnt_from_commands():
    world = campus(0, steps=60)
    result = localize(campus_log(world), MeadowMap(campus_map(world).landmarks.values()))
    assert result.robot.terrain.loss == pytest.approx(0.05, abs=0.015)
    assert score(result, world.truth)["inside"] > 0.95 and result.verdict.level == "sound"


def test_a_region_does_not_grow_at_rest():
    log, truth = drive(speed=0)
    blind = replace(log, sightings=log.sightings[:3])
    result = localize(blind, MAP, RIGHT, Region.around(truth[0], 0.2, 0.2))
    assert result.regions[-1].area == pytest.approx(result.regions[3].area, rel=0.01)
    assert score(result, truth)["inside"] == 1 and result.verdict.level == "sound"


@pytest.mark.filterwarnings("error")
@given(st.integers(1, 4), st.integers(1, 4), st.sampled_from(["br", "b", "r"]), st.booleans())
def test_the_shortest_logs_are_never_sound_without_a_robot(rows, seen, parts, commanded):
    log, truth = drive(1, parts=parts)
    motion = {"velocities": log.velocities[:rows]}
    motion = {"commands": 0.2 * log.velocities[:rows, ::-1]} if commanded else motion
    log = RobotLog(log.times[:rows], sightings=log.sightings[: min(seen, rows)], **motion)
    assert localize(log, MAP).verdict.level != "sound"
    robot = replace(RIGHT, terrain=Terrain.named("tile"))
    assert len(localize(log, MAP, robot, Region.around(truth[0], 0.3, 0.3)).times) >= rows


def test_a_map_in_utm_and_a_long_delay_change_nothing():
    log, truth = drive(40, delay=2)
    far = MeadowMap([replace(m, x=m.x + 5e5, y=m.y + 5e6) for m in MAP.landmarks.values()])
    fit = learn_robot(log, far)
    assert fit.robot.velocity_noise.delay == pytest.approx(2, abs=0.05)
    assert fit.start.contains(truth[0] + [5e5, 5e6, 0])


def test_a_robot_that_was_carried_is_still_learnt():
    (first, truth), (second, _) = drive(30), drive(30, seed=1)
    later = [replace(s, time=s.time + 30) for s in second.sightings]
    velocities = np.vstack([first.velocities, second.velocities])
    log = RobotLog(np.arange(300) / 5, velocities=velocities, sightings=[*first.sightings, *later])
    result = localize(log, MAP)
    assert result.robot.sensor.range_sigma == pytest.approx(0.03, rel=0.2)
    assert result.robot.velocity_noise.v_bound < 0.1
    assert score(result, np.vstack([truth, truth]))["inside"] > 0.95


def moved(meadows):
    first, *others = meadows.landmarks.values()
    return MeadowMap([replace(first, y=first.y + 0.5), *others])


def mirrored(log):
    return replace(log, sightings=[replace(s, bearing=-s.bearing) for s in log.sightings])


@pytest.mark.parametrize(
    ("spoil", "robot", "words"),
    [
        ({}, RIGHT, "sound"),
        ({"scales": (1, 1, 1.03)}, RIGHT, "range_scale = 1.03"),
        ({"scales": (1.3, 1, 1)}, RIGHT, "v_scale = 1.3"),
        ({}, replace(RIGHT, sensor=replace(RIGHT.sensor, x=0)), "Try x = 0.3"),
        ({}, replace(RIGHT, sensor=replace(RIGHT.sensor, bearing_sigma=0.003)), "bearing bound"),
        ({"delay": 1.5}, None, "one clock"),
        ({"scales": (0.3048, 1, 1.3)}, None, "units"),
        ({"scales": (1, 1, 3.28), "parts": "r"}, None, "units"),
        ({"scales": (0.3048, 1, 1), "parts": "b"}, None, "units"),
        ({"scales": (1, 1, 100)}, None, "units"),
        ({"scales": (1, 1 / 57.3, 1)}, None, "omega"),
        ({"map": moved}, None, "landmark 0"),
        ({"log": mirrored}, None, "anticlockwise"),
    ],
)
def test_the_verdict_names_the_fault(spoil, robot, words):
    log, _ = drive(40, **{k: v for k, v in spoil.items() if not callable(v)})
    log, meadows = spoil.get("log", replace)(log), spoil.get("map", lambda same: same)(MAP)
    verdict = localize(log, meadows, robot).verdict if robot else learn_robot(log, meadows).verdict
    assert words in str(verdict)


def test_one_landmark_gives_no_start_and_none_gives_no_robot():
    log, _ = drive(20)
    assert (
        localize(replace(log, sightings=log.sightings[::5]), MAP, RIGHT).verdict.level == "failed"
    )
    blind = replace(log, sightings=[])
    with pytest.raises(NoAnswerError, match="without sightings"):
        learn_robot(blind, MAP)
    with pytest.raises(InputError, match="find the start"):
        localize(blind, MAP, RIGHT)


def test_the_command_learns_from_ranges_and_takes_its_own_file(fgnav, tmp_path):
    log, truth = drive(30, parts="r")
    write_csv(tmp_path / "motion.csv", ["time", "v", "omega"], np.c_[log.times, log.velocities])
    seen = [(s.time, s.landmark, s.range) for s in log.sightings]
    write_csv(tmp_path / "sightings.csv", ["time", "landmark", "range"], seen)
    places = [(m.id, m.x, m.y) for m in MAP.landmarks.values()]
    write_csv(tmp_path / "map.csv", ["id", "x", "y"], places)
    out = tmp_path / "out"
    command = "localize", tmp_path, "--landmarks", tmp_path / "map.csv", "--no-report"
    paths = []
    for extra in ((), ("--robot", out / "robot.toml")):
        code, text, _ = fgnav(*command, *extra, "--out", out)
        assert code == 0 and text.startswith("verdict: sound")
        paths.append(io.read_trajectory(out / "trajectory.tum").positions)
    assert paths[0] == pytest.approx(paths[1], abs=1e-6)
    assert paths[0][:, :2] == pytest.approx(truth[:, :2], abs=0.25)
    assert np.loadtxt(out / "covariances.csv", delimiter=",", skiprows=1).shape == (150, 22)
    (tmp_path / "robot.toml").write_text("# mine")
    assert fgnav(*command, "--out", tmp_path)[0] == 0
    assert (tmp_path / "robot.toml").read_text() == "# mine"
    assert io.read_robot(tmp_path / "learnt-robot.toml").sensor.bearing_sigma is None


def test_robot_version_2_opens_and_is_written_whole(tmp_path):
    stored = io.read_robot(Path(__file__).parents[1] / "samples" / "robot-v2.toml")
    assert (stored.velocity_noise.delay, stored.sensor.range_knee) == (0.2, 2.0)
    assert (stored.origin_sigma, stored.terrain) == (0.01, Terrain('so "called"', loss=0.1))
    io.write_robot(tmp_path / "robot.toml", stored)
    again = io.read_robot(tmp_path / "robot.toml")
    assert again.body_T_camera.equals(stored.body_T_camera, 1e-12)
    assert not again.body_T_camera.equals(gtsam.Pose3(), 0.1)
    assert replace(again, body_T_camera=None) == replace(stored, body_T_camera=None)


@pytest.mark.parametrize("scales", [(0.3048, 1, 1), (1, 1, 1.3)])
def test_one_sensor_in_another_unit_is_corrected_with_a_warning(scales):
    log, truth = drive(30, scales=scales)
    result = localize(log, MAP)
    assert result.verdict.level == "sound" and score(result, truth)["inside"] > 0.98
    assert ["units" in text for text in unit_warnings(result.robot)] == [True]
