"""From images to a trajectory, by the whole command: [speed] [accuracy] [surveys] [laboratory].

`speed` needs `pip install pycolmap`.
"""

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

KITTI = DATA / "kitti00-images"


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
    truth, first = io.read_trajectory(folder / "poses.txt"), 15 * (folder == KITTI)
    estimate = Trajectory(truth.times if numbers is None else numbers, poses)
    return compare(estimate, Trajectory(truth.times[first:], truth.poses[first:])).ate


def colmap(folder):
    """Sequential matching and incremental mapping, with the given camera as its start."""
    import pycolmap

    camera, start = io.read_camera(folder / "K.txt"), time.perf_counter()
    pycolmap.logging.minloglevel = 2
    reader = pycolmap.ImageReaderOptions()
    reader.camera_params = f"{camera.fx},{camera.fy},{camera.cx + 0.5},{camera.cy + 0.5}"
    reader.camera_model = "PINHOLE"
    with tempfile.TemporaryDirectory() as work:
        database, images = Path(work, "database.db"), folder / "images"
        pycolmap.extract_features(database, images, camera_mode="SINGLE", reader_options=reader)
        pycolmap.match_sequential(database)
        models = pycolmap.incremental_mapping(database, images, work)
    seconds = time.perf_counter() - start
    model = max(models.values(), key=lambda model: model.num_reg_images())
    found = sorted((int(Path(i.name).stem), i) for i in model.images.values() if i.has_pose)
    poses = np.tile(np.eye(4), (len(found), 1, 1))
    poses[:, :3] = [image.cam_from_world().inverse().matrix() for _, image in found]
    return seconds, ate(poses, folder, [float(number) for number, _ in found])


def speed():
    runs = [run(KITTI / "images", KITTI / "K.txt") for _ in range(3)]
    ours, (theirs, their_ate) = min(seconds for seconds, _, _ in runs), colmap(KITTI)
    rows = [
        ["fgnav", f"{ours:.1f}", f"{151 / ours:.1f}", "1.0", f"{ate(runs[0][1], KITTI):.3f}"],
        [
            "pycolmap",
            f"{theirs:.0f}",
            f"{151 / theirs:.2f}",
            f"{theirs / ours:.1f}",
            f"{their_ate:.3f}",
        ],
    ]
    print_table(
        "kitti00-images", ["", "Seconds", "Frames a second", "Time / fgnav", "ATE (m)"], rows
    )


def accuracy():
    rows = []

    def row(name, folder, source, *options):
        seconds, poses, summary = run(source, folder / "K.txt", *options)
        rows.append(
            [name, len(poses), f"{ate(poses, folder):.4f}", len(summary["loops"]), f"{seconds:.1f}"]
        )

    for name in ("kitti00-images", "fountain", "dino-ring", "kitchen"):
        row(name, DATA / name, DATA / name / "images")
    row("kitti00-images, `--no-refine-lens`", KITTI, KITTI / "images", "--no-refine-lens")
    with tempfile.TemporaryDirectory() as work:
        files, path = sorted((KITTI / "images").iterdir()), Path(work, "drive.mp4")
        height, width = np.array(cv2.imread(str(files[0])).shape[:2]) // 2 * 2
        video = cv2.VideoWriter(str(path), cv2.VideoWriter_fourcc(*"mp4v"), 10, (width, height))
        for file in files:
            video.write(cv2.imread(str(file))[:height, :width])
        video.release()
        row("kitti00-images as MP4", KITTI, path)

        folder = DATA / "tum-rotation"
        distortion = tuple(np.loadtxt(folder / "dist_opencv.txt"))
        io.write_camera(
            Path(work, "c.yaml"), replace(io.read_camera(folder / "K.txt"), distortion=distortion)
        )
        _, poses, summary = run(folder / "images", Path(work, "c.yaml"))
    print_table("Real images", ["Recording", "Poses", "ATE (m)", "Loop closures", "Seconds"], rows)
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
    main({part.__name__: part for part in (speed, accuracy, surveys, laboratory)})
