"""Folders that describe themselves, and the cameras of a sources file."""

import io as memory
import struct
from collections import defaultdict

import cv2
import gtsam
import numpy as np
import pytest
from PIL import Image

from fgnav import io
from fgnav.cli._inputs import read_input
from fgnav.errors import InputError
from fgnav.io.internal import collected_notes

MATRIX = "40 0 16\n0 40 12\n0 0 1\n"
KITTI = "".join(f"P{i}: 40 0 16 {-20 * i} 0 40 12 0 0 0 1 0\n" for i in range(4))
STEREO = "frame track uL vL uR vR\n0 a 10 5 8 5.5\n0 b 20 6 nan nan\n1 a 11 5 9 5\n"


def png(value, kind=np.uint8, size=(24, 32)):
    return cv2.imencode(".png", np.full(size, value, kind))[1].tobytes()


def values(sources):
    return [
        [None if i is None else i[0, 0] for i in shot.images] for shot in sources.frames.shots()
    ]


def baseline(sources):
    return sources.rig[0].body_T_camera.between(sources.rig[1].body_T_camera).translation().tolist()


def test_euroc(file, tmp_path):
    stamps = [1403636600000000000 + 50_000_000 * i for i in range(3)]
    for name, x in (("cam0", 1), ("cam1", 1.25), ("imu0", 0.5)):
        lens = "intrinsics: [40, 40, 16, 12]" if "cam" in name else "gyroscope_noise_density: 0.01"
        file(f"T_BS: {{data: [1,0,0,{x}, 0,1,0,0, 0,0,1,0]}}\n{lens}\n", f"mav0/{name}/sensor.yaml")
        rows = [f"{t},{t}.png" if "cam" in name else f"{t},0,0,0,0,0,9.8" for t in stamps]
        file("\n".join(rows), f"mav0/{name}/data.csv")
    for index, stamp in enumerate(stamps):
        file(png(index), f"mav0/cam0/data/{stamp}.png")
        if index:
            file(png(10 + index), f"mav0/cam1/data/{stamp}.png")
    sources = io.read_sources(tmp_path)
    assert values(sources) == [[0, None], [1, 11], [2, 12]]
    assert [each.body_T_camera.x() for each in sources.rig] == [1, 1.25]
    options = sources.logs[0].options
    assert (options["gyro_noise"], options["body_T_imu"].x()) == (0.01, 0.5)
    assert sources.times[1] == stamps[1] / 1e9
    alone = io.read_sources(tmp_path / "mav0", use=["cam1"])
    assert (values(alone), alone.camera.body_T_camera.x(), alone.logs) == ([[11], [12]], 1.25, [])


def test_kitti_and_an_excerpt_of_it(file, tmp_path):
    file(KITTI, "calib.txt")
    file([[0.1 * frame] for frame in range(9)], "times.txt")
    for camera in (0, 1, 3):
        for frame in (5, 6):
            file(png(10 * camera + frame), f"image_{camera}/{frame:06}.png")
    sources = io.read_sources(tmp_path)
    assert (values(sources), baseline(sources)) == ([[5, 15], [6, 16]], [0.5, 0, 0])
    assert sources.times == pytest.approx([0.5, 0.6])
    assert "image_3 is not used: the default is image_0 with image_1" in sources.warnings[0]
    assert baseline(io.read_sources(tmp_path, use=["image_0", "image_3"])) == [1.5, 0, 0]


def test_tum_pairs_colour_and_depth_by_their_stamps(file, tmp_path):
    for name, times in (("rgb", [1.0, 1.033, 1.066, 1.1]), ("depth", [0.95, 1.01, 1.06, 1.11])):
        file("".join(f"{t} {name}/{t}.png\n" for t in times), f"{name}.txt")
        for index, time in enumerate(times):
            file(png(5000 * index, np.uint16) if name == "depth" else png(0), f"{name}/{time}.png")
    with pytest.raises(InputError, match="there is no calibration"):
        io.read_sources(tmp_path)
    file(MATRIX, "K.txt")
    file("0.1 0 0 0 0.2", "dist_opencv.txt")
    sources = io.read_sources(tmp_path)
    depths = [None if shot.depth is None else shot.depth[0, 0] for shot in sources.frames.shots()]
    assert depths == [pytest.approx(1), None, pytest.approx(2), pytest.approx(3)]
    assert sources.camera.distortion == (0.1, 0, 0, 0, 0.2)
    assert next(io.read_sources(tmp_path, use=["rgb"]).frames.shots()).depth is None


