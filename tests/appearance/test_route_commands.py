"""The commands on a route, and the files that they read and write."""

import csv
import json
import math
from itertools import pairwise
from pathlib import Path

import cv2
import gtsam
import numpy as np
import pytest

from fgnav.errors import InputError, InputWarning
from fgnav.factors import Trajectory
from fgnav.factors.internal import mounting_on_level_body
from fgnav.io import (
    read_atlas,
    read_image,
    read_posed_images,
    read_summary,
    read_trajectory,
    write_atlas,
    write_trajectory,
)
from fgnav.io._files.images import write_image

SAMPLES = Path(__file__).parents[1] / "samples" / "atlas-v2"
AHEAD = mounting_on_level_body(None)


def write_poses(path, poses, *, mounting=AHEAD, world=None, rate=1):
    matrices = [
        ((world or gtsam.Pose3()) * gtsam.Pose3(gtsam.Pose2(*p)) * mounting).matrix() for p in poses
    ]
    write_trajectory(path, Trajectory(np.arange(len(poses)) / rate, np.array(matrices)))
    return path


@pytest.fixture(scope="module")
def folder(tmp_path_factory, lap, revisit, route):
    folder = tmp_path_factory.mktemp("corridor")
    video = cv2.VideoWriter(str(folder / "lap.avi"), cv2.VideoWriter.fourcc(*"MJPG"), 10, (128, 96))
    for image in lap[0][:70]:
        video.write(np.dstack([image] * 3))
    video.release()
    for index, image in enumerate(revisit[0]):  # 10.png comes after 9.png
        write_image(folder / "again" / f"{index}.png", image)
    write_atlas(folder / "model.npz", route)
    return folder


def found(folder):
    rows = list(csv.DictReader((folder / "poses.csv").read_text().splitlines()))
    return rows, np.array([[float(row[name]) for name in ("x", "y", "accepted")] for row in rows])


def test_train_on_a_video_and_locate_it(fgnav, folder, lap, tmp_path):
    path = write_poses(tmp_path / "path.tum", lap[1][:60], rate=10)
    arguments = (folder / "lap.avi", "--trajectory", path, "--out", tmp_path / "map")
    code, printed, errors = fgnav("appearance", "train", *arguments)
    assert code == 0 and "route" in printed and "no pose for 10 frames" in errors
    assert read_summary(tmp_path / "map" / "summary.json")["images"] == 60
    arguments = (tmp_path / "map" / "model.npz", folder / "lap.avi", "--out", tmp_path / "found")
    assert fgnav("appearance", "locate", *arguments, "--no-report")[0] == 0
    rows, numbers = found(tmp_path / "found")
    assert rows[3]["file"].endswith("lap.avi#3")
    assert numbers[:60, :2] == pytest.approx(lap[1][:60, :2], abs=0.01)


@pytest.mark.parametrize("with_odometry", [False, True])
def test_locate_in_sequence(fgnav, folder, revisit, tmp_path, with_odometry):
    odometry = ("--odometry", write_poses(tmp_path / "wheels.tum", revisit[1]), "--no-report")
    arguments = (folder / "model.npz", folder / "again", "--sequence", *odometry * with_odometry)
    assert fgnav("appearance", "locate", *arguments, "--out", tmp_path)[0] == 0
    numbers = found(tmp_path)[1]
    assert numbers[2:, 2].all() and numbers[2:, :2] == pytest.approx(revisit[1][2:, :2], abs=0.6)


def test_fuse_finds_the_start_and_removes_the_drift(fgnav, folder, revisit, tmp_path):
    truth, reckoned = [gtsam.Pose2(*pose) for pose in revisit[1]], [gtsam.Pose2()]
    for before, after in pairwise(truth):
        reckoned.append(reckoned[-1] * before.between(after).retract([0.006, 0, 0.005]))
    poses = [(pose.x(), pose.y(), pose.theta()) for pose in reckoned]
    write_poses(folder / "wheels.tum", poses, mounting=gtsam.Pose3())
    (folder / "images.csv").write_text(
        "time,file\n" + "".join(f"{i},again/{i}.png\n" for i in range(80))
    )
    (folder / "sources.toml").write_text(
        '[odometry]\nfile = "wheels.tum"\nposition_sigma = 0.02\nrotation_sigma = 0.015\n'
        '[appearance]\nmodel = "model.npz"\nimages = "images.csv"\n'
    )
    code, _, errors = fgnav("fuse", folder / "sources.toml", "--no-report", "--out", tmp_path)
    assert code == 0, errors
    path = read_trajectory(tmp_path / "trajectory.tum")
    assert path.positions[:, :2] == pytest.approx(revisit[1][:, :2], abs=0.6)


