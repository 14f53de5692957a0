import json
from pathlib import Path

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from worlds import path

from fgnav import io
from fgnav.cli._plan import _footprint
from fgnav.errors import InputError

SAMPLES = Path(__file__).parents[1] / "samples"
MATRIX = [[460, 0, 367], [0, 455, 248], [0, 0, 1]]
LENS = (-0.28, 0.07, 2e-4, 2e-5)
ROS = """image_width: 752
image_height: 480
camera_matrix: {rows: 3, cols: 3, data: [460, 0, 367, 0, 455, 248, 0, 0, 1]}
distortion_model: plumb_bob
distortion_coefficients: {rows: 1, cols: 4, data: [-0.28, 0.07, 2e-4, 2e-5]}
""".replace("camera_matrix: {", "camera_matrix:\n  {")
TOPIC = """height: 480
width: 752
distortion_model: "plumb_bob"
D: [-0.28, 0.07, 2e-4, 2e-5]
K: [460, 0, 367, 0, 455, 248, 0, 0, 1]
---
"""
KALIBR = """cam0:
  camera_model: pinhole
  intrinsics: [460, 455, 367, 248]
  distortion_model: equidistant
  distortion_coeffs: [-0.28, 0.07, 2e-4, 2e-5]
  resolution: [752, 480]
"""
EUROC = """%YAML:1.0
resolution: [752, 480]
camera_model: pinhole
intrinsics: [460, 455, 367, 248] #fu, fv, cu, cv
distortion_model: radial-tangential
distortion_coefficients: [-0.28, 0.07, 2e-4, 2e-5]
"""
TRUTH = path(np.random.default_rng(0).normal(0, 0.3, (3, 6)))


@pytest.mark.parametrize(
    ("content", "model", "distortion"),
    [
        (MATRIX, "radtan", ()),
        ("460 455 0.0 367 248 0.54", "radtan", ()),
        ("P0: 460 0 367 0 0 455 248 0 0 0 1 0\nP1: 9 0 9 -3 0 9 9 0 0 0 1 0", "radtan", ()),
        (ROS, "radtan", LENS),
        (TOPIC, "radtan", LENS),
        (EUROC, "radtan", LENS),
        (KALIBR, "fisheye", LENS),
    ],
)
def test_camera_forms(file, content, model, distortion):
    camera = io.read_camera(file(content))
    assert (camera.matrix.tolist(), camera.model, camera.distortion) == (MATRIX, model, distortion)
    assert camera.size == ((752, 480) if distortion else None)


def test_a_camera_as_opencv_writes_it(tmp_path):
    storage = cv2.FileStorage(str(tmp_path / "c.yml"), cv2.FILE_STORAGE_WRITE)
    storage.write("camera_matrix", np.array(MATRIX, float))
    storage.write("distortion_coefficients", np.array([LENS]).T)
    storage.release()
    camera = io.read_camera(tmp_path / "c.yml")
    assert (camera.matrix.tolist(), camera.distortion) == (MATRIX, LENS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (np.transpose(MATRIX), "transposed"),
        ("1 2\n3 4", "found 2x2"),
        (KALIBR.replace("pinhole", "omni"), "'omni' is not supported"),
        (KALIBR.replace("equidistant", "fov"), "'fov' is not supported"),
        (KALIBR.replace("460", "-460"), "fx must be a positive"),
        (KALIBR.replace("248]", "248"), "not valid YAML"),
    ],
)
def test_bad_cameras(file, content, message):
    with pytest.raises(InputError, match=message):
        io.read_camera(file(content))


def test_trajectory_forms(file, tmp_path):
    io.write_trajectory(tmp_path / "t.tum", TRUTH)
    wxyz = Rotation.from_matrix(TRUTH.poses[:, :3, :3]).as_quat()[:, [3, 0, 1, 2]]
    rows = "".join(
        ",".join(
            map(str, [1403636580 * 10**9 + i * 10**8, *TRUTH.positions[i], *wxyz[i], *[0] * 9])
        )
        + "\n"
        for i in range(4)
    )
    names = [*(f"p_RS_R_{axis} [m]" for axis in "xyz"), *(f"q_RS_{axis} []" for axis in "wxyz")]
    header = ", ".join(["#timestamp [ns]", *names])
    kitti = file(TRUTH.poses[:, :3].reshape(-1, 12), "kitti")
    for source in (
        tmp_path / "t.tum",
        kitti,
        file(rows, "bare"),
        file(header + ", v" * 9 + "\n" + rows),
    ):
        trajectory = io.read_trajectory(source, times=TRUTH.times)
        np.testing.assert_allclose(trajectory.poses, TRUTH.poses, atol=1e-8)
        np.testing.assert_allclose(np.diff(trajectory.times), 0.1, atol=1e-6)


