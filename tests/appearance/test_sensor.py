"""A route's fixes on the smoother."""

import gtsam
import numpy as np
import pytest
from corridors import photographs

from fgnav.appearance import AppearanceSensor, SequenceLocator, train_atlas
from fgnav.factors import AppearanceFactor, Odometry
from fgnav.motion import FloorModel, OdometryModel
from fgnav.solvers import Smoother


def run(atlas, images, poses, **options):
    """With odometry that turns left by 0.3 degrees a step, and is 2% long."""
    smoother, truth = Smoother(**options), [gtsam.Pose2(*pose) for pose in poses]
    odometry = smoother.add(OdometryModel())
    smoother.add(FloorModel())
    sensor = atlas and smoother.add(AppearanceSensor(atlas))
    for time, image in enumerate(images):
        if time:
            step = truth[time - 1].between(truth[time]).retract([0.006, 0, 0.005])
            odometry.add(time - 1, time, Odometry(gtsam.Pose3(step), 0.02, 0.015))
        key = smoother.add_pose(time).key
        smoother.commit()
        if sensor:
            sensor.add_image(smoother, time, image)
    errors = np.linalg.norm(smoother.smooth().positions[:, :2] - poses[:, :2], axis=1)
    miss = smoother.pose(key).localCoordinates(gtsam.Pose3(truth[-1]))[[2, 3, 4]]
    covariance = smoother.estimator.covariance(key)[2:5, 2:5]
    return errors, miss @ np.linalg.solve(covariance, miss), smoother


def test_fixes_remove_the_drift(route, revisit):
    start = gtsam.Pose3(gtsam.Pose2(*revisit[1][0]))
    drifted, (errors, size, smoother) = (
        run(None, *revisit, start=start)[0],
        run(route, *revisit, start=start, lag=10),
    )
    assert drifted[-1] > 2.5 and errors.max() < 0.6 and size < 11.3
    assert smoother.used["appearance"] > 70 and not smoother.warnings


@pytest.mark.parametrize("measures_heading", [True, False])
def test_a_robot_without_a_start_is_found(route, lap, revisit, scene, measures_heading):
    atlas = route if measures_heading else train_atlas(lap[0][105:], lap[1][105:, :2])
    unknown = photographs(scene, [(0.5, 0.5, turn) for turn in range(12)])
    errors, size, smoother = run(atlas, unknown + revisit[0][12:50], revisit[1][:50], lag=5)
    assert errors[-10:].max() < 0.6 and errors.max() < 1.2 and size < 11.3
    assert not smoother.warnings and len(smoother.nodes()) < 15


def test_a_robot_at_rest_gets_no_surer(route, revisit):
    locator = SequenceLocator(route, independent=True)
    fixes = [locator.locate(revisit[0][10]) for _ in range(30)]
    informations = [np.linalg.inv(fix.covariance) for fix in fixes]
    assert np.trace(sum(informations)) < 1.5 * np.trace(informations[0])


def test_a_routes_prior_holds_at_any_heading(route, revisit):
    fix = route.locate(revisit[0][10])
    assert AppearanceFactor(0, fix).applies(gtsam.Pose2(*fix.position, fix.heading + 2))
