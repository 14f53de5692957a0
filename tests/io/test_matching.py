"""Poses in every form, and how times, poses and detections find their frames."""

import cv2
import numpy as np
import pytest
from PIL import Image
from scipy.spatial.transform import Rotation
from worlds import path

from fgnav import io
from fgnav.errors import InputError, InputWarning
from fgnav.io._files.images import write_image

pytestmark = pytest.mark.filterwarnings("error::fgnav.errors.InputWarning")
TRUTH = path(np.random.default_rng(0).normal(0, 0.3, (3, 6)))
TIMES = 1.7e9 + 0.05 * np.arange(4)
TURNS = Rotation.from_matrix(TRUTH.poses[:, :3, :3])
XYZW, WXYZ = TURNS.as_quat(), TURNS.as_quat()[:, [3, 0, 1, 2]]
K = "50 0 32\n0 50 24\n0 0 1"


def table(header, *columns, separator=" ", end=""):
    rows = np.column_stack(columns).tolist()
    return header + "".join(f"\n{separator.join(map(repr, row))}{end}" for row in rows)


@pytest.mark.parametrize(
    "content",
    [
        table("", TIMES * 1e9, TRUTH.positions, XYZW),
        table("", TIMES * 1e6, TRUTH.positions, XYZW),
        table("", TIMES * 1e9, TRUTH.positions, WXYZ, TRUTH.positions, separator=",", end=","),
        table("# t_ms x_mm y_mm z_mm q0 q1 q2 q3", TIMES * 1e3, TRUTH.positions * 1e3, WXYZ),
        table(
            "time x y z roll[deg] pitch[deg] yaw[deg]",
            *(TIMES, TRUTH.positions, TURNS.as_euler("xyz", degrees=True)),
        ),
        table("", TIMES, TRUTH.poses.reshape(-1, 16)),
        table("", TIMES, TRUTH.poses[:, :3].reshape(-1, 12)),
        table("", TRUTH.poses.reshape(-1, 16)),
        table("", TRUTH.poses.reshape(-1, 4)),
    ],
    ids=range(9),
)
def test_pose_forms(file, content):
    found = io.read_trajectory(file(content), times=TIMES)
    np.testing.assert_allclose(found.poses, TRUTH.poses, atol=1e-9)
    np.testing.assert_allclose(found.times, TIMES, atol=1e-6, rtol=0)


def test_repeats_and_rows_without_a_pose_are_set_aside_with_a_count(file):
    rows = ["0 0 0 0 0 0 0 1", "1 nan nan nan 0 0 0 1", "2 0 0 0 0 0 0 0", *["3 1 0 0 0 0 0 1"] * 2]
    with pytest.warns(InputWarning) as caught:
        assert io.read_trajectory(file("\n".join(rows))).times.tolist() == [0, 3]
    assert [str(w.message).split(": ")[1][:10] for w in caught] == ["2 rows are", "1 row is s"]


def test_a_bodys_poses_become_the_cameras(file):
    mounting = np.array([[0, -1, 0, 0.3], [1, 0, 0, 0], [0, 0, 1, 0.1], [0, 0, 0, 1]])
    camera = file(f"intrinsics: [50, 50, 32, 24]\nT_BS: {mounting.tolist()}", "sensor.yaml")
    poses = file(table("", TIMES * 1e9, TRUTH.positions, WXYZ, np.zeros((4, 9)), separator=","))
    recording = io.read_recording(
        file([[frame, 1, 5, 5] for frame in range(4)], "tracks"),
        camera,
        times=file(TIMES[:, None], "times"),
        odometry=poses,
        odometry_sigma=(1, 1),
    )
    np.testing.assert_allclose(
        io.read_truth(poses, recording).poses, TRUTH.poses @ mounting, atol=1e-4
    )
    np.testing.assert_allclose(recording.start.matrix(), TRUTH.poses[0] @ mounting, atol=1e-4)


def test_odometry_has_no_steps_inside_a_dropout(file):
    poses = [[t / 10, t, 0, 0, 0, 0, 0, 1] for t in range(61) if not 22 < t < 38]
    with pytest.warns(InputWarning, match="1 frame is in its dropouts"):
        recording = io.read_recording(
            file([[frame, 1, 5, 5] for frame in range(6)], "tracks"),
            file(K, "K"),
            times=file(np.arange(6)[:, None] + 0.05, "times"),
            odometry=file(poses),
            odometry_sigma=(1, 1),
        )
    assert [f.odometry is not None for f in recording.frames] == [0, 1, 1, 0, 0, 1]


@pytest.fixture
def folder(tmp_path):
    def write(*names):
        for index, name in enumerate(names):
            write_image(tmp_path / "set" / name, np.full((48, 64), index, np.uint8))
        return tmp_path / "set"

    return write