@pytest.mark.filterwarnings("ignore::fgnav.errors.InputWarning")
def test_a_trajectory_gives_one_map_in_any_convention(folder, revisit, tmp_path):
    poses, down = revisit[1], gtsam.Pose3(gtsam.Rot3.Ypr(-math.pi / 2, 0, math.pi), [0, 0, 0])
    y_down = gtsam.Pose3(gtsam.Rot3.Roll(math.pi / 2), [0, 0, 0])
    for options in ({}, {"world": y_down}, {"mounting": gtsam.Pose3()}, {"mounting": down}):
        table = read_posed_images(
            folder / "again", write_poses(tmp_path / "p.tum", poses, **options)
        )
        assert table.positions == pytest.approx(poses[:, :2], abs=1e-5)
        assert np.exp(1j * table.headings) == pytest.approx(np.exp(1j * poses[:, 2]), abs=1e-5)
    with pytest.warns(InputWarning, match="-y is taken as up"):
        read_posed_images(folder / "again", write_poses(tmp_path / "p.tum", poses, world=y_down))


def test_bad_input_is_one_line(fgnav, folder, revisit, tmp_path):
    path, again = write_poses(folder / "p.tum", revisit[1]), folder / "again"
    for arguments, message in (
        (("train", again), "need --trajectory"),
        (("train", folder / "lap.avi"), "need --trajectory"),
        (("train", folder / "gone", "--trajectory", path), "no such folder"),
        (("train", again, "--trajectory", path, "--up", "north"), "up must be one of"),
        (("train", again, "--trajectory", path, "--layout", "grid"), "a grid needs"),
        (("locate", folder / "model.npz", again, "--odometry", path), "--sequence"),
    ):
        code, _, errors = fgnav("appearance", *arguments, "--out", tmp_path)
        assert code == 2 and message in errors and errors.count("\n") == 1


def test_a_stored_route_answers_exactly_as_before(folder, route, revisit, tmp_path):
    one, other = (a.locate(revisit[0][9]) for a in (read_atlas(folder / "model.npz"), route))
    assert one.position == pytest.approx(other.position, abs=1e-6)
    assert one.covariance == pytest.approx(other.covariance, rel=1e-4)
    arrays = dict(np.load(SAMPLES / "route.npz"))
    for name in ("0.map.ranges", "0.basis.whitening", "0.index.words"):
        np.savez(tmp_path / "model.npz", **{**arrays, name: arrays[name][:-1]})
        with pytest.raises(InputError, match="damaged"):
            read_atlas(tmp_path / "model.npz")


def test_a_model_of_version_2_gives_its_old_answer():
    """This also holds the descriptors still: a stored route is of no use with others."""
    fix = read_atlas(SAMPLES / "route.npz").locate(read_image(SAMPLES / "query.png"))
    expected = json.loads((SAMPLES / "answer.json").read_text())
    assert fix.accepted and [*fix.position, fix.heading] == pytest.approx(expected, abs=2e-3)


def test_the_corridor_scenario(fgnav, tmp_path):
    small = ("--set", "width=64", "--set", "step=0.6", "--methods", "sequence,nearest")
    assert (
        fgnav(
            "bench", "corridor", *small, "--runs", 1, "--jobs", 1, "--no-report", "--out", tmp_path
        )[0]
        == 0
    )
    figures = read_summary(tmp_path / "summary.json")["methods"]
    assert figures["sequence"]["right"] > 0.9
    assert figures["sequence"]["error"] < figures["nearest"]["error"] / 3
