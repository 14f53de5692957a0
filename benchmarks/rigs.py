"""Rigs, depth, an IMU and long runs, beside ORB-SLAM3 and GTSAM's baselines.

python benchmarks/rigs.py [budget] [orb] [loop] [orb_loop] [stereo] [bare]

`orb` and `orb_loop` need `pip install pyorbslam3`. Times are CPU seconds of all threads.
"""

import gzip
import os
import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import gtsam
import numpy as np
from common import DATA, in_fresh_process, main, memory, print_table

from fgnav import io
from fgnav.core.bursts import in_bursts
from fgnav.evaluation import compare
from fgnav.factors import Trajectory
from fgnav.fusion import fuse
from fgnav.io.internal import demo_sources
from fgnav.vision import FeatureTracker, VisualNavigator, navigate

EUROC_TRUTH = "mav0/state_groundtruth_estimate0/data.csv"
# The recording, its file, the sensors, and its truth.
EUROC = "euroc-mh01", "", ["cam0", "cam1", "imu0"], EUROC_TRUTH
TUM = "tum-rgbd", "sources.toml", None, "groundtruth.txt"


def true_cameras(name, file, sources):
    """The first camera's true poses. EuRoC states the body's."""
    path = DATA / name / file
    truth = io.read_trajectory(path, times=sources.times if file == "poses.txt" else None)
    mounting = sources.camera.body_T_camera.matrix() if "euroc" in name else np.eye(4)
    first = 15 * (name == "kitti00-loop")
    return Trajectory(truth.times[first:], truth.poses[first:] @ mounting)


def ours(name, file, use, truth_file, refine_lens=False):
    """The result, its comparison with the truth, CPU seconds, and those of each frame."""
    sources, stamps = io.read_sources(DATA / name / file, use=use), []
    sources = replace(sources, refine_lens=refine_lens)
    VisualNavigator(sources.rig), FeatureTracker(sources.rig)  # loads the kernels
    start = time.process_time()
    fused = fuse(sources, on_pose=lambda _: stamps.append(time.process_time()))
    seconds, result = time.process_time() - start, fused.tracking.navigation
    peak = memory("VmHWM")  # before the truth is read
    path = result.smoothed.poses @ sources.camera.body_T_camera.matrix()
    path, truth = Trajectory(result.smoothed.times, path), true_cameras(name, truth_file, sources)
    ate = compare(path, truth, alignment="rigid" if result.metric else "similarity").ate
    facts = {"ate": ate, "verdict": result.verdict.level, "memory": peak}
    facts["keyframes"] = f"{sum(e.is_keyframe for e in result.estimates)} of {len(path)}"
    return facts | {"seconds": seconds, "frames": np.diff(stamps)}


def one_by_one(*run):
    """As `ours`, with each frame done before the next is read, as on a robot."""
    with patch("fgnav.core.bursts._MOST_ITEMS", 1):
        return ours(*run)


def budget():
    """Each stage's time without that of the stages within it."""
    from fgnav.io._camera import footage
    from fgnav.solvers import Estimator, Smoother
    from fgnav.vision import _camera_tracker, _corners, _keyframes, _light, _stereo

    stages = {
        "Reading and decoding": [(footage, "decode_image")],
        "The pyramid": [(_corners.Picture, "__init__"), (_corners, "pyramid_of")],
        "Flow": [(_corners, "flow")],
        "Aligning patches": [(_corners, "align")],
        "Detecting corners": [(_camera_tracker, "corners"), (_corners.Corners, "add")],
        "Stereo matching": [(_stereo.Stereo, "match")],
        "Describing and recognising places": [
            (_camera_tracker, "describe"),
            (_camera_tracker.CameraTracker, "_remember"),
        ],
        "The rest of the front end": [(FeatureTracker, "add_image")],
        "Placing a frame by the keyframes": [(_keyframes.Keyframes, "locate")],
        "The tracks' factors, with noise and lens": [(_light.Light, "extend")],
        "iSAM2 and covariances": [(Estimator, name) for name in ("update", "solve", "covariance")],
        "The final smoothing, beyond those": [(Smoother, "smooth")],
    }
    spent, open_stages = dict.fromkeys(stages, 0.0), []

    def timed(function, stage):
        def call(*arguments, **options):
            open_stages.append(stage)
            start = time.perf_counter()
            result = function(*arguments, **options)
            spent[open_stages.pop()] += (seconds := time.perf_counter() - start)
            if open_stages:
                spent[open_stages[-1]] -= seconds
            return result

        return call

    ours(*EUROC)
    with ExitStack() as patches:
        for stage, places in stages.items():
            for owner, name in places:
                patches.enter_context(patch.object(owner, name, timed(getattr(owner, name), stage)))
        found = ours(*EUROC)
    frames = found["frames"]
    spent |= {"All else": found["seconds"] - sum(spent.values()), "In all": found["seconds"]}
    rows = [[stage, f"{1e3 * seconds / (len(frames) + 1):.2f}"] for stage, seconds in spent.items()]
    print_table("euroc-mh01", ["Stage", "ms a frame"], rows)


