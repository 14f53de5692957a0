"""Does the verdict tell bad runs from good ones? [ground] [vehicles] [cameras] [scenarios]
[machines] [further]

Each recording runs as it is, and spoilt in the ways that apply to it. A run is bad if its RMS
position error exceeds five times its stated sigma, or three times the unspoilt run's error. The
`further` faults were chosen after the verdict's tests were written, and are counted apart.
"""

import math
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
import pymap3d
from calibration import cell_of, tool_error
from common import DATA, main, print_table
from faults import CAMERA_FAULTS, GROUND_FAULTS, MACHINE_FAULTS, VEHICLE_FAULTS, Ground
from further_faults import FURTHER_CAMERA, FURTHER_VEHICLE
from ground_logs import NAMES, excerpt, load
from odd_faults import ODD_CAMERA, ODD_VEHICLE

from fgnav import io, scenarios
from fgnav.calibration import calibrate
from fgnav.calibration.internal import MECHANISMS
from fgnav.errors import FgnavError
from fgnav.evaluation import compare
from fgnav.factors import Trajectory
from fgnav.fusion import Sources, fuse
from fgnav.io.internal import campus_log, campus_map
from fgnav.mission import SOURCES
from fgnav.montecarlo.internal import drive
from fgnav.uncertainty import Robot, learn_robot, localize


class Run(NamedTuple):
    recording: str
    fault: str
    error: float
    sigma: float
    verdict: str
    bad: bool
    blamed: tuple[str, ...]


RUNS = []


def rms(vectors):
    return float(np.sqrt(np.nanmean(np.sum(np.square(vectors), axis=1))))


def sigma_of(covariances):
    return float(np.sqrt(np.mean(np.trace(covariances, axis1=1, axis2=2))))


def try_all(recording, run, subject, faults):
    """`run` gives the error, the sigma and the verdict; a fault gives None where it cannot be."""
    usual = None
    for fault, spoil in {"none": lambda same: same, **faults}.items():
        if (spoilt := spoil(subject)) is None:
            continue
        blamed = ()
        try:
            error, sigma, verdict = run(spoilt)
            blamed = tuple(reason.source.partition(".")[0] for reason in verdict.reasons)
            level, why = verdict.level, [str(reason) for reason in verdict.reasons[:1]]
        except FgnavError as refusal:
            error, sigma, level, why = math.inf, 0.0, "refused", [str(refusal)]
        except Exception as crash:
            error, sigma, level, why = math.inf, 0.0, "crashed", [repr(crash)]
        usual = error if usual is None else usual
        bad = error > min(5 * sigma, 3 * usual)
        RUNS.append(Run(recording, fault, error, sigma, level, bad, blamed))
        line = f"{recording}, {fault}: {error:.3g} m, sigma {sigma:.3g}, {'bad' if bad else 'good'}"
        print(
            line,
            level,
            "+".join(dict.fromkeys(blamed)),
            *(text[:130] for text in why),
            sep="; ",
            flush=True,
        )


def localized(truth_at, case):
    result = localize(*case)
    error = rms((result.online - truth_at(result.times))[:, :2])
    return error, sigma_of(result.covariances[:, :2, :2]), result.verdict


def ground():
    """With a robot that was learnt on the whole log before it was spoilt, and with none."""
    for name in NAMES:
        log, meadows, truth_at = load(name)
        part = excerpt(log, 20, 80 if name == "woods" else 120)
        for title, robot in (("given", learn_robot(log, meadows).robot), ("learnt", None)):
            case = Ground(part, meadows, robot)
            try_all(f"{name}, {title}", partial(localized, truth_at), case, GROUND_FAULTS)


def first_frames(sources, count):
    """With the features found once, for all runs."""
    frames, times = list(islice(sources.frames(), count)), sources.times[:count]
    given = [entry for entry in sources.measurements if entry[0] <= times[-1]]
    changes = {"frame_numbers": sources.frame_numbers[:count], "measurements": given}
    return replace(sources, times=times, frames=lambda: frames, **changes)


def vehicles(faults=VEHICLE_FAULTS | ODD_VEHICLE):
    for name, truth, count in (("comma-drive", "truth.csv", 600), ("rtk-drive", "gnss.csv", 850)):
        sources = first_frames(io.read_sources(DATA / name / "sources.toml"), count)
        rows = np.loadtxt(DATA / name / truth, delimiter=",")
        local = pymap3d.geodetic2enu(*rows[:, 1:4].T, *sources.origin)

        def run(spoilt, times=rows[:, 0], local=local):
            result = fuse(spoilt).tracking.navigation
            path = result.online
            true = np.column_stack([np.interp(path.times, times, axis) for axis in local])
            sigma = sigma_of(path.covariances[:, 3:, 3:])
            return rms((path.positions - true)[:, :2]), sigma, result.verdict

        try_all(name, run, sources, faults)


