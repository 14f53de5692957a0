"""GTSAM's own IMU and GPS factors beside the camera, with fixes that come a second late."""

import gtsam
import numpy as np
from gtsam.symbol_shorthand import B, V, X

from fgnav.factors import Camera, Frame, Odometry
from fgnav.fusion import Fusion, Measurement
from fgnav.vision import VisualNavigator

rng = np.random.default_rng(0)
ahead = gtsam.Rot3(np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]]))
camera = Camera(400, 400, 320, 240, body_T_camera=gtsam.Pose3(ahead, [0.2, 0, 0]))
points = rng.uniform([25, -15, -5], [50, 15, 5], (80, 3))
push = np.array([1.0, 0.2, 0.0])  # the robot starts at rest, and accelerates evenly

params = gtsam.PreintegrationParams.MakeSharedU(9.81)
params.setAccelerometerCovariance(0.01**2 * np.eye(3))
params.setGyroscopeCovariance(0.001**2 * np.eye(3))
params.setIntegrationCovariance(1e-8 * np.eye(3))
no_bias, sigma = gtsam.imuBias.ConstantBias(), gtsam.noiseModel.Isotropic.Sigma

navigator = VisualNavigator(camera, pixel_sigma=0.5)
estimator, fusion = navigator.estimator, Fusion(navigator)
estimator.add_variable(B(0), no_bias)
estimator.add_variable(V(0), np.zeros(3))
factors = [
    gtsam.PriorFactorConstantBias(B(0), no_bias, sigma(6, 0.01)),
    gtsam.PriorFactorVector(V(0), np.zeros(3), sigma(3, 0.01)),
]
for i in range(30):
    time, step = 0.2 * i, None
    if i:
        imu = gtsam.PreintegratedImuMeasurements(params)
        for _ in range(20):
            felt = rng.normal(push + np.array([0, 0, 9.81]), 0.1)
            imu.integrateMeasurement(felt, rng.normal(0, 0.01, 3), 0.01)
        before = gtsam.NavState(estimator.estimate(X(i - 1)), estimator.estimate(V(i - 1)))
        after = imu.predict(before, estimator.estimate(B(0)))
        estimator.add_variable(V(i), after.velocity())
        factors = [gtsam.ImuFactor(X(i - 1), V(i - 1), X(i), V(i), B(0), imu)]
        step = Odometry(before.pose().between(after.pose()), 0.1, 0.01)

    eye = gtsam.Pose3(gtsam.Rot3(), push * time**2 / 2) * camera.body_T_camera
    pixels = rng.normal(camera.project([eye.transformTo(point) for point in points]), 0.5)
    # The IMU's step only predicts the pose; the ImuFactor is the measurement.
    frame = Frame(time, np.arange(80), pixels, odometry=step)
    estimate = fusion.add_frame(frame, factors=factors, odometry_factor=False)
    if time >= 1:
        fix = rng.normal(push * (time - 1) ** 2 / 2, 0.5)
        fusion.add(Measurement.fix(time - 1, fix, 0.5))  # a gtsam.GPSFactorArm

error = np.linalg.norm(estimate.world_T_body.translation() - push * time**2 / 2)
print(f"{dict(fusion.used)}; position error after 17 m: {error:.2f} m")
assert error < 0.5