def test_stereo_tracks_and_two_tables_of_tracks_give_the_same_frames(file):
    file(KITTI, "calib.txt")
    file(STEREO, "both")
    file("0 a 10 5\n0 b 20 6\n1 a 11 5\n", "left")
    file("0 a 8 5.5\n1 a 9 5\n", "right")
    table = '[[camera]]\ninput = "{}"\ncalibration = "calib.txt"\n'.format
    for text in (table("both"), table("left") + table("right")):
        sources = io.read_sources(setup := file(text, "s.toml"))
        frame, _ = next(iter(sources.frames()))
        assert (frame.track_ids.tolist(), frame.cameras.tolist()) == ([0, 1, 0], [0, 0, 1])
        assert (frame.pixels[2].tolist(), baseline(sources)) == ([8, 5.5], [0.5, 0, 0])
        assert len(io.read_sources(setup, use=["cam0"]).rig) == 1


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ('[[camera]]\ninput = "a"\ncalibration = "K.txt"', "in the same place"),
        (
            '[[camera]]\ninput = "late.txt"\ncalibration = "K.txt"\nposition = [1, 0, 0]',
            "taken together",
        ),
        ('depth = "small"', "must be registered"),
        ('depth = "a"', "only 8 bits"),
        ("index = 1", "index must be from 0 to 0"),
        ('topic = "/image"', "expected a ROS 1 bag"),
    ],
)
def test_cameras_that_do_not_fit_together_are_named(file, more, message):
    file(MATRIX, "K.txt")
    file("0.5 a/0.png\n1.5 a/1.png\n", "late.txt")
    for frame in range(2):
        file(png(frame), f"a/{frame}.png")
        file(png(frame, np.uint16, (24, 24)), f"small/{frame}.png")
    with pytest.raises(InputError, match=message):
        io.read_sources(file(f'[[camera]]\ninput = "a"\ncalibration = "K.txt"\n{more}', "s.toml"))


def photograph(second, north, exif=(), gps=()):
    """Turned by its tag, and a tenth of the size that EXIF states."""
    tags, pixels, content = Image.Exif(), np.zeros((30, 40), np.uint8), memory.BytesIO()
    pixels[:8, :8], tags[0x0112] = 255, 6
    taken = {0x9003: f"2024:01:01 00:00:0{second}", 0x920A: 5.0, 0xA002: 400, 0xA003: 300}
    tags[0x8769] = taken | {0xA20E: 80.0, 0xA210: 4} | dict(exif)
    place = {1: "S", 2: (33.0, 30.0, 3.0 - north), 3: "W", 4: (70.0, 15.0, 0.0), 6: 90.0}
    tags[0x8825] = place | dict(gps)
    Image.fromarray(pixels).save(content, "JPEG", exif=tags)
    return content.getvalue()


def test_photographs_give_a_camera_to_refine_and_fixes(file, tmp_path):
    for name, second in (("IMG_9998", 0), ("IMG_9999", 2), ("IMG_0001", 4)):
        file(photograph(second, second / 2), f"{name}.jpg")
    sources = io.read_sources(tmp_path)
    assert (sources.camera.fx, sources.camera.size, sources.refine_lens) == (40, (40, 30), True)
    assert (sources.times - 1704067200).tolist() == [0, 2, 4]
    assert sources.origin == pytest.approx((-33.5 - 3 / 3600, -70.25, 90))
    assert sources.measurements[2][1].position[0] == pytest.approx([0, 61.6, 0], abs=0.1)
    assert next(sources.frames.shots()).images[0][2, 2] > 200


