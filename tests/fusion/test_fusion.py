import re
from dataclasses import replace
from pathlib import Path

import gtsam
import numpy as np
import pytest
from worlds import CAMERA, cloud, record

from fgnav import io
from fgnav.appearance import train_atlas
from fgnav.evaluation import compare
from fgnav.factors import Camera, Frame, Odometry, ResidualFactor, Trajectory
from fgnav.fusion import Fusion, Measurement
from fgnav.io._files.images import write_image
from fgnav.io._files.table import write_csv
from fgnav.scenarios import Room
from fgnav.vision import VisualNavigator

SETUP = (Path(__file__).parents[1] / "samples" / "sources-v1.toml").read_text()
AHEAD = gtsam.Pose3(gtsam.Rot3(np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])), [0, 0, 0])
START = gtsam.Pose3(gtsam.Pose2(100, 50, 2))
TIMES = 0.1 * np.arange(50)


def body(time):
    return START * gtsam.Pose3(gtsam.Pose2.Expmap(time * np.array([5, 0, 0.15])))


def trajectory(poses):
    return Trajectory(TIMES, [pose.matrix() for pose in poses])


TRUTH = trajectory(map(body, TIMES))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A drive, with every source in its own frame and at its own times."""
    out, rng = tmp_path_factory.mktemp("drive"), np.random.default_rng(0)
    mount = gtsam.Pose3(gtsam.Rot3.RzRyRx(0, 0.1, 0.2), [0.5, 0, 1]) * AHEAD
    points = np.array([START.transformFrom(p) for p in cloud(500, 0, (5, -15, 0), (70, 45, 8))])
    io.write_tracks(out / "tracks.txt", record(trajectory(body(t) * mount for t in TIMES), points))
    io.write_camera(out / "camera.yaml", CAMERA)
    np.savetxt(out / "times.txt", TIMES)
    io.write_trajectory(out / "truth.tum", TRUTH)
    wheels = [gtsam.Pose3()]
    for _ in TIMES[1:]:
        wheels.append(
            wheels[-1] * START.between(body(0.1)).retract(rng.normal(0, np.repeat([0.01, 0.05], 3)))
        )
    io.write_trajectory(
        out / "odometry.tum", trajectory(w * gtsam.Pose3(gtsam.Pose2(-1, 0, 0)) for w in wheels)
    )
    fixes = [
        (t, *rng.normal(body(t).transformFrom([0, 0.3, 2]), 0.2)) for t in rng.uniform(0, 4.9, 30)
    ]
    write_csv(out / "fixes.csv", ["time", "x", "y", "z"], [*fixes, (2.5, 0, 0, 0)])
    marks = {"a": START.transformFrom([10, 10, 0])[:2], "b": START.transformFrom([25, -3, 0])[:2]}
    write_csv(
        out / "landmarks.csv", ["id", "x", "y"], [(name, *place) for name, place in marks.items()]
    )
    sightings = []
    for time in np.arange(0.03, 4.9, 0.07):
        eye = gtsam.Pose2(
            body(time).x(), body(time).y(), body(time).rotation().yaw()
        ) * gtsam.Pose2(0.2, 0, 1)
        for name, place in marks.items():
            sightings.append(
                (
                    time,
                    name,
                    rng.normal(eye.bearing(place).theta(), 0.01),
                    rng.normal(eye.range(place), 0.05),
                )
            )
    write_csv(out / "sightings.csv", ["time", "landmark", "bearing", "range"], sightings)
    cart = [(body(t) * mount).transformTo(body(t + 1.5).translation()) for t in TIMES]
    write_csv(
        out / "targets.csv",
        ["frame", "target", "u", "v"],
        [(i, "cart", *p) for i, p in enumerate(CAMERA.project(cart))],
    )
    return out


def only(*names):
    return "".join(t for t in re.split(r"(?m)^(?=\[)", SETUP) if t[1:].startswith(names))


@pytest.mark.parametrize(
    ("setup", "options", "limit"),
    [
        (SETUP, [], 0.1),
        (SETUP, ["--lag", 1.0], 0.15),
        (only("odometry", "fixes"), [], 0.25),
        (only("camera", "fixes"), [], 0.25),
        (
            only("odometry", "landmarks") + "[start]\nposition = [100, 50, 0]\nangles = [0, 0, 2]",
            [],
            1.5,
        ),
    ],
    ids=["all", "lag", "no camera", "no odometry", "landmarks"],
)
def test_any_mix_of_sources_gives_the_path_in_the_world(
    fgnav, folder, tmp_path, setup, options, limit
):
    file = folder / f"{tmp_path.name}.toml"
    file.write_text(setup)
    code, _, errors = fgnav(
        "fuse", file, "--truth", folder / "truth.tum", "--out", tmp_path, "--no-report", *options
    )
    assert code == 0, errors
    # At the antenna: fixes along a gentle curve hardly show the roll, and so not the body below it.
    paths = io.read_trajectory(tmp_path / "trajectory.tum"), TRUTH
    antennas = (
        Trajectory(TIMES, p.poses @ gtsam.Pose3(gtsam.Rot3(), [0, 0.3, 2]).matrix()) for p in paths
    )
    assert compare(*antennas, alignment="none").ate < limit
    summary = io.read_summary(tmp_path / "summary.json")
    assert summary["metric"]
    refusal = "fixes at 2.500 s: it contradicts the estimate by "
    assert any(text.startswith(refusal) for text in summary["warnings"]) == ("[fixes]" in setup)
    assert summary.get("targets", 0) == ("[targets]" in setup)


def test_appearance_and_images_as_sources(fgnav, tmp_path):
    room, camera = Room(), Camera(140, 140, 79.5, 59.5)

    def photograph(x, y):
        return room.render(x, y, 0.0, size=(160, 120), focal=140)

    places = 0.06 * np.array(list(np.ndindex(9, 7)))
    io.write_atlas(
        tmp_path / "model.npz",
        train_atlas((photograph(*p) for p in places), places, headings=0, camera=camera),
    )
    io.write_camera(tmp_path / "camera.yaml", camera)
    way = np.column_stack([np.linspace(0.05, 0.45, 9), np.linspace(0.1, 0.3, 9)])
    for time, place in enumerate(way):
        write_image(tmp_path / f"images/{time}.png", photograph(*place))
    write_csv(tmp_path / "list.csv", ["time", "file"], [(t, f"images/{t}.png") for t in range(9)])
    np.savetxt(
        tmp_path / "odometry.tum",
        [[t, *(1.1 * (p - way[0])), 0, 0, 0, 0, 1] for t, p in enumerate(way)],
    )
    (tmp_path / "s.toml").write_text(
        '[camera]\ninput = "images"\ncalibration = "camera.yaml"\n'
        '[odometry]\nfile = "odometry.tum"\nposition_sigma = 0.01\nrotation_sigma = 0.01\n'
        '[appearance]\nmodel = "model.npz"\nimages = "list.csv"\n'
    )
    assert fgnav("fuse", tmp_path / "s.toml", "--out", tmp_path)[0] == 0
    np.testing.assert_allclose(
        io.read_trajectory(tmp_path / "trajectory.tum").positions[:, :2], way, atol=0.015
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[fixes]", "[gps]", "'gps' is none of the tables"),
        ("delay", "latency", r"\[fixes\]: 'latency' is none of the keys"),
        ("sigma = 0.2", "sigma = -1", r"\[fixes\]: sigma must be a positive"),
        ("rotation_sigma = 0.01", "", "rotation_sigma is missing"),
        ("[0, 0.3, 2]", '"up"', "position must be numbers"),
        ("fixes.csv", "absent.csv", "absent.csv: No such file"),
        ("format_version = 1", "format_version = 2", "format version 2"),
        ("= 1\n", "=\n", "not valid TOML"),
    ],
)
def test_faults_in_the_file_are_named(fgnav, folder, tmp_path, old, new, message):
    file = folder / f"{tmp_path.name}.toml"
    file.write_text(SETUP.replace(old, new))
    code, _, errors = fgnav("fuse", file, "--out", tmp_path)
    assert code == 2
    assert re.search(message, errors)


def chain(lag=None):
    fusion = Fusion(VisualNavigator(CAMERA, lag=lag))
    step = Odometry(gtsam.Pose3(gtsam.Pose2(1, 0, 0)), 0.1, 1e-3)
    return fusion, [Frame(time, [], [], odometry=step if time else None) for time in range(20)]


def test_the_order_of_arrival_changes_nothing():
    fixes, paths = [Measurement.fix(t, [1.02 * t, 0, 0], 0.2) for t in (2.4, 7.0, 11.6, 18.9)], []
    for early in (True, False):
        fusion, frames = chain()
        for fix in fixes if early else ():
            fusion.add(fix)
        for frame in frames:
            fusion.add_frame(frame)
        for fix in () if early else fixes[::-1]:
            fusion.add(fix)
        paths.append(fusion.navigator.smooth().positions)
    np.testing.assert_allclose(*paths, atol=0.01)
    assert paths[0][-1, 0] > 19.25


def test_what_cannot_be_used_is_named_and_the_run_goes_on():
    fusion, frames = chain(lag=3)
    for frame in frames:
        fusion.add_frame(frame)
    fix = Measurement.fix(18, [18, 0, 0], 1)
    fusion.add(replace(fix, time=1))
    fusion.add(
        Measurement(19, "sonar", lambda key, _: ResidualFactor(lambda pose: 1 / 0, [key], 1))
    )
    fusion.add(fix)
    assert (fusion.used, fusion.set_aside) == ({"fixes": 1}, {"fixes": 1, "sonar": 1})
    assert "older than the poses" in fusion.warnings[0]
    assert "ZeroDivisionError" in fusion.warnings[1]
