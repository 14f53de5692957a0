"""The factors, and the constraint under iSAM2."""

import gtsam
import numpy as np
import pytest
import shapely
from gtsam.symbol_shorthand import X
from hypothesis import given
from hypothesis import strategies as st
from polygon_worlds import TERRAINS, random_landmark, random_region, sight

from fgnav.factors import (
    Landmark,
    LandmarkFactor,
    Move,
    MoveFactor,
    RegionFactor,
    Sensor,
    VelocityNoise,
    check_jacobians,
)
from fgnav.solvers import Estimator
from fgnav.uncertainty import RegionKeeper

seeds = st.integers(0, 10**6).map(np.random.default_rng)
SENSOR = Sensor(x=0.3, y=-0.2, yaw=0.4, range_bound=0.1, bearing_bound=0.03)
LANE = shapely.box(-1, -1, 100, 1)
both_kinds = pytest.mark.parametrize("spatial", [False, True], ids=["Pose2", "Pose3"])


def pose(x, y, heading, spatial, tilt=0.0):
    if not spatial:
        return gtsam.Pose2(x, y, heading)
    return gtsam.Pose3(gtsam.Rot3.Ypr(heading, tilt, -tilt), [x, y, tilt])


def prior(key, value, sigma):
    kind = type(value).__name__
    noise = gtsam.noiseModel.Isotropic.Sigma(3 if kind == "Pose2" else 6, sigma)
    return getattr(gtsam, f"PriorFactor{kind}")(key, value, noise)


def values_of(*poses):
    values = gtsam.Values()
    for key, value in enumerate(poses):
        values.insert(key, value)
    return values


@given(seeds, st.booleans(), st.booleans())
def test_jacobians(random, one, other):
    here = random.normal(0, 2, 3)
    values = values_of(pose(*here, one, 0.2), pose(*random.normal(0, 2, 3), other, -0.1))
    marks = [random_landmark(random, str(i), here) for i in range(4)]
    seen = [sight(here, mark, SENSOR, random) for mark in marks]
    assert check_jacobians(LandmarkFactor(0, seen, marks, sensor=SENSOR), values)
    assert check_jacobians(MoveFactor(0, 1, Move.turn_and_run(1, 2, TERRAINS[0])), values)
    assert check_jacobians(random_region(random).factor(0), values)


def test_a_point_agrees_with_gtsam():
    mark, sensor = Landmark("a", 3, 4), Sensor(range_bound=0.3, bearing_bound=0.06)
    seen, values = sight((0.1, 0.2, 2.9), mark, sensor), values_of(gtsam.Pose2(0, 0, 3), [3.0, 4])
    noise = gtsam.noiseModel.Diagonal.Sigmas([0.02, 0.1])
    native = gtsam.BearingRangeFactor2D(0, 1, gtsam.Rot2(seen.bearing), seen.range, noise)
    ours = LandmarkFactor(0, [seen], [mark], sensor=sensor)
    assert ours.error(values) == pytest.approx(native.error(values))


@both_kinds
def test_exact_sightings_of_all_classes_cost_nothing(spatial):
    marks = [
        Landmark("a", 3, 4, kind="vertical"),
        Landmark("b", -3, 1),
        Landmark("c", 0, 5, kind="line", end=(4, 3)),
        Landmark("d", 4, 3, kind="line", end=(0, 5)),
    ]
    factor = LandmarkFactor(0, [sight((1, 2, 3), m, SENSOR) for m in marks], marks, sensor=SENSOR)
    assert factor.error(values_of(pose(1, 2, 3, spatial))) < 1e-15
    assert factor.error(values_of(pose(1, 2.2, 3, spatial))) > 10


def test_joined_moves_have_the_spread_of_sampled_ones():
    noise, random = VelocityNoise(0.03, 0.02, side_sigma=0.01), np.random.default_rng(0)
    velocities = [(1.0, 0.5), (0.5, -0.2), (2.0, 0.3)]
    factor = MoveFactor(0, 1, [Move.from_velocity(*row, 1.0, noise) for row in velocities])
    costs = []
    for _ in range(1000):
        end = gtsam.Pose2()
        for v, omega in velocities:
            end = end.compose(gtsam.Pose2.Expmap(random.normal([v, 0, omega], [0.03, 0.01, 0.02])))
        costs.append(2 * factor.error(values_of(gtsam.Pose2(), end)))
    assert np.mean(costs) == pytest.approx(3, rel=0.08)