@pytest.fixture
def recording(file):
    def read(**files):
        tracks = file([[frame, 1, 5, 5] for frame in (0, 1, 3)], "tracks")
        options = {name: file(content, name) for name, content in files.items()}
        sigma = (0.1, 0.01) if "odometry" in files else None
        return io.read_recording(tracks, file(MATRIX, "K"), odometry_sigma=sigma, **options)

    return read


@pytest.mark.parametrize(
    "times",
    [
        "10\n10.1\n10.3",
        "10\n10.1\n10.2\n10.3\n10.4",
        "time,frame\n10.3,3\n10,0\n10.1,1",
        "0 10\n1 10.1\n3 10.3",
        "10 rgb/a.png\n10.1 rgb/b.png\n10.3 rgb/c.png",
        "1970-01-01 00:00:10.000000000\n1970-01-01 00:00:10.1\n1970-01-01 00:00:10.3",
    ],
)
def test_time_forms(recording, times):
    assert recording(times=times).times.tolist() == [10, 10.1, 10.3]


def tum(times):
    return [[time, 2 * index, 0, 0, 0, 0, 0, 1] for index, time in enumerate(times)]


def test_odometry_is_interpolated_at_the_frames(recording):
    result = recording(times="1\n2\n4", odometry=tum([0, 2, 4, 6]))
    assert result.start.x() == 1
    assert [frame.odometry.previous_T_current.x() for frame in result.frames[1:]] == [1, 2]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"times": "1\n2"}, "2 lines, but the frames run from 0 to 3"),
        ({"times": "1\n3\n2"}, "frame 3 is not later"),
        (
            {"times": "5\n6\n7", "odometry": tum([5000, 6000, 7000])},
            "5000.000 to 7000.000.*5.000 to 7.000.*milliseconds",
        ),
        ({"times": "0\n1\n2", "odometry": tum([0, 1000, 2000])}, "milliseconds"),
        ({"times": "5\n6\n9", "odometry": tum([5, 6, 7])}, "covers only"),
        ({"odometry": tum([0, 1.5, 3.1])}, "give the frames' times"),
        ({"odometry": [[0, 0, 0, 0, 0, 0, 0, 2]]}, "line 1: the quaternion"),
        ({"odometry": [[1] * 12]}, "line 1: .* no rotation"),
    ],
)
def test_mismatched_files_are_explained(recording, files, message):
    with pytest.raises(InputError, match=message):
        recording(**files)


def test_a_stored_summary_opens_and_a_newer_one_is_refused(file):
    summary = io.read_summary(SAMPLES / "summary-v1.json")
    assert (summary["format_version"], summary["frames"], summary["settings"]["method"]) == (
        1,
        77,
        "lba",
    )
    with pytest.raises(InputError, match="newer fgnav"):
        io.read_summary(file('{"format_version": 99}'))


def test_a_footprints_numbers_as_nav2_reads_them():
    assert _footprint("[[.2, +.1], [.2, -.1], [-2.e-1, 0]]") == _footprint(
        "[[0.2, 0.1], [0.2, -0.1], [-0.2, 0]]"
    )


def test_a_track_is_cut_at_the_antimeridian(file, tmp_path):
    there_and_back = file([[t, x, 0, 0, 0, 0, 0, 1] for t, x in enumerate([0, 100, 0])])
    track = tmp_path / "track.geojson"
    io.write_geojson_track(track, io.read_trajectory(there_and_back), (0, 179.9995, 0))
    written = json.loads(track.read_text())
    (feature,) = written["features"]
    longitudes = [[point[0] for point in line] for line in feature["geometry"]["coordinates"]]
    assert longitudes == [[179.9995, 180], [-180, -179.999601685, -180], [180, 179.9995]]
    assert feature["properties"]["times"][1] == pytest.approx([0.5566, 1, 1.4434], abs=1e-4)
    sample = json.loads((SAMPLES / "track-v2.geojson").read_text())
    assert (written["format_version"], feature["geometry"]) == (
        2,
        sample["features"][0]["geometry"],
    )
