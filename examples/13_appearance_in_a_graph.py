"""Appearance fixes in a graph: from two turns on the spot in a room, and along a corridor."""

import gtsam
import numpy as np

from fgnav.appearance import AppearanceSensor, find_heading, train_atlas
from fgnav.factors import AppearanceFactor, Camera, Odometry
from fgnav.motion import FloorModel, OdometryModel
from fgnav.scenarios import Room, corridor
from fgnav.solvers import Estimator, Smoother

mounting = gtsam.Pose3(gtsam.Rot3.Ypr(-np.pi / 2, 0, -np.pi / 2), [0.1, 0, 0.8])  # looks ahead
camera = Camera(140, 140, 79.5, 59.5, body_T_camera=mounting)
room = Room()


def photograph(x, y, heading):
    return room.render(x, y, heading, size=(160, 120), focal=140)


places = 0.05 * np.array(list(np.ndindex(8, 8)))  # the camera's
atlas = train_atlas((photograph(*p, 0.0) for p in places), places, headings=0.0, camera=camera)

start = gtsam.Pose2(0.05, 0.1, 1.0)  # unknown to the robot
odometry = [(x, 0, turn) for x in (0, 0.15) for turn in np.radians(range(-180, 180, 10))]
eyes = [start * gtsam.Pose2(*pose) * gtsam.Pose2(0.1, 0, 0) for pose in odometry]
images = [photograph(eye.x(), eye.y(), eye.theta()) for eye in eyes]
found = find_heading(atlas, images, odometry)
assert found.world_T_odometry.equals(start, 0.01)

key, fix = next(iter(found.fixes.items()))  # later: fix = atlas.locate(image), if fix.accepted
guess = gtsam.Pose3(found.world_T_odometry * gtsam.Pose2(*odometry[key]))
on_the_floor = gtsam.noiseModel.Diagonal.Sigmas([0.001, 0.001, 10, 10, 10, 0.001])
estimator = Estimator()
estimator.add_variable(key, guess)
estimator.add_factor(gtsam.PriorFactorPose3(key, guess, on_the_floor))
estimator.add_factor(AppearanceFactor(key, fix, camera=camera))
estimator.update()
print(estimator.estimate(key))

# On a route, a sensor locates each image in sequence, and moves the path onto the map.
hall = corridor(width=96, step=0.5)
atlas = train_atlas(hall.images, hall.positions, headings=hall.headings, camera=hall.camera)

smoother = Smoother()  # it is not told where the robot starts
wheels = smoother.add(OdometryModel())
smoother.add(FloorModel())
sensor = smoother.add(AppearanceSensor(atlas))

true = [gtsam.Pose2(*pose) for pose in np.column_stack([hall.test_positions, hall.test_headings])]
for time, image in enumerate(hall.test_images[:30]):
    if time:
        step = gtsam.Pose3(true[time - 1].between(true[time]))
        wheels.add(time - 1, time, Odometry(step, 0.02, 0.01))
    smoother.add_pose(time)
    smoother.commit()
    sensor.add_image(smoother, time, image)
assert sensor.placed
assert np.linalg.norm(smoother.smooth().positions[0, :2] - hall.test_positions[0]) < 1
