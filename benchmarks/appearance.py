"""Position from appearance: `python benchmarks/appearance.py [room knights fusion scale]`."""

import math
import tempfile
import time
import tracemalloc
from functools import cache
from pathlib import Path

import cv2
import gtsam
import numpy as np
from common import DATA, main, print_table

from fgnav.appearance import consistent, find_heading, train_atlas
from fgnav.appearance._answers import INSIDE_95, squared_sigmas
from fgnav.core.planar import wrap
from fgnav.factors import AppearanceFactor, AppearanceFix
from fgnav.io import read_image, read_positions, write_atlas
from fgnav.montecarlo._room import ROOM, ROOM_PAN_TILT, nearest_image, principal_components
from fgnav.scenarios import Room, room, room_pan_tilt
from fgnav.solvers import Estimator

SEEDS = (11, 12)  # no setting was chosen on these
OTHER_SETS = ("dino-ring", "fountain", "kitchen", "kitti00-images", "tum-rotation")


def percent(values):
    return f"{np.mean(values):.1%}"


def rooms():
    def column(runs, name, scale, form):
        return form.format(scale * np.mean([r[name] for r in runs])) if name in runs[0] else ""

    for title, scenario, worlds, scale in (
        ("room, two seeds: mean error in cm", ROOM, [room(seed) for seed in SEEDS], 100),
        ("room-pan-tilt: mean error in degrees", ROOM_PAN_TILT, [room_pan_tilt(11)], 180 / math.pi),
    ):
        rows = []
        for name, method in scenario.methods.items():
            runs = [{k: metric.values for k, metric in method(world).items()} for world in worlds]
            headings = [run["heading_error"] for run in runs if "heading_error" in run]
            rows.append(
                [
                    name,
                    column(runs, "error", scale, "{:.3f}"),
                    column(runs, "inside_95", 1, "{:.1%}"),
                    column(runs, "accepted", 1, "{:.1%}"),
                    f"{max(headings):.2f}" if headings else "",
                    column(runs, "training_seconds", 1, "{:.1f}"),
                    column(runs, "query_seconds", 1000, "{:.1f}"),
                ]
            )
        header = ["Method", "Error", "In 95% ellipse", "Accepted", "Worst heading (degrees)"]
        print_table(title, [*header, "Training (s)", "Query (ms)"], rows)


def knights():
    if not DATA.is_dir():
        return print("\nknights-grid is absent; point FGNAV_DATA at the data sets")
    table = read_positions(DATA / "knights-grid" / "positions.csv")
    images, positions = np.array(list(table.images())), table.positions
    span, levels = np.ptp(positions, axis=0).max(), np.arange(256) / 255
    curves = (levels, 0.6 * levels, levels**0.6, levels**1.6)
    lights = [np.rint(255 * curve).astype(np.uint8) for curve in curves]
    # At the trained size, so that nothing but their look can give them away.
    others = [
        cv2.resize(read_image(file), images.shape[:0:-1], interpolation=cv2.INTER_AREA)
        for name in OTHER_SETS
        for file in sorted((DATA / name / "images").iterdir())
    ]
    baselines, rows = {"nearest": nearest_image, "pca": principal_components}, []
    for name in ("kernel", "network", *baselines):
        errors, inside, accepted, refused = [], [], [], []
        for seed in (11, 12, 13):
            held = np.random.default_rng(seed).permutation(len(images)) < 0.2 * len(images)
            tests = [light[image] for light in lights for image in images[held]]
            if name in baselines:
                found = list(map(baselines[name](images[~held], positions[~held]), tests))
            else:
                atlas = train_atlas(images[~held], positions[~held], method=name)
                fixes = [atlas.locate(image) for image in tests]
                found = [fix.position for fix in fixes]
                accepted += [fix.accepted for fix in fixes]
                refused += [not atlas.locate(image).accepted for image in others[seed % 3 :: 3]]
                inside += [
                    squared_sigmas((fix.position - truth)[None], fix.covariance) <= INSIDE_95
                    for fix, truth in zip(fixes, positions[held], strict=False)  # as taken
                    if fix.accepted
                ]
            misses = np.reshape(found, (len(lights), -1, 2)) - positions[held]
            errors.append(np.linalg.norm(misses, axis=2).mean(axis=1) / span)
        shares = [percent(values) if values else "" for values in (inside, accepted, refused)]
        rows.append([name, *(f"{error:.2%}" for error in np.mean(errors, axis=0)), *shares])
    header = ["Method", "As taken", "Dimmed to 60%", "Gamma 0.6", "Gamma 1.6", "In 95% ellipse"]
    header += ["Accepted", f"{len(others)} others refused"]
    return print_table("knights-grid, three splits: mean error, of the span", header, rows)


@cache
def turning_atlas():
    survey = room(SEEDS[0])
    return survey, train_atlas(survey.images, survey.positions, camera=survey.camera)


