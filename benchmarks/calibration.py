"""Calibration from the legs, on the simulated I4: `python benchmarks/calibration.py [part]`."""

import time

import gtsam
import numpy as np
from common import main, print_table
from scipy.special import chdtri

from fgnav.calibration import (
    I4,
    Calibrator,
    calibrate,
    displacement_gaps,
    find_edges,
    four_steps,
)
from fgnav.scenarios import i4_cell
from fgnav.scenarios._cylinders import _project, outline
from fgnav.scenarios._i4 import _RADIUS, _assemble, _in_camera

RUNS, IMAGE_RUNS = 100, 5
NAMES = list(I4.parameters)


def errors(cell, parameters):
    return np.array([parameters[name] - cell.parameters[name] for name in NAMES])


def nees(cell, result):
    error = errors(cell, result.parameters)
    return error @ np.linalg.solve(result.covariance, error)


def rms(values, axis=None):
    return np.sqrt(np.mean(np.square(values), axis=axis))


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def poses_of(p, encoders):
    """The I4's direct kinematics in closed form, apart from the estimator's."""
    carriages = encoders + np.array([0, p["q02"], p["q03"], p["q04"]])
    middles = (carriages[:, ::2] + carriages[:, 1::2]).T / 2
    near, far = p["L"] ** 2 - ((carriages[:, 1::2] - carriages[:, ::2]).T / 2 - p["S"]) ** 2
    y = p["H"] + (near - far) / (4 * (p["H"] - p["D"]))
    z = -np.sqrt(near - (y - p["D"]) ** 2)
    return np.column_stack([middles.mean(axis=0), y, z, (middles[0] - middles[1]) / 0.04])


def cramer_rao(cell):
    """The parameters' least variances, by differences of the simulator alone.

    The unknowns are the parameters, the camera's pose, the rods' spacing and radius, and the
    edges' bias. The second result takes those last three as known.
    """
    seen = np.concatenate([8 * pose + view.rods for pose, view in enumerate(cell.edges)])

    def edges(change, shares):
        p = {name: cell.parameters[name] + d for name, d in zip(NAMES, change, strict=False)}
        ends = _assemble(p, poses_of(p, cell.encoders))[1]
        ends[..., 1] += np.tile([-0.5, 0.5], 4)[:, None] * change[13]
        ends = _in_camera(cell.base_T_camera.retract(change[7:13]), ends).reshape(-1, 2, 3)[seen]
        return _project(cell.camera, outline(ends, _RADIUS + change[14], shares))

    grid, still = np.linspace(0.08, 0.92, 22), np.zeros(15)
    measured = np.concatenate([view.pixels for view in cell.edges])
    along = edges(still, np.tile(grid, (len(seen), 1)))
    shares = grid[np.linalg.norm(along[:, 0, None] - measured[:, 0, :, None], axis=3).argmin(2)]
    here = edges(still, shares)
    normals = (edges(still, shares + 1e-6) - here)[..., ::-1] * [1, -1]
    normals /= np.linalg.norm(normals, axis=3, keepdims=True)
    moves = [(edges(step, shares) - here) / 1e-7 for step in 1e-7 * np.eye(15)]
    rows = np.column_stack([np.sum(move * normals, axis=3).ravel() for move in moves])
    rows = np.column_stack([rows, np.sign(rows[:, -1])]) / cell.edges[0].sigmas[0, 0]
    fisher = rows.T @ rows
    return [np.diag(np.linalg.inv(known))[:7] for known in (fisher, fisher[:13, :13])]


def online(cell):
    calibrator = Calibrator(I4, camera=cell.camera)
    for view in cell.edges:
        calibrator.add(view)
    return calibrator.result()


def exact():
    worst = np.zeros(2)
    for seed in range(20):
        random = np.random.default_rng(seed)
        eye = np.array([1.4, 0.5, -0.4]) + 2.5 * gtsam.Unit3(random.normal(size=3)).point3()
        pose = gtsam.PinholeCameraCal3_S2.Lookat(
            eye, [1.4, 0.5, -0.4], random.normal(size=3), gtsam.Cal3_S2()
        ).pose()
        cell = i4_cell(seed, pixel_sigma=0, offset=0.01, base_T_camera=pose)
        found = (f(I4, cell.edges, camera=cell.camera).parameters for f in (calibrate, four_steps))
        worst = np.maximum(worst, [np.abs(errors(cell, p)).max() for p in found])
    print_table(
        "Exact edge lines, 20 cameras all round the machine",
        ["", "joint", "four steps"],
        [["Largest error (m)", *(f"{value:.0e}" for value in worst)]],
    )


