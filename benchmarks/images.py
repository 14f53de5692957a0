"""Images to a trajectory, by the whole command: [speed] [stills] [variants] [surveys] [laboratory].

`speed` and `stills` need `pip install pycolmap`.
"""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
from common import DATA, in_fresh_process, main, print_table

from fgnav import cli, fusion, io
from fgnav.evaluation import compare, pose_errors
from fgnav.factors import Trajectory
from fgnav.montecarlo import Campaign

KITTI, STILLS = DATA / "kitti00-images", DATA / "herz-jesus"


def run(source, camera, *options):
    """The whole command's seconds, its poses, and its summary."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "fgnav", "run", source, "--camera", camera, "--out", out]
        start = time.perf_counter()
        finished = subprocess.run([*command, *options], capture_output=True, text=True, check=False)
        seconds = time.perf_counter() - start
        assert finished.returncode in (0, 3), finished.stderr
        poses = io.read_trajectory(Path(out, "trajectory.tum")).poses
        return seconds, poses, io.read_summary(Path(out, "summary.json"))


def ate(poses, folder, numbers=None):
    if folder == STILLS:
        rows = np.loadtxt(folder / "truth" / "positions.csv", delimiter=",", skiprows=1)
        places = np.tile(np.eye(4), (len(rows), 1, 1))
        places[:, :3, 3] = rows[:, 1:]
        truth, first = Trajectory(rows[:, 0], places), 0
    else:
        truth, first = io.read_trajectory(folder / "poses.txt"), 15
    estimate = Trajectory(truth.times if numbers is None else numbers, poses)
    return compare(estimate, Trajectory(truth.times[first:], truth.poses[first:])).ate


def colmap(folder):
    """Its CPU seconds, its ATE, and its number of poses, with stills matched exhaustively.

    It starts from the given camera and may refine what `refine_lens` does: one focal length, the
    principal point, and two radial terms.
    """
    import pycolmap

    camera, start = io.read_camera(folder / "K.txt"), time.process_time()
    pycolmap.logging.minloglevel = 2
    reader = pycolmap.ImageReaderOptions()
    reader.camera_params = f"{camera.fx},{camera.cx + 0.5},{camera.cy + 0.5},0,0"
    reader.camera_model = "RADIAL"
    options = pycolmap.IncrementalPipelineOptions()
    options.ba_refine_focal_length = options.ba_refine_extra_params = True
    options.ba_refine_principal_point = True
    with tempfile.TemporaryDirectory() as work:
        database, images = Path(work, "database.db"), folder / "images"
        pycolmap.extract_features(database, images, camera_mode="SINGLE", reader_options=reader)
        (pycolmap.match_exhaustive if folder == STILLS else pycolmap.match_sequential)(database)
        models = pycolmap.incremental_mapping(database, images, work, options)
    seconds = time.process_time() - start
    model = max(models.values(), key=lambda model: model.num_reg_images())
    found = sorted((int(Path(i.name).stem), i) for i in model.images.values() if i.has_pose)
    poses = np.tile(np.eye(4), (len(found), 1, 1))
    poses[:, :3] = [image.cam_from_world().inverse().matrix() for _, image in found]
    return seconds, ate(poses, folder, [float(number) for number, _ in found]), len(found)


def children_seconds():
    times = os.times()
    return times.children_user + times.children_system


def speed():
    for _ in range(2):  # the first run may compile
        start = children_seconds()
        poses = run(KITTI / "images", KITTI / "K.txt")[1]
    ours, (theirs, their_ate, count) = children_seconds() - start, colmap(KITTI)
    rows = [
        ["fgnav", len(poses), f"{ours:.1f}", "1.0", f"{ate(poses, KITTI):.3f}"],
        ["pycolmap", count, f"{theirs:.0f}", f"{theirs / ours:.1f}", f"{their_ate:.3f}"],
    ]
    print_table("kitti00-images", ["", "Poses", "CPU seconds", "Time / fgnav", "ATE (m)"], rows)


def stills():
    files, rows = sorted((STILLS / "images").iterdir()), []
    count = len(files)
    for title, order in (
        ("fgnav", range(count)),
        ("fgnav, shuffled", np.random.default_rng(0).permutation(count)),
    ):
        with tempfile.TemporaryDirectory() as folder:
            for number, file in zip(order, files, strict=True):
                Path(folder, f"{number:04}.jpg").write_bytes(file.read_bytes())
            start, poses = children_seconds(), run(folder, STILLS / "K.txt")[1]
        error = ate(poses[order], STILLS)
        rows.append([title, len(poses), f"{children_seconds() - start:.0f}", f"{error:.4f}"])
    seconds, error, placed = colmap(STILLS)
    rows.append(["pycolmap", placed, f"{seconds:.0f}", f"{error:.4f}"])
    print_table("herz-jesus", ["", "Poses", "CPU seconds", "ATE (m)"], rows)


def variants():
    rows = []

    def row(name, source, *options):
        rows.append([name, f"{ate(run(source, KITTI / 'K.txt', *options)[1], KITTI):.3f}"])

    row("As images", KITTI / "images")
    row("With `--no-refine-lens`", KITTI / "images", "--no-refine-lens")
    with tempfile.TemporaryDirectory() as work:
        files, path = sorted((KITTI / "images").iterdir()), Path(work, "drive.mp4")
        height, width = np.array(cv2.imread(str(files[0])).shape[:2]) // 2 * 2
        video = cv2.VideoWriter(str(path), cv2.VideoWriter_fourcc(*"mp4v"), 10, (width, height))
        for file in files:
            video.write(cv2.imread(str(file))[:height, :width])
        video.release()
        row("As MP4", path)

        folder = DATA / "tum-rotation"
        distortion = tuple(np.loadtxt(folder / "dist_opencv.txt"))
        io.write_camera(
            Path(work, "c.yaml"), replace(io.read_camera(folder / "K.txt"), distortion=distortion)
        )
        _, poses, summary = run(folder / "images", Path(work, "c.yaml"))
    print_table("kitti00-images", ["", "ATE (m)"], rows)
    truth = io.read_trajectory(folder / "poses.txt")
    turns = pose_errors(Trajectory(truth.times, truth.poses[0] @ poses), truth)[:, :3]
    print(
        f"\ntum-rotation: {np.degrees(np.sqrt(np.mean(np.sum(turns**2, axis=1)))):.2f} degrees RMS"
    )
    print(*summary["warnings"], sep="\n")


def run_photographs(folder, out):
    with suppress(SystemExit):
        cli.main(["run", str(folder), "--out", out])
    return time.process_time()


def surveys():
    def row(name, path, camera, rows):
        misses = np.linalg.norm(path.positions - tags, axis=1)[rows]
        return [
            name,
            f"{np.sqrt(np.mean(misses**2)):.1f}",
            f"{misses.max():.1f}",
            f"{camera.fx:.0f}",
        ]

    header = ["Tags", "RMS (m)", "Worst (m)", "Focal length (px)", "Breaks"]
    for name in ("drone-beach", "drone-fields"):
        sources = io.read_sources(DATA / name)
        tags = np.array([measurement.position[0] for _, measurement in sources.measurements])
        with tempfile.TemporaryDirectory() as out:
            seconds, peak = in_fresh_process(run_photographs, DATA / name, out)
            path = io.read_trajectory(Path(out, "trajectory.tum"))
            camera = io.read_camera(Path(out, "refined_camera.yaml"))
            breaks = io.read_summary(Path(out, "summary.json"))["breaks"]
        rows = [[*row("all used", path, camera, slice(None)), len(breaks)]]
        if len(tags) > 10:
            frames = list(sources.frames())
            for first, withheld in enumerate(("even", "odd")):
                kept = sources.measurements[1 - first :: 2]
                fused = fusion.fuse(replace(sources, frames=frames.copy, measurements=kept))
                found, scored = fused.tracking.navigation, slice(first, None, 2)
                own = row(f"{withheld} withheld", found.smoothed, fused.refined_camera, scored)
                rows.append([*own, len(found.breaks)])
        title = (
            f"{name}: {seconds:.0f} CPU seconds, {peak:.0f} MB, {sources.camera.fx:.0f} px by EXIF"
        )
        print_table(title, header, rows)


def laboratory():
    names = [
        "camera_error",
        "target_error",
        "smoothed_target_error",
        "targets",
        "returned_tracks",
        "failures",
    ]
    rows = []
    for floor, parameters in (("unique", {}), ("tiles", {"tiles": True, "relief": 0.0})):
        for method, figures in (
            Campaign("laboratory", runs=2, parameters=parameters).run()["methods"].items()
        ):
            rows.append([floor, method, *(f"{figures[name]:.3g}" for name in names)])
    print_table("The rendered laboratory, 2 runs", ["Floor", "Target by", *names], rows)


if __name__ == "__main__":
    main({part.__name__: part for part in (speed, stills, variants, surveys, laboratory)})
