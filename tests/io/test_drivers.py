"""Topics as real drivers publish them."""

import av
import bag_files as bags
import cv2
import gtsam
import numpy as np
import pytest
from bag_files import ns
from rosbags import rosbag2
from scipy.spatial.transform import Rotation

from fgnav import io
from fgnav.fusion import fuse
from fgnav.io._bags.clock import TiedClock, common_times

SIZE, K = (240, 160), np.array([[200.0, 0, 119.5], [0, 200, 79.5], [0, 0, 1]])
TIMES = [ns(0.05 * index) for index in range(4)]
AHEAD = gtsam.Pose3(gtsam.Rot3(np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])), np.zeros(3))
WALL = cv2.GaussianBlur(np.random.default_rng(0).integers(0, 255, (160, 260), np.uint8), (3, 3), 0)
SECONDS = np.arange(200) / 100
ABSENT = [-1] + [0] * 8


@pytest.fixture
def bag(tmp_path):
    def write(*streams, form="mcap", **options):
        name = f"bag{len(list(tmp_path.iterdir()))}"
        return bags.write_bag(tmp_path / name, bags.in_order(*streams), form, **options)

    return write


def shift(x, y=0.0, z=0.0):
    return gtsam.Pose3(gtsam.Rot3(), [x, y, z])


def camera(name, frame, *, disparity=0, late=0, image="image_rect", **info):
    pixels = WALL[:, disparity : disparity + 240]
    return [
        bags.camera_info(TIMES[0], K, SIZE, f"/{name}/camera_info", frame, **info),
        *(bags.image(time + late, pixels, f"/{name}/{image}", frame) for time in TIMES),
    ]


def fixes(seconds=SECONDS[::20]):
    return [bags.fix(ns(time), [48, 11, 500], 1.0) for time in seconds]


def once(sources, words):
    return sum(words in text for text in sources.warnings) == 1


def step_of(sources):
    return sources.rig[0].body_T_camera.between(sources.rig[1].body_T_camera)


TURNS = Rotation.from_rotvec(np.outer(SECONDS, [0.3, -0.2, 0.5]))
RATES, MOTION = np.tile([0.3, -0.2, 0.5], (200, 1)), np.outer(np.sin(SECONDS), [0.4, 0.1, 0])
GRAVITY = TURNS.inv().apply([0, 0, 9.80665])


@pytest.mark.parametrize(
    ("published", "said"), [((MOTION + GRAVITY) / 9.80665, "in g"), (MOTION, "put back")]
)
def test_accelerations_in_g_or_without_gravity(bag, published, said):
    rows = zip(SECONDS, RATES, published, TURNS.as_quat(), strict=True)
    samples = [bags.imu(ns(t), w, a, orientation=bags.xyz(q)) for t, w, a, q in rows]
    sources = io.read_sources(bag(samples, fixes()))
    np.testing.assert_allclose(sources.logs[0].accel, MOTION + GRAVITY, atol=1e-9)
    assert once(sources, said)


@pytest.mark.parametrize("marked", [True, False])
def test_two_topics_make_one_imu(bag, file, marked):
    gyro_T_accel, none = gtsam.Pose3(gtsam.Rot3.Rz(1), np.zeros(3)), [0, 0, 0]
    forces = (MOTION + GRAVITY) @ gyro_T_accel.rotation().matrix()
    marks = [
        {f"{half}_covariance": ABSENT} if marked else {}
        for half in ("linear_acceleration", "angular_velocity")
    ]
    path = bag(
        [bags.tf(ns(0), ("g", "a", gyro_T_accel))],
        [bags.imu(ns(t), RATES[0], none, "/gyro", "g", **marks[0]) for t in SECONDS],
        [
            bags.imu(ns(SECONDS[i]), none, forces[i], "/accel", "a", **marks[1])
            for i in range(0, 200, 3)
        ],
        fixes(),
    )
    found = io.inspect_recording(path)
    assert {each.name for each in found.sensors if each.used} == {"/gyro", "/accel", "/fix"}
    for sources in (
        io.read_sources(path, use=["accel", "fix"]),
        io.read_sources(file(found.sources, "s.toml")),
    ):
        np.testing.assert_allclose(sources.logs[0].accel, (MOTION + GRAVITY)[:199], atol=1e-3)
        np.testing.assert_allclose(sources.logs[0].gyro, RATES[:199])


