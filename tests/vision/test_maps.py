"""A robot that remembers: saved maps, finding itself, and loops beyond the window."""

import json
import zipfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import cv2
import gtsam
import numpy as np
import pytest
from box_worlds import FLOOR, cast, mounted
from hypothesis import given
from hypothesis import strategies as st

from fgnav import io
from fgnav.errors import InputError
from fgnav.fusion import Cameras, Navigator, Shot, Wheels
from fgnav.vision._place_map import Edge

SAMPLE = Path(__file__).parents[1] / "samples" / "places-v1.npz"
CAMERA = mounted()
ROOM = [FLOOR, *([(x, -9 - x, 0), (x + 1, 9, 4)] for x in (-4, 3))]
ROOM += [[(-9 + y, y, 0), (9, y + 1, 4)] for y in (-4, 3)]
LAP = 72  # frames


def pose(step, radius=1.0):
    """On a circle, looking outwards."""
    angle = 2 * np.pi * step / LAP
    return gtsam.Pose3(gtsam.Pose2(radius * np.cos(angle), radius * np.sin(angle), angle))


@cache
def seen(step, camera=CAMERA, radius=1.0):
    return cast(camera, pose(step % LAP, radius).matrix(), ROOM)


def drive(steps, *, camera=CAMERA, radius=1.0, look=lambda *seen: seen, **options):
    """Gives the result and the states."""
    navigator, states = Navigator([Cameras(camera)], threaded=False, buffer=0, **options), []
    for index, step in enumerate(steps):
        image, depth = look(*seen(step % LAP, camera, radius))
        navigator.push("camera", Shot(index / 10, [image], depth))
        states.append(navigator.state())
    return navigator.finish(), states


def misses(poses, steps, radius=1.0):
    return np.linalg.norm(poses[:, :3, 3] - [pose(s, radius).translation() for s in steps], axis=1)


@pytest.fixture(scope="module")
def half():
    """The map of half a lap, in the room's own frame."""
    return drive(range(LAP // 2), start=pose(0), makes_map=True)[0].map


@given(st.integers(0, 2**32))
def test_edges_agree_with_a_graph_of_them(seed):
    rng = np.random.default_rng(seed)
    roots = rng.normal(0, 0.01, (3, 6, 12))
    a, b = (Edge(gtsam.Pose3.Expmap(rng.normal(size=6)), own @ own.T) for own in roots[:2])
    back = Edge(a.then(b).step.expmap(rng.normal(0, 1e-4, 6)).inverse(), roots[2] @ roots[2].T)
    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    graph.add(gtsam.NonlinearEqualityPose3(0, gtsam.Pose3()))
    for keys, edge in (((0, 1), a), ((1, 2), b), ((2, 0), back)):
        graph.add(gtsam.BetweenFactorPose3(*keys, edge.step, edge.noise()))
    for key, value in enumerate([gtsam.Pose3(), a.step, a.then(b).step]):
        values.insert(key, value)
    values = gtsam.GaussNewtonOptimizer(graph, values).optimize()
    found, expected = a.then(b).fused(back.inverse()), gtsam.Marginals(graph, values)
    assert found.step.equals(values.atPose3(2), 1e-5)
    np.testing.assert_allclose(found.covariance, expected.marginalCovariance(2), atol=1e-5)


@pytest.mark.parametrize("camera", [CAMERA, replace(mounted(1.2, 0.05), fx=145, fy=145)])
def test_a_second_run_finds_itself_and_extends_the_map(half, camera):
    steps = range(50, 50 + 40)  # it enters the map at about 70
    fused, states = drive(steps, camera=camera, radius=0.9, map=half, makes_map=True)
    result = fused.tracking.navigation
    assert (1 < fused.located_at < 2.8, result.verdict.level) == (True, "sound")
    assert misses(result.smoothed.poses, steps, 0.9).max() < 0.05
    assert [state.is_placed for state in states] == [s.time >= fused.located_at for s in states]
    error = states[-1].world_T_body.logmap(pose(steps[-1], 0.9))
    assert error @ np.linalg.solve(states[-1].covariance, error) < 60
    odom = np.array([state.odom_T_body.translation() for state in states])
    assert np.linalg.norm(np.diff(odom, axis=0), axis=1).max() < 0.1
    assert len(fused.map.poses) > len(half.poses)
    assert drive(range(52, 64), map=fused.map)[0].located_at is not None


def test_a_map_keeps_a_place_where_its_run_ended():
    """Its last view, at frame 7, is too like the place before it to be one otherwise."""
    found = drive(range(8), start=pose(0), makes_map=True)[0].map
    bodies = found.poses @ CAMERA.body_T_camera.inverse().matrix()
    assert misses(bodies[-1:], [7])[0] < 0.02


def test_another_room_is_not_taken_for_the_map(half):
    fused, states = drive(range(20), look=lambda i, d: (255 - i, d), map=half, makes_map=True)
    assert (fused.located_at, states[-1].is_placed, fused.map) == (None, False, half)
    assert "never found itself" in str(fused.tracking.navigation.verdict)


def test_a_robot_that_is_carried_off_finds_itself_again(half):
    steps = [*range(2, 12), *range(24, 36)]
    fused, _ = drive(steps, map=half)
    found = misses(fused.tracking.navigation.smoothed.poses, steps)
    assert np.delete(found, [10, 11]).max() < 0.1
    assert any("found itself again" in text for text in fused.warnings)


def test_a_loop_closes_beyond_the_lag_and_circling_adds_no_places():
    def biased(image, depth):  # depths that are too long in one direction, so the lap stays open
        return image, depth * (1 + 0.05 * (depth.mean() > 2.3))

    results = [
        drive(range(n), start=pose(0), look=biased, lag=1, makes_map=True)[0] for n in (80, 150)
    ]
    assert len(results[0]._loops) > 0
    assert len(results[1].map.poses) <= len(results[0].map.poses) + 2
    poses = results[1].tracking.navigation.online.poses
    assert np.linalg.norm(poses[2 * LAP + 3, :3, 3] - poses[3, :3, 3]) < 0.02


def test_a_frozen_camera_is_not_taken_to_have_stopped():
    result = drive([*range(8), *[7] * 14, *range(9, 14)])[0].tracking.navigation
    assert {estimate.status for estimate in result.estimates[9:22]} == {"coasting"}
    assert "sees nothing known" in str(result.verdict)


def test_a_map_needs_a_camera(half):
    with pytest.raises(InputError, match="there is no camera"):
        Navigator([Wheels()], map=half)


def test_the_first_version_opens_whole_and_serves(tmp_path):
    io.write_place_map(tmp_path / "map", found := io.read_place_map(SAMPLE))
    with np.load(SAMPLE) as stored, np.load(tmp_path / "map") as again:
        assert json.loads(str(stored["header"]))["format_version"] == 1
        for name in stored:
            if name != "header":
                np.testing.assert_allclose(again[name], stored[name], atol=1e-12)
    assert found.rig[0].body_T_camera.equals(CAMERA.body_T_camera, 1e-9)
    path = drive(range(2, 9), map=found)[0].tracking.navigation.smoothed
    assert misses(path.poses, range(2, 9)).max() < 0.05


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("header", lambda a: str(a).replace('"format_version": 1', '"format_version": 2'), "newer"),
        ("header", lambda a: str(a).replace("place map", "atlas"), "another format"),
        ("header", lambda a: np.array([print], object), "damaged"),
        ("poses", lambda a: 2 * a, "no rigid motion"),
        ("edges", lambda a: a + 1, "damaged"),
        ("edges", lambda a: 0 * a, "do not fit"),
        ("covariances", lambda a: -a, "damaged"),
        ("points", lambda a: a * np.nan, "damaged"),
        ("descriptors", lambda a: a[1:], "do not fit"),
    ],
)
def test_a_damaged_map_is_refused(tmp_path, name, change, words):
    with np.load(SAMPLE) as stored:
        np.savez(tmp_path / "map.npz", **{**stored, name: change(stored[name])})
    with pytest.raises(InputError, match=words):
        io.read_place_map(tmp_path / "map.npz")