@both_kinds
def test_the_constraint_is_zero_inside_and_grows_outside(spatial):
    factor = RegionFactor(0, LANE, headings=(3, -3), position_sigma=0.1, heading_sigma=0.5)
    places = [(0, 0.99, 3.1), (0, 0, -3.05), (0, 1.2, 3.1), (0, 1.4, 3.1), (0, 0, -2.5)]
    costs = [factor.error(values_of(pose(*place, spatial))) for place in places]
    assert costs == pytest.approx([0, 0, 2, 8, 0.5])


@both_kinds
def test_it_takes_hold_and_lets_go_within_the_threshold(spatial):
    estimator = Estimator(relinearize_threshold=10.0)  # iSAM2 itself never linearises again
    keeper, start = RegionKeeper(estimator), pose(0, 0.9, 0, spatial)
    estimator.add_variable(0, start)
    estimator.add_factor(prior(0, start, 0.1))
    estimator.update()
    alone = estimator.covariance(0)
    keeper.add(RegionFactor(0, LANE))
    assert keeper.update() and estimator.covariance(0) == pytest.approx(alone)
    estimator.add_factor(pull := prior(0, pose(0.1, 1.5, 0.02, spatial), 0.1))
    estimator.update(iterations=5)
    assert estimator.estimate(0).y() > 1.15
    assert keeper.update() and estimator.estimate(0).y() == pytest.approx(1, abs=2e-3)
    estimator.remove_factor(pull)
    assert keeper.update() and estimator.estimate(0).y() == pytest.approx(0.9)
    assert estimator.covariance(0) == pytest.approx(alone)


@given(seeds)
def test_the_keeper_finds_the_constrained_optimum(random):
    region, estimator = random_region(random), Estimator(relinearize_threshold=1e-4)
    wanted, keeper = np.add(region.likely, random.normal(0, [1, 1, 0.3])), RegionKeeper(estimator)
    estimator.add_variable(0, gtsam.Pose2(*region.likely))
    noise = gtsam.noiseModel.Isotropic.Sigma(2, 0.3)
    estimator.add_factor(gtsam.PoseTranslationPrior2D(0, gtsam.Pose2(*wanted), noise))
    estimator.add_factor(
        gtsam.PoseRotationPrior2D(0, gtsam.Pose2(*wanted), gtsam.noiseModel.Unit.Create(1))
    )
    keeper.add(region.factor(0))
    assert keeper.update(iterations=5)
    found = estimator.estimate(0)
    nearest = shapely.shortest_line(region.polygon, shapely.Point(wanted[:2])).coords[0]
    best = gtsam.Pose2(*nearest, np.clip(wanted[2], *region.headings))
    assert found.equals(best, 2e-3)


@both_kinds
def test_a_lane_holds_biased_odometry_while_old_poses_leave(spatial):
    estimator, here = Estimator(), pose(0, 0, 0, spatial)
    keeper, step = RegionKeeper(estimator, window=None), pose(1, 0, 0.03, spatial)
    between = gtsam.BetweenFactorPose3 if spatial else gtsam.BetweenFactorPose2
    noise = gtsam.noiseModel.Isotropic.Sigma(6 if spatial else 3, 0.02)
    estimator.add_variable(X(0), here)
    estimator.add_factor(prior(X(0), here, 0.01))
    for i in range(1, 40):
        estimator.add_variable(X(i), here.compose(step))
        estimator.add_factor(between(X(i - 1), X(i), step, noise))
        keeper.add(RegionFactor(X(i), LANE))
        assert keeper.update()
        here = estimator.estimate(X(i))
        assert all(estimator.estimate(X(j)).y() < 1.01 for j in range(max(i - 5, 0), i + 1))
        estimator.marginalize([X(i - 6)] if i >= 6 else [])
    assert here.y() > 0.99 and here.x() > 38