def test_an_excerpt_goes_by_the_numbers_in_its_names(file, folder):
    file(np.arange(8)[:, None] / 10, "set/times.txt")
    footage = io.read_footage(folder(*(f"image_0/00000{i}.png" for i in (4, 5, 6))), file(K, "K"))
    poses = file([[1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, i] for i in range(8)])
    assert footage.times.tolist() == [0.4, 0.5, 0.6]
    assert io.read_truth(poses, footage).positions[:, 2].tolist() == [4, 5, 6]
    with pytest.warns(InputWarning, match="5 detections are set aside"):
        found = io.read_detections(file([[i, 1, i, 0] for i in range(8)]), footage.frame_numbers)
    assert [each.pixel[0] for (each,) in found] == [4, 5, 6]


def test_a_file_that_counts_from_zero_says_so(file):
    with pytest.warns(InputWarning, match="its frame 0 is taken for the recording's first, 1"):
        found = io.read_detections(file("0 a 7 7\n1 a 8 8"), [1, 2, 3])
    assert [len(frame) for frame in found] == [1, 1, 0]


def test_a_list_goes_by_its_names_and_is_an_input_itself(file, folder):
    images, camera = folder("b.png", "a.png"), file(K, "K")
    listed = file("5 b.png\n6 a.png\n7 gone.png", "set/rgb.txt")
    footage = io.read_footage(listed, camera)
    assert [None if image is None else image[0, 0] for image in footage.images()] == [0, 1, None]
    times = file("1 x.png\n2 a.png\n3 b.png")
    assert io.read_footage(images, camera, times=times).times.tolist() == [2, 3]


@pytest.mark.parametrize("pattern", ["{side}_{i}.png", "{i}_{side}.png", "cam{n}_{i}.png"])
def test_two_series_are_not_one_sequence(file, folder, pattern):
    sides = list(enumerate(["left", "right"]))
    names = [pattern.format(side=side, n=n, i=i) for n, side in sides for i in range(3)]
    footage = io.read_footage(folder(*names), file(K, "K"))
    assert [image[0, 0] for image in footage.images()] == [0, 1, 2]
    assert "holds the series" in footage.warnings[0]


def test_deep_frames_keep_one_brightness(file, tmp_path):
    for name, brightest in (("0.png", 1000), ("1.png", 4000)):
        image = np.full((48, 64), 800, np.uint16)
        image[0, 0] = brightest
        write_image(tmp_path / name, image)
    assert [image[9, 9] for image in io.read_footage(tmp_path, file(K)).images()] == [50, 50]


def marked():
    image = np.zeros((48, 64), np.uint8)
    image[:16, :16] = 255
    return image


def test_frames_are_the_sensors_pixels_whatever_the_exif_tag(file, tmp_path):
    for number, turn in enumerate((1, 3, 6)):
        tags = Image.Exif()
        tags[0x0112] = turn
        Image.fromarray(marked()).save(tmp_path / f"{number}.jpg", exif=tags)
    assert [image[8, 8] > 200 for image in io.read_footage(tmp_path, file(K)).images()] == [
        True
    ] * 3


def test_a_video_is_known_by_its_content_and_its_rotation_tag_is_ignored(file, tmp_path):
    video = cv2.VideoWriter(str(tmp_path / "v.mp4"), cv2.VideoWriter_fourcc(*"mp4v"), 10, (64, 48))
    for _ in range(3):
        video.write(cv2.cvtColor(marked(), cv2.COLOR_GRAY2BGR))
    video.release()
    upright, turned = (
        (np.array([a, b, 0, -b, a, 0, 0, 0, 1 << 14]) << 16).astype(">i4").tobytes()
        for a, b in ((1, 0), (0, 1))
    )
    before, _, after = (tmp_path / "v.mp4").read_bytes().rpartition(upright)
    footage = io.read_footage(file(before + turned + after, "video.dat"), file(K))
    assert [image[8, 8] > 200 for image in footage.images()] == [True] * 3


def test_the_size_of_the_images_picks_kittis_rectified_or_raw_camera(file, folder):
    rows = "S_00: {}\nK_00: 60 0 32 0 60 24 0 0 1\nD_00: -0.3 0 0 0 0\n"
    rows += "S_rect_00: {}\nP_rect_00: 50 0 32 0 0 50 24 0 0 0 1 0"
    images = folder("0.png")
    assert io.read_footage(images, file(rows.format("64 48", "60 40"))).camera.fx == 60
    assert io.read_footage(images, file(rows.format("70 50", "64 48"))).camera.fx == 50
    with pytest.raises(InputError, match="is for 60x40 pixels"):
        io.read_footage(images, file(rows.format("70 50", "60 40")))