@pytest.mark.parametrize(
    "tags", [{"exif": {0x9011: "+02:00"}}, {"gps": {29: "2023:12:31", 7: (22.0, 0.0, 1.0)}}]
)
def test_a_photographs_time_zone(file, tmp_path, tags):
    for second in range(3):
        file(photograph(second, 0, **tags), f"{second}.jpg")
    assert io.read_sources(tmp_path).times[0] == 1704067200 - 7200


@pytest.mark.parametrize(("reference", "height"), [(1, -90), (2, 90), (3, -90)])
def test_a_photographs_height(file, tmp_path, reference, height):
    for second in range(3):
        file(photograph(second, 0, gps={5: bytes([reference])}), f"{second}.jpg")
    assert io.read_sources(tmp_path).origin[2] == height


@pytest.mark.parametrize("kind", ["photographs", "video"])
@pytest.mark.parametrize("size", ["", "resolution: [30, 40]"])
def test_a_calibration_that_fits_only_upright_images_is_for_those(file, tmp_path, kind, size):
    for second in range(3):
        source = file(photograph(second, 0), f"images/{second}.jpg").parent
    if kind == "video":
        writer = cv2.VideoWriter(
            str(tmp_path / "v.mp4"), cv2.VideoWriter.fourcc(*"mp4v"), 9, (40, 30)
        )
        for image in source.iterdir():
            writer.write(cv2.imread(str(image), cv2.IMREAD_COLOR | cv2.IMREAD_IGNORE_ORIENTATION))
        writer.release()
        video, one = bytearray((tmp_path / "v.mp4").read_bytes()), 1 << 16
        struct.pack_into(">5i", video, video.index(b"tkhd") + 44, 0, one, 0, -one, 0)
        source = file(bytes(video), "v.mp4")
    upright = io.read_footage(source, file(f"K: [40, 40, 15, 20]\n{size}", "camera.yaml"))
    assert (upright.size, next(upright.images())[2, -3] > 200) == ((30, 40), True)
    assert "upright" in upright.warnings[0]
    assert next(io.read_sources(tmp_path).frames.shots()).images[0][2, -3] > 200
    stored = io.read_footage(source, file("K: [40, 40, 20, 15]", "camera.yaml"))
    assert next(stored.images())[2, 2] > 200


def test_a_shortened_list_selects_its_frames(file, tmp_path):
    stamps = [1403636600000000000 + 50_000_000 * i for i in range(6)]
    for index, stamp in enumerate(stamps):
        file(png(index), f"mav0/cam0/data/{stamp}.png")
    rows = "".join(f"{stamp},{stamp}.png\n" for stamp in stamps[2:])
    file(f"#timestamp [ns],filename\n{rows[:-9]}", "mav0/cam0/data.csv")
    lens = file("intrinsics: [40, 40, 16, 12]", "mav0/cam0/sensor.yaml")
    assert values(io.read_sources(tmp_path)) == [[2], [3], [4]]
    assert [image[0, 0] for image in io.read_footage(tmp_path, lens).images()] == [2, 3, 4]


def test_kittis_oxts_with_its_chain_of_calibrations(file):
    rectified = gtsam.Rot3.Rz(0.01).matrix()
    lenses = KITTI.replace("P", "P_rect_0") + f"R_rect_00: {' '.join(map(str, rectified.ravel()))}"
    file(lenses, "calib_cam_to_cam.txt")
    file("R: 1 0 0 0 1 0 0 0 1\nT: -0.8 0.3 -0.8", "calib_imu_to_velo.txt")
    file("R: 0 -1 0 0 0 -1 1 0 0\nT: 0 0 -0.25", "calib_velo_to_cam.txt")
    for name in ("image_00", "image_01", "oxts"):
        stamps = "".join(f"2011-09-26 13:04:32.{frame}00000000\n" for frame in range(3))
        drive = file(stamps, f"drive/{name}/timestamps.txt").parents[1]
    for frame in range(3):
        row = np.zeros(30)
        row[[0, 1, 2, 5, 13, 19, 23]] = 49 + 1e-5 * frame, 8, 110, np.pi / 2, 9.8, 0.1, 0.5
        file([row], f"drive/oxts/data/{frame:010}.txt")
        for name in ("image_00", "image_01"):
            file(png(0), f"drive/{name}/data/{frame:010}.png")
    sources = io.read_sources(drive)
    mounting, (imu,) = sources.camera.body_T_camera, sources.logs
    assert mounting.translation() == pytest.approx([1.05, -0.3, 0.8])
    assert mounting.rotation().unrotate([0, -1, 0]) == pytest.approx(rectified[:, 0])
    assert (imu.gyro[0, 2], imu.accel[0, 2], sources.origin) == (0.1, 9.8, (49, 8, 110))
    assert baseline(sources) == pytest.approx([0.5, 0, 0])
    assert sum("time zone" in text for text in sources.warnings) == 1
    with collected_notes():
        truth = io.read_trajectory(drive / "oxts")
    assert truth.positions[2] == pytest.approx([0.3, 1.05 + 2.224, 0.8], abs=1e-3)


