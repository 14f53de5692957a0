"""Targets from stereo on KITTI: [ranges] [drive]. The peer is `stonesoup`, if installed."""

import time
from collections import Counter
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial
from importlib.util import find_spec

import numpy as np
from common import DATA, main, print_table
from scipy.optimize import linear_sum_assignment

from fgnav import fusion, io
from fgnav.evaluation import compare
from fgnav.factors import Trajectory
from fgnav.factors.internal import position_whitener
from fgnav.fusion.internal import stretch_of
from fgnav.tracking import RangeFinder
from fgnav.tracking._boxes import Box, Shape


def labels_of(folder):
    """By frame and id, each centre in the first camera's frame; a label has the box's bottom."""
    rows = map(str.split, (folder / "label_02.txt").read_text().splitlines())
    return {(int(r[0]), r[1]): np.array(r[13:16], float) - [0, float(r[10]) / 2, 0] for r in rows}


def with_detections(sources, detections):
    return replace(sources, frames=replace(sources.frames, detections=detections))


def timed(sources):
    start = time.process_time()
    return fusion.fuse(sources).tracking, time.process_time() - start


def camera_poses(tracking, sources):
    return tracking.navigation.smoothed.poses @ sources.camera.body_T_camera.matrix()


def range_errors(positions, poses, centres):
    return abs(
        np.linalg.norm(positions - poses[:, :3, 3], axis=1) / np.linalg.norm(centres, axis=1) - 1
    )


def scores(tracking, sources, labels):
    """Of the smoothed states at which a target was seen."""
    seen = [estimate for estimate in tracking.smoothed if estimate.seen]
    frames = sources.times.searchsorted([estimate.time for estimate in seen])
    poses, positions = camera_poses(tracking, sources)[frames], np.array([e.position for e in seen])
    numbers = sources.frame_numbers[frames]
    centres = np.array([labels[number, e.target] for number, e in zip(numbers, seen, strict=True)])
    misses = positions - np.einsum("nij,nj->ni", poses[:, :3, :3], centres) - poses[:, :3, 3]
    sigmas = [
        np.sqrt(m @ np.linalg.solve(e.covariance[:3, :3], m))
        for m, e in zip(misses, seen, strict=True)
    ]
    error = np.median(range_errors(positions, poses, centres))
    return [
        len(seen),
        f"{error:.1%}",
        f"{np.mean(np.less(sigmas, 3)):.1%}",
        f"{np.median(sigmas):.2f}",
    ]


def ranges():
    def read(file="boxes.csv", use=("camera",), **options):
        return io.read_sources(raw, use=use, targets={"file": raw / file}, **options)

    raw, drive = DATA / "kitti-raw-0005", DATA / "kitti-drive-0022"
    runs = {
        "kitti-raw-0005, `boxes.csv`": (read(), fusion.fuse),
        "The same, with the IMU and the fixes": (read(use=None), fusion.fuse),
        "With a lag of 2 s": (read(), partial(fusion.fuse, lag=2.0)),
        "Live, at a fifth of its pace": (read(causal=True), partial(fusion.play, speed=0.2)),
        "Its first 3 s": (stretch_of(read(), None, 3), fusion.fuse),
        "From 4 s on": (stretch_of(read(), 4, None), fusion.fuse),
        "`label_02.txt`, with classes and hidden boxes": (read("label_02.txt"), fusion.fuse),
        "kitti-drive-0022, the same from tracks": (
            io.read_sources(drive / "targets.toml"),
            fusion.fuse,
        ),
    }
    rows = []
    for title, (sources, run) in runs.items():
        labels = labels_of(drive if "0022" in title else raw)
        rows.append([title, *scores(run(sources).tracking, sources, labels)])
    header = ["Input", "Boxes", "Median range error", "Within three sigmas", "Median miss (sigmas)"]
    print_table("Targets against their labels' centres", header, rows)


def right_share(detections, assignments):
    """With each true target matched to at most one found target, and the other way round."""
    pairs = Counter(
        (detection.target, name)
        for found, names in zip(detections, assignments, strict=True)
        for detection, name in zip(found, names, strict=True)
    )
    true, found = (list(dict.fromkeys(names)) for names in zip(*pairs, strict=True))
    counts = np.array([[pairs[a, b] for b in found] for a in true])
    return counts[linear_sum_assignment(-counts)].sum() / counts.sum(), len(found)


def online_error(detections, positions, poses, labels):
    keys = [(n, d.target) for n, found in enumerate(detections) for d in found]
    centres, frames = np.array([labels[key] for key in keys]), [frame for frame, _ in keys]
    return np.median(
        range_errors(np.array([p for own in positions for p in own]), poses[frames], centres)
    )


def measured_points(sources, poses):
    """For the peer, each box as fgnav places it from that box alone, with its covariance."""
    finder, camera, frames = RangeFinder(sources.rig), sources.camera, []
    for frame, found, pose in zip(
        sources.frames.seen, sources.frames.detections, poses, strict=True
    ):
        frames.append([])
        for detection in finder.from_frame(found, frame):
            box = Box.of(detection, camera)
            distance, noise, common = Shape().range_of(box, None)[0] or (20.0, 1.0, 0.0)
            point = box.ray * distance / np.linalg.norm(box.ray)
            whitener = position_whitener(camera, point, detection.sigma, np.hypot(noise, common))
            root = pose[:3, :3] @ np.linalg.inv(whitener)
            frames[-1].append((pose[:3, :3] @ point + pose[:3, 3], root @ root.T))
    return frames


