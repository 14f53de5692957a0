"""Calibration from the legs, on simulated machines: `python benchmarks/calibration.py [part]`."""

import time

import gtsam
import numpy as np
from common import main, print_table
from scipy.special import chdtri

from fgnav.calibration import Calibrator, calibrate, find_edges, four_steps
from fgnav.calibration.internal import MECHANISMS, aligned_error
from fgnav.errors import NoAnswerError
from fgnav.scenarios import Workshop, _i4, _machines, i4_cell, machine_cell
from fgnav.scenarios._cylinders import in_camera, outline, project

RUNS, FAULT_RUNS, IMAGE_RUNS = 50, 20, 8
HEADER = ["", "sound", "doubtful", "failed", "sound but worse", "before", "after", "its sigma"]
HEADER += ["least gain", "NEES", "ideal", "CPU s"]


def cell_of(machine, seed, **options):
    return i4_cell(seed, **options) if machine == "i4" else machine_cell(machine, seed, **options)


def free_names(cell):
    return [name for name in cell.parameters if name not in MECHANISMS[cell.machine].sigmas]


def errors(cell, parameters):
    return np.array([parameters[name] - cell.parameters[name] for name in free_names(cell)])


def nees(cell, result):
    error, free = errors(cell, result.parameters), np.diag(result.covariance) > 0
    return error @ np.linalg.solve(result.covariance[np.ix_(free, free)], error)


def tool_error(cell, machine):
    return aligned_error(machine.direct(cell.board_encoders)[:, :3], cell.board_positions)


def rms(values, axis=None):
    return np.sqrt(np.mean(np.square(values), axis=axis))


def estimate(method, cell, views=None):
    return method(MECHANISMS[cell.machine], views or cell.edges, camera=cell.camera)


def online(mechanism, views, *, camera):
    calibrator = Calibrator(mechanism, camera=camera)
    for view in views:
        calibrator.add(view)
    return calibrator.result()


def rod_ends(cell, parameters):
    """At the cell's encoder values, by Newton's method on the simulator's inverse kinematics."""
    if cell.machine == "i4":
        assemble, centre = _i4._assemble, (_i4._LOW + _i4._HIGH) / 2
    else:
        design = _machines._DESIGNS[cell.machine]
        assemble, centre = design.assemble, np.add(design.low, design.high) / 2
    wanted = cell.encoders
    poses = np.tile(centre, (len(wanted), 1))
    for damping in [0.5] * 3 + [1] * 8:
        encoders, ends = assemble(parameters, poses)
        steps = 1e-7 * np.eye(len(centre))
        slopes = np.stack([assemble(parameters, poses + s)[0] - encoders for s in steps], 2) / 1e-7
        poses += damping * np.linalg.solve(slopes, (wanted - encoders)[..., None])[..., 0]
    return ends


def cramer_rao(cell):
    """The free parameters' least variances, by differences of the simulator alone.

    The other unknowns are the camera's pose, the rods' spacing and radius, and the edges' bias.
    """
    names, rods = free_names(cell), cell.rod_ends.shape[1]
    seen = np.concatenate([rods * pose + view.rods for pose, view in enumerate(cell.edges)])

    def edges(change, shares):
        ends = rod_ends(cell, cell.parameters | dict(zip(names, values + change[8:], strict=True)))
        ends[:, 1::2] += change[6] * (ends[:, 1::2] - ends[:, ::2]) / 2
        ends[:, ::2] -= change[6] * np.nan_to_num(ends[:, 1::2] - ends[:, ::2]) / 2
        ends = in_camera(cell.base_T_camera.retract(change[:6]), ends).reshape(-1, 2, 3)[seen]
        return project(cell.camera, outline(ends, cell.rod_radius + change[7], shares))

    values = np.array([cell.parameters[name] for name in names])
    grid, still = np.linspace(0.08, 0.92, 22), np.zeros(8 + len(names))
    measured = np.concatenate([view.pixels for view in cell.edges])
    along = edges(still, np.tile(grid, (len(seen), 1)))
    shares = grid[np.linalg.norm(along[:, 0, None] - measured[:, 0, :, None], axis=3).argmin(2)]
    here = edges(still, shares)
    normals = (edges(still, shares + 1e-6) - here)[..., ::-1] * [1, -1]
    normals /= np.linalg.norm(normals, axis=3, keepdims=True)
    moves = [(edges(step, shares) - here) / 1e-7 for step in 1e-7 * np.eye(len(still))]
    rows = np.column_stack([np.sum(move * normals, axis=3).ravel() for move in moves])
    rows = np.column_stack([np.sign(rows[:, 7]), rows]) / cell.edges[0].sigmas[0, 0]
    rows = rows[:, rows.any(axis=0)]  # single rods have no spacing
    return np.diag(np.linalg.inv(rows.T @ rows))[-len(names) :]


def exact():
    rows = []
    for machine in MECHANISMS:
        worst = np.zeros(2)
        for seed in range(10):
            options = {}
            if machine == "i4":
                random, target = np.random.default_rng(seed), np.array([1.4, 0.5, -0.4])
                eye = target + 2.5 * gtsam.Unit3(random.normal(size=3)).point3()
                look = gtsam.PinholeCameraCal3_S2.Lookat
                options["base_T_camera"] = look(
                    eye, target, random.normal(size=3), gtsam.Cal3_S2()
                ).pose()
            cell = cell_of(machine, seed, pixel_sigma=0, offset=0.005, **options)
            found = (estimate(method, cell).parameters for method in (calibrate, four_steps))
            worst = np.maximum(worst, [np.abs(errors(cell, p)).max() for p in found])
        rows.append([machine, *(f"{value:.0e}" for value in worst)])
    print_table("Exact edge lines, 10 runs: largest error", ["", "joint", "four steps"], rows)


