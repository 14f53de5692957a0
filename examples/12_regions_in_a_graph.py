"""An uncertainty polygon as a constraint in a graph, and as the search window in an image."""

import gtsam
import numpy as np
import shapely

from fgnav.factors import (
    Camera,
    Landmark,
    LandmarkFactor,
    Move,
    MoveFactor,
    RegionFactor,
    Sensor,
    Sighting,
    Terrain,
)
from fgnav.scenarios import render_landmarks
from fgnav.solvers import Estimator
from fgnav.uncertainty import Expecter, Region, RegionKeeper, RegionTracker, Spotter, find_landmark

lamp = Landmark("lamp", 12.0, 3.0, height=2.5, colour=(230, 40, 40), width=0.4)
sensor = Sensor(x=0.2, range_bound=0.1, bearing_bound=0.02)
move = Move.turn_and_run(0.0, 5.0, Terrain.named("gravel"))

start = Region.around((0, 0, 0), 0.2, 0.05)
seen = Sighting(10.0, "lamp", 0.405, 7.61)

tracker = RegionTracker(start, [lamp], sensor=sensor)
tracker.move(10.0, move)
accepted = tracker.observe([seen])
print(tracker.region.polygon, tracker.region.headings, tracker.lost)

# A graph with the move, the sighting, and two regions that the pose must not leave.
estimator = Estimator()
keeper = RegionKeeper(estimator)
estimator.add_variable(0, gtsam.Pose2())
noise = gtsam.noiseModel.Isotropic.Sigma(3, 0.05)
estimator.add_factor(gtsam.PriorFactorPose2(0, gtsam.Pose2(), noise))
estimator.add_variable(1, gtsam.Pose2(*move.mean))
estimator.add_factor(MoveFactor(0, 1, move))
estimator.add_factor(LandmarkFactor(1, accepted, [lamp], sensor=sensor))
keeper.add(tracker.region.factor(1))
keeper.add(RegionFactor(1, shapely.box(0, 0.1, 20, 2)))  # a lane of your own
keeper.update()
assert estimator.estimate(1).y() > 0.099

# Where the lamp must appear in an image, and what its pixels measure.
ahead = gtsam.Rot3(np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]]))
camera = Camera(500, 500, 320, 240, size=(640, 480), body_T_camera=gtsam.Pose3(ahead, [0, 0, 1]))
image = render_landmarks(camera, gtsam.Pose2(4.8, 0, 0), [lamp])

expecter = Expecter(camera, pixel_bound=2)
window = expecter.window(tracker.region, lamp, margin=6)
(pixels,) = find_landmark(image, window, lamp)
print(window, expecter.sighting(10.0, lamp, pixels))

spotter = Spotter(tracker, expecter)  # all of that, for each frame
assert spotter.look(image) == []  # not yet confirmed
