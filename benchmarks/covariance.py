"""Whether the camera's covariance holds, for relative poses over 1, 10 and 50 frames.

python benchmarks/covariance.py [rendered] [choice] [truth] [halves]

Each figure is a median NEES for one degree of freedom, and should be about 1. Without a scale, the
distance travelled is left out.
"""

import sys
from dataclasses import replace
from functools import cache
from itertools import islice, product
from pathlib import Path
from unittest import mock

import cv2
import gtsam
import numpy as np
from common import DATA, main, print_table
from rigs import EUROC_TRUTH, true_cameras
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from fgnav import io
from fgnav.factors import Frame, Trajectory
from fgnav.scenarios import laboratory
from fgnav.vision import FeatureTracker, VisualNavigator, navigate

SPANS, FIRST, STRIDE = (1, 10, 50), 15, 5
# The recording, its file, its cameras, its truth, and how many frames.
REAL = [
    ("euroc-mh01", "", ["cam0", "cam1"], EUROC_TRUTH, 320),
    ("kitti00-loop", "sources.toml", ["camera"], "poses.txt", 700),
]


# What the calibration does not state: a radial term, and a shift of the centre in pixels.
WARPS = {"None": (0, 0), "k1 = 0.0015": (0.0015, 0), "k1 = -0.0015": (-0.0015, 0)}
WARPS["Centre, by 0.6 px each way"] = 0, 0.6
HELD_OUT, CHOOSING = "replica", ("tsukuba", "laboratory", "hall", "hall with depths")


def hall(*, has_depth):
    """A scene of the tests' own renderer, which had no part in the form of the model."""
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from box_worlds import FLOOR, cast, mounted

    boxes = [FLOOR, *([(x, -9, 0), (x + 1, 9, 4)] for x in (-8, 7))]
    boxes += [[(-9, y, 0), (9, y + 1, 4)] for y in (-6, 5)]
    boxes += [[(x, -0.4, 0), (x + 0.8, 0.4, 4)] for x in (-2, 1.2)]
    camera = replace(mounted(), fx=260, fy=260, cx=199.5, cy=149.5, size=(400, 300))
    times = np.arange(150) / 5
    places = zip(4.5 * np.cos(times / 9), 2.8 * np.sin(times / 9), times / 9 + 1.9, strict=True)
    bodies = np.array([gtsam.Pose3(gtsam.Pose2(*place)).matrix() for place in places])
    views = (cast(camera, body, boxes) for body in bodies)
    shots = [
        (t, image, depth if has_depth else None)
        for t, (image, depth) in zip(times, views, strict=True)
    ]
    return camera, Trajectory(times, bodies @ camera.body_T_camera.matrix()), shots


def scene(name):
    """The camera, its true poses, and for each frame the time, the image and the depths."""
    if name == "laboratory":
        world = laboratory(0, frames=150)
        shots = [(*shot, None) for shot in zip(world.truth.times, world.images(), strict=True)]
        return world.camera, world.truth, shots
    if name.startswith("hall"):
        return hall(has_depth=name.endswith("depths"))
    sources = io.read_sources(DATA / name / "sources.toml")
    shots = [(shot.time, shot.images[0], shot.depth) for shot in sources.frames.shots()]
    return sources.camera, true_cameras(name, "poses.txt", sources), shots


def warped_frames(camera, shots, k1, shift):
    """Each pixel shows what lay at its ray times 1 + k1 r^2, moved by `shift`."""
    rows, columns = np.indices(shots[0][1].shape[:2])
    x, y = (columns - camera.cx) / camera.fx, (rows - camera.cy) / camera.fy
    gain, tracker = k1 * (x**2 + y**2), FeatureTracker(camera, loops=False)
    source = np.float32([columns + gain * x * camera.fx, rows + gain * y * camera.fy]) + shift

    def warp(image, kind):
        if image is None or k1 == shift == 0:
            return image
        return cv2.remap(image, *source, kind, borderMode=cv2.BORDER_REPLICATE)

    return [
        tracker.add_image(time, warp(image, cv2.INTER_LINEAR), depth=warp(depth, cv2.INTER_NEAREST))
        for time, image, depth in shots
    ]


