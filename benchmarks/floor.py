"""Floor maps of real recordings, by `fgnav run --floor-map`: [replica] [kitti]."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import cv2
import numpy as np
import shapely
import yaml
from common import DATA, main, print_table

from fgnav import io

CLEARANCE = 0.15


def fgnav(*arguments):
    command = [sys.executable, "-m", "fgnav", *map(str, arguments), "--no-report"]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def read(out):
    """The camera's poses in the map's frame, and a function from places to their cells' greys."""
    floor_T_world = np.reshape(
        json.loads((out / "summary.json").read_text())["floor_T_world"], (4, 4)
    )
    keys = yaml.safe_load((out / "floor.yaml").read_text())
    greys = np.pad(cv2.imread(str(out / keys["image"]), 0)[::-1], 1, constant_values=205)

    def grey_at(points):
        cells = np.floor((points[:, :2] - keys["origin"][:2]) / keys["resolution"]).astype(int) + 1
        return greys[tuple(cells.clip(0, np.subtract(greys.shape[::-1], 1)).T[::-1])]

    return floor_T_world @ io.read_trajectory(out / "trajectory.tum").poses, grey_at


def along(poses):
    return shapely.get_coordinates(shapely.LineString(poses[:, :2, 3]).segmentize(0.02))


def true_points(folder, frames):
    """Every second pixel of every depth image, by the exact poses, in the first frame's camera."""
    poses = np.tile(np.eye(4), (len(frames), 1, 1))
    poses[:, :3] = np.loadtxt(folder / "poses.txt").reshape(-1, 3, 4)[frames]
    v, u = np.mgrid[1:512:2, 1:512:2]
    rays, points = np.dstack([u - 255.5, v - 255.5, np.full(u.shape, 256)]) / 256, []
    for frame, pose in zip(frames, np.linalg.inv(poses[0]) @ poses, strict=True):
        depth = 2e-4 * cv2.imread(str(folder / f"depth/{frame:06}.png"), -1)[1::2, 1::2]
        if depth.max() > 9.5:  # the data's depths wrap round at 10 m, and so float in the room
            depth[depth < 2] = 0
        points.append((rays * depth[..., None])[depth > 0] @ pose[:3, :3].T + pose[:3, 3])
    return np.vstack(points).astype(np.float32)


def true_heights(points):
    """Above the plane that fits the points round 1.55 m below the level camera."""
    rows, plane = np.column_stack([points[:, ::2], np.ones(len(points))]), [0, 0, 1.55]
    for band in (0.2, 0.1, 0.05, 0.03, 0.03):
        near = np.flatnonzero(abs(rows @ plane - points[:, 1]) < band)[::20]
        plane = np.linalg.lstsq(rows[near], points[near, 1])[0]
    return rows @ plane - points[:, 1]


def score_replica(out, frames):
    poses, grey_at = read(out)
    points = true_points(DATA / "replica", frames)
    heights, points = true_heights(points), points @ poses[0, :3, :3].T + poses[0, :3, 3]
    floor, obstacles = points[abs(heights) < 0.05], points[(heights > 0.1) & (heights < 1.5)]
    seen = np.unique(np.floor(floor[:, :2] / 0.05) @ [1, 1j]) * 0.05 + (0.025 + 0.025j)
    goal = poses[np.linalg.norm(poses[:, :2, 3] - poses[0, :2, 3], axis=1).argmax(), :2, 3]
    ends = "--start={},{}".format(*poses[0, :2, 3]), "--goal={},{}".format(*goal)
    fgnav(
        "plan",
        out / "floor.yaml",
        *ends,
        "--clearance",
        CLEARANCE,
        "--squeeze",
        "--out",
        out / "plan",
    )
    route = shapely.LineString(np.loadtxt(out / "plan/route.csv", delimiter=",", skiprows=1))
    solid = np.unique(np.round(obstacles[:, :2] / 0.005) @ [1, 1j]) * 0.005
    gap = shapely.distance(route, shapely.points(solid.real, solid.imag)).min()
    places = along(poses), np.column_stack([seen.real, seen.imag]), obstacles
    return [
        *(f"{np.mean(grey_at(p) == 254):.2%}" for p in places),
        f"{route.length:.1f}",
        f"{gap:.3f}",
    ]


def replica():
    """The whole walk, and parts of it as recordings of their own."""
    walks = {
        "0 to 162": range(163),
        "40 to 120": range(40, 121),
        "85 to 162": range(85, 163),
        "162 to 0": range(162, -1, -1),
    }
    rows, folder = [], (DATA / "replica").resolve()
    for name, frames in walks.items():
        with tempfile.TemporaryDirectory() as temporary:
            out = Path(temporary)
            for kind in ("rgb", "depth"):
                files = sorted((folder / kind).iterdir())
                lines = (f"{n / 10} {files[frame]}\n" for n, frame in enumerate(frames))
                (out / f"{kind}.txt").write_text("".join(lines))
            for file in ("sources.toml", "camera.yaml"):
                (out / file).write_text((folder / file).read_text())
            fgnav("run", out / "sources.toml", "--floor-map", "--out", out / "result")
            rows.append([name, *score_replica(out / "result", list(frames))])
    header = [
        "Frames",
        "Path free",
        "Seen floor free",
        "Obstacles' points in free cells",
        "Plan (m)",
        "Its least gap (m)",
    ]
    print_table(f"replica; plans with a clearance of {CLEARANCE} m", header, rows)


def score_kitti(out):
    """The road is where the car and the labelled van drove: 1.6 m wide, once it came into view."""
    poses, grey_at = read(out)
    labels = [line.split() for line in (DATA / "kitti-raw-0005/label_02.txt").open()]
    van = np.array([poses[int(r[0])] @ [*map(float, r[13:16]), 1] for r in labels if r[1] == "0"])
    driven = shapely.LineString(poses[:, :2, 3])
    lanes = shapely.union_all(shapely.buffer([driven, shapely.LineString(van[:, :2])], 0.8))
    x, y = np.mgrid[7:60:0.05, -30:30:0.05]
    near = shapely.contains_xy(lanes.intersection(driven.buffer(10)), x, y)
    greys = grey_at(np.column_stack([x[near], y[near]]))
    shares = [np.mean(grey_at(along(poses)) == 254), np.mean(greys == 254), np.mean(greys == 0)]
    return [f"{share:.2%}" for share in shares]


def kitti():
    folder, rows = DATA / "kitti-raw-0005", []
    for name, options in {"None": (), "`boxes.csv`": ("--targets", folder / "boxes.csv")}.items():
        with tempfile.TemporaryDirectory() as out:
            fgnav("run", folder, "--use", "camera", "--floor-map", "--out", out, *options)
            rows.append([name, *score_kitti(Path(out))])
    print_table("kitti-raw-0005", ["Targets", "Path free", "Road free", "Road occupied"], rows)


if __name__ == "__main__":
    main({part.__name__: part for part in (replica, kitti)})
