import struct
from contextlib import suppress

import bag_files as bags
import cv2
import gtsam
import numpy as np
import pytest
from bag_files import ns

from fgnav import io
from fgnav.errors import InputError, NoAnswerError

SIZE, K = (32, 24), np.array([[40.0, 0, 16], [0, 40, 12], [0, 0, 1]])
TIMES = [ns(0.1 * index) for index in range(4)]
GREY = np.arange(768, dtype=np.uint8).reshape(24, 32)
AHEAD = gtsam.Rot3(np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]]))
UP = [0, 0, 9.8]


def camera(name, frame=None, image="image_raw", times=TIMES, **info):
    frame = frame or f"{name}_optical"
    return [
        bags.camera_info(times[0], K, SIZE, f"/{name}/camera_info", frame, **info),
        *(bags.image(t, GREY + i, f"/{name}/{image}", frame) for i, t in enumerate(times)),
    ]


def samples(**fields):
    return [bags.imu(ns(0.01 * index), [0, 0, index / 100], UP, **fields) for index in range(31)]


@pytest.fixture
def bag(tmp_path):
    def write(*streams, form="bag"):
        name = f"bag{len(list(tmp_path.iterdir()))}"
        return bags.write_bag(tmp_path / name, bags.in_order(*streams), form)

    return write


def rig(*more):
    mounts = {"imu": gtsam.Pose3(gtsam.Rot3.Rx(3), [0, 0, 1])}
    for name, y in (("b_left", 0.1), ("a_right", -0.1)):
        mounts[f"{name}_optical"] = gtsam.Pose3(AHEAD, [0.5, y, 0])
    mounts["rear_optical"] = gtsam.Pose3(gtsam.Rot3.Rz(np.pi) * AHEAD, [-0.5, 0, 0])
    edges = [("base_link", "/mast", gtsam.Pose3(gtsam.Rot3(), [0, 0, 2]))]
    edges += [("mast", frame, pose) for frame, pose in mounts.items()]
    right = camera("a_right", times=TIMES[:2] + TIMES[3:], distortion=[0.1, 0, 0, 0, 0])
    return [bags.tf(TIMES[0], *edges)], camera("b_left"), right, camera("rear"), samples(), *more


@pytest.mark.parametrize("form", [*bags.FORMS, "bare db3", "bare mcap"])
def test_a_rig_comes_out_of_every_form(bag, form):
    path = bag(*rig(), form=form.split()[-1])
    sources = io.read_sources(next(path.glob(f"*.{form[5:]}")) if "bare" in form else path)
    np.testing.assert_allclose(sources.times, np.divide(TIMES, 1e9), rtol=0, atol=1e-6)
    left, right = sources.rig
    assert left.body_T_camera.equals(gtsam.Pose3(AHEAD, [0.5, 0.1, 2]), 1e-9)
    assert (right.body_T_camera.y(), right.distortion[0], left.fx) == (pytest.approx(-0.1), 0.1, 40)
    shots = list(sources.frames.shots())
    assert [shot.images[0][0, 0] for shot in shots] == [0, 1, 2, 3]
    assert [None if s.images[1] is None else s.images[1][0, 0] for s in shots] == [0, 1, None, 2]
    (imu,) = sources.logs
    assert imu.options["body_T_imu"].equals(gtsam.Pose3(gtsam.Rot3.Rx(3), [0, 0, 3]), 1e-9)
    assert imu.gyro[5].tolist() == [0, 0, 0.05]
    assert "/rear/image_raw is not used: the default is /b_left" in sources.warnings[0]


def test_use_names_topics_their_parts_or_kinds(bag):
    path = bag(*rig())
    for use, places, logs in [
        (["/rear/image_raw"], [-0.5], 0),
        (["rear", "b_left", "imu"], [-0.5, 0.5], 1),
        (["camera"], [0.5, 0.5], 0),
    ]:
        sources = io.read_sources(path, use=use)
        assert [each.body_T_camera.x() for each in sources.rig] == pytest.approx(places)
        assert len(sources.logs) == logs
    with pytest.raises(InputError, match="does not read its kind"):
        io.read_sources(path, use=["/tf_static"])


def test_without_tf_camera_info_places_a_pair_and_the_imus_axes_are_left_to_find(bag):
    lens = {"frame": "pair", "image": "image_rect", "distortion": [0.1, 0, 0, 0, 0], "focal": 50}
    sources = io.read_sources(
        bag(camera("l", **lens), camera("r", baseline=0.12, **lens), samples())
    )
    left, right = sources.rig
    assert left.body_T_camera.between(right.body_T_camera).translation() == pytest.approx(
        [0.12, 0, 0]
    )
    assert (left.fx, left.distortion, sources.logs[0].has_axes) == (50, (), False)


