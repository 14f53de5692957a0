"""A robot drives a square and recognises its start. GTSAM's own factors, in fgnav's estimator."""

import gtsam
import numpy as np
from gtsam.symbol_shorthand import X

from fgnav.solvers import Estimator

noise = gtsam.noiseModel.Diagonal.Sigmas([0.1, 0.1, 0.03])
measured_step = gtsam.Pose2(2.0, 0.0, np.pi / 2 + 0.03)  # the gyro has a bias

estimator = Estimator()
estimator.add_variable(X(0), gtsam.Pose2(), name="the dock")
estimator.add_factor(gtsam.PriorFactorPose2(X(0), gtsam.Pose2(), noise))
estimator.update()

for i in range(1, 5):
    estimator.add_variable(X(i), estimator.estimate(X(i - 1)) * measured_step)
    estimator.add_factor(gtsam.BetweenFactorPose2(X(i - 1), X(i), measured_step, noise))
    estimator.update()
drift = estimator.estimate(X(4)).theta()

estimator.add_factor(gtsam.BetweenFactorPose2(X(4), X(0), gtsam.Pose2(), noise))
print(estimator.solve())
print(
    f"heading error: {drift:.3f} rad before the loop, {estimator.estimate(X(4)).theta():.3f} after"
)
print("sigmas:", np.sqrt(estimator.covariance(X(4)).diagonal()).round(3))
assert abs(estimator.estimate(X(4)).theta()) < drift / 3
