"""What is written reads back, and a damaged file gives a result or an `InputError`."""

import re
import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from calibration_files import FISHEYE, RADTAN, STEREO
from hypothesis import example, given, settings
from hypothesis import strategies as st
from log_files import GPX, NMEA, RTKLIB, TABLE
from worlds import path

from fgnav import io
from fgnav.errors import InputError
from fgnav.factors import Camera, Detection, Frame, Trajectory
from fgnav.io._camera.targets import write_detections
from fgnav.io._files.table import read_table, write_csv
from fgnav.io._logs.imu import read_imu
from fgnav.io._logs.wheels import read_wheels
from fgnav.io._machines.machine import read_machine

pytestmark = pytest.mark.filterwarnings(
    "ignore::fgnav.errors.InputWarning", "ignore::RuntimeWarning"
)
SAMPLES = Path(__file__).parents[1] / "samples"
SEEDS = st.integers(0, 2**32)
CAMERA = SAMPLES / "calibration-v1" / "camera.yaml"


@given(seed=SEEDS, start=st.sampled_from([0, -5, 46408.5, 1.7e9]), step=st.floats(1e-3, 100))
def test_a_trajectory_reads_back(tmp_path, seed, start, step):
    poses = path(np.random.default_rng(seed).normal(0, 2, (5, 6))).poses
    io.write_trajectory(tmp_path / "t", written := Trajectory(start + step * np.arange(6), poses))
    found = io.read_trajectory(tmp_path / "t")
    np.testing.assert_allclose(found.poses, poses, atol=1e-8)
    np.testing.assert_allclose(found.times, written.times, atol=1e-6, rtol=0)


@given(seed=SEEDS, lens=st.sampled_from([("radtan", 5), ("radtan", 8), ("fisheye", 4)]))
def test_a_camera_reads_back(tmp_path, seed, lens):
    rng = np.random.default_rng(seed)
    terms = tuple(rng.normal(size=lens[1]) * 10.0 ** rng.integers(-9, 1, lens[1]))
    camera = Camera(*rng.uniform(1, 4000, 4).tolist(), model=lens[0], distortion=terms, size=(9, 7))
    io.write_camera(tmp_path / "c", camera)
    assert repr(io.read_camera(tmp_path / "c")) == repr(camera)


@given(seed=SEEDS)
def test_tracks_and_detections_read_back(file, tmp_path, seed):
    rng = np.random.default_rng(seed)
    ids = [np.sort(rng.choice(10**6, rng.integers(1, 6), replace=False)) for _ in range(3)]
    frames = [Frame(t, seen, rng.uniform(-9, 999, (len(seen), 2))) for t, seen in enumerate(ids)]
    io.write_tracks(tmp_path / "t", frames)
    found = io.read_recording(tmp_path / "t", file("9 0 5\n0 9 5\n0 0 1"))
    for written, read in zip(frames, found.frames, strict=True):
        assert [int(found.track_names[i]) for i in read.track_ids] == written.track_ids.tolist()
        np.testing.assert_allclose(read.pixels, written.pixels, atol=1e-4)
    detections = tuple((Detection(tuple(f.pixels[0].tolist()), target="=a, b"),) for f in frames)
    write_detections(tmp_path / "d", detections)
    assert io.read_detections(tmp_path / "d", range(3)) == detections


@given(
    rows=st.lists(
        st.tuples(
            st.floats(-1e90, 1e90), st.from_regex(r'[=@+a-z][a-zü,;"= ]{0,6}[b-m]', fullmatch=True)
        ),
        min_size=1,
        max_size=5,
    )
)
@example(rows=[(0.0, "=;b")] * 2)
@example(rows=[(0.0, "a|5")] * 3)
@example(rows=[(0.0, "a\tb")] * 3)
def test_a_table_reads_back(tmp_path, rows):
    write_csv(tmp_path / "t", ["x", "name", "y"], [(x, name, 0) for x, name in rows])
    table = read_table(tmp_path / "t").select({"x": (), "name": ()})
    assert list(zip(table.numbers("x").tolist(), table.labels("name"), strict=True)) == rows


