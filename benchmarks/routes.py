"""Routes: `python benchmarks/routes.py [gardens dinov2 kitti others corridors scale]`.

`dinov2` needs `pip install torch transformers`, and is left out without them.
"""

import runpy
import time
import warnings
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import cv2
import gtsam
import numpy as np
from common import DATA, main, print_table

from fgnav.appearance import AppearanceSensor, SequenceLocator, train_atlas
from fgnav.appearance.internal import INSIDE_95
from fgnav.errors import InputWarning
from fgnav.factors import Odometry
from fgnav.io import read_camera, read_posed_images, read_positions
from fgnav.montecarlo._room import CORRIDOR, nearest_image
from fgnav.motion import FloorModel, OdometryModel
from fgnav.scenarios import corridor
from fgnav.scenarios._corridor import LAP, Corridor, drive
from fgnav.solvers import Smoother

warnings.simplefilter("ignore", InputWarning)
cv2.setNumThreads(1)

SEEDS = (21, 22, 23)  # no setting was chosen on these


def both_ways(atlas, images):
    locator = SequenceLocator(atlas)
    return {"alone": list(map(atlas.locate, images)), "sequence": list(map(locator.locate, images))}


def score(fixes, truth):
    """Which are accepted, all errors, and the share of accepted ones inside their ellipses."""
    accepted = np.array([fix.accepted for fix in fixes])
    errors = np.array([fix.position for fix in fixes]) - truth
    pairs = ((fix, error) for fix, error in zip(fixes, errors, strict=True) if fix.accepted)
    inside = [e @ np.linalg.solve(fix.covariance[:2, :2], e) <= INSIDE_95 for fix, e in pairs]
    return accepted, np.linalg.norm(errors, axis=1), f"{np.mean(inside):.0%}"


def gardens(descriptor=None):
    walks = {p.stem: read_positions(p) for p in sorted((DATA / "gardens").glob("*.csv"))}
    images, rows = {name: list(walk.images()) for name, walk in walks.items()}, []
    for first, (begin, end), seconds in (
        ("day_right", (0, 200), ("day_left", "night_right")),
        ("night_right", (0, 200), ("day_left",)),
        ("day_right", (0, 100), ("day_left", "night_right")),
        ("day_right", (100, 200), ("day_left", "night_right")),
        ("night_right", (0, 100), ("day_right",)),
        ("night_right", (100, 200), ("day_right",)),
    ):
        places, frames = walks[first].positions, np.arange(0, 199.01, 0.1)
        path = np.column_stack([np.interp(frames, range(200), axis) for axis in places.T])

        def right(found, path=path, frames=frames):
            nearest = np.linalg.norm(np.array(found)[:, None] - path, axis=2).argmin(axis=1)
            return np.abs(frames[nearest] - np.arange(200)) <= 3.5

        known = images[first][begin:end], places[begin:end]
        atlas = train_atlas(*known, descriptor=descriptor)
        for second in seconds:
            peer = right(list(map(nearest_image(*known), images[second])))
            rows.append([f"{first}, {begin} to {end - 1}", second, f"{peer.mean():.1%}"])
            for fixes in both_ways(atlas, images[second]).values():
                good, accepted = right([f.position for f in fixes]), score(fixes, places)[0]
                rows[-1] += [f"{np.mean(accepted & each):.1%}" for each in (good, ~good)]
    header = ["Trained on", "Asked", "Nearest image right", "Alone: right", "Wrong"]
    print_table("gardens: shares of all images", [*header, "In sequence: right", "Wrong"], rows)


def dinov2():
    if not (find_spec("torch") and find_spec("transformers")):
        return
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples/dinov2_descriptor.py"))
    vectors, seconds = {}, []

    def describe(image):
        if (key := image.tobytes()) not in vectors:
            start = time.process_time()
            vectors[key] = example["describe"](image)
            seconds.append(time.process_time() - start)
        return vectors[key]

    gardens(describe)
    print(f"\nThat was with DINOv2, which took {1000 * np.median(seconds):.0f} ms an image.")


@cache
def kitti_drives():
    folder = DATA / "kitti00-loop"
    table = read_posed_images(folder / "video.mp4", folder / "poses.txt")
    images, start = table.images(), time.process_time()
    atlas = train_atlas(
        (next(images) for _ in range(1400)),
        table.positions[:1400],
        headings=table.headings[:1400],
        camera=read_camera(folder / "calib.txt"),
    )
    print(f"\nTraining on kitti00-loop, with decoding, took {time.process_time() - start:.0f} s")
    return atlas, list(images)[50:], np.column_stack([table.positions, table.headings])[1450:]


