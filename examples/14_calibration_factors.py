"""The four factors that calibrate a mechanism, each in a plain GTSAM graph."""

import gtsam
import numpy as np

from fgnav.calibration import I4
from fgnav.factors import (
    DistanceInvarianceFactor,
    LegFactor,
    PointOnAxisFactor,
    ScalarProductFactor,
)
from fgnav.scenarios import i4_cell


def solved(factors, *starts):
    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for factor in factors:
        graph.add(factor)
    for key, start in enumerate(starts):
        values.insert(key, start)
    return gtsam.LevenbergMarquardtOptimizer(graph, values).optimize()


# While its actuator is locked, a rod swings about its joint, which so lies on every axis seen.
centre = np.array([0.2, 0.1, 1.0])
swings = np.array([[0.0, 1, 0], [0.6, 0.8, 0], [0, 0.8, 0.6]])
axes = [PointOnAxisFactor(0, centre + 0.3 * way, way, 1e-8 * np.eye(6)) for way in swings]
assert np.allclose(solved(axes, np.zeros(3)).atVector(0), centre)


# Scalar products are the same in every frame, so they give sizes without the camera's pose.
# They do not determine signs: the starting value must have the right ones.
def between_joints(sizes):
    length, width = sizes
    return [[length, 0, 0], [length, width, 0]]


seen = between_joints([1.5, 0.9]) @ gtsam.Rot3.Ypr(1, 2, 3).matrix()
products = ScalarProductFactor(0, between_joints, seen, 1e-4)
assert np.allclose(solved([products], np.ones(2)).atVector(0), [1.5, 0.9])

# Two joints on one rigid plate are equally far apart in every pose, which gives the legs' length.
turned = np.array([[0.5, 0, 0], [0.8, 0, 0], [1.1, 0, 0]])  # the legs' directions differ by these
carriages = [0.2, 0, 0] - 0.95 * turned  # legs of 0.95 m then end 0.2 m apart
invariance = DistanceInvarianceFactor(0, carriages, turned, [1e-5] * 3)
assert np.isclose(solved([invariance], 1.0).atDouble(0), 0.95)

# All that one image shows: its rays graze the rods. The rods' sizes need a prior.
cell = i4_cell(seed=0)
nominal = np.array(list(I4.parameters.values()))
sizes = np.array([I4.rod_spacing, I4.rod_radius, 0.0])
legs = [LegFactor([0, 1, 2], I4, view, camera=cell.camera) for view in cell.edges]
prior = gtsam.PriorFactorVector(1, sizes, gtsam.noiseModel.Diagonal.Sigmas([0.005, 0.001, 1]))
found = solved([*legs, prior], nominal, sizes, cell.guess.inverse()).atVector(0)
assert np.allclose(found, [cell.parameters[name] for name in I4.parameters], atol=3e-4)
print(dict(zip(I4.parameters, found.round(4).tolist(), strict=True)))
