"""The depot mission from its parts: five methods and the planner on one estimator.

`fgnav.mission.run_mission` is the same loop, with more care for what can go wrong.
"""

import math

import gtsam
import shapely

from fgnav.appearance import train_atlas
from fgnav.calibration import I4, calibrate
from fgnav.factors import (
    AppearanceFactor,
    Frame,
    Ground,
    LandmarkFactor,
    MoveFactor,
    Odometry,
    ResidualFactor,
    Terrain,
)
from fgnav.mission import Pilot
from fgnav.scenarios import depot
from fgnav.tracking import TargetTracker
from fgnav.uncertainty import (
    Expecter,
    Meadow,
    MeadowMap,
    Region,
    RegionKeeper,
    RegionTracker,
    Spotter,
)
from fgnav.vision import VisualNavigator

world = depot(seed=0)
site, robot, camera = world.site, world.robot(), world.site.camera

# Wake up, and turn until the view is a familiar one.
atlas = train_atlas(
    site.survey_images, site.survey_positions, headings=0, camera=site.binned_camera
)
while not (fix := atlas.locate((senses := robot.sense()).small_image)).accepted:
    robot.drive(math.radians(6), 0)
start = gtsam.Pose2(*fix.position, fix.heading) * gtsam.Pose2(-camera.body_T_camera.x(), 0, 0)

navigator = VisualNavigator(
    camera, pixel_sigma=0.5, start=gtsam.Pose3(start), start_sigmas=[0.2] * 6
)
estimator = navigator.estimator
cells = [Meadow(name, corners, Terrain.named(name)) for name, corners in site.floors.items()]
meadows = MeadowMap(site.landmarks, meadows=cells, obstacles=site.shelves)
regions = RegionTracker(Region.around(start, 0.06, 0.02), site.landmarks, time=senses.time)
spotter, keeper = Spotter(regions, Expecter(camera, pixel_bound=1.2)), RegionKeeper(estimator)
floor = Ground((0, 0, 1), 0, sigma=0.02)
vehicles = TargetTracker(estimator, camera, acceleration_sigma=0.02, speed_sigma=1, ground=floor)
pilot = Pilot(site)  # plan_from_estimate round the vehicles' predicted paths


def on_floor(body: gtsam.Pose3) -> list[float]:
    return [body.rotation().roll(), body.rotation().pitch(), body.z()]


keys, odometry = {}, None
factors = [AppearanceFactor(gtsam.symbol("x", 0), fix, camera=camera)]
while True:
    key = keys[senses.time] = gtsam.symbol("x", len(keys))
    factors.append(ResidualFactor(on_floor, [key], site.bump_sigmas))
    frame = Frame(senses.time, senses.track_ids, senses.pixels, odometry=odometry)
    navigator.add_frame(frame, factors=factors, odometry_factor=False)

    *place, heading = regions.region.likely
    visible = meadows.select(place, place, heading=heading, field_of_view=1.2)
    for sighting in spotter.look(senses.image, landmarks=visible):
        estimator.add_factor(LandmarkFactor(keys[sighting.time], [sighting], site.landmarks))
    keeper.add(regions.region.factor(key))
    keeper.update()
    traffic = vehicles.update(senses.time, key, senses.detections).estimates

    command = pilot.command(estimator, key, regions.region.polygon, traffic)
    if command.arrived:
        break
    robot.drive(command.turn, command.run)
    senses, move = robot.sense(), meadows.turn_and_run(regions.region, command.turn, command.run)
    regions.move(senses.time, move)
    odometry = Odometry(gtsam.Pose3(gtsam.Pose2(*move.mean)), 0.3, 0.2)  # it only predicts
    factors = [MoveFactor(key, key + 1, move)]

machine = calibrate(I4, robot.watch_machine(), camera=camera, estimator=estimator, body_key=key)
print(f"arrived after {len(keys)} steps; the legs are {machine.parameters['L']:.4f} m long")
assert robot.truth.least_gap > 0
assert regions.region.polygon.covers(shapely.Point(robot.truth.poses[senses.time].translation()))