@st.composite
def wheel_logs(draw):
    """Rows of time, speed and turn rate in SI, and a file that holds them in one of many ways."""
    rates = st.integers(-500, 500).map(lambda hundredths: hundredths / 100)
    ticks = sorted(draw(st.sets(st.integers(0, 30), min_size=2, max_size=6)))
    rows = [(tick / 10, draw(rates), draw(rates)) for tick in ticks]
    spellings = (
        {"time": 1, "Timestamp [ms]": 1e3, "t_ns": 1e9},
        {"speed": 1, "v (km/h)": 3.6, "Velocity [mm/s]": 1e3},
        {"omega": 1, "yaw_rate [deg/s]": 180 / np.pi},
    )
    columns = [draw(st.sampled_from(list(each.items()))) for each in spellings]
    order, delimiter = draw(st.permutations(range(3))), draw(st.sampled_from(",;\t"))
    mark = "." if delimiter == "," else draw(st.sampled_from(".,"))
    lines = [
        delimiter.join(f"{row[at] * columns[at][1]:.9f}".replace(".", mark) for at in order)
        for row in draw(st.permutations(rows))
    ]
    for remark in draw(st.lists(st.sampled_from(["", "# restarted"]), max_size=2)):
        lines.insert(draw(st.integers(1, len(lines))), remark)
    header = draw(st.sampled_from(["", "# "])) + delimiter.join(columns[at][0] for at in order)
    title = draw(st.sampled_from([[], ["Wheel log"]]))
    text = draw(st.sampled_from(["\n", "\r\n"])).join([*title, header, *lines, ""])
    return rows, text.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])))


@settings(max_examples=100)
@given(wheel_logs())
def test_a_log_reads_the_same_in_any_layout_unit_and_encoding(file, log):
    rows, content = log
    np.testing.assert_allclose(np.column_stack(read_wheels(file(content))[:3]), rows, atol=1e-8)


@given(
    st.dictionaries(
        st.tuples(st.integers(0, 5), st.sampled_from(["7", "12", "a", "tree 2"])),
        st.tuples(st.floats(0, 9), st.floats(0, 9)),
        min_size=1,
    )
)
def test_any_set_of_observations_comes_back_in_its_frames(file, tmp_path, observations):
    rows = [(*key, *pixel) for key, pixel in observations.items()]
    write_csv(tmp_path / "t", ["frame", "track", "u", "v"], rows)
    found = io.read_recording(tmp_path / "t", file("9 0 5\n0 9 5\n0 0 1"))
    assert observations == {
        (number, found.track_names[track]): tuple(pixel)
        for number, frame in zip(found.frame_numbers, found.frames, strict=True)
        for track, pixel in zip(frame.track_ids, frame.pixels, strict=True)
    }


def beside(folder, name, read):
    """A reader of one file in a copy of a sample folder."""

    def run(damaged):
        copy = shutil.copytree(SAMPLES / folder, damaged.parent / folder, dirs_exist_ok=True)
        shutil.copy(damaged, copy / name)
        return read(copy)

    return run, (SAMPLES / folder / name).read_bytes()


def robot_log(folder):
    return io.read_robot_log(folder, io.read_meadow_map(folder / "map.geojson"))


def vehicle(setup):
    (setup.parent / "gps").write_text(TABLE)
    (setup.parent / "odometry").write_text("time,x,y,yaw\n1704067199,0,0,0\n1704067201,1,0,0\n")
    return io.inspect_recording(setup), io.read_sources(setup)


def with_image(read):
    def run(damaged):
        (damaged.parent / "a.pgm").write_text("P2 2 1 255 0 254\n")
        return read(damaged)

    return run


