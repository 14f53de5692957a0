"""Moving targets, and the Monte-Carlo runner: [aerial] [large] [multi] [kitti] [workers]."""

import time
from itertools import pairwise

import gtsam
import numpy as np
from common import DATA, main, print_table

from fgnav import io
from fgnav.evaluation import compare
from fgnav.factors import Frame, Odometry
from fgnav.montecarlo import Campaign
from fgnav.tracking import TargetTracker, track
from fgnav.vision import VisualNavigator


def _campaign(title, names, scenario, jobs=None, **options):
    methods = Campaign(scenario, **options).run(jobs=jobs)["methods"]
    rows = [[name, *(f"{figures[name]:.3f}" for figures in methods.values())] for name in names]
    print_table(title, ["", *methods], rows)


def aerial():
    names = ["camera_rmse", "target_rmse", "camera_nees", "camera_nees_inside", "target_nees"]
    _campaign(
        "aerial, 45 runs", [*names, "target_nees_inside", "seconds", "failures"], "aerial", runs=45
    )


def large():
    names = ["seconds", "camera_rmse", "target_rmse", "unseen_in_3_sigma", "failures"]
    _campaign(
        "aerial-large with its target", names, "aerial-large", 1, runs=1, methods=["lba", "ba"]
    )


def multi():
    _campaign(
        "aerial-multi, 40 runs",
        ["right_target", "target_rmse", "failures"],
        "aerial-multi",
        runs=40,
    )


def kitti():
    """Odometry is the true step with noise of 5 cm and 0.01 rad on each axis."""
    folder = DATA / "kitti-drive-0005"
    recording = io.read_recording(
        folder / "tracks.txt", folder / "K.txt", times=folder / "times.txt"
    )
    truth, objects = (
        io.read_truth(folder / "poses.txt", recording),
        np.loadtxt(folder / "objects.txt"),
    )
    boxes = io.read_detections(folder / "label_02.txt", recording.frame_numbers)
    poses, rows = [gtsam.Pose3(pose) for pose in truth.poses], []
    for seed in range(3):
        noise = np.random.default_rng(seed).normal(
            0, np.repeat([0.01, 0.05], 3), (len(poses) - 1, 6)
        )
        steps = [
            Odometry(a.between(b).retract(n), 0.05, 0.01)
            for (a, b), n in zip(pairwise(poses), noise, strict=True)
        ]
        frames = [
            Frame(f.time, f.track_ids, f.pixels, odometry=s)
            for f, s in zip(recording.frames, [None, *steps], strict=True)
        ]
        ates = []
        for detections in ([()] * len(frames), boxes):
            navigator = VisualNavigator(recording.camera, start=poses[0])
            tracker = TargetTracker(navigator.estimator, recording.camera)
            result = track(navigator, tracker, zip(frames, detections, strict=True))
            ates.append(compare(result.navigation.smoothed, truth, alignment="rigid").ate)
        camera, shares = result.navigation.smoothed, []
        for target in (0, 1):
            offsets = [
                e.position for e in result.smoothed if e.target == str(target)
            ] - camera.positions
            true = objects[objects[:, 1] == target, 8:11]
            errors = np.einsum("nji,nj->ni", camera.poses[:, :3, :3], offsets) - true
            shares.append(np.median(np.linalg.norm(errors, axis=1) / np.linalg.norm(true, axis=1)))
        rows.append([seed, *(f"{share:.1%}" for share in shares), *(f"{ate:.3f}" for ate in ates)])
    header = ["Seed", "Van", "Cyclist", "Camera ATE without (m)", "With targets (m)"]
    print_table("kitti-drive-0005: median error over range", header, rows)


def workers():
    seconds = []
    for jobs in (1, 2):
        start = time.perf_counter()
        Campaign("aerial", runs=80, methods=["lba"]).run(jobs=jobs)
        seconds.append(time.perf_counter() - start)
    one, two = seconds
    print(f"\n80 runs take {one:.1f} s on one worker, {two:.1f} s on two: {one / two:.2f} times")


if __name__ == "__main__":
    main({part.__name__: part for part in (aerial, large, multi, kitti, workers)})
