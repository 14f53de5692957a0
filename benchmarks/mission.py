"""One graph for everything, and long runs: [depot] [long] [short] [graphs]."""

import time
from collections import defaultdict
from itertools import islice

import gtsam
import numpy as np
from common import DATA, in_fresh_process, main, memory, print_table

from fgnav.factors import Camera, Detection, Frame, Odometry, TargetSize
from fgnav.fusion import Fusion, Measurement
from fgnav.montecarlo import Campaign
from fgnav.solvers import Estimator
from fgnav.tracking import TargetTracker
from fgnav.vision import VisualNavigator

CAMERA = Camera(500, 500, 320, 240)


def depot():
    names = [
        "reached",
        "collided",
        "inside",
        "camera_rmse",
        "camera_nees",
        "area",
        "calibration_error",
        "failures",
    ]
    methods = Campaign("depot", runs=30).run()["methods"]
    rows = [
        [m, *(f"{figures.get(name, np.nan):.4g}" for name in names)]
        for m, figures in methods.items()
    ]
    print_table("depot, 30 runs", ["", *names], rows)


def road(count, seed):
    """An endless drive at 10 Hz behind a car: each frame with its detection and its true pose."""
    rng, previous = np.random.default_rng(seed), None
    points = rng.uniform([-15, -6, 0], [15, 3, 1], (6 * count // 2 + 300, 3))
    points[:, 2] += np.arange(len(points)) / 6
    for i in range(count):
        pose = gtsam.Pose3(gtsam.Rot3.Ry(0.1 * np.cos(i / 30)), [1.5 * np.sin(i / 30), 0, i / 2])
        ids = np.arange(3 * i + 20, 3 * i + 200)
        local = (points[ids] - pose.translation()) @ pose.rotation().matrix()
        seen = np.all(np.abs(local[:, :2]) < local[:, 2:] * [0.64, 0.48], axis=1)
        pixels = CAMERA.project(local[seen]) + rng.normal(0, 0.5, (seen.sum(), 2))
        noise = rng.normal(0, np.repeat([0.005, 0.02], 3))
        step = previous and Odometry(previous.between(pose).retract(noise), 0.02, 0.005)
        car = pose.transformTo([0, 1, i / 2 + 15])
        centre = CAMERA.project([car])[0] + rng.normal(0, 1, 2)
        box = Detection(centre, target="car", box_height=750 / car[2], size=TargetSize(1.5))
        yield Frame(i / 10, ids[seen], pixels, odometry=step), box, pose
        previous = pose


def lagged_steps(with_fixes):
    """The CPU seconds of each frame, with odometry, a target, and perhaps a fix each second."""
    navigator = VisualNavigator(CAMERA, pixel_sigma=0.5, start=next(road(1, 0))[2], lag=2.0)
    fusion, tracker = Fusion(navigator), TargetTracker(navigator.estimator, CAMERA)
    rng = np.random.default_rng(1)
    for i, (frame, box, truth) in enumerate(road(20_000, 0)):
        start = time.process_time()
        if with_fixes and i % 10 == 0:
            fusion.add(Measurement.fix(frame.time, rng.normal(truth.translation(), 1), 1.0))
        tracker.update(frame.time, fusion.add_frame(frame).key, [box])
        yield time.process_time() - start
    assert len(navigator.smooth()) == 20_000


def _long_run(with_fixes):
    """A twin's second thousand alternates with the last, so that both meet the same machine."""
    steps, twin = lagged_steps(with_fixes), lagged_steps(with_fixes)
    sum(islice(twin, 1000)), sum(islice(steps, 2000))
    before = memory()
    sum(islice(steps, 17_000))
    late, early = np.sum(list(zip(steps, twin, strict=False)), axis=0)
    return [f"{v:.2f}" for a, b in ((early, late), (before, memory())) for v in (a, b, b / a)]


def long():
    rows = [[name, *in_fresh_process(_long_run, name == "with")[0]] for name in ("with", "without")]
    header = ["Fixes", "Second thousand (s)", "Last (s)", "Ratio"]
    header += ["Second thousand (MB)", "Last (MB)", "Ratio"]
    print_table("20,000 frames with a lag of 2 s", header, rows)


def short():
    squares = defaultdict(list)
    for seed in range(8):
        for lag in (2.0, None):
            navigator = VisualNavigator(CAMERA, pixel_sigma=0.5, start=next(road(1, 0))[2], lag=lag)
            for frame, _, truth in road(250, seed):
                squares[lag].append(navigator.add_frame(frame).world_T_body.range(truth) ** 2)
    lagged, full = (np.sqrt(np.mean(values)) for values in squares.values())
    print(f"\n8 runs of 250 frames, online RMSE: {lagged:.3f} m with the lag, {full:.3f} m without")


def graphs():
    rows = []
    for name, spatial in (("intel", False), ("parking-garage", True)):
        graph, values = gtsam.readG2o(str(DATA / "pose-graphs" / f"{name}.g2o"), spatial)
        at = values.atPose3 if spatial else values.atPose2
        prior = (gtsam.PriorFactorPose3 if spatial else gtsam.PriorFactorPose2)(
            0, at(0), gtsam.noiseModel.Isotropic.Sigma(6 if spatial else 3, 1e-3)
        )
        graph.add(prior)
        by_pose = defaultdict(list)
        for factor in map(graph.at, range(graph.size())):
            by_pose[max(factor.keys())].append(factor)
        estimator, start = Estimator(), time.perf_counter()
        for key in range(values.size()):
            guess = estimator.estimate(key - 1) * at(key - 1).between(at(key)) if key else at(0)
            estimator.add_variable(key, guess)
            for factor in by_pose[key]:
                estimator.add_factor(factor)
            estimator.update()
        seconds, ours = time.perf_counter() - start, graph.error(estimator.export()[1])
        batch = graph.error(gtsam.LevenbergMarquardtOptimizer(graph, values).optimize())
        rows.append(
            [
                name,
                values.size(),
                f"{ours:.4f}",
                f"{batch:.4f}",
                f"{ours / batch:.4f}",
                f"{seconds:.1f}",
            ]
        )
    print_table(
        "Pose by pose", ["Graph", "Poses", "Final cost", "GTSAM's batch", "Ratio", "Seconds"], rows
    )


if __name__ == "__main__":
    main({part.__name__: part for part in (depot, long, short, graphs)})
