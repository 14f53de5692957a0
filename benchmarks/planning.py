"""The planner on public maps, beside its peers: `pip install pyastar2d scikit-fmm` first.

Times are the process's CPU seconds. `--all` puts every query of each `.scen` through `routes`.
"""

import io
import sys
from contextlib import redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time

import cv2
import numpy as np
import shapely
from common import DATA, in_fresh_process, main, print_table
from scipy import ndimage

from fgnav.io import read_map, read_queries, read_summary
from fgnav.planning import Map, NoRouteError, plan

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from planning_oracles import Judge, Lattice, dubins_length, path_faults

GRIDS, ROS = DATA / "movingai", DATA / "ros-maps"
EVERY_QUERY = "--all" in sys.argv


def timed(function, *arguments, **options):
    start = process_time()
    return function(*arguments, **options), process_time() - start


def attempt(*arguments, **options):
    try:
        return plan(*arguments, **options)
    except NoRouteError:
        return None


def spread(queries, count):
    return queries[np.unique(np.linspace(0, len(queries) - 1, count).astype(int))]


def random_points(area, count, random):
    free = area.centres()[~area.blocked]
    return random.choice(free, count) + random.uniform(-0.3, 0.3, (count, 2)) * area.resolution


def routes():
    def row(name, judge, pairs, joined, clearance=0.0):
        found = [attempt(judge.area, a, b, clearance=clearance) for a, b in pairs]
        exists = [joined(a, b) for a, b in pairs]
        missed = sum(wanted and not f for wanted, f in zip(exists, found, strict=True))
        collisions = sum(not judge.passes(f.route, clearance) for f in found if f)
        return [name, clearance, len(pairs), sum(exists), missed, collisions]

    rows, random = [], np.random.default_rng(0)
    for file in sorted(GRIDS.glob("*.map")):
        judge = Judge(read_map(file))
        queries = read_queries(f"{file}.scen", judge.area)
        pairs = (queries if EVERY_QUERY else spread(queries, 100)).reshape(-1, 2, 2)
        rows.append(row(file.stem, judge, pairs, judge.joined))
    for name in ("depot", "warehouse", "tb3_sandbox", "willow-2010-02-18-0.10", "100by100_20"):
        judge, count = Judge(read_map(ROS / f"{name}.yaml")), 500 if EVERY_QUERY else 50
        pairs = random_points(judge.area, 2 * count, random).reshape(-1, 2, 2)
        rows.append(row(name, judge, pairs, judge.joined))
        # Buffering cuts corners by 0.12% of the distance; the larger distance makes up for it.
        parts = shapely.get_parts(judge.free.buffer(-0.2505 / judge.area.resolution, quad_segs=16))

        def joined(a, b, parts=parts, judge=judge):
            return shapely.contains(parts, shapely.multipoints(judge.cells([a, b]))).any()

        rows.append(row(name, judge, pairs, joined, 0.25))
    header = ["Map", "Clearance", "Queries", "With a route", "Missed", "Collisions"]
    print_table("Routes, judged by shapely on the original map", header, rows)


def lengths():
    rows = []
    for file in sorted(GRIDS.glob("*.shortest.csv")):
        name = file.name.split(".")[0]
        judge, table = (
            Judge(read_map(GRIDS / f"{name}.map")),
            np.loadtxt(file, delimiter=",", skiprows=1),
        )
        found = [plan(judge.area, query[:2], query[2:4]) for query in table]
        excess = np.array([f.length for f in found]) / table[:, 4] - 1
        collisions = sum(not judge.passes(f.route) for f in found)
        rows.append([name, len(table), f"{excess.mean():.4%}", f"{excess.max():.4%}", collisions])
    header = ["Map", "Queries", "Mean", "Worst", "Collisions"]
    print_table("Length over the exact shortest", header, rows)