def _matrix(pose):
    numbers = ", ".join(map(str, pose.matrix().ravel()))
    return f"!!opencv-matrix\n  rows: 4\n  cols: 4\n  dt: f\n  data: [{numbers}]"


def _orb_settings(sources, size, features):
    """As in the examples that come with ORB-SLAM3, for this recording's own calibration."""
    rate = round(1 / np.median(np.diff(sources.times)))
    keys = {"File.version": '"1.0"', "Camera.type": '"PinHole"', "Camera.RGB": 1}
    keys |= {"Camera.width": size[1], "Camera.height": size[0], "Camera.fps": rate}
    for number, camera in enumerate(sources.rig, 1):
        lens = zip(("k1", "k2", "p1", "p2", "k3"), camera.distortion or [0.0] * 4, strict=False)
        own = {name: float(getattr(camera, name)) for name in ("fx", "fy", "cx", "cy")} | dict(lens)
        keys |= {f"Camera{number}.{name}": f"{value:.9f}" for name, value in own.items()}
    first, last = sources.rig[0].body_T_camera, sources.rig[-1].body_T_camera
    keys |= {"Stereo.T_c1_c2": _matrix(first.between(last)), "IMU.T_b_c1": _matrix(first)}
    keys |= {"Stereo.ThDepth": 60.0, "Stereo.b": 0.08, "RGBD.DepthMapFactor": 1.0}
    keys |= {"IMU.NoiseGyro": "0.00017", "IMU.NoiseAcc": 0.002, "IMU.Frequency": 200.0}
    keys |= {"IMU.GyroWalk": "0.000019", "IMU.AccWalk": 0.003}
    extractor = {"nFeatures": features, "scaleFactor": 1.2, "nLevels": 8}
    extractor |= {"iniThFAST": 20, "minThFAST": 7}
    keys |= {f"ORBextractor.{name}": value for name, value in extractor.items()}
    viewer = "KeyFrameSize KeyFrameLineWidth GraphLineWidth PointSize CameraSize CameraLineWidth"
    viewer += " ViewpointX ViewpointY ViewpointZ ViewpointF"
    keys |= {f"Viewer.{name}": 1.0 for name in viewer.split()}
    return "%YAML:1.0\n" + "".join(f"{name}: {value}\n" for name, value in keys.items())


def orb_slam(name, file, use, truth_file, features):
    """Its CPU seconds on the same images from the same reader, the share of the frames that its
    largest map holds, and their ATE."""
    import pyorbslam3 as orb

    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # it prints much
    sources = io.read_sources(DATA / name / file, use=use)
    imu, first = sources.frames.imu, next(iter(sources.frames.shots()))
    sensor = orb.Sensor.RGBD if first.depth is not None else orb.Sensor.MONOCULAR
    if len(sources.rig) > 1:
        sensor = orb.Sensor.STEREO if imu is None else orb.Sensor.IMU_STEREO
    with tempfile.TemporaryDirectory() as folder:
        words, settings = Path(folder, "words.txt"), Path(folder, "settings.yaml")
        words.write_bytes(gzip.decompress((DATA / "orb-vocabulary.txt.gz").read_bytes()))
        settings.write_text(_orb_settings(sources, first.images[0].shape, features))
        slam = orb.Slam(words, settings, sensor)
    start, last = time.process_time(), first.time - 0.05
    for stamp, images, depth, _ in in_bursts(sources.frames.shots()):
        if len(images) > 1:
            samples = None
            if imu is not None:
                rows = (imu.times > last) & (imu.times <= stamp)
                samples = np.column_stack([imu.times[rows], imu.gyro[rows], imu.accel[rows]])
            slam.track_stereo(*images, stamp, samples)
        elif sensor != orb.Sensor.RGBD:
            slam.track_monocular(images[0], stamp)
        elif depth is not None:
            slam.track_rgbd(images[0], np.nan_to_num(depth), stamp)
        last = stamp
    seconds = time.process_time() - start
    with tempfile.TemporaryDirectory() as folder:
        slam.save_trajectory_euroc(f"{folder}/path.txt")
        rows = np.loadtxt(f"{folder}/path.txt")
    rows = rows[np.unique(rows[:, 0], return_index=True)[1]]
    poses = np.array([gtsam.Pose3(gtsam.Rot3(r[7], *r[4:7]), r[1:4]).matrix() for r in rows])
    if slam.inertial:  # it then gives the body's
        poses = poses @ sources.camera.body_T_camera.matrix()
    path, truth = Trajectory(rows[:, 0] / 1e9, poses), true_cameras(name, truth_file, sources)
    alignment = "similarity" if sensor == orb.Sensor.MONOCULAR else "rigid"
    return seconds, len(path) / len(sources.times), compare(path, truth, alignment=alignment).ate


