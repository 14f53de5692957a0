"""An IMU and satellite fixes on a real drive: accuracy in outages, and time beside plain iSAM2."""

import time
from dataclasses import replace

import gtsam
import numpy as np
import pymap3d
from common import DATA, in_fresh_process, main, print_table
from gtsam.symbol_shorthand import B, V, X

from fgnav import io
from fgnav.factors import Trajectory
from fgnav.fusion import fuse

FOLDER = DATA / "rtk-drive"
EVERY_POSE = "fgnav with every pose in the graph"


def starting_at(sources, seconds):
    times = sources.times[sources.times >= sources.times[0] + seconds]
    return replace(
        sources,
        times=times,
        frames=lambda: (seen for seen in sources.frames() if seen[0].time >= times[0]),
        measurements=[entry for entry in sources.measurements if entry[0] >= times[0]],
    )


def outage_error(path, sources):
    """The horizontal RMS error of the poses inside the outages, against the withheld fixes."""
    rows = np.loadtxt(FOLDER / "gnss.csv", delimiter=",")
    true = np.column_stack(pymap3d.geodetic2enu(*rows[:, 1:4].T, *sources.origin))
    given = np.array([*(arrival for arrival, _ in sources.measurements), np.inf])
    following = np.searchsorted(given, path.times, "right")
    inside = (following > 0) & (given[following] - given[following - 1] > 1)
    inside &= path.times <= rows[-1, 0]
    at_poses = np.column_stack([np.interp(path.times, rows[:, 0], axis) for axis in true.T[:2]])
    return np.sqrt(np.mean(np.sum((path.positions[:, :2] - at_poses)[inside] ** 2, axis=1)))


def timed(name, first_pose):
    """The online path and the CPU seconds."""
    sources = io.read_sources(DATA / "bags" / "husky.bag" if name == "husky" else FOLDER)
    sources = sources if name == "husky" else starting_at(sources, 0)
    start = time.process_time()
    if name in ("fgnav", "husky", EVERY_POSE):
        path = fuse(sources, keyframes=name != EVERY_POSE).tracking.navigation.online
    else:
        path = plain_isam2(sources, gtsam.Pose3(first_pose), name == "Plain iSAM2")
    return path, time.process_time() - start


def accuracy():
    whole, rows = io.read_sources(FOLDER / "sources.toml"), []
    for name, skipped, lag in (
        ("As recorded, from rest", 0, None),
        ("The same, lag 20 s", 0, 20.0),
        ("From 55 s on, at 7 m/s", 55, None),
    ):
        sources = starting_at(whole, skipped)
        result = fuse(sources, lag=lag).tracking.navigation
        errors = (outage_error(path, sources) for path in (result.online, result.smoothed))
        rows.append([name, *(f"{error:.2f}" for error in errors)])
    print_table("rtk-drive, inside the outages", ["Run", "Online (m)", "Smoothed (m)"], rows)


def plain_isam2(sources, first_pose, with_covariances):
    """Every pose and the same factors, with iSAM2's defaults. It is handed the first pose."""
    log, isam = sources.logs[0], gtsam.ISAM2()
    params = gtsam.PreintegrationCombinedParams.MakeSharedU(9.80665)
    params.setGyroscopeCovariance(1e-3**2 * np.eye(3))
    params.setAccelerometerCovariance(3e-2**2 * np.eye(3))
    params.setBiasOmegaCovariance(1e-4**2 * np.eye(3))
    params.setBiasAccCovariance(2e-3**2 * np.eye(3))
    fixes = {m.time: m for _, m in sources.measurements if m.time < sources.times[-1]}
    times, frames = np.union1d(sources.times, list(fixes)), set(sources.times.tolist())
    readings = (np.hstack([log.accel, log.gyro])[1:] + np.hstack([log.accel, log.gyro])[:-1]) / 2
    state, bias = gtsam.NavState(first_pose, np.zeros(3)), gtsam.imuBias.ConstantBias()
    sigmas = gtsam.noiseModel.Diagonal.Sigmas
    graph, values, online = gtsam.NonlinearFactorGraph(), gtsam.Values(), []
    graph.add(gtsam.PriorFactorPose3(X(0), first_pose, sigmas([0.1] * 3 + [1.0] * 3)))
    graph.add(gtsam.PriorFactorVector(V(0), np.zeros(3), sigmas([1.0] * 3)))
    graph.add(gtsam.PriorFactorConstantBias(B(0), bias, sigmas([0.2] * 3 + [0.05] * 3)))
    for i, now in enumerate(times.tolist()):
        if i:
            before, summary = times[i - 1], gtsam.PreintegratedCombinedMeasurements(params, bias)
            params.setIntegrationCovariance(5e-4**2 / (now - before) * np.eye(3))
            first, last = np.searchsorted(log.times, [before, now], "right") - 1
            for k in range(first, min(last + 1, len(readings))):
                if (seconds := min(log.times[k + 1], now) - max(log.times[k], before)) > 0:
                    summary.integrateMeasurement(readings[k, :3], readings[k, 3:], seconds)
            keys = X(i - 1), V(i - 1), X(i), V(i), B(i - 1), B(i)
            graph.add(gtsam.CombinedImuFactor(*keys, summary))
            state = summary.predict(state, bias)
        for key, value in ((X(i), state.pose()), (V(i), state.velocity()), (B(i), bias)):
            values.insert(key, value)
        if now in fixes:
            graph.add(fixes[now].factor(X(i), gtsam.Pose3()))
        if now in frames:
            isam.update(graph, values)
            graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
            pose, bias = isam.calculateEstimatePose3(X(i)), isam.calculateEstimateConstantBias(B(i))
            state = gtsam.NavState(pose, isam.calculateEstimateVector(V(i)))
            online.append(pose.matrix())
            if with_covariances:
                isam.marginalCovariance(X(i))
    isam.calculateBestEstimate()
    return Trajectory(sources.times, online)


def speed():
    sources = starting_at(io.read_sources(FOLDER / "sources.toml"), 0)
    first, paths, seconds = fuse(sources).tracking.navigation.smoothed.poses[0], {}, {}
    # Each in a process of its own, as the heap that one leaves slows the next by up to a half.
    for name in ("fgnav", EVERY_POSE, "Plain iSAM2", "The same without covariances", "husky") * 5:
        (paths[name], own), _ = in_fresh_process(timed, name, first)
        seconds[name] = min(own, seconds.get(name, own))
    ours, with_wheels = seconds["fgnav"], seconds.pop("husky")
    rows = [
        [name, f"{own:.1f}", f"{ours / own:.2f}", f"{outage_error(paths[name], sources):.2f}"]
        for name, own in seconds.items()
    ]
    print_table("rtk-drive", ["", "CPU s", "fgnav / this", "Online error (m)"], rows)
    here, there = 1e3 * ours / len(sources.times), 1e3 * with_wheels / len(paths["husky"])
    print(f"\nA pose takes {here:.2f} ms, and {there:.2f} on husky.bag: {there / here:.2f} times")

    stamps = []

    def stamped(frames):
        for seen in frames:
            stamps.append(time.process_time())
            yield seen

    fuse(sources, lag=10.0, progress=stamped)
    periods = [f"{1e3 * (stamps[i + 450] - stamps[i]) / 450:.1f}" for i in range(850, 2250, 450)]
    print(f"\nWith a lag of 10 s, ms a pose over successive 45 s: {', '.join(periods)}")


if __name__ == "__main__":
    main({part.__name__: part for part in (accuracy, speed)})