def test_a_calibration_stands_in_for_camera_info(bag, file):
    path = bag(camera("cam0")[1:], camera("cam1")[1:], samples())
    with pytest.raises(InputError, match="no CameraInfo for it; give --camera"):
        io.read_sources(path, use=["cam0"])
    chain = "".join(
        f"cam{i}:\n  intrinsics: [4{i}, 40, 16, 12]\n"
        f"  T_cam_imu: [[1,0,0,{-i}],[0,1,0,0],[0,0,1,0]]\n"
        for i in range(2)
    )
    sources = io.read_sources(path, camera=file(chain))
    assert [(each.fx, each.body_T_camera.x()) for each in sources.rig] == [(40, 0), (41, 1)]
    assert sources.logs[0].has_axes


def _png(pixels):
    return cv2.imencode(".png", pixels)[1].tobytes()


MILLIMETRES = np.full((24, 32), 2500, np.uint16) * (GREY > 0)
DEPTHS = {
    "16UC1": lambda *at: bags.image(at[0], MILLIMETRES, *at[1:], "16UC1", big_endian=True),
    "32FC1": lambda *at: bags.image(at[0], MILLIMETRES / np.float32(1e3), *at[1:], "32FC1"),
    "png": lambda t, *at: bags.compressed(
        t, bytes(12) + _png(MILLIMETRES), *at, "16UC1; compressedDepth"
    ),
    "inverse": lambda t, *at: bags.compressed(
        t, struct.pack("<iff", 0, 6500, -100) + _png(MILLIMETRES), *at, "32FC1; compressedDepth png"
    ),
}


@pytest.mark.parametrize("form", DEPTHS)
def test_depth_is_in_metres_and_paired_by_its_stamps(bag, form):
    depth = [DEPTHS[form](t + 8_000_000, "/depth/image", "rgb_optical") for t in TIMES[1:]]
    first, second, *_ = io.read_sources(bag(camera("rgb"), depth)).frames.shots()
    assert first.depth is None
    np.testing.assert_allclose(second.depth, np.where(GREY > 0, 2.5, np.nan), rtol=1e-6)


@pytest.mark.parametrize(
    ("encoding", "pixels", "grey"),
    [
        ("rgb8", np.tile(np.uint8([200, 0, 0]), (24, 32, 1)), 60),
        ("bgr8", np.tile(np.uint8([200, 0, 0]), (24, 32, 1)), 23),
        ("bayer_rggb8", np.tile(np.uint8([[200, 0], [0, 0]]), (12, 16)), 60),
        ("mono16", np.full((24, 32), 3072, np.uint16), 191),
    ],
)
def test_encodings(bag, encoding, pixels, grey):
    images = [bags.image(time, pixels, "/c/image", "c_optical", encoding) for time in TIMES]
    shot = next(io.read_sources(bag(camera("c")[:1], images)).frames.shots())
    assert abs(int(shot.images[0][10, 10]) - grey) <= 1  # OpenCV's releases round differently


def test_ross_conventions_for_what_is_unknown(bag):
    place = [48.0, 11.0, 500.0]
    fixes = [
        bags.fix(TIMES[0], [1, 2, 3], status=-1),
        bags.fix(TIMES[1], place),
        bags.fix(TIMES[2], place, 0.5),
    ]
    blind = samples(topic="/a", linear_acceleration_covariance=[-1] + [0] * 8)
    noisy = samples(topic="/b", angular_velocity_covariance=0.04 * np.eye(3))
    sources = io.read_sources(bag(fixes, blind, [noisy[0], *noisy]))
    assert sources.origin == tuple(place)
    assert [each.position[2] for _, each in sources.measurements] == [3.0, 0.5]
    assert sources.logs[0].options["gyro_noise"] == pytest.approx(0.02)
    text = "\n".join(sources.warnings)
    assert "/a is not used: the default is /b" in text
    assert "/b: 1 row is set aside for repeating an earlier time" in text


def test_the_wheels_odometry_goes_before_a_filters_and_the_truth_is_never_used(bag):
    def odometry(topic, step):
        return [
            bags.odometry(t, gtsam.Pose3(gtsam.Pose2(step * i, 0, 0)), topic)
            for i, t in enumerate(TIMES)
        ]

    truth = odometry("/ground_truth/odom", 3)
    sources = io.read_sources(bag(odometry("/a/filtered", 1), truth, odometry("/odom", 2)))
    assert sources.logs[0].steps[0].tolist() == [2, 0, 0]
    with pytest.raises(NoAnswerError, match="its name says that it is the truth"):
        io.read_sources(bag(truth))