def arrival_times(blocked, cost, x, y, split=1):
    """Fast marching from the centre of a cell, on a grid whose cells are split `split` times."""
    import skfmm

    if split > 1:
        blocked, cost = (np.kron(a, np.ones((split, split), a.dtype)) for a in (blocked, cost))
    front = np.ones(blocked.shape)
    front[y * split + split // 2, x * split + split // 2] = 0
    times = skfmm.travel_time(np.ma.MaskedArray(front, blocked), 1 / cost, dx=1 / split)
    return times[split // 2 :: split, split // 2 :: split]


def speed():
    import pyastar2d

    rows = []
    for name in ("Berlin_0_512", "Berlin_0_1024"):
        area = read_map(GRIDS / f"{name}.map")
        queries = spread(read_queries(GRIDS / f"{name}.map.scen", area), 200)
        weights, ones = np.where(area.blocked, np.inf, 1).astype(np.float32), np.ones(area.shape)
        plan(area, queries[-1, :2], queries[-1, 2:])
        ours, astar, marching = [], [], []
        for number, query in enumerate(queries):
            x, y, to_x, to_y = query.astype(int)
            ours.append(timed(plan, area, query[:2], query[2:])[1])
            astar.append(timed(pyastar2d.astar_path, weights, (y, x), (to_y, to_x), True)[1])
            if number % 20 == 0:
                marching.append(timed(arrival_times, area.blocked, ones, x, y)[1])
        first = timed(plan, Map(area.blocked), queries[100, :2], queries[100, 2:])[1]
        a, b, c = (1e3 * np.median(times) for times in (ours, astar, marching))
        rows.append([name, *(f"{v:.1f}" for v in (a, b, c, a / b, c / a, 1e3 * first))])
    header = ["Map", "fgnav", "pyastar2d", "scikit-fmm", "fgnav / pyastar2d", "scikit-fmm / fgnav"]
    print_table("Median query in ms", [*header, "First query on a map"], rows)


def preferred():
    rows = []
    for name in ("depot", "warehouse", "willow-2010-02-18-0.10", "100by100_20"):
        area, seconds = read_map(ROS / f"{name}.yaml"), []
        for ends in random_points(area, 400, np.random.default_rng(2)).reshape(-1, 2, 2):
            both = [
                timed(attempt, area, *ends, clearance=0.25, preferred_clearance=distance)
                for distance in (0, 1)
            ]
            seconds += [[time for _, time in both]] if both[0][0] else []
        times = np.array(seconds[1:])  # the first prepares the map
        (plain, wide), means = 1e3 * np.median(times, axis=0), times.mean(axis=0)
        figures = plain, wide, wide / plain, means[1] / means[0]
        rows.append([name, len(times), *(f"{value:.1f}" for value in figures)])
    header = ["Map", "Queries", "Plain", "Preferring 1 m", "Ratio", "Ratio of the means"]
    print_table("Median query in ms, with a clearance of 0.25 m", header, rows)


def weighted():
    random = np.random.default_rng(0)
    paris, depot = read_map(GRIDS / "Paris_1_256.map"), ROS / "depot.yaml"
    noise = ndimage.gaussian_filter(random.normal(size=paris.shape), 8)
    smooth = 1 + 4 * (noise - noise.min()) / np.ptp(noise)
    patches = np.kron(random.choice([1.0, 2.0, 5.0], (16, 16)), np.ones((16, 16)))
    maps = {
        "Smooth, 1 to 5": Map(np.zeros(paris.shape), cost=smooth),
        "Patches of 1, 2 and 5": Map(np.zeros(paris.shape), cost=patches),
        "Paris_1_256, smooth": paris.with_costs(cost=smooth),
        "depot with depot_speed": read_map(depot, cost_mask=ROS / "depot_speed.yaml"),
    }
    rows = []
    for name, area in maps.items():
        cells, centres = np.argwhere(~area.blocked), area.centres()
        ratios, seconds = [], []
        for y, x in random.choice(cells, 2):
            marched = [arrival_times(area.blocked, area.cost, x, y, split) for split in (1, 3)]
            for j, i in random.choice(np.argwhere(np.ma.filled(marched[0], 0) > 100), 8):
                found, time = timed(plan, area, centres[y, x], centres[j, i])
                paper = plan(area, centres[y, x], centres[j, i], smoothing=1.05)
                plain, fine = (times[j, i] * area.resolution for times in marched)
                ratios.append([found.cost / plain, found.cost / fine, paper.cost / fine])
                seconds.append(time)
        columns = [
            f"{r.mean():+.2%} ({r.min():+.2%} to {r.max():+.2%})" for r in np.transpose(ratios) - 1
        ]
        rows.append([name, *columns, f"{1e3 * np.median(seconds):.0f}"])
    header = ["Map", "Same grid", "Grid 3 times as fine", "The same, smoothing 1.05", "Median ms"]
    print_table("Cost over scikit-fmm's: mean and range of 16 queries", header, rows)


def cross_large_map(options):
    plan(Map([[0, 1, 0], [0, 0, 0]], cost=[[1, 1, 1], [1, 2, 1]]), (0.5, 0.5), (2.5, 0.5))
    start = process_time()
    plan(read_map(ROS / "100by100_20.yaml"), (1, 1), (99, 99), **options)
    return process_time() - start


def large():
    in_fresh_process(cross_large_map, {})  # compiles
    rows = []
    for options in ({}, {"clearance": 0.3}, {"clearance": 0.3, "preferred_clearance": 1.0}):
        seconds, megabytes = in_fresh_process(cross_large_map, options)
        name = ", ".join(f"{key} {value}" for key, value in options.items()) or "none"
        rows.append([name, f"{seconds:.2f}", f"{megabytes:.0f}"])
    title = "2000 x 2000 cells from corner to corner, with reading and preparing the map"
    print_table(title, ["Options", "Seconds", "Peak MB of the process"], rows)


def command_seconds(*arguments):
    from fgnav.cli import main as fgnav

    start, quiet = process_time(), io.StringIO()
    with suppress(SystemExit), redirect_stdout(quiet), redirect_stderr(quiet):
        fgnav(["plan", *map(str, arguments)])
    return process_time() - start


def huge():
    random, rows = np.random.default_rng(0), []
    blocks, specks = np.full((10000, 10000), 254, np.uint8), np.full((4000, 4000), 254, np.uint8)
    for x, y in random.integers(200, 9600, (1500, 2)):
        blocks[y : y + 100, x : x + 100] = 0
    specks[tuple(random.integers(100, 3900, (2, 32000)))] = 0
    specks[50, -50:] = specks[:50, -50] = 0
    car = "--footprint [[-0.5,-0.5],[2,-0.5],[2,0.5],[-0.5,0.5]] --turn-radius 3"
    runs = {
        "10,000 x 10,000, blocks: a route and its report": (blocks, "--goal 495,495"),
        "The same, a path for a footprint": (blocks, f"--goal 495,495,0 {car}"),
        "4,000 x 4,000, specks: a route": (specks, "--goal 196,196 --no-report"),
        "The same, to a sealed corner": (specks, "--goal 199,199 --no-report"),
    }
    with TemporaryDirectory() as folder:
        file = Path(folder) / "map.yaml"
        keys = "resolution: 0.05\norigin: [0, 0, 0]\noccupied_thresh: 0.65\nfree_thresh: 0.196"
        file.write_text(f"image: map.pgm\n{keys}\n")
        for name, (image, options) in runs.items():
            cv2.imwrite(str(file.with_suffix(".pgm")), image)
            arguments = f"--start 3,3,0 --clearance 0.2 {options}".split()
            seconds, peak = in_fresh_process(command_seconds, file, "--out", folder, *arguments)
            answer = read_summary(file.with_name("summary.json"))["reason"] or "found"
            rows.append([name, answer, f"{seconds:.1f}", f"{peak:.0f}"])
    print_table("The whole command", ["Map", "Answer", "Seconds", "Peak MB"], rows)


def open_space():
    random, area = np.random.default_rng(0), Map(np.zeros((100, 100)))
    ratios, gaps = [], []
    for reach in np.repeat([1, 5, 30], 200):
        start, goal = random.uniform(-1, 1, (2, 3)) * [reach, reach, np.pi] + [50, 50, 0]
        if found := attempt(area, start, goal, turn_radius=3):
            ratios.append(found.path.length / dubins_length(start, goal, 3) - 1)
            gaps.append(path_faults(found.path, start, goal, 3))
    row = [600, len(ratios), f"{np.mean(ratios):.4%}", f"{max(ratios):.4%}", f"{max(gaps):.0e}"]
    header = ["Pose pairs", "Solved", "Mean over Dubins", "Worst", "Largest gap"]
    print_table("Paths in open space", header, [row])


def path_row(name, judge, lattice, clearance, radius):
    random = np.random.default_rng(0)
    results, too_close, gaps, seconds, ratios = [], 0, [], [], []
    for _ in range(60 if EVERY_QUERY else 20):
        first = lattice.random_state(random)
        shortest = lattice.lengths_from(first)
        for last in (lattice.random_state(random) for _ in range(5)):
            ends = lattice.pose(first), lattice.pose(last)
            found, time = timed(attempt, judge.area, *ends, clearance=clearance, turn_radius=radius)
            results.append((shortest[last] < np.inf, found is not None))
            seconds.append(time)
            if found:
                gaps.append(path_faults(found.path, *ends, radius))
                too_close += not judge.passes(found.path.sample(0.01), clearance, 2e-5)
            if all(results[-1]):
                ratios.append(found.path.length / shortest[last])
    exists, solved = np.transpose(results)
    counts = len(results), exists.sum(), (exists & solved).sum(), (solved & ~exists).sum()
    return [
        *(name, radius, *counts, too_close, f"{max(gaps):.0e}"),
        f"{np.mean(ratios):.3f}, {max(ratios):.3f}",
        f"{1e3 * np.median(seconds):.0f}, {1e3 * max(seconds):.0f}",
    ]


def paths():
    rows, clearance = [], 0.3
    for name, stride in (("depot", 2), ("warehouse", 4)):
        judge = Judge(read_map(ROS / f"{name}.yaml"))
        for radius in (0.8, 2.0):
            lattice = Lattice(judge.area, clearance, radius, stride)
            rows.append(path_row(name, judge, lattice, clearance, radius))
    header = ["Map", "Radius", "Pairs", "Lattice solves", "Of those, fgnav", "fgnav alone"]
    header += ["Too close", "Largest gap", "Length over lattice's: mean, worst", "Median, worst ms"]
    print_table(f"Forward paths with a clearance of {clearance} m", header, rows)


if __name__ == "__main__":
    sys.argv = [word for word in sys.argv if word != "--all"]
    # On Linux a child inherits its parent's peak memory, so `large` must come first.
    parts = (large, huge, routes, lengths, speed, preferred, weighted, open_space, paths)
    main({part.__name__: part for part in parts})