def _beside_orb(runs):
    """Of three turns, the one with the median ratio."""
    rows = []
    for run, features in runs:
        turns = [
            (in_fresh_process(ours, *run)[0], in_fresh_process(orb_slam, *run[:4], features)[0])
            for _ in range(3)
        ]
        turns.sort(key=lambda turn: turn[0]["seconds"] / turn[1][0])
        found, (seconds, tracked, ate) = turns[1]
        rows.append([run[0], f"{found['seconds']:.1f}", f"{seconds:.1f}"])
        rows[-1] += [
            f"{found['seconds'] / seconds:.2f}",
            f"{found['memory']:.0f}",
            f"{tracked:.0%}",
        ]
        rows[-1] += [f"{found['ate']:.4f}", f"{ate:.4f}"]
        single, _ = in_fresh_process(one_by_one, *run)
        slowest = single["frames"].max() / np.median(single["frames"])
        rows[-1] += [f"{single['seconds'] / seconds:.2f}", f"{slowest:.1f}"]
    header = [
        "Recording",
        "fgnav (s)",
        "ORB-SLAM3 (s)",
        "Ratio",
        "fgnav's MB",
        "Frames in its map",
        "fgnav's ATE (m)",
        "Its ATE (m)",
        "Ratio, one by one",
        "Slowest / median",
    ]
    print_table("Beside ORB-SLAM3", header, rows)


def orb():
    _beside_orb([(EUROC, 1200), (TUM, 1000)])


_LOOP = "kitti00-loop", "sources.toml"


def orb_loop():
    _beside_orb([((*_LOOP, ["camera"], "poses.txt", True), 2000)])


def loop():
    rows = []
    for use, refined in ((["camera"], True), (None, False)):
        found, _ = in_fresh_process(one_by_one, *_LOOP, use, "poses.txt", refined)
        # The lens is refined on the first 200 frames, whose images are tracked before the run.
        frames = found["frames"]
        early = frames[200:400]
        ratios = frames.max() / np.median(frames), frames[-200:].mean() / early.mean()
        rows.append([use[0] if use else "camera, imu", f"{found['ate']:.2f}", found["keyframes"]])
        rows[-1] += [f"{found['seconds']:.0f}", f"{found['memory']:.0f}", f"{ratios[0]:.0f}"]
        rows[-1] += [f"{ratios[1]:.2f}", found["verdict"]]
    header = ["Sensors", "ATE (m)", "Keyframes", "CPU s", "MB", "Slowest / median", "Last / early"]
    print_table("kitti00-loop", [*header, "Verdict"], rows)


def _without_covariances(camera, frames, **options):
    navigator = VisualNavigator(camera, learn_noise=False, **options)
    navigator.estimator.covariance = lambda key: np.eye(6)
    start = time.process_time()
    return navigate(navigator, frames).smoothed, time.process_time() - start


def _methods(title, camera, frames, truth, alignment, **options):
    """The best of three runs, but for one that takes long."""
    runs = {}
    for method in ("lba", "smart", "ba") * 3:
        if (best := runs.get(method)) is None or best[1] < 5:
            run = _without_covariances(camera, frames, method=method, **options)
            runs[method] = min(run, best or run, key=lambda each: each[1])
    rows = []
    for method, (path, seconds) in runs.items():
        ate = compare(path, truth, alignment=alignment).ate
        rows.append([method, f"{seconds:.2f}", f"{seconds / runs['lba'][1]:.1f}", f"{ate:.3f}"])
    print_table(title, ["Method", "CPU s", "Time / lba", "ATE (m)"], rows)


def stereo():
    sources = demo_sources()
    truth = io.read_truth(DATA / "kitti00-tracks" / "poses.txt", io.demo_recording())
    truth, frames = Trajectory(truth.times[15:], truth.poses[15:]), [f for f, _ in sources.frames()]
    _methods("The demo's stereo tracks", sources.rig, frames, truth, "rigid")
    left = io.demo_recording()
    _methods("Its left camera's", left.camera, left.frames, truth, "similarity")


def bare():
    from fgnav.scenarios import aerial_large

    flight = aerial_large(0)
    options = {"pixel_sigma": flight.pixel_sigma, "start": gtsam.Pose3(flight.truth.poses[0])}
    _methods("aerial-large", flight.camera, flight.frames, flight.truth, "similarity", **options)


if __name__ == "__main__":
    main({part.__name__: part for part in (budget, orb, loop, orb_loop, stereo, bare)})