def test_odometry_with_a_dropout_gives_no_step_there(file):
    file(MATRIX, "K.txt")
    file([[frame, 0, 9, 9] for frame in range(9)], "tracks.txt")
    file([[t, t, 0, 0.1 * t, 0, 0, 0, 1] for t in (0, 1, 2, 3, 6, 7, 8)], "odometry.tum")
    sources = io.read_sources(file("", "x").parent)
    steps = [frame.odometry for frame, _ in sources.frames()]
    assert [step is not None for step in steps] == [0, 1, 1, 1, 0, 0, 0, 1, 1]
    assert steps[1].previous_T_current.equals(gtsam.Pose3(gtsam.Rot3(), [1, 0, 0.1]), 1e-9)


@pytest.fixture
def rig_folder(file, tmp_path):
    """A pair and an IMU, whose calibration is outside the folder."""
    file([[0.0], [0.1]], "rec/times.txt")
    file([[0.01 * row, 0, 0, 0, 0, 0, 9.8] for row in range(12)], "rec/imu.csv")
    for name in ("left/0", "left/1", "right/0", "right/1"):
        file(png(0), f"rec/{name}.png")
    return tmp_path / "rec", file(KITTI, "lens.txt")


def test_a_folder_takes_a_calibration_from_elsewhere(fgnav, rig_folder, tmp_path):
    (folder, lens), out = rig_folder, ("--out", tmp_path / "out", "--no-report")
    code, _, errors = fgnav("run", folder, *out)
    assert (code, "left is not used: there is no calibration" in errors) == (3, True)
    code, table, _ = fgnav("inspect", folder, "--camera", lens, *out)
    assert (code, "baseline 0.5 m" in table, "not read" in table) == (0, True, False)
    assert baseline(io.read_sources(tmp_path / "out" / "sources.toml")) == [0.5, 0, 0]


def test_one_camera_of_a_folder_names_what_it_leaves_out(rig_folder):
    folder, lens = rig_folder
    settings = defaultdict(lambda: None, input=folder, camera=lens, pixel_sigma=1.0)
    notes = read_input(settings).warnings
    assert "not right, imu.csv; to use them all, add --use left,right,imu.csv" in notes[0]
    assert f"--times {folder / 'times.txt'}" in notes[1]
    sources = read_input(settings | {"use": "left,right,imu.csv"})
    assert (len(sources.rig), len(sources.logs), sources.times[1]) == (2, 1, 0.1)
    own = {"input": folder / "left", "times": folder / "times.txt"}
    assert not read_input(settings | own).warnings


def test_files_with_other_names_are_listed(file, rig_folder):
    folder, lens = rig_folder
    (folder / "imu.csv").rename(folder / "imu_data.csv")
    for name in ("simulation.txt", *(f"{scan}.pcd" for scan in range(9))):
        file("", f"rec/{name}")
    unused = [e.name for e in io.inspect_recording(folder, camera=lens).sensors if not e.used]
    assert unused == ["imu_data.csv", "9 of *.pcd", "simulation.txt"]
    assert "imu_data.csv is not used" in io.read_sources(folder, camera=lens).warnings[0]
    assert io.read_sources(folder, camera=lens, use=["left", "imu_data.csv"]).logs
