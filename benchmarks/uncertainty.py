"""Uncertainty polygons on five real logs and on campus. JOBS limits the workers."""

import os
import time
from dataclasses import replace

import gtsam
import numpy as np
from common import main, print_table
from ground_logs import NAMES, excerpt, load, woods_robot

from fgnav import scenarios
from fgnav.evaluation._regions import score
from fgnav.factors import MoveFactor
from fgnav.io._simulated.campus import campus_map
from fgnav.montecarlo import Campaign, find_scenario
from fgnav.solvers import Estimator
from fgnav.uncertainty import (
    Region,
    RegionKeeper,
    RegionTracker,
    RobotLog,
    learn_robot,
    localize,
)
from fgnav.uncertainty._odometry import delayed_velocities

JOBS = int(os.environ.get("JOBS", 0)) or None


def wrap(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def by_step(log):
    batches = [[] for _ in log.times]
    for sighting in log.sightings:
        batches[np.searchsorted(log.times, sighting.time - 1e-6)].append(sighting)
    return batches


def ekf(log, meadows, robot, start):
    """The usual filter, with the same robot as the graph: its poses and their covariances."""
    sensor, noise = robot.sensor, robot.velocity_noise
    x, P, poses, covariances, last_seen = np.array(start), np.eye(3) * (0.2 / 3) ** 2, [], [], {}
    sigmas = noise.v_sigma, noise.side_sigma or noise.v_sigma, noise.omega_sigma
    steps = np.diff(log.times, prepend=log.times[0])
    rows = delayed_velocities(log, noise.delay)
    for dt, (v, omega), batch in zip(steps, rows, by_step(log), strict=True):
        moving = abs(v) > noise.rest_v or abs(omega) > noise.rest_omega
        turn = moving * dt * noise.omega_scale * (omega - noise.omega_offset)
        c, s = np.cos(x[2] + turn / 2), np.sin(x[2] + turn / 2)
        G, F = np.array([[c, -s, 0], [s, c, 0], [0, 0, 1]]), np.eye(3)
        step = G @ [moving * dt * noise.v_scale * v, 0, turn]
        F[:2, 2] = -step[1], step[0]
        Q = moving * dt * max(dt, noise.correlation_time) * np.diag(sigmas) ** 2 + 1e-8 * np.eye(3)
        x, P = x + step, F @ P @ F.T + G @ Q @ G.T
        for seen in batch:
            mark, arm = meadows.landmarks[seen.landmark], complex(sensor.x, sensor.y)
            ax, ay = (arm := arm * np.exp(1j * x[2])).real, arm.imag
            dx, dy = mark.x - x[0] - ax, mark.y - x[1] - ay
            r = np.hypot(dx, dy)
            H = np.array([[-dx, -dy], [dy / r, -dx / r]]) / r @ [[1, 0, -ay], [0, 1, ax]]
            H[1, 2] -= 1
            growth = max(seen.range / (sensor.range_knee or np.inf), 1)
            R = np.diag([growth * sensor.range_sigma, sensor.bearing_sigma]) ** 2
            if sensor.correlation_time:
                R /= np.tanh(
                    (seen.time - last_seen.get(mark.id, -np.inf)) / sensor.correlation_time / 2
                )
            last_seen[mark.id] = seen.time
            K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
            distance = (seen.range - sensor.range_offset) / sensor.range_scale
            miss = distance - r, wrap(seen.bearing + sensor.yaw - np.arctan2(dy, dx) + x[2])
            x, P = x + K @ miss, P - K @ H @ P
        poses.append(x)
        covariances.append(P + np.diag([robot.origin_sigma] * 2 + [robot.heading_sigma]) ** 2)
    return np.array(poses), np.array(covariances)


def figures(regions, lost, truth):
    known = np.flatnonzero(np.isfinite(truth[:, 0]))
    inside = np.mean([regions[step].contains(truth[step]) for step in known])
    return [f"{inside:.2%}", f"{np.median([r.area for r in regions]):.3f}", f"{np.mean(lost):.2%}"]


def smoothed_figures(result, truth):
    return figures(result.smoothed_regions, result.smoothed_lost, truth)[:2]


SMOOTHED = ["Smoothed: inside", "Area (m2)"]
HEADER = ["Truth inside", "Median area (m2)", "Steps lost"]


def learnt():
    """No robot, no start and no truth reach `localize`."""
    rows, paths = [], []
    for name in NAMES:
        log, meadows, truth_at = load(name)
        began = time.process_time()
        result = localize(log, meadows)
        seconds, truth = time.process_time() - began, truth_at(result.times)
        scores = score(result, truth)
        row = [
            name,
            f"{result.robot.span_exponent:.2f}",
            *figures(result.regions, result.lost, truth),
        ]
        rows.append([*row, *smoothed_figures(result, truth)])
        row = [name, f"{scores['in_ellipse']:.2%}"]
        row += [f"{scores[key]:.3f}" for key in ("online_rmse", "rmse")]
        paths.append([*row, result.verdict.level, f"{seconds:.0f}"])
        if name == "woods":
            compare_with_ekf(log, meadows, result, truth)
    header = ["In the ellipse", "RMS online (m)", "RMS smoothed (m)", "Verdict", "CPU s"]
    print_table("Learnt from each log itself", ["Log", "Exponent", *HEADER, *SMOOTHED], rows)
    print_table("The graph", ["Log", *header], paths)


def hindsight():
    """What limits the smoothed regions of mrclam6. The last row's values come from its truth."""
    (log, meadows, truth_at), rows = load("mrclam6"), []
    fit = learn_robot(log, meadows)
    bare = replace(fit.robot, origin_sigma=0.0, heading_sigma=0.0)
    true = replace(
        bare,
        sensor=replace(bare.sensor, x=0.0, y=-0.02),
        velocity_noise=replace(bare.velocity_noise, side_sigma=0.003, side_bound=0.008),
    )
    for title, robot in (
        ("As learnt", fit.robot),
        ("No margin for the body's frame", bare),
        ("Nor that, and the true mounting and slip", true),
    ):
        result = localize(log, meadows, robot, fit.start, check=False)
        areas = [[r.area for r in each] for each in (result.regions, result.smoothed_regions)]
        both = *np.median(areas, axis=1), *np.mean(areas, axis=1)
        inside = smoothed_figures(result, truth_at(result.times))[0]
        rows.append([title, *(f"{area:.3f}" for area in both), inside])
    header = ["Robot", "Median: online", "Smoothed", "Mean: online", "Smoothed", "Smoothed: inside"]
    print_table("mrclam6, areas in m2", header, rows)


def sparse():
    """Stretches of 300 s in which the robot is blind for half the time, in turns of 5 to 60 s."""
    rows = []
    for name, begins in (("mrclam", (0, 270, 540, 810, 1080)), ("woods", (0, 450, 900))):
        whole, meadows, truth_at = load(name)
        for begin in begins:
            log = excerpt(whole, begin, begin + 300)
            turns = log.times[0] + np.random.default_rng(begin).uniform(5, 60, 60).cumsum()
            seen = [s for s in log.sightings if np.searchsorted(turns, s.time) % 2 == 0]
            result = localize(replace(log, sightings=seen), meadows)
            truth = truth_at(result.times)
            row = [f"{name}, from {begin} s", f"{result.robot.span_exponent:.2f}"]
            row += [*figures(result.regions, result.lost, truth), *smoothed_figures(result, truth)]
            rows.append(row)
    print_table("Blind for half the time", ["Log", "Exponent", *HEADER, *SMOOTHED], rows)


def compare_with_ekf(log, meadows, result, truth):
    rows = [["Our graph", "Learnt", score(result, truth)]]
    for title, robot in (("Learnt", result.robot), ("The file's variances", woods_robot())):
        poses, covariances = ekf(log, meadows, robot, result.online[0])
        filtered = replace(result, online=poses, covariances=covariances)
        rows.append(["EKF", title, score(filtered, truth)])
    rows = [
        [*row[:2], f"{row[2]['in_ellipse']:.2%}", f"{row[2]['online_rmse']:.3f}"] for row in rows
    ]
    print_table("woods", ["Method", "Robot", "In the ellipse", "RMS online (m)"], rows)


def held_out():
    """The robot is learnt on one stretch, and used on the next 200 s, or on another robot."""
    rows = []
    for source, (first, last), name, begin in (
        *((name, (0, 200), name, 200) for name in ("woods", "mrclam", "plaza")),
        ("mrclam", (0, 30), "mrclam", 600),
        *(("mrclam", (end - 200, end), "mrclam", end) for end in (600, 900, 1150)),
        ("mrclam", (0, 200), "mrclam7", 0),
    ):
        log, meadows, _ = load(source)
        robot = learn_robot(excerpt(log, first, last), meadows).robot
        log, meadows, truth_at = load(name)
        result = localize(excerpt(log, begin, begin + 200), meadows, robot)
        truth = truth_at(result.times)
        row = [f"{source}, {first} to {last} s", f"{name}, from {begin} s"]
        row += [*figures(result.regions, result.lost, truth)]
        rows.append([*row, f"{score(result, truth)['in_ellipse']:.2%}", result.verdict.level])
    print_table("Held out", ["Learnt on", "Used on", *HEADER, "In the ellipse", "Verdict"], rows)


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
    rows = []
    for name in ("woods", "mrclam"):
        log, meadows, truth_at = load(name)
        result = localize(confused(excerpt(log, 0, 300), meadows), meadows)
        rows.append(
            [f"{name}, 300 s", *figures(result.regions, result.lost, truth_at(result.times))]
        )
    own = bench(20, ["polygon"], wrong_share=0.05)["polygon"]
    rows.append(
        ["campus, 20 runs", f"{own['inside']:.2%}", f"{own['area']:.3f}", f"{own['lost']:.2%}"]
    )
    print_table("With 5% wrong ids", ["Log", *HEADER], rows)


def carried():
    """Two stretches of woods are joined, so that the robot jumps without its odometry's notice."""
    log, meadows, truth_at = load("woods")
    robot, truth = learn_robot(log, meadows).robot, truth_at(log.times)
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
        result = localize(joined, meadows, robot, Region.around(truth[one], 0.2, 0.2), check=False)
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
    for method, runs in (("polygon", 10), ("camera", 13)):
        outcomes = []
        for seed in range(runs):
            at = 10 + 7 * seed
            metrics = find_scenario("campus").methods[method](
                scenarios.campus(seed, steps=at + 50, carried_at=at)
            )
            lost, inside = (np.array(metrics[name].values[at:]) for name in ("lost", "inside"))
            found = np.flatnonzero(lost[:-1] & ~lost[1:]) + 1
            back = len(found) and inside[found].all()
            outcomes.append([back, lost.argmax() + 1, found[0] + 1 if back else np.inf])
        back, *steps = np.array(outcomes, dtype=float).T
        rows.append(
            [f"campus, {method}", f"{back.sum():g} of {runs}", *map(usual_and_worst, steps)]
        )
    return rows


def usual_and_worst(steps):
    return f"{np.median(steps):g} (worst {steps.max():g})"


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
    parts = learnt, hindsight, sparse, held_out, wrong, carried, campus, constraint
    main({part.__name__: part for part in parts})