@cache
def recordings():
    """By name: the rig, its frames, the first camera's true poses, and the IMU's samples."""
    found = {}
    for name, file, use, truth_file, count in REAL:
        sources = io.read_sources(DATA / name / file, use=use)
        true = true_cameras(name, truth_file, sources)
        frames = [
            frame for frame, _ in islice(sources.frames(), count) if true.covers([frame.time])[0]
        ]
        imu = io.read_sources(DATA / name / file).frames.imu
        found[name] = sources.rig, frames, true, imu
    return found


def steps_of(rig, frames):
    """Whether they are metric; and for each span, the camera's relative poses and covariances."""
    navigator, mounting = VisualNavigator(rig), rig[0].body_T_camera
    result, steps = navigate(navigator, frames), {span: [] for span in SPANS}
    poses = [gtsam.Pose3(pose) * mounting for pose in result.smoothed.poses]
    for span in SPANS:
        for i in range(FIRST, len(poses) - span, STRIDE):
            step = poses[i].between(poses[i + span])
            rows = np.hstack([-step.inverse().AdjointMap(), np.eye(6)])
            rows = rows @ np.kron(np.eye(2), mounting.inverse().AdjointMap())
            keys = [result.estimates[j].key for j in (i, i + span)]
            steps[span].append((step, rows @ navigator.estimator.joint_covariance(keys) @ rows.T))
    return result.metric, steps


def nees(step, covariance, other, its_covariance, *, metric, axes=6):
    kept = np.eye(6)[:axes]
    if not metric and axes == 6:
        zoom = np.linalg.norm(step.translation()) / np.linalg.norm(other.translation())
        other, units = (
            gtsam.Pose3(other.rotation(), zoom * other.translation()),
            np.repeat([1, zoom], 3),
        )
        its_covariance = its_covariance * np.outer(units, units)
        along = np.append(np.zeros(3), step.rotation().unrotate(step.translation()))
        kept = np.linalg.svd(along[None])[2][1:]
    error = kept @ step.localCoordinates(other)
    return (
        error @ np.linalg.solve(kept @ (covariance + its_covariance) @ kept.T, error) / len(error)
    )


def truth_against_gyro(true, imu):
    """For each span, the sigmas (3,) of the true turns about the gyro's. No camera enters.

    The gyro's bias, matrix and clock are fitted to the truth. What is left is the error of both, so
    this is an upper bound of the truth's own.
    """
    angles = np.vstack(
        [np.zeros(3), np.cumsum((imu.gyro[1:] + imu.gyro[:-1]).T / 2 * np.diff(imu.times), 1).T]
    )
    count, turns = len(true.times), Rotation.from_matrix(true.poses[:, :3, :3])
    fine = np.interp(np.arange(4 * count - 3) / 4, np.arange(count), true.times)

    def increments(times):
        return np.diff([np.interp(times, imu.times, axis) for axis in angles.T]).T

    def misses(numbers, span):
        steps = increments(fine + numbers[12]) @ numbers[:9].reshape(3, 3)
        path = [np.eye(3)]
        for step in Rotation.from_rotvec(
            steps - np.outer(np.diff(fine), numbers[9:12])
        ).as_matrix():
            path.append(path[-1] @ step)
        own = Rotation.from_matrix(path[::4])
        return (own[span:].inv() * own[:-span] * turns[:-span].inv() * turns[span:]).as_rotvec()

    measured = np.column_stack([increments(true.times), -np.diff(true.times)])
    start = np.linalg.lstsq(measured, (turns[:-1].inv() * turns[1:]).as_rotvec(), rcond=None)[0]
    fit = least_squares(
        lambda x: 1e3 * misses(x, 10).ravel(),
        np.append(start, 0.0),
        loss="soft_l1",
        x_scale=1e-2,
        max_nfev=15,
    )
    return {span: 1.4826 * np.median(np.abs(misses(fit.x, span)), axis=0) for span in SPANS}


