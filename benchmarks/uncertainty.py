"""Uncertainty polygons on two real logs and on campus. JOBS limits the workers."""

import os
import time
from dataclasses import replace

import gtsam
import numpy as np
import scipy.io
from common import DATA, main, print_table

from fgnav import scenarios
from fgnav.evaluation._regions import score
from fgnav.factors import Landmark, Move, MoveFactor, Sensor, Sighting, VelocityNoise
from fgnav.io import read_meadow_map, read_robot_log
from fgnav.io._simulated.campus import campus_map
from fgnav.montecarlo import Campaign, find_scenario
from fgnav.solvers import Estimator
from fgnav.uncertainty import (
    MeadowMap,
    Region,
    RegionKeeper,
    RegionTracker,
    Robot,
    RobotLog,
    localize,
)

JOBS = int(os.environ.get("JOBS", 0)) or None
WOODS_BOUNDS = {"range_bound": 0.16, "bearing_bound": 0.14}  # as the data's description gives them


def wrap(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def load_woods():
    data = scipy.io.loadmat(DATA / "woods" / "dataset2.mat", squeeze_me=True)
    sigma = {name: data[f"{name}_var"] ** 0.5 for name in ("r", "b", "v", "om")}
    sightings = [
        Sighting(float(data["t"][i]), str(j), float(data["b"][i, j]), float(data["r"][i, j]))
        for i, j in zip(*np.nonzero(data["r"]), strict=True)
    ]
    velocities = np.column_stack([data["v"], data["om"]])
    sensor = Sensor(x=data["d"], range_sigma=sigma["r"], bearing_sigma=sigma["b"], **WOODS_BOUNDS)
    truth = np.column_stack([data["x_true"], data["y_true"], data["th_true"]])
    truth[data["true_valid"] == 0] = np.nan
    return (
        RobotLog(data["t"], velocities=velocities, sightings=sightings),
        MeadowMap([Landmark(str(j), *place) for j, place in enumerate(data["l"])]),
        Robot(sensor=sensor, velocity_noise=VelocityNoise(sigma["v"], sigma["om"])),
        truth,
    )


def by_step(log):
    batches = [[] for _ in log.times]
    for sighting in log.sightings:
        batches[np.searchsorted(log.times, sighting.time - 1e-6)].append(sighting)
    return batches


def ekf(log, meadows, robot, truth):
    """The usual filter with the file's variances: its RMS error and its 99% ellipse's coverage."""
    sensor, noise = robot.sensor, robot.velocity_noise
    x, P, errors, inside = truth[0].copy(), np.eye(3) * (0.2 / 3) ** 2, [], []
    Q = np.diag([noise.v_sigma, noise.omega_sigma]) ** 2
    R = np.diag([sensor.range_sigma, sensor.bearing_sigma]) ** 2
    steps = np.diff(log.times, prepend=log.times[0])
    for dt, velocity, batch, true in zip(steps, log.velocities, by_step(log), truth, strict=True):
        G = dt * np.array([[np.cos(x[2]), 0], [np.sin(x[2]), 0], [0, 1]])
        step, F = G @ velocity, np.eye(3)
        F[:2, 2] = -step[1], step[0]
        x, P = x + step, F @ P @ F.T + G @ Q @ G.T
        for seen in batch:
            mark = meadows.landmarks[seen.landmark]
            ax, ay = sensor.x * np.cos(x[2]), sensor.x * np.sin(x[2])
            dx, dy = mark.x - x[0] - ax, mark.y - x[1] - ay
            r = np.hypot(dx, dy)
            H = np.array([[-dx, -dy], [dy / r, -dx / r]]) / r @ [[1, 0, -ay], [0, 1, ax]]
            H[1, 2] -= 1
            K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
            miss = seen.range - r, wrap(seen.bearing - np.arctan2(dy, dx) + x[2])
            x, P = x + K @ miss, P - K @ H @ P
        if np.isfinite(error := (x - true)[:2]).all():
            errors.append(error @ error)
            inside.append(error @ np.linalg.solve(P[:2, :2], error) < 9.21)
    return np.sqrt(np.mean(errors)), np.mean(inside)


def figures(regions, lost, truth):
    known = np.flatnonzero(np.isfinite(truth[:, 0]))
    inside = np.mean([regions[step].contains(truth[step]) for step in known])
    return [f"{inside:.2%}", f"{np.median([r.area for r in regions]):.3f}", f"{np.mean(lost):.2%}"]


HEADER = ["Truth inside", "Median area (m2)", "Steps lost"]


def woods():
    log, meadows, robot, truth = load_woods()
    start, stamps = Region.around(truth[0], 0.2, 0.2), []
    localize(
        replace(log, sightings=log.sightings[:50]), meadows, robot, start, progress=lambda r: r[:9]
    )

    def timed(rows):
        for row in rows:
            stamps.append(time.process_time())
            yield row

    began = time.perf_counter()
    result = localize(log, meadows, robot, start, progress=timed)
    wall, scores = time.perf_counter() - began, score(result, truth)
    rmse, inside = ekf(log, meadows, robot, truth)
    errors = [f"{scores[name]:.3f}" for name in ("online_rmse", "rmse")]
    print_table(
        "woods",
        ["Method", *HEADER, "RMS online (m)", "RMS smoothed (m)"],
        [
            ["Polygons", *figures(result.regions, result.lost, truth), *errors],
            ["EKF, 99% ellipse", f"{inside:.2%}", "", "", f"{rmse:.3f}", ""],
        ],
    )
    fifths = [f"{1e3 * part.mean():.2f}" for part in np.array_split(np.diff(stamps), 5)]
    print_table(
        "Time for woods",
        ["Seconds", "CPU seconds", "CPU ms a step, in each fifth"],
        [[f"{wall:.1f}", f"{stamps[-1] - stamps[0]:.1f}", ", ".join(fifths)]],
    )


def track(log, meadows, robot, start):
    """Regions alone: they do not depend on the graph."""
    tracker = RegionTracker(start, meadows.landmarks, sensor=robot.sensor, time=log.times[0])
    regions, lost = [], []
    for row, batch in enumerate(by_step(log)):
        if row:
            seconds = log.times[row] - log.times[row - 1]
            move = Move.from_velocity(*log.velocities[row].tolist(), seconds, robot.velocity_noise)
            tracker.move(log.times[row], move)
        tracker.observe(batch)
        regions.append(tracker.region)
        lost.append(tracker.lost)
    return regions, np.array(lost)


def confused(log, meadows):
    """The log with 5% of its ids replaced by another landmark's."""
    random, names = np.random.default_rng(0), list(meadows.landmarks)
    sightings = [
        replace(s, landmark=str(random.choice([name for name in names if name != s.landmark])))
        if random.random() < 0.05
        else s
        for s in log.sightings
    ]
    return replace(log, sightings=sightings)


def wrong():
    log, meadows, robot, truth = load_woods()
    regions, lost = track(confused(log, meadows), meadows, robot, Region.around(truth[0], 0.2, 0.2))
    rows = [["woods", *figures(regions, lost, truth)]]
    log, meadows, robot, truth, start, first = load_mrclam()
    regions, lost = track(confused(log, meadows), meadows, robot, start)
    rows.append(["mrclam", *figures(regions[first:], lost[first:], truth[first:])])
    own = bench(20, ["polygon"], wrong_share=0.05)["polygon"]
    rows.append(
        ["campus, 20 runs", f"{own['inside']:.2%}", f"{own['area']:.3f}", f"{own['lost']:.2%}"]
    )
    print_table("With 5% wrong ids", ["Log", *HEADER], rows)


def carried():
    """Two stretches of woods are joined, so that the robot jumps without its odometry's notice."""
    log, meadows, robot, truth = load_woods()
    batches, random, rows = by_step(log), np.random.default_rng(0), []
    while len(rows) < 20:
        one, other = random.integers(0, len(truth) - 100, 2)
        steps = np.r_[one : one + 20, other : other + 100]
        if (
            not np.isfinite(truth[steps]).all()
            or np.hypot(*(truth[one + 20] - truth[other])[:2]) < 1
        ):
            continue
        times = log.times[: len(steps)]
        seen = [
            replace(s, time=t) for t, step in zip(times, steps, strict=True) for s in batches[step]
        ]
        joined = RobotLog(times, velocities=log.velocities[steps], sightings=seen)
        result = localize(joined, meadows, robot, Region.around(truth[one], 0.2, 0.2))
        lost = np.flatnonzero(result.lost[20:]) + 1
        back = len(lost) and not result.lost[-1] and result.regions[-1].contains(truth[steps[-1]])
        back = back and np.hypot(*(result.online[-1] - truth[steps[-1]])[:2]) < 0.12
        rows.append([back, *((lost[0], lost[-1] + 1) if len(lost) else (np.inf, np.inf))])
    back, *steps = np.array(rows, dtype=float).T
    print_table(
        "Carried away",
        ["Log", "Lost, then rightly found", "Steps until lost", "Steps until found"],
        [["woods", f"{back.sum():g} of 20", *map(usual_and_worst, steps)], *carried_on_campus()],
    )


def carried_on_campus():
    """Few landmarks are in sight at once here, and the map is nearly symmetric."""
    rows = []
    for method, runs in (("polygon", 10), ("camera", 4)):
        outcomes = []
        for seed in range(runs):
            at = 10 + 7 * seed
            metrics = find_scenario("campus").methods[method](
                scenarios.campus(seed, steps=at + 50, carried_at=at)
            )
            lost, inside = (np.array(metrics[name].values[at:]) for name in ("lost", "inside"))
            found = np.flatnonzero(lost[:-1] & ~lost[1:]) + 1
            back = len(found) and inside[found[0]]
            outcomes.append([back, lost.argmax() + 1, found[0] + 1 if back else np.inf])
        back, *steps = np.array(outcomes, dtype=float).T
        rows.append(
            [f"campus, {method}", f"{back.sum():g} of {runs}", *map(usual_and_worst, steps)]
        )
    return rows


def usual_and_worst(steps):
    return f"{np.median(steps):g} (worst {steps.max():g})"


def fit_robot(log, meadows, truth_at, until):
    """Scales by least squares, sigmas from the errors left, and bounds that hold 99.9% of them."""

    def errors(name, values):
        return {
            f"{name}_sigma": np.sqrt(np.mean(values**2)),
            f"{name}_bound": np.quantile(abs(values), 0.999),
        }

    seen = [s for s in log.sightings if s.time < until]
    poses = truth_at([s.time for s in seen])
    marks = [meadows.landmarks[s.landmark] for s in seen]
    dx, dy = (np.array([(mark.x, mark.y) for mark in marks]) - poses[:, :2]).T
    bearings = wrap(np.arctan2(dy, dx) - poses[:, 2] - [s.bearing for s in seen])
    ranges = np.array([s.range for s in seen])
    scale, offset = np.polyfit(np.hypot(dx, dy), ranges, 1)
    sensor = Sensor(
        yaw=bearings.mean(),
        range_scale=scale,
        range_offset=offset,
        **errors("bearing", bearings - bearings.mean()),
        **errors("range", (ranges - offset) / scale - np.hypot(dx, dy)),
    )
    seconds = np.arange(log.times[0], until)
    totals = np.cumsum(log.velocities * np.diff(log.times, prepend=log.times[0])[:, None], axis=0)
    v, omega = (np.diff(np.interp(seconds, log.times, total)) for total in totals.T)
    poses = truth_at(seconds)
    dx, dy, turned = np.diff(poses, axis=0).T
    moved = (dx + 1j * dy) * np.exp(-1j * (poses[:-1, 2] + turned / 2))
    v_scale, omega_scale = v @ moved.real / (v @ v), omega @ turned / (omega @ omega)
    noise = VelocityNoise(
        v_scale=v_scale,
        omega_scale=omega_scale,
        correlation_time=1.0,
        **errors("v", moved.real - v_scale * v),
        **errors("omega", turned - omega_scale * omega),
        **errors("side", moved.imag),
    )
    return Robot(sensor=sensor, velocity_noise=noise)


def load_mrclam():
    """The truth is NaN for the first fifth, on which the robot is fitted."""
    folder = DATA / "mrclam"
    meadows = read_meadow_map(folder / "Landmark_Groundtruth.dat")
    log, true = read_robot_log(folder, meadows), np.loadtxt(folder / "Groundtruth.dat")
    true[:, 3] = np.unwrap(true[:, 3])

    def truth_at(times):
        return np.column_stack([np.interp(times, true[:, 0], column) for column in true.T[1:]])

    until = log.times[0] + np.ptp(log.times) / 5
    robot, truth = fit_robot(log, meadows, truth_at, until), truth_at(log.times)
    start, first = Region.around(truth[0], 0.2, 0.2), np.searchsorted(log.times, until)
    truth[:first] = np.nan
    return log, meadows, robot, truth, start, first


def mrclam():
    log, meadows, robot, truth, start, first = load_mrclam()
    result = localize(log, meadows, robot, start)
    scores = score(result, truth)
    print_table(
        "mrclam: fitted on the first fifth, scored on the rest",
        [*HEADER, "RMS online (m)", "RMS smoothed (m)"],
        [
            figures(result.regions[first:], result.lost[first:], truth[first:])
            + [f"{scores[name]:.3f}" for name in ("online_rmse", "rmse")]
        ],
    )
    for part in (robot.sensor, robot.velocity_noise):
        print("\n" + ", ".join(f"{name} = {value:.3f}" for name, value in vars(part).items()))


def bench(runs, methods, **parameters):
    summary = Campaign("campus", runs=runs, methods=methods, parameters=parameters).run(jobs=JOBS)
    assert not any(own["failures"] for own in summary["methods"].values()), summary
    return summary["methods"]


def campus():
    methods = {**bench(200, ["regions", "disk"]), **bench(4, ["camera"])}
    print_table(
        "campus",
        ["Method", "Runs", "Truth inside", "Median area (m2)", "Median window (px)"],
        [
            [
                name,
                own["runs"],
                f"{own['inside']:.2%}",
                f"{own['area']:.3f}",
                f"{own['window']:.0f}",
            ]
            for name, own in methods.items()
        ],
    )


def odometry_only(seed, constrain):
    """Online errors of a graph that learns of the sightings through the regions or not at all."""
    world = scenarios.campus(seed, bias=2.0)
    meadows, estimator, errors = campus_map(world), Estimator(relinearize_threshold=0.05), []
    start, keeper = Region.around(world.truth[0], 0.2, 0.2), RegionKeeper(estimator)
    tracker = RegionTracker(start, meadows.landmarks, sensor=world.sensor)
    tracker.observe(world.sightings)  # each waits for its time
    pose, noise = gtsam.Pose2(*world.truth[0]), gtsam.noiseModel.Isotropic.Sigma(3, 0.01)
    estimator.add_variable(0, pose)
    estimator.add_factor(gtsam.PriorFactorPose2(0, pose, noise))
    for step in range(1, len(world.times)):
        move = meadows.turn_and_run(tracker.region, *world.commands[step])
        tracker.move(world.times[step], move)
        estimator.add_variable(step, pose.compose(gtsam.Pose2(*move.mean)))
        estimator.add_factor(MoveFactor(step - 1, step, move))
        if constrain:
            keeper.add(tracker.region.factor(step))
        keeper.update()
        pose = estimator.estimate(step)
        errors.append(pose.translation() - world.truth[step, :2])
    last = [estimator.estimate(step).translation() for step in range(1, len(world.times))]
    return np.sum(np.square([errors, last - world.truth[1:, :2]]), axis=2).mean(axis=1)


def constraint():
    cases = [
        ("Odometry biased by 2 sigma", ["polygon", "unconstrained"], {"bias": 2.0}),
        ("5% wrong ids, set aside", ["polygon", "unconstrained"], {"wrong_share": 0.05}),
        ("5% wrong ids, all in the graph", ["ungated", "graph-only"], {"wrong_share": 0.05}),
    ]
    rows = []
    for title, methods, parameters in cases:
        both = bench(10, methods, **parameters)
        rows.append(
            [title, *(f"{both[m][name]:.3f}" for name in ("online_rmse", "rmse") for m in methods)]
        )
    both = np.sqrt([np.mean([odometry_only(s, on) for s in range(10)], axis=0) for on in (1, 0)])
    rows.insert(1, ["The same, no sightings in the graph", *(f"{e:.3f}" for e in both.T.ravel())])
    print_table(
        "campus, RMS error in metres over 10 runs, with and without the constraint factor",
        ["Case", "Online, with", "Online, without", "Smoothed, with", "Smoothed, without"],
        rows,
    )


if __name__ == "__main__":
    main({part.__name__: part for part in (woods, mrclam, wrong, carried, campus, constraint)})