def stone_soup(times, frames, gate, patience):
    """Its Kalman filter with global nearest neighbours, and fgnav's model of the motion."""
    from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
    from stonesoup.deleter.time import UpdateTimeStepsDeleter
    from stonesoup.hypothesiser.distance import DistanceHypothesiser
    from stonesoup.initiator.simple import SimpleMeasurementInitiator
    from stonesoup.measures import Mahalanobis
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.models.transition import linear
    from stonesoup.predictor.kalman import KalmanPredictor
    from stonesoup.tracker.simple import MultiTargetTracker
    from stonesoup.types.detection import Detection
    from stonesoup.types.state import GaussianState
    from stonesoup.updater.kalman import KalmanUpdater

    motion = linear.CombinedLinearGaussianTransitionModel([linear.ConstantVelocity(1.5**2)] * 3)
    updater, scans = KalmanUpdater(None), []
    for seconds, found in zip(times, frames, strict=True):
        stamp = datetime(2000, 1, 1) + timedelta(seconds=seconds)
        own = [
            Detection(p, timestamp=stamp, measurement_model=LinearGaussian(6, (0, 2, 4), c))
            for p, c in found
        ]
        scans.append((stamp, own))
    tracker = MultiTargetTracker(
        initiator=SimpleMeasurementInitiator(GaussianState(np.zeros(6), np.diag([0, 20.0**2] * 3))),
        deleter=UpdateTimeStepsDeleter(patience),
        detector=[(stamp, set(own)) for stamp, own in scans],
        data_associator=GNNWith2DAssignment(
            DistanceHypothesiser(KalmanPredictor(motion), updater, Mahalanobis(), gate)
        ),
        updater=updater,
    )
    names, positions = [], []
    for (_, tracks), (_, own) in zip(tracker, scans, strict=True):
        taken = {t.hypothesis.measurement: t for t in tracks if hasattr(t.state, "hypothesis")}
        names.append([taken[detection].id for detection in own])
        positions.append([np.ravel(taken[detection].state_vector)[::2] for detection in own])
    return names, positions


def drive():
    folder = DATA / "kitti-drive-0022"
    sources, labels = io.read_sources(folder / "targets.toml"), labels_of(folder)
    boxes, truth = sources.frames.detections, np.tile(np.eye(4), (len(sources.times), 1, 1))
    truth[:, :3, 3] = np.loadtxt(folder / "truth/positions.csv", delimiter=",", skiprows=1)[:, 1:]
    timed(stretch_of(sources, None, 3))  # loads the kernels
    rows = []
    for first in (0, 5, 100, 300):
        stretch = stretch_of(sources, sources.times[first] - sources.times[0], None)
        runs = [timed(own) for own in (with_detections(stretch, None), stretch)]
        paths = (run.navigation.smoothed for run, _ in runs)
        errors = (
            compare(p, Trajectory(sources.times, truth), alignment="rigid").ate for p in paths
        )
        seconds = [run[1] for run in runs]
        rows.append(
            [
                first,
                *(f"{e:.2f}" for e in errors),
                *(f"{s:.1f}" for s in seconds),
                f"{seconds[1] / seconds[0]:.1f}",
            ]
        )
    header = [
        "First frame",
        "ATE without (m)",
        "With targets (m)",
        "CPU without (s)",
        "With (s)",
        "Ratio",
    ]
    print_table("kitti-drive-0022: the path", header, rows)

    hidden = [[replace(detection, target=None) for detection in found] for found in boxes]
    tracking, seconds = timed(with_detections(sources, hidden))
    poses = camera_poses(tracking, sources)
    online = tracking.navigation.online.poses @ sources.camera.body_T_camera.matrix()
    places = [
        [{e.target: e.position for e in u.estimates}[name] for name in u.assignments]
        for u in tracking.updates
    ]
    runs = {
        "fgnav, with the camera": (
            [u.assignments for u in tracking.updates],
            places,
            online,
            seconds,
        )
    }
    if find_spec("stonesoup"):
        points = measured_points(sources, poses)
        for gate, patience in ((3, 2), (4, 2), (4, 10), (6, 2), (8, 2)):
            start = time.process_time()
            found = stone_soup(sources.times, points, gate, patience)
            title = f"Stone Soup, a gate of {gate} sigmas, {patience} misses"
            runs[title] = *found, poses, time.process_time() - start
    rows = []
    for title, (names, places, own, seconds) in runs.items():
        share, count = right_share(boxes, names)
        error = online_error(boxes, places, own, labels)
        rows.append([title, f"{share:.1%}", count, f"{error:.1%}", f"{seconds:.1f}"])
    header = ["Tracker", "Right target", "Targets", "Median range error, online", "CPU (s)"]
    print_table(
        f"With the ids hidden, of {len({d.target for f in boxes for d in f})} targets", header, rows
    )


if __name__ == "__main__":
    main({part.__name__: part for part in (ranges, drive)})