def kitti():
    (atlas, images, poses), rows = kitti_drives(), []
    for name, fixes in both_ways(atlas, images).items():
        accepted, errors, inside = score(fixes, poses[:, :2])
        figures = (f"{f(errors[accepted]):.2f}" for f in (np.median, np.max))
        rows.append([name, f"{accepted[109:192].mean():.0%}", *figures, inside])
    header = ["", "Accepted of 1559 to 1641", "Median error (m)", "Largest (m)", "In 95% ellipse"]
    print_table("kitti00-loop: trained on 0 to 1399, asked about 1450 to 1699", header, rows)

    truth, rows = [gtsam.Pose2(*pose) for pose in poses[:190]], []
    known = {"start": gtsam.Pose3(truth[0])}
    for name, model, options in (
        ("Odometry alone", None, known),
        ("With the atlas", atlas, known),
        ("With the atlas and no start", atlas, {}),
    ):
        smoother = drift(model, images, truth, Smoother(**options))
        errors = np.linalg.norm(smoother.smooth().positions[:, :2] - poses[:190, :2], axis=1)
        rows.append([name, *(f"{np.sqrt(np.mean(e**2)):.2f}" for e in (errors, errors[120:185]))])
    header = ["", "RMS error (m)", "On the trained street (m)"]
    print_table("kitti00-loop, frames 1450 to 1639, with simulated odometry", header, rows)


def drift(atlas, images, truth, smoother):
    """Odometry is 1% long and turns by 0.5 mrad a frame, with noise of 2 cm and 2 mrad."""
    odometry, rng = smoother.add(OdometryModel()), np.random.default_rng(0)
    smoother.add(FloorModel())
    sensor = atlas and smoother.add(AppearanceSensor(atlas))
    for index, pose in enumerate(truth):
        if index:
            step = truth[index - 1].between(pose)
            step = step.retract(rng.normal([0.01 * step.x(), 0, 5e-4], [0.02, 0.02, 0.002]))
            odometry.add(index - 1, index, Odometry(gtsam.Pose3(step), 0.05, 0.004))
        smoother.add_pose(index)
        smoother.commit()
        if sensor:
            sensor.add_image(smoother, index, images[index])
    return smoother


def others():
    rows = []
    for name, source, path in (
        ("kitchen", "images", "poses.txt"),
        ("dino-ring", "images", "poses.txt"),
        ("tum-rgbd", "rgb.txt", "groundtruth.txt"),
        ("euroc-mh01", "mav0/cam0/data.csv", "mav0/state_groundtruth_estimate0/data.csv"),
    ):
        table = read_posed_images(DATA / name / source, DATA / name / path)
        images, places = list(table.images()), table.positions
        atlas = train_atlas(images[::2], places[::2], headings=table.headings[::2])
        accepted, errors, inside = score(list(map(atlas.locate, images[1::2])), places[1::2])
        found = list(map(nearest_image(images[::2], places[::2]), images[1::2]))
        peer = np.linalg.norm(found - places[1::2], axis=1)
        means = (f"{1000 * each.mean():.1f}" for each in (errors, peer))
        rows.append([name, f"{accepted.mean():.0%}", *means, inside])
    header = ["Set", "Accepted", "Mean error (mm)", "Nearest image", "In 95% ellipse"]
    print_table("Even frames against odd", header, rows)


def photographs(scene, poses, light, rng):
    return [scene.render(*p, size=(160, 120), focal=115, light=light, seed=rng) for p in poses]


def corridors():
    rows = []
    for name, decoration in (("decorated", 1.0), ("bare", 0.03)):
        worlds = [corridor(seed, decoration=decoration) for seed in SEEDS]
        for way in ("single", "sequence"):
            runs = [CORRIDOR.methods[way](world) for world in worlds]
            shares = (np.mean([r[n].values for r in runs]) for n in ("right", "wrong", "inside_95"))
            rows.append([name, way, *(f"{share:.1%}" for share in shares)])
    header = ["Corridor", "", "Accepted within 1 m", "Accepted farther off", "In 95% ellipse"]
    print_table("The scenario corridor, three seeds", header, rows)


def scale():
    rng, lap, rows, atlases = np.random.default_rng(0), drive(np.arange(500) * LAP / 500), [], []
    scenes = [Corridor(100 + index) for index in range(10)]
    asked = drive(rng.uniform(0, LAP, 100), aside=0.2)
    tests = photographs(scenes[0], asked, 0.5, rng)
    for count in (1, 10):
        images = [image for scene in scenes[:count] for image in photographs(scene, lap, 0.1, rng)]
        places = np.vstack([lap[:, :2] + np.array([30 * index, 0]) for index in range(count)])
        start = time.process_time()
        atlases.append(train_atlas(images, places))
        rows.append([len(atlases[-1]._routes[0].map.places), f"{time.process_time() - start:.0f}"])
    seconds = np.zeros((2, 2))
    for _ in range(3):  # in turns, so that both meet the same load
        for index, atlas in enumerate(atlases):
            for way, locate in enumerate((atlas.locate, SequenceLocator(atlas).locate)):
                start = time.process_time()
                list(map(locate, tests))
                seconds[index, way] += (time.process_time() - start) / (3 * len(tests))
    for row, atlas, times in zip(rows, atlases, seconds, strict=True):
        accepted, errors, _ = score(list(map(atlas.locate, tests)), asked[:, :2])
        row += [
            *(f"{1000 * each:.1f}" for each in times),
            f"{np.mean(accepted & (errors < 1)):.0%}",
        ]
    header = ["Views", "Training (CPU s)", "Query (ms)", "In sequence (ms)", "Accepted and right"]
    print_table("Ten times the views", header, rows)


if __name__ == "__main__":
    parts = {"corridors": corridors, "scale": scale}
    real = {part.__name__: part for part in (gardens, dinov2, kitti, others)}
    main(real | parts if DATA.is_dir() else parts)