def lines():
    found = {"four steps": [], "joint": [], "online": [], "joint, 10% bad": []}
    seconds, scores = {name: [] for name in found}, {name: [] for name in list(found)[1:]}
    bounds, apart = [], []
    for seed in range(RUNS):
        cell, spoilt = i4_cell(seed), i4_cell(seed, bad=0.1)
        runs = [
            timed(four_steps, I4, cell.edges, camera=cell.camera),
            timed(calibrate, I4, cell.edges, camera=cell.camera),
            timed(online, cell),
            timed(calibrate, I4, spoilt.edges, camera=cell.camera),
        ]
        for name, (result, spent) in zip(found, runs, strict=True):
            found[name].append(errors(cell, result.parameters))
            seconds[name].append(spent)
            if name in scores:
                scores[name].append(nees(cell, result))
        apart.append(
            np.abs(found["online"][-1] - found["joint"][-1]) / list(runs[1][0].sigmas.values())
        )
        bounds.append(cramer_rao(cell))
    bound, if_known = np.sqrt(np.mean(bounds, axis=0))

    def row(name, sizes, *more):
        return [name, *(f"{1e3 * size:.3f}" for size in (*sizes, rms(sizes))), *more]

    rows = [
        row(
            name,
            rms(e, 0),
            f"{np.mean(scores[name]):.2f}" if name in scores else "",
            f"{np.mean(seconds[name]):.2f}",
        )
        for name, e in found.items()
    ]
    rows += [
        row("Cramer-Rao bound", bound, "", ""),
        row("the same, rod sizes known", if_known, "", ""),
    ]
    print_table(
        f"{RUNS} runs on edge lines: RMS error (mm)", ["", *NAMES, "all", "NEES", "CPU s"], rows
    )
    low, high = chdtri(7 * RUNS, [0.975, 0.025]) / RUNS
    ratios = rms(found["joint"], 0) / bound
    figures = [
        [
            "Joint over its bound",
            f"{rms(found['joint']) / rms(bound):.2f}; worst parameter {ratios.max():.2f}",
        ],
        ["95% bounds of the NEES", f"{low:.2f} to {high:.2f}"],
        ["Online from batch, at most", f"{np.max(apart):.3f} sigma"],
        ["10% bad over clean", f"{rms(found['joint, 10% bad']) / rms(found['joint']):.2f}"],
    ]
    print_table("Ratios", ["", "measured"], figures)


def from_images(cell):
    """For the joint estimate and the four steps: centre errors, parameter errors and gaps."""
    pictures, start = list(cell.images()), time.process_time()
    views = list(find_edges(I4, cell.camera, cell.encoders, pictures, base_T_camera=cell.guess))
    steps = four_steps(I4, views, camera=cell.camera)
    result = calibrate(I4, views, camera=cell.camera, start=steps.parameters)
    seconds = time.process_time() - start

    def locked(ends):
        return np.array([ends[5 * leg, 2 * leg : 2 * leg + 2, 0].mean(axis=0) for leg in range(4)])

    true = _in_camera(cell.base_T_camera, locked(cell.rod_ends))
    joint = _in_camera(
        result.camera_T_base.inverse(), locked(result.mechanism.rod_ends(cell.encoders))
    )
    figures = []
    for centres, found in ((joint, result.parameters), (steps.joint_centres, steps.parameters)):
        gaps = displacement_gaps(
            I4.with_parameters(found), cell.board_encoders, cell.board_positions
        )
        figures.append((np.linalg.norm(centres - true, axis=1), errors(cell, found), rms(gaps)))
    return figures, nees(cell, result), seconds


def images():
    rows = []
    for label, bad, count in (("", 0.0, IMAGE_RUNS), (", 10% hidden", 0.1, IMAGE_RUNS // 2)):
        runs = [from_images(i4_cell(seed, bad=bad)) for seed in range(count)]
        figures, scores, seconds = zip(*runs, strict=True)
        for index, name in enumerate(("joint", "four steps")):
            centres, wrong, gaps = (
                1e3 * np.array(x) for x in zip(*(f[index] for f in figures), strict=True)
            )
            sizes = rms(centres), centres.max(), rms(wrong), np.abs(wrong).max(), gaps.max()
            more = ["", ""] if index else [f"{np.mean(scores):.0f}", f"{max(seconds):.1f}"]
            rows.append([name + label, count, *(f"{size:.3f}" for size in sizes), *more])
    header = ["", "runs", "centres, RMS", "worst", "parameters, RMS", "worst", "gap RMS, worst run"]
    print_table("Forty rendered images a run (mm)", [*header, "NEES", "CPU s"], rows)


if __name__ == "__main__":
    main({"exact": exact, "lines": lines, "images": images})
