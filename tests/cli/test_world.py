"""A rendered RGB-D walk, in which a cart crosses: its targets and its floor map, end to end."""

import csv

import cv2
import numpy as np
import pytest
from box_worlds import FLOOR, WALLS, cast, mounted, walk

from fgnav import fusion, io
from fgnav.factors import Detection

CAMERA, FRAMES = mounted(pitch=0.2), 16
CRATE = [(3.5, 1.2, 0), (4, 1.8, 0.6)]
SOURCES = """[camera]
input = "rgb"
times = "times.txt"
calibration = "K.txt"
position = [0, 0, 1]
angles = [0, 0.2, 0]
"""


def cart(frame):
    return np.array([(4.4, -2, 0), (5, -1.4, 0.9)]) + np.array([0, 0.12 * frame, 0])


@pytest.fixture(scope="module")
def shots():
    path, found = walk([(0.1 * frame, 0, 0) for frame in range(FRAMES)]), []
    for frame, (time, pose) in enumerate(zip(path.times, path.poses, strict=True)):
        image, depth = cast(CAMERA, pose, [FLOOR, *WALLS, CRATE, cart(frame)])
        v, u = np.nonzero(cast(CAMERA, pose, [cart(frame)])[1])
        box = Detection.from_box([u.min() - 0.5, v.min() - 0.5, u.max() + 0.5, v.max() + 0.5])
        found.append(fusion.Shot(time, [image], depth, [box]))
    return found


@pytest.fixture(scope="module")
def recording(shots, tmp_path_factory):
    folder, boxes = tmp_path_factory.mktemp("walk"), ["frame,x1,y1,x2,y2"]
    for frame, shot in enumerate(shots):
        for name, image in (("rgb", shot.images[0]), ("depth", np.uint16(1e3 * shot.depth))):
            (folder / name).mkdir(exist_ok=True)
            cv2.imwrite(str(folder / name / f"{frame:03}.png"), image)
        boxes.append(",".join(map(str, (frame, *shot.detections[0].box))))
    (folder / "boxes.csv").write_text("\n".join(boxes) + "\n")
    np.savetxt(folder / "K.txt", [[130, 0, 99.5], [0, 130, 74.5], [0, 0, 1]])
    np.savetxt(folder / "times.txt", [shot.time for shot in shots])
    for name, kind in (("rgb.txt", "rgb"), ("depth.txt", "depth")):
        rows = (f"{shot.time} {kind}/{frame:03}.png\n" for frame, shot in enumerate(shots))
        (folder / name).write_text("".join(rows))
    (folder / "one.toml").write_text(SOURCES)
    (folder / "sources.toml").write_text(SOURCES + 'depth = "depth.txt"\ndepth_scale = 0.001\n')
    return folder


def positions_in(out):
    with (out / "targets.csv").open() as file:
        return np.array([[float(row[axis]) for axis in "xyz"] for row in csv.DictReader(file)])


CENTRES = np.array([cart(frame).mean(axis=0) for frame in range(FRAMES)])


def test_run_gives_targets_and_a_map_on_which_plan_works(fgnav, recording, tmp_path):
    options = "--targets", recording / "boxes.csv", "--camera-height", 1, "--camera-pitch", 0.2
    code, out, _ = fgnav("run", recording, *options, "--floor-map", "--out", tmp_path)
    assert code == 0 and "floor map" in out
    assert "Floor map" in (tmp_path / "report.html").read_text()
    floor_T_world = np.reshape(io.read_summary(tmp_path / "summary.json")["floor_T_world"], (4, 4))
    path = floor_T_world @ io.read_trajectory(tmp_path / "trajectory.tum").poses
    assert path[-1, :3, 3] == pytest.approx([1.5, 0, 1], abs=0.04)
    targets = positions_in(tmp_path) @ floor_T_world[:3, :3].T + floor_T_world[:3, 3]
    assert targets == pytest.approx(CENTRES, abs=0.2)

    area = io.read_map(tmp_path / "floor.yaml")
    assert area.distance((3.55, 1.5)) == 0 and area.distance(CENTRES[0, :2]) > 0.2
    ends = "--start", "0,0", "--goal", "4.7,-1.7", "--clearance", 0.1
    assert (
        fgnav("plan", tmp_path / "floor.yaml", *ends, "--no-report", "--out", tmp_path / "p")[0]
        == 0
    )


def test_fuse_and_live_take_the_targets_of_a_sources_file(fgnav, recording, tmp_path):
    sources = recording / "targets.toml"
    sources.write_text((recording / "sources.toml").read_text() + '[targets]\nfile = "boxes.csv"\n')
    for command, options in (("fuse", ["--floor-map"]), ("live", ["--speed", 10])):
        out = tmp_path / command
        assert fgnav(command, sources, *options, "--lag", 1, "--no-report", "--out", out)[0] == 0
        frames = np.loadtxt(out / "targets.csv", int, delimiter=",", skiprows=1, usecols=0)
        assert len(frames) == FRAMES - io.read_summary(out / "summary.json")["dropped"]["camera"]
        assert positions_in(out) == pytest.approx(CENTRES[frames], abs=0.25)
    floor_T_world = io.read_summary(tmp_path / "fuse/summary.json")["floor_T_world"]
    assert floor_T_world == pytest.approx(np.eye(4).ravel(), abs=0.03)


def test_flags_come_before_a_sources_file_and_their_defaults_do_not(fgnav, recording, tmp_path):
    sources, table = recording / "bad.toml", '[targets]\nfile = "boxes.csv"\nground_sigma = -1\n'
    sources.write_text((recording / "sources.toml").read_text() + table)
    command = "run", sources, "--target-height", 0.9, "--to", 0.5, "--no-report", "--out", tmp_path
    assert "ground_sigma must be" in fgnav(*command)[2]
    assert fgnav(*command, "--ground-sigma=0.2")[0] == 0


def test_a_live_navigator_gives_each_shots_boxes_their_range(shots):
    cameras = fusion.Cameras(CAMERA)
    navigator = fusion.Navigator([cameras], threaded=False, buffer=0)
    for shot in shots:
        navigator.push("camera", shot)
    (target,) = cameras.targets.estimates
    assert target.position == pytest.approx(cart(5 * target.time).mean(axis=0), abs=0.25)
    assert target.velocity == pytest.approx([0, 0.6, 0], abs=0.25)
    assert cameras.targets.moving and navigator.finish().dropped == {"camera": 0}


@pytest.mark.parametrize(
    ("file", "options", "message"),
    [
        ("one.toml", ["--floor-map"], "needs depth images"),
        ("sources.toml", ["--robot-height", 1], "--robot-height needs --floor-map"),
        ("sources.toml", ["--floor-map", "--floor-resolution", 0], "--floor-resolution"),
        ("sources.toml", ["--target-height", 1], "--targets FILE"),
        ("sources.toml", ["--targets", "absent.csv"], "absent.csv"),
    ],
)
def test_what_cannot_work_is_refused_before_the_run(
    fgnav, recording, tmp_path, file, options, message
):
    code, _, errors = fgnav("run", recording / file, *options, "--out", tmp_path)
    assert code == 2 and message in errors and not list(tmp_path.iterdir())


def test_without_a_floor_the_path_is_kept(fgnav, recording, tmp_path):
    options = "--floor-map", "--step-height", 5, "--to", 1, "--no-report"
    code, _, errors = fgnav("run", recording, *options, "--out", tmp_path)
    assert code == 3 and "there is no floor map" in errors
    assert len(io.read_trajectory(tmp_path / "trajectory.tum")) == 6
    assert not (tmp_path / "floor.yaml").exists()