def medians(steps, true, *, metric, axes=6, sigmas=None):
    """For each span, against the true poses, whose turns may have `sigmas` of their own."""
    poses, found = list(map(gtsam.Pose3, true.poses)), []
    for span in SPANS:
        own = np.diag(np.append(sigmas[span], np.zeros(3)) ** 2) if sigmas else np.zeros((6, 6))
        squares = [
            nees(*step, poses[i].between(poses[i + span]), own, metric=metric, axes=axes)
            for i, step in zip(range(FIRST, len(poses), STRIDE), steps[span], strict=False)
        ]
        found.append(f"{np.median(squares):.3g}")
    return found


@cache
def warped(name):
    """By warp: the camera, its frames and its true poses."""
    camera, true, shots = scene(name)
    return {title: (camera, warped_frames(camera, shots, *w), true) for title, w in WARPS.items()}


def scored(camera, frames, true):
    metric, steps = steps_of([camera], frames)
    return medians(steps, true, metric=metric)


def rendered():
    rows = (
        [name, title, *scored(*run)]
        for name in (HELD_OUT, *CHOOSING)
        for title, run in warped(name).items()
    )
    print_table("Rendered scenes", ["Scene", "Warp", *map(str, SPANS)], rows)


def choice():
    """The model's two free numbers are judged by the RMS of log NEES."""

    def rows():
        for horizon, left in product((10, 20, 40), (0.1, 0.2, 0.4)):
            with (
                mock.patch("fgnav.vision._jackknife._HORIZON", horizon),
                mock.patch("fgnav.vision._lens_error._LEFT", left),
            ):
                runs = (run for name in CHOOSING for run in warped(name).values())
                found = np.array([scored(*run) for run in runs], float)
            spread = np.sqrt(np.mean(np.log(found) ** 2))
            yield [horizon, left, f"{spread:.3f}", found.min(), found.max()]

    header = ["Horizon", "Lens left", "RMS of log NEES", "Least", "Most"]
    print_table(f"Without {HELD_OUT}", header, rows())


def truth():
    rows = []
    for name, (rig, frames, true, imu) in recordings().items():
        (metric, steps), true = steps_of(rig, frames), true.at([frame.time for frame in frames])
        for title, options in (
            ("Whole pose, truth as exact", {}),
            ("Rotation, truth as exact", {"axes": 3}),
            ("Rotation, with its error", {"axes": 3, "sigmas": truth_against_gyro(true, imu)}),
        ):
            rows.append([name, title, *medians(steps, true, metric=metric, **options)])
    print_table("Against the truth", ["Recording", "Of", *map(str, SPANS)], rows)


def split(frames, is_first):
    """Two recordings that share no track; `is_first` decides by a track's id and first pixel."""
    sides, parts = {}, ([], [])
    for frame in frames:
        pairs = zip(frame.track_ids.tolist(), frame.pixels, strict=True)
        first = np.array(
            [sides.setdefault(track, is_first(track, pixel)) for track, pixel in pairs]
        )
        for part, rows in zip(parts, (first, ~first), strict=True):
            own = frame.track_ids[rows], frame.pixels[rows]
            part.append(Frame(frame.time, *own, cameras=frame.cameras[rows]))
    return parts


def halves():
    rows = []
    for name, (rig, frames, *_) in recordings().items():
        ways = {
            "Odd and even tracks": lambda track, _: track % 2 == 0,
            "Squares of 80 px": lambda _, pixel: (pixel // 80).sum() % 2 == 0,
            "Left and right": lambda _, pixel, middle=rig[0].cx: pixel[0] < middle,
        }
        for title, is_first in ways.items():
            (metric, one), (_, other) = (steps_of(rig, part) for part in split(frames, is_first))
            rows.append([name, title])
            for span in SPANS:
                pairs = zip(one[span], other[span], strict=True)
                rows[-1].append(f"{np.median([nees(*a, *b, metric=metric) for a, b in pairs]):.2g}")
    print_table(
        "One half of the tracks against the other", ["Recording", "Halves", *map(str, SPANS)], rows
    )


if __name__ == "__main__":
    main({"rendered": rendered, "choice": choice, "truth": truth, "halves": halves})
