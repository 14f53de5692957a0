"""Live topics give what a bag of the same messages gives."""

from contextlib import suppress

import av
import bag_files as bags
import cv2
import gtsam
import numpy as np
import pytest
from bag_files import ns
from scipy.spatial.transform import Rotation

from fgnav import io
from fgnav.errors import InputError
from fgnav.io.internal import TF, Heard, Mountings, Window, Wishes, choose

SIZE, K = (240, 160), np.array([[200.0, 0, 119.5], [0, 200, 79.5], [0, 0, 1]])
WALL = cv2.GaussianBlur(np.random.default_rng(0).integers(0, 255, (160, 300), np.uint8), (3, 3), 0)
SECONDS = np.arange(200) / 100
TURNS = Rotation.from_rotvec(np.outer(SECONDS, [0.3, -0.2, 0.5]))
MOTION, GRAVITY = np.outer(np.sin(SECONDS), [0.4, 0.1, 0]), TURNS.inv().apply([0, 0, 9.80665])
FIXES = [bags.fix(ns(time), [48, 11, 500], 1.0) for time in SECONDS[::20]]


def live(*streams, sources=None, use=None, late=None):
    """The choice from the first second, and each source's messages. A topic may come `late`."""
    window, heard = Window(mountings := Mountings()), []
    for topic, kind, stamp, fields in bags.in_order(*streams):
        logged = stamp / 1e9 + (late or {}).get(topic, 0)
        heard.append(Heard(topic, logged, logged, message := bags.built(kind, stamp, fields)))
        if kind == TF:
            mountings.add(message, static=True)
        elif logged < 1.7e9 + 1:
            window.add(kind, heard[-1])
    choice = choose(window, Wishes(sources, use, None))
    fed = {source.name: [] for source in choice.sources}
    for each in sorted(heard, key=lambda each: each.arrived):
        with suppress(InputError):
            if source := choice.source_of(each.topic):
                fed[source.name] += choice.messages(source, each)
    return choice, fed


@pytest.fixture
def recorded(tmp_path):
    return lambda *streams: io.read_sources(bags.write_bag(tmp_path / "b", bags.in_order(*streams)))


def samples(forces, topic="/imu", frame="imu", rates=(0.3, -0.2, 0.5), step=1):
    rows = list(zip(SECONDS, forces, TURNS.as_quat(), strict=True))[::step]
    return [bags.imu(ns(t), rates, a, topic, frame, orientation=bags.xyz(q)) for t, a, q in rows]


def camera(name, *, disparity=0, late=0, **info):
    frame, topic = f"{name}_optical", f"/{name}/image_rect"
    views = (WALL[:, disparity + n : disparity + n + 240] for n in range(30))
    images = [bags.image(ns(n / 20) + late, x, topic, frame) for n, x in enumerate(views)]
    return [bags.camera_info(ns(0), K, SIZE, f"/{name}/camera_info", frame, **info), *images]


TURNED = gtsam.Pose3(gtsam.Rot3.Rz(1), np.zeros(3))
HALVES = [
    [bags.tf(ns(0), ("g", "a", TURNED))],
    samples(0 * MOTION, "/gyro", "g"),
    samples((MOTION + GRAVITY) @ TURNED.rotation().matrix(), "/accel", "a", (0, 0, 0), 3),
]


@pytest.mark.parametrize(
    "streams", [[samples((MOTION + GRAVITY) / 9.80665)], [samples(MOTION)], HALVES]
)
def test_an_imu_in_g_without_gravity_or_in_halves(recorded, streams):
    log, fed = recorded(*streams, FIXES).logs[0], live(*streams, FIXES)[1]["imu"]
    rows = [[each.time, *each.gyro, *each.accel] for each in fed]
    np.testing.assert_allclose(rows, np.c_[log.times, log.gyro, log.accel], atol=1e-9, rtol=0)


def test_a_sensor_on_its_boot_clock_is_tied_to_the_others():
    booted = [(topic, kind, t - ns(-100), rest) for topic, kind, t, rest in samples(GRAVITY)]
    fed = live(booted, FIXES, late={"/imu": 1.7e9 - 100})[1]
    assert [each.time - 1.7e9 for each in fed["imu"]] == pytest.approx(SECONDS, abs=1e-4)


@pytest.mark.parametrize("leap", [3, 3000])
def test_one_stamp_ahead_costs_no_other_message(leap):
    stream = samples(GRAVITY)
    stamp = {"sec": 1_700_000_001 + leap, "nanosec": 0}
    stream[150][3]["header"] = {"stamp": stamp, "frame_id": "imu"}
    times = np.array([each.time - 1.7e9 for each in live(stream, FIXES)[1]["imu"]])
    assert times == pytest.approx(SECONDS if leap > 10 else np.delete(SECONDS, 150), abs=1e-4)