def test_a_gyro_alone_corrects_wheels_that_skid(file, tmp_path):
    """The gyro's z points down, which nothing states."""
    times = np.arange(0, 8, 0.02)
    turn_rates = 0.6 * np.sin(np.pi * times / 4).clip(0) ** 2
    file(np.column_stack([times, 1 + 0 * times, 1.4 * turn_rates]), "wheels.csv")
    file(np.column_stack([times, 0 * times, 0 * times, 0.002 - turn_rates]), "imu.csv")
    sources = io.read_sources(tmp_path)
    path = fuse(sources).tracking.navigation.smoothed
    end = np.sum(np.exp(1j * 0.02 * np.cumsum(turn_rates))[times < path.times[-1]]) * 0.02
    moved = gtsam.Pose3(path.poses[0]).between(gtsam.Pose3(path.poses[-1])).translation()
    assert moved == pytest.approx([end.real, end.imag, 0], abs=0.15)
    assert once(sources, "a gyro alone")
    (tmp_path / "wheels.csv").rename(tmp_path / "fixes.csv")
    assert not (alone := io.read_sources(tmp_path)).logs
    assert once(alone, "serves only wheels")


def test_a_twist_to_the_side(bag):
    twist = {"twist": {"linear": bags.xyz([1, 2, 0]), "angular": bags.xyz([0, 0, 0.5])}}
    wheels = [("/wheel/twist", "geometry_msgs/TwistStamped", time, twist) for time in TIMES]
    assert io.read_sources(bag(wheels)).logs[0].steps[0] == pytest.approx([0.05, 0.1, 0.025], 1e-4)


def test_an_imus_axes_on_a_vehicle_that_moves_sideways(file, tmp_path):
    times = np.arange(0, 12, 0.02)
    file([["time speed omega vy"], *([t, 0.2, 0, np.sin(2 * t)] for t in times)], "wheels.csv")
    file([[t, 0, 0, 0, 2 * np.cos(2 * t), 0, 9.8] for t in times], "imu.csv")
    mounting = io.read_sources(tmp_path).logs[0].options["body_T_imu"]
    assert mounting.rotation().yaw() == pytest.approx(np.pi / 2)


TRUE = 1.7e9 + np.arange(6000) / 100
LOGGED = TRUE + 0.002 + np.random.default_rng(0).exponential(0.005, 6000)


@pytest.mark.parametrize(
    "stamps",
    [
        812 + (TRUE - TRUE[0]) * (1 - 3e-4),
        TRUE + 18,
        TRUE - 1.4e9 * (np.abs(np.arange(6000) - 900) < 100),
        np.where(np.arange(6000) < 500, TRUE - TRUE[0] + 3, TRUE),
    ],
    ids=["boot clock that drifts", "GPS time", "a stretch in 1980", "set after the start"],
)
@pytest.mark.parametrize("logger", [0, 9e6], ids=["live", "recorded again later"])
def test_another_clock_is_tied_by_the_times_of_logging(stamps, logger):
    others = (TRUE[::5], LOGGED[::5] + logger)
    tied = common_times({"a": others, "b": others, "imu": (stamps, LOGGED + logger)})
    assert list(tied) == ["imu"]
    assert (
        np.quantile(np.abs(tied["imu"] - TRUE), 0.99) < 0.002,
        np.diff(tied["imu"]).min() > 0,
    ) == (True, True)


def test_stamps_stand_where_only_the_logging_is_odd():
    stalled = np.where((TRUE[1000] < TRUE) & (TRUE[2500] > TRUE), TRUE[2500], LOGGED)
    slowly = TRUE[0] + 3 * (TRUE - TRUE[0])
    for logged, other in ((stalled, LOGGED), (slowly, slowly), (TRUE / 50, TRUE / 50 + 30)):
        assert not common_times({"a": (TRUE, logged), "b": (TRUE[3000:], other[3000:])})
    assert list(map(TiedClock(0).time, TRUE, stalled)) == TRUE.tolist()


def test_a_boot_clock_in_a_bag_and_an_offset_that_bridges_it(bag, file):
    def stamped(time):
        return {"header": {"stamp": {"sec": 812 + int(time), "nanosec": round(time % 1 * 1e9)}}}

    samples = [bags.imu(ns(t), RATES[0], GRAVITY[0], **stamped(t)) for t in SECONDS]
    path = bag(samples, fixes())
    tables = f"[fixes]\nfile = '{path}'\n[imu]\nfile = '{path}'\ntime_offset = {1.7e9 - 812}"
    for sources, said in (
        (io.read_sources(path), True),
        (io.read_sources(file(tables, "s.toml")), False),
    ):
        np.testing.assert_allclose(sources.logs[0].times - 1.7e9, SECONDS, atol=1e-5)
        assert once(sources, "another clock") == said