# Each set's truth, whether that is the camera's, and how many frames are used.
CAMERA_SETS = {
    "kitti-drive-0001": ("poses.txt", True, 100),
    "kitti-drive-0035": ("poses.txt", True, 100),
    "kitti-drive-0036": ("poses.txt", True, 100),
    "kitti07-stereo": ("poses.txt", True, 100),
    "kitti00-loop": ("poses.txt", True, 120),
    "euroc-v101-tracks": ("groundtruth.csv", False, 250),
    "euroc-mh01": ("mav0/state_groundtruth_estimate0/data.csv", False, 80),
    "tum-rgbd": ("groundtruth.txt", True, 80),
}


def camera_sources(folder):
    if (folder / "sources.toml").exists() or (folder / "mav0").exists():
        return io.read_sources(folder)
    read = io.read_recording(folder / "tracks.txt", folder / "K.txt", times=folder / "times.txt")
    seen = [(frame, ()) for frame in read.frames]
    return Sources(read.times, read.frame_numbers, lambda: seen, camera=read.camera)


def navigated(truth, of_camera, sources):
    result = fuse(sources).tracking.navigation
    mounting = sources.camera.body_T_camera.matrix() if of_camera else np.eye(4)
    path = Trajectory(result.smoothed.times, result.smoothed.poses @ mounting)
    found = compare(path, truth, alignment="rigid" if result.metric else "similarity")
    return found.ate, found.scale * sigma_of(result.online.covariances[:, 3:, 3:]), result.verdict


def cameras(faults=CAMERA_FAULTS | ODD_CAMERA):
    for name, (file, of_camera, count) in CAMERA_SETS.items():
        sources = camera_sources(DATA / name)
        truth = io.read_trajectory(DATA / name / file, times=sources.times)
        run = partial(navigated, truth, of_camera)
        try_all(name, run, first_frames(sources, count), faults)


def simulated():
    for seed in range(3):
        world = scenarios.campus(seed, steps=80)
        case = Ground(campus_log(world), campus_map(world), Robot(sensor=world.sensor))
        run = partial(localized, lambda _, truth=world.truth: truth)
        try_all(f"campus {seed}", run, case, {} if seed else GROUND_FAULTS)

    def driven(world):
        mission, score = drive(world, SOURCES)
        sigma = sigma_of(mission.online.covariances[:, 3:, 3:])
        return rms(score.errors[:, None]), sigma, mission.verdict

    for seed in range(2):
        faults = {"its four faults": lambda world: replace(world, faults=True)}
        try_all(f"depot {seed}", driven, scenarios.depot(seed), faults)


def calibrated(cell):
    result = calibrate(MECHANISMS[cell.machine], cell.edges, camera=cell.camera)
    return tool_error(cell, result.mechanism), result.tool_sigma, result.verdict


def machines():
    """From simulated edge lines. The position is that of the tool."""
    for machine in MECHANISMS:
        try_all(machine, calibrated, cell_of(machine, 0), MACHINE_FAULTS)


def further():
    vehicles(FURTHER_VEHICLE)
    cameras(FURTHER_CAMERA)


def summary():
    bad = [run for run in RUNS if run.bad and ": " in run.fault]
    counts = [
        sum(run.verdict != "sound" for run in bad),
        sum(run.fault.partition(":")[0] in run.blamed for run in bad),
        sum((run.fault.partition(":")[0],) == run.blamed[:1] for run in bad),
    ]
    header = ["Bad runs", "Not sound", "The sensor is named", "It is named first"]
    print_table("Further faults", header, [[len(bad), *counts]])
    missed = [run for run in RUNS if run.bad and run.verdict == "sound"]
    RUNS[:] = {run[:2]: run for run in RUNS if ": " not in run.fault}.values()
    groups = {
        "Bad": [run for run in RUNS if run.bad],
        "Good, as recorded": [run for run in RUNS if not run.bad and run.fault == "none"],
        "Good, though spoilt": [run for run in RUNS if not run.bad and run.fault != "none"],
    }
    levels = ("sound", "doubtful", "failed", "refused", "crashed")
    rows = [
        [title, len(runs), *(sum(run.verdict == level for run in runs) for level in levels)]
        for title, runs in groups.items()
    ]
    print_table("Verdicts", ["Runs", "Count", *levels], rows)
    rows = [[*run[:2], f"{run.error:.3g}", f"{run.sigma:.3g}"] for run in missed]
    print_table("Bad, and called sound", ["Recording", "Fault", "Error (m)", "Sigma (m)"], rows)


if __name__ == "__main__":
    parts = {"ground": ground, "vehicles": vehicles, "cameras": cameras}
    main(parts | {"scenarios": simulated, "machines": machines, "further": further})
    summary()
