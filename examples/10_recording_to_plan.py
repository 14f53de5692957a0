"""From a recording to its path, a map of the floor, a plan on that, and the polygons along it.

Name a recording with stereo or depth images, or nothing for a rendered walk round a room.
"""

import math
import sys
from pathlib import Path

import cv2
import numpy as np

from fgnav import fusion, io
from fgnav.factors import Terrain
from fgnav.planning import forecast_regions, plan
from fgnav.report import Report, add_floor_map
from fgnav.scenarios import Room
from fgnav.uncertainty import MeadowMap, Robot

RADIUS = 0.15  # of the robot, in metres
out = Path("out")


def render_walk(folder: Path) -> Path:
    """Two cameras 0.2 m apart look ahead and down, on most of a circle."""
    room, tables = Room(), ""
    for name, left in (("left", 0.0), ("right", -0.2)):
        (folder / name).mkdir(parents=True, exist_ok=True)
        for frame, heading in enumerate(np.arange(0, 5, 0.125)):
            x, y = 0.5 + (0.7 - left) * np.array([math.sin(heading), -math.cos(heading)])
            image = room.render(x, y, heading, tilt=-0.4, focal=200, light=0, noise=1)
            cv2.imwrite(str(folder / name / f"{frame:03}.png"), image)
        tables += f'[[camera]]\ninput = "{name}"\ncalibration = "K.txt"\n'
        tables += f"position = [0, {left}, 0.8]\nangles = [0, 0.4, 0]\n"
    np.savetxt(folder / "K.txt", [[200, 0, 159.5], [0, 200, 119.5], [0, 0, 1]])
    (folder / "sources.toml").write_text(tables)
    return folder


sources = io.read_sources(sys.argv[1] if sys.argv[1:] else render_walk(out / "walk"))
fused = fusion.fuse(sources)
path = fused.tracking.navigation.smoothed

floor = fusion.map_recording(sources, fused)
io.write_floor_map(out / "floor.yaml", floor)
report = Report("The floor")
add_floor_map(report, floor, path)
report.write(out / "report.html")

# From the start to the farthest place that the robot has been to, which may be close to a wall.
places = (floor.floor_T_world.matrix() @ path.poses)[:, :2, 3]
goal = places[np.linalg.norm(places - places[0], axis=1).argmax()]
trip = plan(floor.area, places[0], goal, clearance=RADIUS, preferred_clearance=0.6, squeeze=True)

# With landmarks in the map, and a sensor on the robot, sightings would cut the polygons.
robot, landmarks = Robot(terrain=Terrain.named("tile")), MeadowMap([])
forecast = forecast_regions(
    floor.area, trip, landmarks, robot, start=(0.02, 0.01), step=0.5, robot_radius=RADIUS
)
print(f"{len(path)} poses, and {floor.free.sum() * floor.resolution**2:.1f} m2 of free floor")
print(f"a plan of {forecast.distances[-1]:.1f} m ends within {forecast.regions[-1].area:.3f} m2")
for first, last in forecast.stretches(forecast.touches):
    print(f"the robot may touch an obstacle from {first:.1f} to {last:.1f} m along it")
