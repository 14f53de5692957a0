"""What must hold for any tracks, and the Jacobians of the priors on scale."""

from dataclasses import replace

import gtsam
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from worlds import only

from fgnav import testing
from fgnav.evaluation import compare, nees, pose_errors
from fgnav.factors import Camera, Trajectory, check_jacobians
from fgnav.factors.internal import ScaledSummaryFactor, ScaleFreeStepFactor
from fgnav.vision import VisualNavigator, navigate
from fgnav.vision._scale import length_prior

seeds = st.integers(0, 2**32 - 1)


def worlds(frames):
    return testing.tracks(rig=testing.rigs(most=2), frames=frames, features=60)


def run(world, keyframes, frames=None, start=None):
    navigator = VisualNavigator(world.rig, pixel_sigma=0.5, keyframes=keyframes, start=start)
    return navigate(navigator, frames or world.frames)


def assert_same(path, expected):
    """To a tenth of a sigma."""
    assert nees(pose_errors(path, expected), expected.covariances)[1:].max() < 0.01
    variances = [each.covariances.diagonal(axis1=1, axis2=2) for each in (path, expected)]
    np.testing.assert_allclose(*variances, rtol=0.02)


@settings(max_examples=8)
@given(world=worlds(14), keyframes=st.booleans())
def test_a_path_is_as_good_as_it_says_unless_the_verdict_doubts_it(world, keyframes):
    result = run(world, keyframes, start=gtsam.Pose3(world.truth.poses[0]))
    if result.verdict.level != "sound":
        return
    errors, covariances = pose_errors(result.online, world.truth), result.online.covariances
    size = 6 if result.metric else 3  # one camera's lengths are arbitrary
    assert nees(errors[1:, :size], covariances[1:, :size, :size]).mean() < 9 * size
    to_camera = world.rig[0].body_T_camera.matrix()
    paths = (Trajectory(p.times, p.poses @ to_camera) for p in (result.smoothed, world.truth))
    assert compare(*paths).ate < 0.1


@settings(max_examples=6)
@given(seed=seeds, world=worlds(14), keyframes=st.booleans())
def test_renamed_tracks_change_nothing(seed, world, keyframes):
    rng = np.random.default_rng(seed)
    names = rng.choice(2**40, len(world.points), replace=False) - 2**39
    frames = [replace(frame, track_ids=names[frame.track_ids]) for frame in world.frames]
    if len(world.rig) == 2:  # one camera starts by RANSAC, which draws by the rows' order
        frames = [only(frame, rng.permutation(len(frame.pixels))) for frame in frames]
    assert_same(run(world, keyframes, frames).online, run(world, keyframes).online)


@settings(max_examples=6)
@given(start=testing.poses(reach=3000), world=worlds(14), keyframes=st.booleans())
def test_a_moved_world_moves_the_path_with_it(start, world, keyframes):
    path, usual = run(world, keyframes, start=start).online, run(world, keyframes).online
    poses = start.inverse().matrix() @ path.poses
    assert_same(Trajectory(path.times, poses, covariances=path.covariances), usual)


dropouts = st.tuples(
    st.integers(0, 24), st.integers(1, 10), st.sampled_from([0, 0.03, 0.1, 0.3]), st.booleans()
)


@given(seeds, worlds(25), st.booleans(), st.lists(dropouts, min_size=1, max_size=3))
def test_any_dropout_leaves_the_path_finite_and_its_scale_bounded(seed, world, keyframes, gaps):
    """Each gap has a first frame, a length, a share that stays, and may rename the rest."""
    rng, frames = np.random.default_rng(seed), list(world.frames)
    names = np.arange(len(world.points))
    shown, renamed = np.ones((len(frames), len(names)), bool), np.tile(names, (len(frames), 1))
    for number, (first, length, share, renames) in enumerate(gaps):
        lost = rng.random(len(names)) >= share
        shown[first : first + length, lost] = False
        renamed[first:, lost] += renames * len(names) << number
    for i, frame in enumerate(frames):
        ids = frame.track_ids
        frames[i] = only(replace(frame, track_ids=renamed[i, ids]), shown[i, ids])
    result = run(world, keyframes, frames)
    assert np.isfinite(result.online.covariances).all()
    assert np.linalg.eigvalsh(result.online.covariances).min() > 0
    length = np.linalg.norm(np.diff(world.truth.positions, axis=0), axis=1).sum()
    depth = np.median(np.linalg.norm(world.points - world.truth.positions[0], axis=1))
    length *= 1.0 if result.metric else 10 / depth  # one camera's unit is a tenth of the depth
    for path in (result.online, result.smoothed):
        assert np.linalg.norm(path.positions, axis=1).max() < 3 * length


def poses(seed):
    rng, values = np.random.default_rng(seed), gtsam.Values()
    for key in range(3):
        values.insert(key, gtsam.Pose3.Expmap(rng.normal(0, 1, 6)))
    return values


@given(seed=seeds, sigma=st.sampled_from([0.1, 1.5]))
def test_a_length_prior_has_its_sigma_as_a_share_and_right_jacobians(seed, sigma):
    values = poses(seed)
    factor = length_prior((0, 1), values.atPose3(0).range(values.atPose3(1)) / 1.01, sigma)
    assert np.sqrt(2 * factor.error(values)) == pytest.approx(0.01 / sigma, rel=0.01)
    assert check_jacobians(factor, poses(seed + 1))


@given(seed=seeds, scale=st.floats(0.1, 10), keys=st.sampled_from([(1, 2, 0, 1), (0, 2, 0, 1)]))
def test_a_step_prior_is_blind_to_scale_and_has_right_jacobians(seed, scale, keys):
    values, scaled = poses(seed), gtsam.Values()
    matrices = np.array([values.atPose3(key).matrix() for key in keys])
    camera, sigmas = Camera(1, 1, 0, 0), (0.1, 0.3, 0.2)
    factor = ScaleFreeStepFactor(keys, matrices, camera, sigmas)
    mounted = replace(camera, body_T_camera=values.atPose3(0))
    assert check_jacobians(ScaleFreeStepFactor(keys, matrices, mounted, sigmas), poses(seed + 1))
    for key in range(3):
        pose = values.atPose3(key)
        scaled.insert(key, gtsam.Pose3(pose.rotation(), scale * pose.translation()))
    assert factor.error(scaled) < 1e-20
    assert check_jacobians(factor, poses(seed + 1))


@given(seed=seeds)
def test_a_scaled_summary_equals_its_linear_factor_to_first_order(seed):
    values, rng = poses(seed), np.random.default_rng(seed)
    a, b, c = rng.normal(size=(3, 10, 6))
    linear = gtsam.JacobianFactor(
        0, a, 1, b, 2, c, rng.normal(size=10), gtsam.noiseModel.Unit.Create(10)
    )
    factor = ScaledSummaryFactor(
        linear, values, Camera(1, 1, 0, 0, body_T_camera=poses(seed + 1).atPose3(0))
    )
    assert factor.linearize(values).augmentedJacobian() == pytest.approx(
        linear.augmentedJacobian(), abs=1e-6
    )
    moved = gtsam.Values()
    for key in range(3):
        moved.insert(key, values.atPose3(key).retract(rng.normal(0, 0.1, 6)))
    assert check_jacobians(factor, moved)