def drive(seed, count=200):
    """A robot that slides round the area, wobbling by 3 degrees: truth, odometry and fixes."""
    rng, scene, t = np.random.default_rng(seed), Room(SEEDS[0]), np.linspace(0, math.tau, count)
    path = [0.5 + 0.4 * np.sin(2 * t), 0.5 + 0.4 * np.cos(t), math.pi / 2 + 0.05 * np.sin(7 * t)]
    truth = [gtsam.Pose2(*pose) for pose in np.transpose(path)]
    slips = rng.normal([0.0003, 0, 0.0003], 0.002, (count - 1, 3))
    steps = [a.between(b).retract(s) for a, b, s in zip(truth, truth[1:], slips, strict=False)]
    fixes = [turning_atlas()[1].locate(scene.render(*p, seed=rng)) for p in np.transpose(path)]
    wrong = 1 + rng.choice(count - 1, count // 10, replace=False)
    for index in wrong:
        right = fixes[index]
        fixes[index] = AppearanceFix(rng.uniform(0, 1, 2), right.covariance, right.heading)
    return truth, steps, fixes, wrong


def fuse(start, steps, fixes):
    """The positions as known at each time, and smoothed."""
    estimator, noise, online = Estimator(), gtsam.noiseModel.Isotropic.Sigma(3, 0.002), []
    estimator.add_variable(0, start)
    estimator.add_factor(gtsam.PriorFactorPose2(0, start, noise))
    for key, fix in enumerate(fixes):
        if key:
            estimator.add_variable(key, estimator.estimate(key - 1).compose(steps[key - 1]))
            estimator.add_factor(gtsam.BetweenFactorPose2(key - 1, key, steps[key - 1], noise))
        if fix is not None and fix.accepted:
            estimator.add_factor(AppearanceFactor(key, fix))
        estimator.update()
        online.append(estimator.estimate(key).translation())
    estimator.solve()
    return np.array(online), np.array([estimator.estimate(k).translation() for k in range(key + 1)])


def fusion():
    squares, dropped, kept = {}, [], []
    for seed in range(3):
        truth, steps, fixes, wrong = drive(seed)
        points = np.array([pose.translation() for pose in truth])
        reckoned = fuse(truth[0], steps, [None] * len(fixes))[0]
        online, smoothed = fuse(truth[0], steps, fixes)
        keep = consistent(fixes, np.diff(reckoned, axis=0), step_sigma=0.003)
        right = np.setdiff1d([i for i, fix in enumerate(fixes) if fix.accepted], wrong)
        dropped, kept = [*dropped, *~keep[wrong]], [*kept, *keep[right]]
        seen = np.array([fix.position for fix in fixes]) - points
        for name, errors in {
            "Odometry alone": reckoned - points,
            "Fixes alone, 10% wrong": seen[[*right, *wrong]],
            "The right fixes alone": seen[right],
            "Fused, online": online - points,
            "Fused, smoothed": smoothed - points,
        }.items():
            squares.setdefault(name, []).extend(np.sum(errors**2, axis=1))
    rows = [(name, f"{100 * np.sqrt(np.mean(values)):.2f}") for name, values in squares.items()]
    print_table("Three drives of 200 steps in the room", ["Source", "RMS error (cm)"], rows)
    print(f"\n`consistent` drops {percent(dropped)} of wrong fixes, keeps {percent(kept)} of right")

    survey, atlas = turning_atlas()
    rows = []
    for places in (2, 3, 4):
        used = np.arange(0, len(survey.sweep_images) * places // 4, 2)
        pose = find_heading(atlas, survey.sweep_images[used], survey.sweep_odometry[used]).pose
        *place, heading = survey.sweep_truth[used[-1]]
        turn, shift = wrap(pose.theta() - heading), np.linalg.norm(pose.translation() - place)
        rows.append((places, f"{abs(math.degrees(turn)):.2f}", f"{100 * shift:.2f}"))
    header = ["Places", "Heading error (degrees)", "Position error (cm)"]
    print_table("Sweeps in steps of 10 degrees, trained with the camera", header, rows)


def train_on(images, positions, tests):
    """CPU seconds to train and for a query, the positions found, and MB of file and memory."""
    tracemalloc.start()
    start = time.process_time()
    atlas = train_atlas((np.load(file) for file in images), positions)
    trained, peak = time.process_time(), tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    found = [atlas.locate(image).position for image in tests]
    query = (time.process_time() - trained) / len(tests)
    write_atlas(model := images[0].with_name("model.npz"), atlas)
    return trained - start, query, found, model.stat().st_size / 1e6, peak


def scale():
    scene, rng, rows = Room(SEEDS[0]), np.random.default_rng(0), []

    def photograph(place):
        """Drawn at half size: at full size that would take longer than the training."""
        image = scene.render(*place, math.pi / 2, size=(160, 120), noise=1, seed=rng)
        return cv2.resize(image, (320, 240), interpolation=cv2.INTER_NEAREST)

    truth = rng.uniform(0, 1, (100, 2))
    tests = [photograph(place) for place in truth]
    for side in (20, 63):
        ticks = np.linspace(0, 1, side)
        positions = np.repeat([(x, y) for y in ticks for x in ticks], 2, axis=0)
        with tempfile.TemporaryDirectory() as folder:
            files = [Path(folder, f"{index}.npy") for index in range(len(positions))]
            for file, place in zip(files, positions, strict=True):
                np.save(file, photograph(place))
            seconds, query, found, size, peak = train_on(files, positions, tests)
        error = 100 * np.linalg.norm(found - truth, axis=1).mean()
        figures = (f"{seconds:.1f}", f"{peak:.0f}", f"{size:.0f}", f"{1000 * query:.1f}")
        rows.append((len(positions), *figures, f"{error:.2f}"))
    header = ["Images", "Training (CPU s)", "Peak memory (MB)", "File (MB)", "Query (ms)"]
    print_table("Ten times the images, 320 x 240", [*header, "Error (cm)"], rows)


if __name__ == "__main__":
    main({"room": rooms, "knights": knights, "fusion": fusion, "scale": scale})