def test_a_split_bag_is_joined_but_a_folder_of_images_stays_one(bag, file, tmp_path):
    bag(camera("c", times=TIMES[:2]))
    bag(camera("c", times=TIMES[2:]))
    sources = io.read_sources(tmp_path)
    assert (len(list(sources.frames.shots())), "its 2 bags" in sources.warnings[0]) == (4, True)
    file(K, "K.txt")
    for frame in range(3):
        file(_png(GREY), f"images/{frame}.png")
    assert len(io.read_sources(tmp_path).times) == 3


def test_inspect_lists_and_keeps_an_edited_file(fgnav, bag, tmp_path):
    path, out = bag(*rig()), tmp_path / "out"
    code, table, _ = fgnav("inspect", path, "--out", out)
    assert (code, "missing" in table, "baseline" in table) == (0, False, True)
    listed = {each["name"]: each for each in io.read_summary(out / "summary.json")["sensors"]}
    assert listed["/imu"]["rate"] == pytest.approx(100, rel=1e-3)
    assert [listed[f"/{name}/image_raw"]["used"] for name in ("b_left", "rear")] == [True, False]
    assert repr(io.read_sources(out / "sources.toml").rig) == repr(io.read_sources(path).rig)
    assert fgnav("inspect", path, "--out", out, "--use", "rear", "--no-report")[0] == 0
    (out / "sources.toml").write_text("# mine")
    assert fgnav("inspect", path, "--out", out)[0] == 2
    assert (out / "sources.toml").read_text() == "# mine"
    assert fgnav("inspect", bag(rig()[0]), "--out", tmp_path / "none", "--no-report")[0] == 3


@pytest.mark.parametrize("form", bags.FORMS)
def test_a_damaged_bag_gives_a_result_or_a_clear_error(bag, file, form):
    path = bag(*rig([bags.fix(time, [48, 11, 500], 1.0) for time in TIMES]), form=form)
    content = (path if form == "bag" else next(path.glob(f"*.{form}"))).read_bytes()
    with pytest.raises(InputError, match="cut off before its first message"):
        io.read_sources(file(content[:100], f"start.{form}"))
    for seed in range(12):
        rng, damaged = np.random.default_rng(seed), bytearray(content)
        for at in rng.integers(0, len(content), 1 + 3 * seed):
            damaged[at] = rng.choice([0, 0x7F, 0xFF])
        with suppress(InputError, NoAnswerError):
            sources = io.read_sources(file(bytes(damaged), f"{seed}.{form}"))
            assert not sources.rig or len(list(sources.frames.shots())) == len(sources.times)


@pytest.mark.parametrize("form", bags.FORMS)
def test_a_bag_that_is_cut_in_the_middle_gives_what_it_holds(bag, form):
    times = [ns(0.1 * index) for index in range(250)]
    path = bag(camera("c", times=times), form=form)
    stored = path if form == "bag" else next(path.glob(f"*.{form}"))
    stored.write_bytes(stored.read_bytes()[: stored.stat().st_size // 2])
    sources = io.read_sources(path)
    assert "cut off" in sources.warnings[0]
    assert 80 < len(sources.times) < 140
    assert [shot.images[0][0, 0] for shot in sources.frames.shots()] == [*range(len(sources.times))]


@pytest.mark.parametrize(("name", "whole"), [("husky.bag", 3952), ("turtlebot.mcap", 2639)])
def test_half_of_a_compressed_bag(data, file, name, whole):
    content = (data / "bags" / name).read_bytes()
    sensors = io.inspect_recording(file(content[: len(content) // 2], name)).sensors
    (odometry,) = [each for each in sensors if each.kind == "odometry"]
    assert 0.3 * whole < odometry.count < 0.7 * whole


def test_bags_that_ros_wrote(data):
    listed = {
        name: {each.name: each for each in io.inspect_recording(data / "bags" / name).sensors}
        for name in (
            "camera-info.bag",
            "images-compressed-depth.bag",
            "turtlebot.mcap",
            "empty.bag",
        )
    }
    assert "1280x960" in listed["camera-info.bag"]["/raspicam_node/image/compressed"].detail
    assert [each.kind for each in listed["images-compressed-depth.bag"].values()] == ["depth"]
    odometry = listed["turtlebot.mcap"]["/odom"]
    assert (odometry.count, len(odometry.gaps), odometry.used) == (2639, 1, True)
    assert not listed["empty.bag"]