def test_a_camchain_names_its_topics_and_its_time_shift(bag, file):
    samples = [bags.imu(ns(time), RATES[0], GRAVITY[0]) for time in SECONDS - 0.5]
    path = bag(*(camera(name, name) for name in "abc"), samples)
    chain = "".join(
        f"cam{i}:\n  intrinsics: [20{i}, 200, 120, 80]\n  rostopic: /{name}/image_rect\n"
        f"  T_cam_imu: [1,0,0,{-i / 10}, 0,1,0,0, 0,0,1,0]\n  timeshift_cam_imu: -0.5\n"
        for i, name in enumerate("cb")
    )
    sources = io.read_sources(path, camera=file(chain))
    assert [each.fx for each in sources.rig] == [200, 201]
    assert once(sources, "/a/image_rect is not used")
    assert sources.logs[0].times[0] == pytest.approx(sources.times[0], abs=1e-6)


@pytest.mark.parametrize(("baseline", "late"), [(0.1, 0), (-0.1, 0), (0.1, 12_000_000)])
def test_a_pair_with_either_sign_and_stamps_apart(bag, baseline, late):
    right = camera("b", "b_optical", disparity=10, baseline=baseline, late=late)
    sources = io.read_sources(bag(camera("a", "a_optical"), right))
    assert step_of(sources).equals(shift(0.1), 1e-9)
    assert np.array_equal(next(sources.frames.shots()).images[0], WALL[:, :240])
    assert (once(sources, "other sign"), once(sources, "+12 ms")) == (baseline < 0, late > 0)


@pytest.mark.parametrize(
    ("parent", "frame", "is_link"),
    [
        ("base_link", "{}", True),
        ("base_link", "{}_link", False),
        ("mast", "{}_link", True),
        ("mast", "{}", True),
        ("mast", "{}_link", False),
    ],
)
def test_link_frames_are_told_from_optical_ones(bag, parent, frame, is_link):
    axes, (a, b) = gtsam.Pose3() if is_link else AHEAD, map(frame.format, "ab")
    edges = [(parent, a, axes), (parent, b, shift(0, -0.1) * axes), (parent, "imu", shift(0))]
    samples = [bags.imu(ns(time), RATES[0], GRAVITY[0]) for time in SECONDS]
    pair = camera("a", a), camera("b", b, disparity=10)
    sources = io.read_sources(bag([bags.tf(ns(0), *edges)], *pair, samples))
    left, right = sorted((each.body_T_camera for each in sources.rig), key=lambda pose: -pose.y())
    assert (left.equals(AHEAD, 1e-9), right.equals(shift(0, -0.1) * AHEAD, 1e-9)) == (True, True)


def test_rectified_images_are_turned_by_r_and_have_the_lens_p(bag, file):
    streams, edges = [], []
    for name, angle, baseline in (("a", 0.02, 0.0), ("b", -0.03, 0.1)):
        turn = gtsam.Pose3(gtsam.Rot3.Ry(angle), np.zeros(3))
        streams.append(camera(name, f"{name}_optical", baseline=baseline, focal=180))
        streams[-1][0][3]["r"] = turn.rotation().matrix()
        edges.append(("base_link", f"{name}_optical", shift(0, -baseline) * AHEAD * turn))
    sources = io.read_sources(path := bag([bags.tf(ns(0), *edges)], *streams))
    assert (
        sources.rig[0].body_T_camera.equals(AHEAD, 1e-9),
        step_of(sources).equals(shift(0.1), 1e-9),
    ) == (True, True)
    lens = f"K: {K.tolist()}\nD: [-0.3, 0, 0, 0, 0]\nP: [181,0,119.5,0, 0,181,79.5,0, 0,0,1,0]"
    given = io.read_sources(path, camera=file(lens), use=["a"]).camera
    assert (given.fx, given.distortion) == (181, ())


