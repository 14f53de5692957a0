import gtsam
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fgnav import testing
from fgnav.errors import InputError
from fgnav.factors import Camera, MultiViewFactor, ThreeViewFactor, TwoViewFactor, check_jacobians
from fgnav.factors._constraints import independent_normal_equations
from fgnav.factors._joint import joint_normal_equations
from fgnav.factors._noise import stated_noise
from fgnav.factors._points import tracks_of
from fgnav.factors._rig import rig_of

seeds = st.integers(0, 2**32 - 1)
PLAIN = Camera(500, 520, 320, 240)
MOUNT = gtsam.Pose3(gtsam.Rot3.RzRyRx(0.3, -0.2, 1.0), [0.2, -0.1, 0.4])
RIG = rig_of([PLAIN], 1.0)


def scene(seed, views, points, camera=PLAIN, noise=1.0):
    """Body poses as Values, the points, and pixels (views, points, 2)."""
    rng = np.random.default_rng(seed)
    world = rng.uniform([-3, -3, 8], [3, 3, 14], (points, 3))
    values, pixels = gtsam.Values(), []
    for key in range(views):
        pose = gtsam.Pose3(gtsam.Rot3.Expmap(rng.normal(0, 0.05, 3)), rng.normal([key, 0, 0], 0.3))
        values.insert(key, pose * camera.body_T_camera.inverse())
        pixels.append(camera.project([pose.transformTo(point) for point in world]))
    return values, world, np.array(pixels) + rng.normal(0, noise, (views, points, 2))


def multi_view(pixels, camera=PLAIN, **options):
    keys, tracks = np.indices(pixels.shape[:2]).reshape(2, -1)
    return MultiViewFactor(keys, tracks, pixels.reshape(-1, 2), camera, **options)


def shaken(values, seed, size):
    rng, delta = np.random.default_rng(seed), gtsam.VectorValues()
    for key in values.keys():
        delta.insert(key, rng.normal(0, size, 6))
    return values.retract(delta)


def normal_equations(factor, values):
    jacobian, right_side = factor.linearize(values).jacobian()
    return jacobian.T @ jacobian, -jacobian.T @ right_side


def assert_close(actual, expected, share):
    np.testing.assert_allclose(actual, expected, atol=share * np.abs(expected).max(), rtol=0)


def one_track(values, pixels, given=0):
    poses = np.array([values.atPose3(key).matrix() for key in values.keys()])
    count = len(pixels)
    rays = PLAIN.normalize(pixels)
    return poses, tracks_of(np.array([count]), np.arange(count), rays)._replace(
        given=np.array([given])
    )


@pytest.mark.parametrize(("kind", "views"), [(TwoViewFactor, 2), (ThreeViewFactor, 3)])
@given(seed=seeds, points=st.sampled_from([1, 7]), camera=testing.cameras(), motion=testing.poses())
def test_constraints_vanish_on_exact_data_are_invariant_and_have_right_jacobians(
    kind, views, seed, points, camera, motion
):
    values, _, pixels = scene(seed, views, points, camera, noise=0)
    factor = kind(range(views), pixels.squeeze(), camera)
    assert factor.error(values) < 1e-12
    testing.assert_jacobians(factor, shaken(values, seed, 0.02))
    testing.assert_invariant(factor, shaken(values, seed, 0.02), motion)


@pytest.mark.parametrize(("kind", "views"), [(TwoViewFactor, 2), (ThreeViewFactor, 3)])
def test_sampson_residuals_have_unit_variance(kind, views):
    values, _, pixels = scene(1, views, 4000, noise=0.5)
    residuals = kind(range(views), pixels, PLAIN, pixel_sigma=0.5).unwhitenedError(values)
    assert residuals.std() == pytest.approx(1, abs=0.04)


@given(seed=seeds, camera=testing.cameras(), views=st.integers(2, 5))
def test_multi_view_jacobians_at_and_away_from_the_last_visit(seed, camera, views):
    values, _, pixels = scene(seed, views, 12, camera)
    factor = multi_view(pixels, camera, tolerance=np.inf)
    assert check_jacobians(factor, values)
    assert check_jacobians(factor, shaken(values, seed, 0.1))


