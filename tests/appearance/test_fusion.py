"""The prior factor, the inconsistency measure, and a monocular path's place and scale."""

import math
from itertools import pairwise

import gtsam
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fgnav.appearance import consistent, inconsistency, place_trajectory
from fgnav.errors import InputError, NoAnswerError
from fgnav.factors import AppearanceFactor, AppearanceFix, Camera, check_jacobians
from fgnav.solvers import Estimator

AHEAD = math.pi / 2
SIGMA = 0.003
LEVEL = gtsam.Rot3.Ypr(-AHEAD, 0, -AHEAD)
REFUSED = AppearanceFix(np.zeros(2), np.diag([np.inf] * 2), 0.0, refusal="it is blank")
seeds = st.integers(0, 10**6)


def fix_at(x, y, heading=AHEAD, rows=2):
    return AppearanceFix(np.array([x, y]), SIGMA**2 * (np.eye(rows) + 0.2), heading)


def holding(pose):
    values = gtsam.Values()
    values.insert(0, pose)
    return values


@given(seeds, st.booleans(), st.sampled_from([2, 3]), st.sampled_from([0, -0.5, AHEAD]))
def test_the_residual_is_the_cameras_miss_and_its_jacobian_is_right(seed, flat, rows, tilt):
    rng = np.random.default_rng(seed)
    (x, y, heading), (a, b, yaw) = rng.uniform(-3, 3, (2, 3))
    mounting = gtsam.Pose3(gtsam.Rot3.Ypr(yaw - AHEAD, 0, tilt - AHEAD), [a, b, 1])
    body = gtsam.Pose2(x, y, heading)
    eye = body.transformFrom([a, b])
    fix = fix_at(eye[0] - 0.01, eye[1] + 0.02, heading + yaw - 0.03, rows)
    factor = AppearanceFactor(0, fix, camera=Camera(1, 1, 0, 0, body_T_camera=mounting))
    pose = body if flat else gtsam.Pose3(body)
    assert factor.unwhitenedError(holding(pose)) == pytest.approx([0.01, -0.02, 0.03][:rows])
    moved = pose.retract(rng.uniform(-0.05, 0.05, 3 if flat else 6))
    assert factor.applies(moved) and check_jacobians(factor, holding(moved))


def test_the_frames_without_a_mounting():
    fix, body, bare = fix_at(1, 2, 0.4, 3), gtsam.Pose2(1, 2, 0.4), Camera(1, 1, 0, 0)
    optical = gtsam.Pose3(body).compose(gtsam.Pose3(LEVEL, [0, 0, 0]))
    for pose, camera in ((body, None), (body, bare), (gtsam.Pose3(body), None), (optical, bare)):
        factor = AppearanceFactor(0, fix, camera=camera)
        assert factor.applies(pose) and factor.error(holding(pose)) < 1e-12


def test_the_factor_is_silent_away_from_the_trained_heading():
    factor, turned = AppearanceFactor(0, fix_at(0, 0)), gtsam.Pose2(1, 1, AHEAD + 0.3)
    assert not factor.applies(turned) and factor.error(holding(turned)) == 0
    assert AppearanceFactor(0, fix_at(0, 0), heading_tolerance=0.4).error(holding(turned)) > 1
    with pytest.raises(InputError, match="it is blank"):
        AppearanceFactor(0, REFUSED)
    with pytest.raises(InputError, match="positive definite"):
        AppearanceFactor(0, AppearanceFix(np.zeros(2), np.zeros((2, 2)), 0.0))