def lines():
    rows = []
    for machine in MECHANISMS:
        runs = []
        for seed in range(RUNS):
            cell, start = cell_of(machine, seed), time.process_time()
            result, seconds = estimate(calibrate, cell), time.process_time() - start
            spoilt = estimate(calibrate, cell_of(machine, seed, bad=0.1))
            found = [
                errors(cell, r.parameters) for r in (result, estimate(four_steps, cell), spoilt)
            ]
            apart = 0.0
            if seed < 10:
                sigmas = np.array([result.sigmas[name] for name in free_names(cell)])
                apart = np.max(
                    np.abs(errors(cell, estimate(online, cell).parameters) - found[0]) / sigmas
                )
            sound = result.verdict.level == "sound"
            runs.append((*found, cramer_rao(cell), nees(cell, result), sound, apart, seconds))
        joint, steps, bad, variances, scores, sound, apart, seconds = map(
            np.array, zip(*runs, strict=True)
        )
        bound, freedom = np.sqrt(variances.mean(axis=0)), joint.shape[1]
        low, high = chdtri(freedom * RUNS, [0.975, 0.025]) / RUNS
        ratios = rms(joint, 0) / bound
        rows.append(
            [
                machine,
                *(f"{1e3 * rms(x):.3f}" for x in (steps, joint, bad, bound)),
                f"{rms(joint) / rms(bound):.2f}; {ratios.max():.2f}",
                f"{scores.mean():.2f} ({low:.2f} to {high:.2f})",
                sound.sum(),
                f"{apart.max():.3f}",
                f"{seconds.mean():.2f}",
            ]
        )
    header = ["", "four steps", "joint", "10% bad", "bound", "over the bound: all; worst", "NEES"]
    print_table(f"{RUNS} runs on edge lines", [*header, "sound", "online apart", "CPU s"], rows)


def faults():
    cases = {
        "Tower 1 leans 0.2 degrees": ({"lean": np.radians(0.2)}, ["leg1.lean"]),
        "Its rods are 0.5 mm long": ({"length": 5e-4}, ["leg1.length"]),
        "Its belt moves 0.3% far": ({"scale": 0.003}, ["leg1.scale"]),
        "All three": (
            {"lean": np.radians(0.2), "length": 5e-4, "scale": 0.003},
            ["leg1.lean", "leg1.length", "leg1.scale"],
        ),
        "Its rods are 0.1 mm long": ({"length": 1e-4}, ["leg1.length"]),
        "The focal length is 2% off": ({"focal": 0.02}, ["lens.focal"]),
        "Play of 0.05 mm": ({"play": 5e-5}, []),
    }
    rows = []
    for title, (done, names) in cases.items():
        runs = []
        for seed in range(FAULT_RUNS):
            cell = machine_cell("linear-delta", seed, faults=done)
            result = estimate(calibrate, cell)
            named = sorted(fault.name for fault in result.faults) == names
            named &= bool(names) or "off their encoder values" in str(result.verdict)
            runs.append((named, nees(cell, result), tool_error(cell, result.mechanism)))
        named, scores, tool = zip(*runs, strict=True)
        rows.append([title, sum(named), f"{np.mean(scores):.1f}", f"{1e3 * rms(tool):.3f}"])
    header = ["", "named, and nothing else", "NEES", "tool (mm)"]
    print_table(f"{FAULT_RUNS} runs of a faulty linear delta", header, rows)


def from_images(cell):
    """The verdict, the tool's error before and after, its sigma, the NEES and the seconds."""
    nominal, pictures, start = MECHANISMS[cell.machine], list(cell.images()), time.process_time()
    before = tool_error(cell, nominal)
    try:
        views = find_edges(nominal, cell.camera, cell.encoders, pictures, base_T_camera=cell.guess)
        result = estimate(calibrate, cell, views)
        after = tool_error(cell, result.mechanism)
    except NoAnswerError:
        return "failed", before, *[np.nan] * 4
    seconds = time.process_time() - start
    return result.verdict.level, before, after, result.tool_sigma, nees(cell, result), seconds


def rendered(title, first=0):
    rows, everything = [], []
    for number, machine in enumerate(MECHANISMS):
        options = {"locked_poses": 0} if machine == "i4" else {}
        seeds = first + number * IMAGE_RUNS + np.arange(IMAGE_RUNS)
        cells = [cell_of(machine, s, workshop=Workshop.hard(s), **options) for s in seeds.tolist()]
        runs = [from_images(cell) for cell in cells]
        rows.append(summary(machine, runs, len(free_names(cells[0]))))
        everything += runs
    rows.append(summary("all", everything, np.mean([float(row[-2]) for row in rows])))
    print_table(title, HEADER, rows)


def summary(name, runs, freedom):
    levels = np.array([run[0] for run in runs])
    before, after, sigmas, scores, seconds = np.array([run[1:] for run in runs]).T
    done = np.isfinite(after)
    return [
        name,
        *(np.sum(levels == level) for level in ("sound", "doubtful", "failed")),
        np.sum((levels == "sound") & (after > before)),
        *(f"{1e3 * rms(x[done]):.3f}" for x in (before, after, sigmas)),
        f"{np.min((before / after)[done]):.0f}",
        f"{scores[done].mean():.1f}",
        f"{freedom:g}",
        f"{seconds[done].mean():.1f}",
    ]


def hard():
    rendered("Twenty hard images a run: the tool's error (mm)")
    rendered("The same on seeds that the noise model was not made with", first=200)


if __name__ == "__main__":
    main({"exact": exact, "lines": lines, "faults": faults, "hard": hard})
