"""The campus scenario as the input of `localize`, in memory and as files."""

from functools import partial
from pathlib import Path

import shapely

from fgnav.factors import Terrain
from fgnav.io._files.images import write_image
from fgnav.io._files.table import write_csv
from fgnav.io._files.text import PathLike, write_atomically
from fgnav.io._ground.meadows import write_meadow_map
from fgnav.io._ground.robot import write_robot
from fgnav.io._logs.trajectories import write_trajectory
from fgnav.scenarios import Campus
from fgnav.uncertainty import Meadow, MeadowMap, Robot, RobotLog
from fgnav.uncertainty.internal import on_ground


def campus_map(world: Campus) -> MeadowMap:
    """Each meadow lists the landmarks that are within their range of it."""
    meadows = []
    for name, corners in world.meadows.items():
        plot = shapely.Polygon(corners)
        near = tuple(
            mark.id
            for mark in world.landmarks
            if not mark.ranges or plot.distance(shapely.Point(mark.x, mark.y)) <= mark.ranges[1]
        )
        meadows.append(Meadow(name, plot, Terrain.named(name), landmarks=near))
    return MeadowMap(world.landmarks, meadows=meadows, obstacles=[shapely.Polygon(world.building)])


def campus_log(world: Campus, *, images: bool = False) -> RobotLog:
    if not images:
        return RobotLog(world.times, commands=world.commands, sightings=world.sightings)
    frames = [(time, partial(world.image, step)) for step, time in enumerate(world.times.tolist())]
    return RobotLog(world.times, commands=world.commands, images=frames)


def write_campus(folder: PathLike, world: Campus) -> list[str]:
    """Write the drive with its truth; returns the arguments of the command that takes it."""
    out = Path(folder)
    motion = [(time, *row) for time, row in zip(world.times, world.commands, strict=True)]
    write_csv(out / "motion.csv", ["time", "turn", "run"], motion)
    seen = [(s.time, s.landmark, s.bearing, s.range) for s in world.sightings]
    write_csv(out / "sightings.csv", ["time", "landmark", "bearing", "range"], seen)
    files = [f"images/{step:04}.jpg" for step in range(len(world.times))]
    for step, file in enumerate(files):
        write_image(out / file, world.image(step))
    write_csv(out / "images.csv", ["time", "file"], zip(world.times, files, strict=True))
    rows = (" ".join(map(repr, row)) + "\n" for row in world.camera.matrix.tolist())
    write_atomically(out / "camera.txt", "".join(rows))
    write_meadow_map(out / "map.geojson", campus_map(world))
    write_robot(
        out / "robot.toml", Robot(sensor=world.sensor, body_T_camera=world.camera.body_T_camera)
    )
    write_trajectory(out / "truth.tum", on_ground(world.times, world.truth))
    return [
        *("localize", str(out), "--landmarks", str(out / "map.geojson")),
        *("--robot", str(out / "robot.toml"), "--start", *map(str, world.truth[0])),
        *("--truth", str(out / "truth.tum")),
    ]
