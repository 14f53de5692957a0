import math

import gtsam
import numpy as np
import pytest
import shapely
from gtsam.symbol_shorthand import X

from fgnav.core.planar import planar
from fgnav.errors import InputError
from fgnav.planning import (
    Map,
    NoRouteError,
    motion_factor,
    plan,
    plan_from_estimate,
    uncertainty_radius,
)
from fgnav.solvers import Estimator

WALL = shapely.box(9, 0, 11, 6)
ROOM = Map.from_polygons(shapely.box(0, 0, 20, 12)).with_obstacles(WALL)
START = gtsam.Pose2(3, 3, 2.5)


def estimator_at(pose, sigmas):
    estimator = Estimator()
    prior = gtsam.PriorFactorPose2 if len(sigmas) == 3 else gtsam.PriorFactorPose3
    estimator.add_variable(X(0), pose)
    estimator.add_factor(prior(X(0), pose, gtsam.noiseModel.Diagonal.Sigmas(np.array(sigmas))))
    estimator.update()
    return estimator


def test_a_covariance_s_radius_holds_its_share_of_sampled_poses():
    pose = gtsam.Pose3(gtsam.Rot3.Ypr(1, 0.2, 0), [1, 2, 3])
    sigmas = np.array([0.01, 0.01, 0.01, 0.2, 0.2, 0.2])
    radius = uncertainty_radius(pose, np.diag(sigmas**2), probability=0.9)
    draws = np.random.default_rng(0).normal(size=(3000, 6)) * sigmas
    errors = [np.hypot(*(pose.retract(draw).translation()[:2] - [1, 2])) for draw in draws]
    assert np.mean(np.less(errors, radius)) == pytest.approx(0.9, abs=0.02)
    assert uncertainty_radius(START, np.diag([0.04, 0.01, 9])) == pytest.approx(0.2 * 3.0349, 1e-4)
    assert uncertainty_radius((0, 0), shapely.box(-1, -1, 3, 4)) == 5


@pytest.mark.parametrize("uncertainty", [np.eye(6), -np.eye(2), shapely.Polygon(), [[np.nan]]])
def test_a_bad_uncertainty_is_refused(uncertainty):
    with pytest.raises(InputError, match=r"covariance|region"):
        uncertainty_radius(START, uncertainty)


@pytest.mark.parametrize("options", [{}, {"turn_radius": 1}, {"turn_radius": 4, "reverse": True}])
@pytest.mark.parametrize("spatial", [False, True])
def test_commands_and_their_factors_lead_the_graph_to_the_goal(spatial, options):
    sigmas = [1e-3, 1e-3, 0.01, 0.1, 0.1, 1e-3] if spatial else [0.1, 0.1, 0.01]
    estimator = estimator_at(gtsam.Pose3(START) if spatial else START, sigmas)
    found = plan_from_estimate(ROOM, estimator, X(0), (17, 2, -1), robot_radius=0.3, **options)
    assert found.clearance == pytest.approx(0.3 + 0.30349, 1e-4)
    commands = found.commands(max_run=2, tolerance=0.02)
    assert np.abs(commands[:, 1]).max() <= 2
    for step, command in enumerate(commands):
        factor = motion_factor(X(step), X(step + 1), command, sigmas)
        estimator.add_variable(X(step + 1), estimator.estimate(X(step)).compose(factor.measured()))
        estimator.add_factor(factor)
        estimator.update()
    driven = np.array([planar(estimator.estimate(X(k)))[0] for k in range(len(commands) + 1)])
    assert driven[-1] == pytest.approx([17, 2, -1], abs=1e-6)
    assert WALL.distance(shapely.LineString(driven[:, :2])) > found.clearance - 0.02


def test_too_much_uncertainty_blocks_the_start_unless_it_may_squeeze():
    arguments = ROOM, estimator_at(START, [0.1] * 3), X(0), (16, 4)
    region = shapely.box(0, 3, 3, 7)
    with pytest.raises(NoRouteError, match="start blocked"):
        plan_from_estimate(*arguments, region=region)
    assert plan_from_estimate(*arguments, region=region, squeeze=True).clearance == pytest.approx(
        2.85
    )
    with pytest.raises(NoRouteError, match="start blocked"):
        plan_from_estimate(*arguments, region=region, squeeze=True, robot_radius=3.1)


def test_commands_start_from_the_heading_given():
    found = plan(ROOM, (1, 1), (1, 5))
    assert found.commands(heading=-3) == pytest.approx(np.array([[math.pi / 2 + 3 - math.tau, 4]]))
    assert plan(ROOM, (1, 1, 0), (1, 1)).commands().shape == (0, 2)
    with pytest.raises(InputError, match="heading"):
        found.commands()
    with pytest.raises(InputError, match="sigmas"):
        motion_factor(X(0), X(1), (0, 1), [0.1, 0.1])


def test_commands_follow_a_loop_and_skip_a_tiny_bend():
    loop = plan(ROOM, (4, 8, 0), (4, 8, math.pi), turn_radius=1).commands(tolerance=0.001)
    assert loop[:, 1].sum() == pytest.approx(7 * math.pi / 3, rel=1e-3)
    grazing = plan(ROOM, (8.995, 5.995, 0), (15, 6.5))
    assert (len(grazing.route), len(grazing.commands())) == (3, 1)
    assert len(grazing.commands(tolerance=1e-3)) == 2


BODY = np.array([(-0.3, -0.3), (1.5, -0.3), (1.5, 0.3), (-0.3, 0.3)])


@pytest.mark.parametrize("spatial", [False, True])
def test_a_footprint_s_margin_holds_its_share_of_sampled_bodies(spatial):
    root = np.array([[0.03, 0, 0], [0, 0.02, 0], [0, 0.06, 0.05]])
    pose, covariance = START, root @ root.T
    if spatial:
        pose, covariance = gtsam.Pose3(START), np.zeros((6, 6))
        covariance[np.ix_([3, 4, 2], [3, 4, 2])] = root @ root.T
    margin = uncertainty_radius(pose, covariance, probability=0.9, footprint=BODY)
    moves = [
        max(math.dist(gtsam.Pose2.Expmap(draw).transformFrom(corner), corner) for corner in BODY)
        for draw in np.random.default_rng(0).normal(size=(1000, 3)) @ root.T
    ]
    assert 0.9 <= np.mean(np.less(moves, margin)) < 0.998
    assert margin > 3 * uncertainty_radius(pose, covariance, probability=0.9)


@pytest.mark.parametrize("region", [None, shapely.Point(3, 3).buffer(0.03)])
def test_an_uncertain_heading_widens_a_footprint_s_margin(region):
    def margin(sigma):
        estimator = estimator_at(START, [0.01, 0.01, sigma])
        return plan_from_estimate(
            ROOM, estimator, X(0), (17, 3), region=region, footprint=BODY, turn_radius=1
        ).clearance

    assert margin(1e-4) == pytest.approx(0.03, abs=0.005)
    assert 2.5 < (margin(0.05) - 0.03) / (0.05 * math.hypot(1.5, 0.3)) < 3.6
