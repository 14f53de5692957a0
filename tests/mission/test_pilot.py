import gtsam
import numpy as np
import pytest

from fgnav.errors import InputError
from fgnav.factors import Detection, Ground, TargetSize
from fgnav.mission import Pilot
from fgnav.mission._collisions import Forecast
from fgnav.planning import Map
from fgnav.scenarios import depot
from fgnav.solvers import Estimator, Smoother, Transaction
from fgnav.tracking import TargetEstimate, TargetTracker

SITE = depot(0).site


def vehicle_at(position, velocity, sigmas, *, seen=True):
    covariance = np.diag(np.repeat(sigmas, 3) ** 2)
    position, velocity = np.append(position, 0.6), np.append(velocity, 0.0)
    return TargetEstimate("vehicle", 0.0, None, position, velocity, covariance, seen, True)


def command_at(x, y, heading, vehicle):
    pose, estimator = gtsam.Pose2(x, y, heading), Estimator()
    estimator.add_variable(0, pose)
    estimator.add_factor(gtsam.PriorFactorPose2(0, pose, gtsam.noiseModel.Isotropic.Sigma(3, 0.01)))
    estimator.update()
    return Pilot(SITE).command(estimator, 0, None, (vehicle,))


def test_the_risk_bounds_that_of_simulated_vehicles_closely():
    random, count, place = np.random.default_rng(0), 20_000, np.array([1.0, 1.5])
    positions = random.normal([5, 0], 0.2, (count, 2))
    velocities = random.normal([-0.4, 0], 0.03, (count, 2))
    for _ in range(100):
        velocities += random.normal(0, 0.05 * 0.1**0.5, (count, 2))
        positions += 0.1 * velocities
    met = np.mean(np.linalg.norm(positions - place, axis=1) < 1)
    forecast = Forecast([vehicle_at([5, 0], [-0.4, 0], [0.2, 0.03])], np.array([10.0]), 0.05)
    assert met < forecast.risks(place[None, None], 1.0)[0] < 1.4 * met


def test_it_turns_to_look_at_a_vehicle_that_it_has_not_seen_for_long():
    command = command_at(6, 8.5, 1.5, vehicle_at([12, 7], [-0.4, 0], [0.8, 0.08], seen=False))
    assert (command.turn, command.run) == (-0.3, 0)


def test_it_leaves_the_way_of_a_vehicle_that_it_sees_coming():
    command = command_at(6, 6, 0, vehicle_at([11, 6], [-0.4, 0], [0.05, 0.02]))
    assert abs(command.route[-1, 1] - 6) > 2


@pytest.mark.parametrize("seed", [127, 165, 2087])
def test_a_vehicle_that_veers_towards_the_robot_does_not_hit_it(seed):
    """The true poses stand in for the graph's."""
    robot, pilot = depot(seed).robot(), Pilot(SITE)
    robot._pose = (*robot._pose[:2], 0.0)
    robot._record_pose()
    smoother, floor = Smoother(start=robot._body, lag=3), Ground((0, 0, 1), 0.0, sigma=0.02)
    tracker = TargetTracker(
        smoother, SITE.camera, acceleration_sigma=0.02, speed_sigma=1.0, ground=floor
    )
    noise, size = gtsam.noiseModel.Isotropic.Sigma(6, 0.002), TargetSize(1.2, thickness=0.0)
    for _ in range(150):
        time, body = robot._time, robot._body
        key = smoother.add_pose(time, guess=body).key
        smoother.commit(Transaction([gtsam.PriorFactorPose3(key, body, noise)]))
        _, centres, depths = robot._project(robot.truth.vehicle[time][None], 16.0)
        boxes = [
            Detection(tuple(centre), target="vehicle", sigma=0.5, box_height=360 / z, size=size)
            for centre, z in zip(centres, depths, strict=True)
        ]
        command = pilot.command(
            smoother.estimator, key, None, tracker.update(time, key, boxes).estimates
        )
        if passed := body.x() > robot.truth.vehicle[time][0] + 4:
            break
        robot.drive(command.turn, command.run)
    assert passed and robot.truth.least_gap > 0


def _moving(name, position, velocity, radius=None):
    state = np.append(position, 0.9), np.append(velocity, 0.0)
    covariance = np.diag(np.repeat([0.05, 0.02], 3) ** 2)
    return TargetEstimate(name, 0.0, None, *state, covariance, True, True, radius=radius)


def test_on_any_map_it_lets_targets_of_any_size_pass_and_arrives():
    cells = np.zeros((100, 160), dtype=bool)
    cells[:35, 75:80] = cells[65:, 75:80] = True
    area = Map(cells, resolution=0.1, origin=(-3, 1, 0))
    pilot = Pilot(area, (11, 6), robot_radius=0.25, step_seconds=0.5, sharpest_turn=0.5)
    pose, gaps, waits = np.array([-1.0, 6, 0]), [], 0
    for step in range(120):
        targets = [
            _moving("lorry", [2.5, -1 + 0.35 * step], [0, 0.7], radius=1.2),
            _moving("walker", [8, 17 - 0.2 * step], [0, -0.4]),
        ]
        gaps += [np.hypot(*t.position[:2] - pose[:2]) - (t.radius or 0.6) for t in targets]
        gaps.append(area.distance(pose[:2]))
        command = pilot.steer(pose, 1e-4 * np.eye(3), targets)
        if command.arrived:
            break
        waits += not command.run
        pose[2] += command.turn
        pose[:2] += command.run * np.array([np.cos(pose[2]), np.sin(pose[2])])
    assert command.arrived and waits and min(gaps) > 0.25


def test_a_vague_target_far_away_does_not_stop_an_escape():
    pilot = Pilot(Map(np.zeros((12, 30), dtype=bool)), (27, 6))
    coming, far = _moving("near", [11, 6], [-0.4, 0]), vehicle_at([90, 40], [0, 0], [2, 0.5])
    assert abs(pilot.steer((6, 6, 0), 1e-4 * np.eye(3), [far, coming]).route[-1, 1] - 6) > 2


def test_a_map_needs_a_goal():
    with pytest.raises(InputError, match="needs a goal"):
        Pilot(Map([[0]]))
