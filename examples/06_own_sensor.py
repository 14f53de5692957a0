"""A new kind of sensor with a state of its own: a barometer whose bias wanders, under a lag."""

import gtsam
import numpy as np

from fgnav.factors import Odometry, ResidualFactor
from fgnav.fusion import Measurement
from fgnav.motion import OdometryModel
from fgnav.solvers import Smoother, Transaction


def barometer(pose: int, number: int, height: float) -> Transaction:
    """A reading, with a bias of its own that is close to the last one."""
    bias = gtsam.symbol("h", number)
    factors = [ResidualFactor(lambda body, offset: body.z() + offset - height, [pose, bias], 0.1)]
    if number:
        factors.append(ResidualFactor(lambda old, new: new - old, [bias - 1, bias], 0.01))
    return Transaction(factors, variables={bias: 0.0}, leaves_with={bias: pose}, source="barometer")


rng, smoother = np.random.default_rng(0), Smoother(lag=10, start=gtsam.Pose3())
odometry = smoother.add(OdometryModel())
for time in range(200):  # it climbs at 0.1 m/s, and its odometry shows twice that
    odometry.add(time, time + 1, Odometry(gtsam.Pose3(gtsam.Rot3(), [1, 0, 0.2]), 0.3, 1e-3))
    pose = smoother.add_pose(time).key
    smoother.commit(barometer(pose, time, rng.normal(0.1 * time + 7, 0.1)))
    if time % 50 == 0:
        smoother.measure(Measurement.fix(time, [time, 0, 0.1 * time], 1.0))

height, bias = smoother.pose(pose).z(), smoother.estimator.estimate(gtsam.symbol("h", time))
size = smoother.estimator.export()[1].size()
print(f"height {height:.1f} m, bias {bias:.1f} m, with {size} variables in the graph")
assert abs(height - 19.9) < 0.5
assert size < 32
