"""A factor of your own: an altimeter."""

import gtsam
from gtsam.symbol_shorthand import X

from fgnav.factors import ResidualFactor, check_jacobians
from fgnav.solvers import Estimator


def altimeter(key: int, height: float, sigma: float) -> ResidualFactor:
    def residual(world_T_body: gtsam.Pose3) -> float:
        return world_T_body.z() - height

    # Optional: without it the derivatives are numerical.
    def jacobians(world_T_body: gtsam.Pose3) -> list[list[float]]:
        return [[0, 0, 0, *world_T_body.rotation().matrix()[2]]]

    return ResidualFactor(residual, [key], sigma, jacobians=jacobians, name="altimeter")


guess = gtsam.Pose3(gtsam.Rot3.RzRyRx(0.1, 0.2, 0.3), [0, 0, 10])
factor = altimeter(X(0), height=12.0, sigma=0.05)

estimator = Estimator()
estimator.add_variable(X(0), guess)
estimator.add_factor(gtsam.PriorFactorPose3(X(0), guess, gtsam.noiseModel.Unit.Create(6)))
estimator.add_factor(factor)
estimator.solve()

print(check_jacobians(factor, estimator.export()[1]))
print(f"height: {estimator.estimate(X(0)).z():.2f} m")
assert check_jacobians(factor, estimator.export()[1])