def test_planar_odometry_is_wheels_and_a_twist_alone_serves_too(recorded):
    poses = [gtsam.Pose3.Expmap(t * np.array([0, 0, 0.5, 1, 0.2, 0])) for t in SECONDS]
    stream = [bags.odometry(ns(t), pose) for t, pose in zip(SECONDS, poses, strict=True)]
    steps = np.vstack([each.rows for each in live(stream)[1]["wheels"]])[:, 2:]
    assert steps == pytest.approx(recorded(stream).logs[0].steps)
    still = [bags.odometry(ns(t), gtsam.Pose3()) for t in SECONDS]
    for _, _, _, fields in still[150:]:
        fields["twist"] = {"twist": {"linear": {"x": 2.0}}}
    assert sum(each.rows[:, 2].sum() for each in live(still)[1]["wheels"]) == pytest.approx(1, 1e-4)


@pytest.mark.parametrize("late", [{}, {"/b/image_rect": 0.12}, {"/a/image_rect": 0.12}])
def test_a_pair_with_the_wrong_sign_a_lost_image_and_either_half_late(recorded, late):
    left, right = camera("a"), camera("b", disparity=10, baseline=-0.1, late=5_000_000)
    del right[25]
    (choice, fed), sources = live(left, right, late=late), recorded(left, right)
    assert choice.rig[1].body_T_camera.equals(sources.rig[1].body_T_camera, 1e-9)
    np.testing.assert_equal(
        [(shot.time, list(shot.images)) for shot in fed["camera"]],
        [(shot.time, list(shot.images)) for shot in sources.frames.shots()],
    )


def test_depth_is_registered_as_in_a_bag(recorded):
    depths = np.full((120, 144), 4000, np.uint16)
    depths[30:60, 60:90] = 1000
    streams = [
        camera("a"),
        [bags.tf(ns(0), ("a_optical", "d_optical", gtsam.Pose3(gtsam.Rot3(), [0.05, 0, 0])))],
        [
            bags.camera_info(
                ns(0), K * [[0.6], [0.6], [1]], (144, 120), "/d/camera_info", "d_optical"
            )
        ],
        [bags.image(ns(n / 20), depths, "/d/depth", "d_optical", "16UC1") for n in range(30)],
    ]
    shots = live(*streams)[1]["camera"]
    np.testing.assert_array_equal(shots[-1].depth, next(recorded(*streams).frames.shots()).depth)
    assert (len(shots), np.nanmin(shots[-1].depth)) == (30, 1)


def test_a_video_is_taken_from_its_first_key_frame():
    codec = av.CodecContext.create("libx264", "w")
    codec.width, codec.height, codec.pix_fmt, codec.framerate = *SIZE, "yuv420p", 20
    codec.options, video = {"x264-params": "keyint=5:scenecut=0", "tune": "zerolatency"}, []
    for index in range(15):
        frame = av.VideoFrame.from_ndarray(np.full((160, 240, 3), 15 * index, np.uint8), "rgb24")
        frame.pts = index
        data = bytes(*codec.encode(frame))
        video.append(bags.compressed(ns(index / 20), data, "/a/image_raw/h264", "a", "h264"))
    assert not (early := live(camera("a")[:1], video[2:5])[0]).sources
    assert "/a/image_raw/h264" not in early.judged
    shots = live(camera("a")[:1], video[2:])[1]["camera"]
    found = [(20 * (shot.time - 1.7e9), shot.images[0][9, 9] / 15) for shot in shots]
    assert np.array(found) == pytest.approx(np.c_[5:15, 5:15], abs=0.3)


def test_a_sources_file_and_names_override_the_choice(file):
    tf = [bags.tf(ns(0), ("base_link", "gps", gtsam.Pose3(gtsam.Rot3(), [1, 2, 3])))]
    streams = tf, FIXES, samples(GRAVITY), samples(GRAVITY, "/slow", step=2), camera("a")
    choice = live(*streams)[0]
    assert [feed.topics for feed in choice.feeds.values()] == [
        ["/imu"],
        ["/a/image_rect"],
        ["/fix"],
    ]
    assert live(*streams, sources=file(choice.text, "own.toml"))[0].mountings == choice.mountings
    text = (
        '[imu]\nfile = "gone.bag"\ntopic = "slow"\ntime_offset = 0.5\n[fixes]\nrate = 1\n[wheels]'
    )
    choice, fed = live(*streams, sources=file(text))
    assert (len(fed["imu"]), len(fed["fixes"]), choice.awaited) == (100, 2, ["wheels"])
    assert (choice.sources[0].time_offset, choice.mountings["/fix"][0]) == (0.5, [1, 2, 3])
    choice, fed = live(*streams, use=["slow", "odom"])
    assert (list(fed), len(fed["imu"]), choice.awaited) == (["imu"], 100, ["odom"])
    with pytest.raises(InputError, match="no topic can feed it"):
        Wishes(file("[landmarks]"), None, None)


def test_a_bag_of_a_run_does_not_feed_fgnav_its_own_output(recorded):
    own = [bags.odometry(ns(t), gtsam.Pose3(), "/fgnav/odometry") for t in SECONDS]
    sources = recorded(own, FIXES)
    assert (sources.logs, any("own output" in text for text in sources.warnings)) == ([], True)