@given(testing.tracks(frames=4, features=10), testing.poses())
def test_multi_view_on_any_rig_and_motion(world, motion):
    rows = [
        (key * np.ones_like(f.cameras), f.track_ids, f.pixels, f.cameras)
        for key, f in enumerate(world.frames)
    ]
    keys, tracks, pixels, cameras = map(np.concatenate, zip(*rows, strict=True))
    factor = MultiViewFactor(keys, tracks, pixels, world.rig, cameras=cameras, tolerance=np.inf)
    poses = [gtsam.Pose3(world.truth.poses[key]) for key in factor.keys()]
    testing.assert_jacobians(factor, poses)
    testing.assert_invariant(factor, poses, motion)


@given(seed=seeds, views=st.integers(2, 5))
def test_multi_view_equals_gtsam_smart_factors(seed, views):
    values, _, pixels = scene(seed, views, 10)
    params = gtsam.SmartProjectionParams()
    params.setEnableEPI(True)
    params.setRankTolerance(1e-9)
    calibration, smart = gtsam.Cal3_S2(500, 520, 0, 320, 240), gtsam.NonlinearFactorGraph()
    for track in pixels.transpose(1, 0, 2):
        noise = gtsam.noiseModel.Isotropic.Sigma(2, 1.0)
        factor = gtsam.SmartProjectionPoseFactorCal3_S2(noise, calibration, params)
        for key, pixel in enumerate(track):
            factor.add(pixel, key)
        smart.add(factor)
    hessian, pull = smart.linearize(values).hessian(gtsam.Ordering(list(range(views))))
    ours = multi_view(pixels)
    assert ours.error(values) == pytest.approx(smart.error(values), rel=1e-3)
    assert_close(normal_equations(ours, values)[0], hessian, 2e-3)
    assert_close(normal_equations(ours, values)[1], -pull, 1e-2)


@given(seed=seeds)
def test_multi_view_equals_the_papers_constraints_whitened_together(seed):
    values, _, pixels = scene(seed, 4, 1, noise=0)

    def constraints(steps, image):
        poses = [values.atPose3(k).retract(steps[6 * k : 6 * k + 6]) for k in range(4)]
        rays = np.column_stack([PLAIN.normalize(image.reshape(4, 2)), np.ones(4)])
        q = [pose.rotation().rotate(ray) for pose, ray in zip(poses, rays, strict=True)]
        t = np.diff([pose.translation() for pose in poses], axis=0)
        two = [q[k] @ np.cross(t[k], q[k + 1]) for k in range(3)]
        three = [
            np.cross(q[k + 1], q[k]) @ np.cross(q[k + 2], t[k + 1])
            - np.cross(q[k], t[k]) @ np.cross(q[k + 2], q[k + 1])
            for k in range(2)
        ]
        return np.array(two + three)

    still, image = np.zeros(24), pixels.ravel()
    by_pose = [constraints(h, image) - constraints(-h, image) for h in 1e-6 * np.eye(24)]
    by_pixel = [constraints(still, image + h) - constraints(still, image - h) for h in np.eye(8)]
    by_pose, by_pixel = np.transpose(by_pose) / 2e-6, np.transpose(by_pixel) / 2
    expected = by_pose.T @ np.linalg.solve(by_pixel @ by_pixel.T, by_pose)
    assert_close(normal_equations(multi_view(pixels), values)[0], expected, 1e-5)


@given(seed=seeds, given_views=st.integers(2, 4))
def test_new_rows_and_earlier_rows_add_up_to_the_whole_track(seed, given_views):
    values, _, pixels = scene(seed, 5, 1, noise=0.01)
    poses, whole = one_track(values, pixels[:, 0])
    earlier = one_track(values, pixels[:given_views, 0])[1]
    later = one_track(values, pixels[:, 0], given_views)[1]
    parts = [
        joint_normal_equations(poses, t, RIG, 0.0, stated_noise(np.inf))
        for t in (earlier, later, whole)
    ]
    assert_close(np.triu(parts[0][0] + parts[1][0]), np.triu(parts[2][0]), 2e-3)
    assert_close(parts[0][1] + parts[1][1], parts[2][1], 1e-2)