def test_a_cut_or_oversized_map_is_refused(tmp_path, monkeypatch):
    (tmp_path / "cut").write_bytes(SAMPLE.read_bytes()[:-40])
    with zipfile.ZipFile(tmp_path / "large", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("poses.npy", bytes(200_000))
    monkeypatch.setattr("fgnav.io._results.archive._MAX_BYTES", 100_000)
    for name, words in (("cut", "damaged"), ("large", "unpacks to more")):
        with pytest.raises(InputError, match=words):
            io.read_place_map(tmp_path / name)


def test_the_commands_save_a_map_and_use_it(fgnav, tmp_path):
    for folder in ("rgb", "depth"):
        (tmp_path / folder).mkdir()
    for step in range(24):
        image, depth = seen(step)
        cv2.imwrite(str(tmp_path / "rgb" / f"{step:03}.png"), image)
        cv2.imwrite(str(tmp_path / "depth" / f"{step:03}.png"), (1000 * depth).astype(np.uint16))
    io.write_camera(tmp_path / "camera.yaml", CAMERA)
    (sources := tmp_path / "sources.toml").write_text(
        '[camera]\ninput = "rgb"\ndepth = "depth"\ncalibration = "camera.yaml"\n'
    )
    saved, out = tmp_path / "out" / "room.map", ("--no-report", "--out", tmp_path / "out")
    assert fgnav("fuse", sources, "--to", 14, "--save-map", saved, *out)[0] == 0
    places = io.read_summary(tmp_path / "out/summary.json")["places"]
    for command in (["fuse"], ["live", "--speed", 20, "--save-map", saved]):
        assert fgnav(*command, sources, "--from", 8, "--map", saved, *out)[0] == 0
        assert 8 < io.read_summary(tmp_path / "out/summary.json")["located_at"] < 14
        last = gtsam.Pose3(io.read_trajectory(tmp_path / "out/trajectory.tum").poses[-1])
        turned = pose(0).between(pose(23)).rotation().yaw()
        assert last.rotation().yaw() == pytest.approx(turned, abs=0.03)
    assert len(io.read_place_map(saved).poses) > places
    code, _, error = fgnav("fuse", sources, "--save-map", sources, *out)
    assert (code, "replaces only a map" in error) == (2, True)