KLIPPER = """[include more.cfg]
[printer]
delta_radius: 140
[stepper_a]
arm_length: 300
position_endstop: 250
angle: 210.2
"""
ROS_MAP = """image: a.pgm
mode: scale
resolution: 0.05
origin: [1, 2, 0]
occupied_thresh: 0.65
free_thresh: 0.196
"""
VEHICLE = """[fixes]
file = "gps"
sigma = 2
position = [0, 0, 1]
time_offset = "estimate"
[odometry]
file = "odometry"
transform = [1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, 0]
rate = 5
"""
POSES = "".join(f"{t}.5 {t} 0 0 0 0 0.6 0.8\n" for t in range(4))
READERS = {
    **{f"camera {n}": (io.read_camera, text) for n, text in RADTAN.items()},
    **{f"fisheye {n}": (io.read_camera, text) for n, text in FISHEYE.items()},
    **{f"stereo {n}": (io.read_cameras, text) for n, text in STEREO.items()},
    "tum": (io.read_trajectory, POSES),
    "named poses": (io.read_trajectory, "# time[ms] x y z qw qx qy qz\n" + POSES),
    "kitti": (io.read_trajectory, "1 0 0 0 0 1 0 0 0 0 1 5\n" * 3),
    "planar": (io.read_trajectory, "time,x,y,yaw\n0,0,0,0\n1,1,0,0.1\n"),
    "tracks": (lambda p: io.read_recording(p, CAMERA), "frame,track,u,v\n0,1,5,5\n1,1,6,6\n"),
    "points": (lambda p: io.read_detections(p, [0, 1]), "0 a 5 5\n1 a 6 6\n"),
    "boxes": (lambda p: io.read_detections(p, [0, 1]), "1,7,9,9,4,4,1,-1,-1,-1\n"),
    "nmea": (io.read_sources, NMEA),
    "rtklib": (io.read_sources, RTKLIB),
    "gpx": (io.read_sources, GPX),
    "fixes": (io.read_sources, TABLE),
    "imu": (read_imu, "time,wx,wy,wz,ax,ay,az\n0,0,0,0,0,0,9.8\n0.01,0,0,1,0,0,9.8\n"),
    "wheels": (read_wheels, "time,speed,omega\n0,1,0\n0.1,1,0.2\n"),
    "sources": (vehicle, VEHICLE),
    "summary": (io.read_summary, (SAMPLES / "summary-v1.json").read_text()),
    "klipper": (io.read_printer_settings, KLIPPER),
    "marlin": (io.read_printer_settings, "M92 X80 Y80 Z80\nM666 Y-0.6\nM665 L300 R140 H250 X0.2\n"),
    "machine": (read_machine, (SAMPLES / "calibration-v2" / "machine.toml").read_text()),
    "ros map": (with_image(io.read_map), ROS_MAP),
    "positions": (with_image(io.read_positions), "file,x,y,heading,region\na.pgm,1,2,0.1,hall\n"),
    "board": beside("calibration-v1", "board.csv", io.read_calibration_run),
    "edges": beside("calibration-v1", "edges.csv", io.read_calibration_run),
    "motion": beside("uncertainty-v1", "motion.csv", robot_log),
    "sightings": beside("uncertainty-v1", "sightings.csv", robot_log),
    **{
        name: (read, (SAMPLES / "uncertainty-v1" / name).read_text())
        for name, read in {
            "map.geojson": io.read_meadow_map,
            "landmarks.csv": io.read_meadow_map,
            "regions.geojson": io.read_regions,
            "robot.toml": io.read_robot,
        }.items()
    },
}
SLOW = ("camera xml", "camera orb-slam2")  # each read starts a process
TOKENS = [
    b"",
    b"nan",
    b"-1",
    b"0",
    b"1e999",
    b"1e300",
    b"9" * 400,
    b"[]",
    b"{}",
    b"null",
    b'"',
    b"x",
]
TOKENS += [b"true", b"[[1]]", b"2023-25-05", b"*a", b"\n", b",", b" ", b"#", b"\0", b"\xff", b":"]


def damaged(content, rng):
    for _ in range(rng.integers(1, 4)):
        words = [match.span() for match in re.finditer(rb"[\w.+-]+", content)] or [(0, 0)]
        start, end = sorted(rng.integers(0, len(content) + 1, 2))
        token, kind = TOKENS[rng.integers(len(TOKENS))], rng.integers(6)
        if kind < 2:
            start, end = words[rng.integers(len(words))]
        middle = [token, token, b"", content[start:end] * 2, token + content[start:end]]
        content = content[:end] if kind == 5 else content[:start] + middle[kind] + content[end:]
    return content


@pytest.mark.parametrize("name", READERS)
def test_a_damaged_file_gives_a_result_or_an_input_error(file, name):
    read, content = READERS[name]
    content = content if isinstance(content, bytes) else content.encode()
    assert read(file(content)) is not None
    for seed in range(3 if name in SLOW else 20):
        with suppress(InputError):
            read(file(damaged(content, np.random.default_rng(seed))))