@given(seed=seeds)
def test_independent_equations_are_the_sum_of_the_single_factors(seed):
    values, _, pixels = scene(seed, 3, 1)
    graph = gtsam.NonlinearFactorGraph()
    graph.add(TwoViewFactor([0, 1], pixels[:2], PLAIN))
    graph.add(TwoViewFactor([1, 2], pixels[1:], PLAIN))
    graph.add(ThreeViewFactor([0, 1, 2], pixels, PLAIN))
    expected, pull = graph.linearize(values).hessian(gtsam.Ordering([0, 1, 2]))
    hessian, gradient, cost = independent_normal_equations(
        *one_track(values, pixels[:, 0]), RIG, 0.0, stated_noise(np.inf)
    )
    assert_close(hessian, expected, 1e-9)
    assert_close(gradient, -pull, 1e-9)
    assert cost == pytest.approx(2 * graph.error(values))


@given(seed=seeds, scale=st.floats(0.1, 10))
def test_a_similarity_changes_nothing_and_needs_no_visit(seed, scale):
    values, _, pixels = scene(seed, 4, 10)
    factor, moved = multi_view(pixels), gtsam.Values()
    before = factor.unwhitenedError(values)
    for key in values.keys():
        pose = MOUNT * values.atPose3(key)
        moved.insert(key, gtsam.Pose3(pose.rotation(), scale * pose.translation()))
    factor._model.tracks = None
    np.testing.assert_allclose(factor.unwhitenedError(moved), before, atol=1e-8)


def test_robust_factor_ignores_wrong_tracks_under_levenberg_marquardt():
    truth, _, pixels = scene(3, 4, 60, noise=0.3)
    pixels[2, :12] += 40
    errors = {}
    for robust in (True, False):
        graph = gtsam.NonlinearFactorGraph()
        graph.add(multi_view(pixels, robust=robust))
        for key in (0, 1):
            graph.addPriorPose3(key, truth.atPose3(key), gtsam.noiseModel.Isotropic.Sigma(6, 1e-4))
        result = gtsam.LevenbergMarquardtOptimizer(graph, shaken(truth, 0, 1e-3)).optimize()
        errors[robust] = np.abs(truth.localCoordinates(result).vector()).max()
    assert errors[True] < 0.02 < errors[False]


def test_views_without_parallax_still_measure_rotation_and_stay_finite():
    values, _, pixels = scene(0, 1, 30)
    values.insert(1, values.atPose3(0))
    for options in ({}, {"scene_depth": 10}):
        hessian, gradient = normal_equations(multi_view(pixels[[0, 0]], **options), values)
        assert np.isfinite(gradient).all()
        assert np.linalg.eigvalsh(hessian[6:9, 6:9]).min() > 1e4


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: MultiViewFactor([0, 1], [5], np.ones((2, 2)), PLAIN), "one entry"),
        (lambda: MultiViewFactor([0, 0], [5, 5], np.ones((2, 2)), PLAIN), "same pose"),
        (lambda: MultiViewFactor([0, 1], [5, 6], np.ones((2, 2)), PLAIN), "two poses"),
        (lambda: TwoViewFactor([0, 0], np.ones((2, 2)), PLAIN), "different poses"),
        (lambda: TwoViewFactor([0, 1], [[1, 1], [np.nan, 1]], PLAIN), "finite"),
        (lambda: ThreeViewFactor([0, 1], np.ones((2, 2)), PLAIN), "needs 3"),
        (lambda: TwoViewFactor([0, 1], np.ones((2, 2)), PLAIN, pixel_sigma=0), "positive"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(InputError, match=message):
        build()
