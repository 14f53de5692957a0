"""A `Localizer` and a `VisualNavigator` on one smoother, each at times of its own."""

import gtsam
import numpy as np

from fgnav.factors import Camera, Frame, Landmark, Move, Sensor, Sighting, VelocityNoise
from fgnav.motion import FloorModel
from fgnav.solvers import Smoother
from fgnav.uncertainty import Localizer, Region
from fgnav.vision import VisualNavigator

rng = np.random.default_rng(0)
ahead = gtsam.Rot3(np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]]))
camera = Camera(400, 400, 320, 240, body_T_camera=gtsam.Pose3(ahead, [0.1, 0, 0.5]))
points, post = rng.uniform([14, -4, 0], [22, 10, 4], (80, 3)), np.array([9.0, 6.0])


def truth(time):
    return gtsam.Pose2(2, 1, 0) * gtsam.Pose2.Expmap(time * np.array([1, 0, 0.05]))


smoother = Smoother(lag=3)
smoother.add(FloorModel())
navigator = VisualNavigator(camera, pixel_sigma=0.5, smoother=smoother)
sensor, noise = Sensor(bearing_sigma=0.01, range_sigma=0.05), VelocityNoise(0.1, 0.05)
start = Region.around(truth(0), 0.1, 0.02)
localizer = Localizer(start, [Landmark("post", *post)], sensor=sensor, smoother=smoother)
for tick in range(1, 81):
    time, speed, turn = tick / 10, *rng.normal([1, 0.05], [0.1, 0.05])
    localizer.move(time, Move.from_velocity(speed, turn, 0.1, noise))
    if tick % 10 == 0:
        bearing, distance = truth(time).bearing(post).theta(), truth(time).range(post)
        localizer.observe([Sighting(time, "post", bearing, range=distance)])
    eye = gtsam.Pose3(truth(time + 0.03)) * camera.body_T_camera
    pixels = rng.normal(camera.project([eye.transformTo(point) for point in points]), 0.5)
    estimate = navigator.add_frame(Frame(time + 0.03, np.arange(80), pixels))

error = np.linalg.norm(estimate.world_T_body.translation()[:2] - truth(8.03).translation())
print(f"{len(smoother.times)} poses; the camera's last is {100 * error:.0f} cm off")
assert error < 0.1