@pytest.mark.parametrize(
    ("topic", "encoding", "kind"),
    [
        ("/c/aligned_depth_to_infra1/image_raw", "16UC1", "depth"),
        ("/depth_camera/ir/image_raw", "16UC1", "camera"),
        ("/infra/depth", "mono16", "depth"),
        ("/c/range", "16UC1", "depth"),
        ("/depth_camera/image_raw", "mono8", "camera"),
    ],
)
def test_a_topics_kind(bag, topic, encoding, kind):
    pixels = np.ones((160, 240), np.uint8 if encoding == "mono8" else np.uint16)
    other = [bags.image(time, pixels, topic, "a_optical", encoding) for time in TIMES]
    listed = io.inspect_recording(bag(camera("a", "a_optical"), other)).sensors
    assert next(each.kind for each in listed if each.name == topic) == kind


@pytest.mark.parametrize(("frame", "disparity"), [("d_optical", 10), ("a_optical", 0)])
def test_depth_is_registered_to_the_camera_beside_it(bag, frame, disparity):
    """A board at 1 m before a wall at 4 m, seen by another lens, from 5 cm to the right or not."""
    lens, depths = np.diag([0.6, 0.6, 1]) @ K, np.full((120, 144), 4000, np.uint16)
    depths[30:60, 60:90] = 1000
    streams = [
        [bags.tf(ns(0), ("a_optical", "d_optical", shift(0.05)))],
        [bags.camera_info(ns(0), lens, (144, 120), "/depth/camera_info", frame)],
        [bags.image(time, depths, "/depth/image_raw", frame, "16UC1") for time in TIMES],
    ]
    depth = next(io.read_sources(bag(camera("a", "a_optical"), *streams)).frames.shots()).depth
    columns = np.flatnonzero(np.abs(depth[75] - 1) < 1e-6)
    assert columns[[0, -1]] == pytest.approx([60 / 0.6 + disparity, 89 / 0.6 + disparity], abs=1.5)
    assert np.all(depth[:45, 10:-10] == 4)


@pytest.mark.parametrize(
    ("kind", "encoder", "b_frames", "fields"),
    [
        ("foxglove_msgs/CompressedVideo", "libx264", 0, {"format": "h264"}),
        ("sensor_msgs/CompressedImage", "libx264", 2, {"format": "h264"}),
        ("ffmpeg_image_transport_msgs/FFMPEGPacket", "libx265", 0, {"encoding": "hevc_nvenc"}),
    ],
)
def test_a_video_that_was_joined_between_key_frames(bag, kind, encoder, b_frames, fields):
    codec = av.CodecContext.create(encoder, "w")
    codec.width, codec.height, codec.pix_fmt, codec.framerate = *SIZE, "yuv420p", 20
    options = f"keyint=5:scenecut=0:bframes={b_frames}:open-gop=0:log-level=none"
    codec.options, packets = {f"{encoder[3:]}-params": options, "preset": "ultrafast"}, []
    for index in range(15):
        frame = av.VideoFrame.from_ndarray(np.full((160, 240, 3), 15 * index, np.uint8), "rgb24")
        frame.pts = index
        packets += codec.encode(frame)
    video = []
    for packet in [*packets, *codec.encode(None)][2:]:
        stamp = dict(zip(("sec", "nanosec"), divmod(ns(packet.pts / 20), 10**9), strict=True))
        own = {"data": np.frombuffer(bytes(packet), np.uint8), "timestamp": stamp}
        own["header"] = {"stamp": stamp}
        video.append(("/a/image_raw/ffmpeg", kind, ns(len(video) / 20), fields | own))
    sources = io.read_sources(bag(camera("a", "a_optical")[:1], video))
    shots = list(sources.frames.shots())
    assert [20 * (shot.time - 1.7e9) for shot in shots] == pytest.approx(range(5, 15), abs=1e-3)
    assert [int(shot.images[0][9, 9]) for shot in shots] == pytest.approx(range(75, 225, 15), abs=4)
    assert once(sources, "3 first images")


@pytest.mark.parametrize(("mode", "form"), [("MESSAGE", "db3"), ("FILE", "db3"), ("FILE", "mcap")])
def test_one_part_of_a_compressed_bag(bag, mode, form):
    (part,) = bag(fixes(), form=form, compression=rosbag2.CompressionMode[mode]).glob(f"*.{form}*")
    assert len(io.read_sources(part).measurements) == 10


def test_an_mcap_of_ros_1(bag, file):
    sources = io.read_sources(file(bags.as_mcap(bag(fixes(), form="bag")), "drive.mcap"))
    assert (len(sources.measurements), sources.warnings) == (10, [])