def drive(seed, count=100):
    """True positions, drifting steps, and fixes of which every tenth is wrong."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 6, count)
    truth = 0.5 + 0.4 * np.column_stack([np.sin(2 * t), np.cos(t)])
    steps = np.diff(truth, axis=0) + rng.normal(0.0005, 0.002, (count - 1, 2))
    seen, wrong = truth + rng.normal(0, SIGMA, truth.shape), np.arange(count) % 10 == 5
    angles = rng.uniform(0, 7, wrong.sum())
    seen[wrong] += rng.uniform(0.05, 0.6, (wrong.sum(), 1)) * np.c_[np.cos(angles), np.sin(angles)]
    return truth, steps, [fix_at(*place) for place in seen], wrong


def rms(errors):
    return np.sqrt(np.square(errors).sum(axis=1).mean())


@pytest.mark.parametrize("flat", [True, False])
def test_fusion_beats_odometry_and_even_the_right_fixes(flat):
    truth, steps, fixes, wrong = drive(0)
    lift, size = (gtsam.Pose2, 3) if flat else (gtsam.Pose3, 6)
    prior, between = (getattr(gtsam, f"{n}Factor{lift.__name__}") for n in ("Prior", "Between"))
    estimator, start = Estimator(), lift(gtsam.Pose2(*truth[0], AHEAD))
    noise = gtsam.noiseModel.Isotropic.Sigma(size, 0.002)
    estimator.add_variable(0, start)
    estimator.add_factor(prior(0, start, noise))
    estimator.update()
    for key, (dx, dy) in enumerate(steps, 1):
        step = lift(gtsam.Pose2(dy, -dx, 0))
        estimator.add_variable(key, estimator.estimate(key - 1).compose(step))
        estimator.add_factor(between(key - 1, key, step, noise))
        estimator.add_factor(AppearanceFactor(key, fixes[key]))
        estimator.update()
    fused = rms([estimator.estimate(key).translation()[:2] for key in range(100)] - truth)
    assert fused < rms(truth[0] + steps.cumsum(axis=0) - truth[1:]) / 5
    assert fused < rms(([fix.position for fix in fixes] - truth)[~wrong])


def test_the_inconsistency_measure():
    assert inconsistency([[0, 0], [1, 0], [4, 5]], [[1, 0], [0, 1]]) == 5
    with pytest.raises(InputError, match="steps"):
        inconsistency([[0, 0], [1, 0]], [])


@given(seeds)
def test_wrong_fixes_are_dropped_wherever_they_stand(seed):
    _, steps, fixes, wrong = drive(seed, 40)
    fixes[0], fixes[20], wrong[[0, 20]] = fix_at(5, 5), REFUSED, True
    keep = consistent(fixes, steps, step_sigma=0.003)
    assert not keep[wrong].any() and keep[~wrong].mean() > 0.95


def test_at_rest_the_mode_is_kept_and_a_lone_fix_is_not():
    fixes = [fix_at(x, 0) for x in (1, 0, 0.001, 1, 0.002)]
    assert consistent(fixes, np.zeros((4, 2)), step_sigma=1e-3).tolist() == [0, 1, 1, 0, 1]
    assert not consistent(fixes[:2], [[0, 0]], step_sigma=1e-3).any()
    assert not consistent(fixes[:1], [], step_sigma=1e-3).any()


def monocular(truth, seed):
    """The optical frames along a path, in a frame and at a scale of their own."""
    rng = np.random.default_rng(seed)
    own = gtsam.Similarity3(gtsam.Rot3.Expmap(rng.normal(size=3)), rng.normal(size=3), 7.0)
    facing = gtsam.Rot3.Yaw(AHEAD).compose(LEVEL)
    return [own.transformFrom(gtsam.Pose3(facing, [*place, 0])) for place in truth]


@given(seeds)
def test_a_monocular_path_is_placed_despite_wrong_fixes(seed):
    truth, _, fixes, _ = drive(seed, 40)
    poses = monocular(truth, seed)
    placed = place_trajectory([pose.matrix() for pose in poses], dict(enumerate(fixes)))
    found = np.array([placed.transformFrom(pose).translation() for pose in poses])
    assert rms(found - np.c_[truth, np.zeros(40)]) < 0.005


def test_priors_give_a_graph_without_scale_its_scale():
    truth, _, fixes, _ = drive(1, 30)
    poses = monocular(truth, 1)
    placed = place_trajectory([pose.matrix() for pose in poses], dict(enumerate(fixes)))
    estimator, camera = Estimator(), Camera(1, 1, 0, 0)
    for key, pose in enumerate(poses):  # the start is 3% too large
        start = placed.transformFrom(pose)
        estimator.add_variable(key, gtsam.Pose3(start.rotation(), 1.03 * start.translation()))
        estimator.add_factor(AppearanceFactor(key, fixes[key], camera=camera))
    noise = gtsam.noiseModel.Isotropic.Sigma(5, 1e-3)
    for first, second in [*pairwise(range(30)), *((key, key + 2) for key in range(28))]:
        direction = gtsam.EssentialMatrix.FromPose3(poses[first].between(poses[second]))
        estimator.add_factor(gtsam.EssentialMatrixConstraint(first, second, direction, noise))
    level = gtsam.noiseModel.Diagonal.Sigmas([0.01, 10, 0.01, 10, 0.01, 10])
    estimator.add_factor(gtsam.PriorFactorPose3(0, placed.transformFrom(poses[0]), level))
    estimator.solve()
    assert rms([estimator.estimate(key).translation()[:2] for key in range(30)] - truth) < 0.003


def test_fixes_at_one_spot_give_no_scale():
    poses = [pose.matrix() for pose in monocular([(0, 0), (1e-3, 0), (0, 1e-3)], 0)]
    with pytest.raises(NoAnswerError, match="too close"):
        place_trajectory(poses, {index: fix_at(0.002 * index, 0) for index in range(3)})
    with pytest.raises(NoAnswerError, match="two accepted"):
        place_trajectory(poses, {0: fix_at(0, 0), 1: REFUSED})
