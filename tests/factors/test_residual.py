import copy
import gc
import pickle
import weakref

import gtsam
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from fgnav import testing
from fgnav.errors import InputError
from fgnav.factors import RegionFactor, ResidualFactor, check_jacobians

NOISE = gtsam.noiseModel.Diagonal.Sigmas([0.1, 0.2, 0.3])
ROBUST = gtsam.noiseModel.Robust.Create(gtsam.noiseModel.mEstimator.Cauchy.Create(1.0), NOISE)


def values_of(*variables):
    values = gtsam.Values()
    for key, variable in enumerate(variables):
        values.insert(key, variable)
    return values


def position(pose: gtsam.Pose3):
    return pose.translation() - [1, 2, 3]


def position_jacobian(pose):
    return [np.hstack([np.zeros((3, 3)), pose.rotation().matrix()])]


@given(pose=testing.poses(), noise=st.sampled_from([NOISE, ROBUST]), analytic=st.booleans())
def test_it_equals_gtsams_own_factor(pose, noise, analytic):
    values = values_of(pose)
    ours = ResidualFactor(position, [0], noise, jacobians=position_jacobian if analytic else None)
    theirs = gtsam.GPSFactor(0, np.array([1.0, 2, 3]), noise)
    np.testing.assert_allclose(
        ours.linearize(values).augmentedJacobian(),
        theirs.linearize(values).augmentedJacobian(),
        atol=1e-7,
    )
    assert check_jacobians(ours, values)
    assert check_jacobians(theirs, values)


@pytest.mark.parametrize("noise", [NOISE, ROBUST])
def test_the_checker_catches_a_jacobian_in_the_wrong_frame(noise):
    factor = ResidualFactor(position, [0], noise, jacobians=lambda pose: [np.eye(3, 6, 3)])
    check = check_jacobians(factor, values_of(gtsam.Pose3.Expmap(np.ones(6))))
    assert not check
    assert "DIFFER" in repr(check)


@given(testing.polygons(reach=1), testing.poses(reach=2, angle=1.4), testing.poses(planar=True))
def test_a_region_costs_only_outside_its_polygon_wherever_both_are(polygon, pose, motion):
    cost = RegionFactor(0, polygon, position_sigma=1).error(values_of(pose))
    assert (cost < 1e-20) == (polygon.distance(shapely.Point(pose.x(), pose.y())) < 1e-10)
    corners = [motion.transformFrom(corner) for corner in polygon.exterior.coords]
    moved = RegionFactor(0, corners, position_sigma=1)
    assert moved.error(values_of(gtsam.Pose3(motion) * pose)) == pytest.approx(cost, abs=1e-9)


def test_one_function_serves_planar_and_spatial_poses():
    def east(pose: gtsam.Pose2 | gtsam.Pose3):
        return pose.x() - 1

    for pose in (gtsam.Pose2(3, 0, 1), gtsam.Pose3(gtsam.Pose2(3, 0, 1))):
        assert ResidualFactor(east, [0], 2.0).error(values_of(pose)) == pytest.approx(0.5)
    with pytest.raises(InputError, match="not a Pose2 or Pose3"):
        ResidualFactor(east, [0], 2.0).error(values_of(np.zeros(3)))


def test_flat_jacobians_take_the_only_shape_that_fits():
    values = values_of(np.array([1.0, 2.0]), 3.0)
    assert check_jacobians(ResidualFactor(np.sum, [0], 1.0, jacobians=lambda v: [[1, 1]]), values)
    column = ResidualFactor(lambda s: [s, 2 * s], [1], [1, 1], jacobians=lambda s: [[1, 2]])
    assert check_jacobians(column, values)


def test_wrong_sizes_are_named():
    values = values_of(gtsam.Pose3())
    with pytest.raises(InputError, match="position returned 3 residuals, its noise has 1"):
        ResidualFactor(position, [0], 1.0).error(values)
    with pytest.raises(InputError, match=r"shape \(3, 3\), not \(3, 6\)"):
        ResidualFactor(position, [0], NOISE, jacobians=lambda p: [np.eye(3)]).linearize(values)


def test_a_factor_lives_as_long_as_its_graph_and_no_longer():
    def residual(x):
        return x - 1

    graph, alive = gtsam.NonlinearFactorGraph(), weakref.ref(residual)
    graph.add(ResidualFactor(residual, [0], 1.0))
    del residual
    gc.collect()
    assert graph.error(values_of(3.0)) == 2
    del graph
    gc.collect()
    assert alive() is None


def beacon(pose):
    return np.linalg.norm(pose.transformTo(np.array([450_003.0, 5_400_004, 0]))) - 5.2


def test_jacobians_are_found_and_checked_at_utm_coordinates():
    values, here = gtsam.Values(), gtsam.Pose3(gtsam.Rot3.Ypr(1, 0.2, 0.1), [450_000, 5.4e6, 1])
    values.insert(0, here)
    values.insert(1, here.retract(np.full(6, 0.3)))
    unit = gtsam.noiseModel.Unit.Create
    assert check_jacobians(gtsam.GPSFactorArm(0, here.translation(), [1, 0, 2], unit(3)), values)
    assert check_jacobians(gtsam.RangeFactorPose3(0, 1, 1.0, unit(1)), values)
    numerical = ResidualFactor(beacon, [0], 1.0)
    assert check_jacobians(numerical, values)
    wrong = 1.001 * numerical.linearize(values).jacobian()[0]
    assert not check_jacobians(ResidualFactor(beacon, [0], 1, jacobians=lambda _: [wrong]), values)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda f: pickle.loads(pickle.dumps(f))])
def test_factors_can_be_copied_and_pickled_after_use(duplicate):
    values = gtsam.Values()
    values.insert(0, gtsam.Pose3(gtsam.Pose2(3, 0, 0)))
    for factor in ResidualFactor(beacon, [0], 0.5), RegionFactor(0, [(0, 0), (1, 0), (0, 1)]):
        error = factor.error(values)
        twin = duplicate(factor)
        assert (type(twin), twin.name, twin.error(values)) == (type(factor), factor.name, error)
