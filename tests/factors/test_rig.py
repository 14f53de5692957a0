from dataclasses import replace

import gtsam
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fgnav import testing
from fgnav.errors import InputError
from fgnav.factors import Camera, MultiViewFactor, check_jacobians
from fgnav.factors._joint import joint_normal_equations, normal_equations_with_lens
from fgnav.factors._lens import corrected
from fgnav.factors._noise import Noise, noise_evidence
from fgnav.factors._points import tracks_of
from fgnav.factors._rig import rig_of

seeds = st.integers(0, 2**32 - 1)
MOUNT = gtsam.Pose3(gtsam.Rot3.RzRyRx(0.3, -0.2, 1.0), [0.2, -0.1, 0.4])
DEPTH_SIGMA = 0.002


def mounted(camera, *step):
    return replace(camera, body_T_camera=MOUNT * gtsam.Pose3.Expmap(np.array(step, float)))


RIG = (
    mounted(Camera(500, 520, 320, 240), 0, 0, 0, 0, 0, 0),
    mounted(Camera(430, 410, 300, 250), 0.02, -0.1, 0.3, 0.5, 0.05, 0),
    mounted(Camera(610, 600, 330, 230), -0.1, 0.05, -0.2, -0.1, 0.4, 0.1),
)
FISHEYE = replace(RIG[1], model="fisheye", distortion=(0.02, -0.01, 0, 0))


class Scene:
    """Each point is seen from each pose by some cameras, of which a few measure its depth."""

    def __init__(self, seed, rig=RIG, *, views=3, points=8, noise=1.0, depth_share=0.0):
        rng, self.rig, self.values = np.random.default_rng(seed), rig, gtsam.Values()
        self.points = rng.uniform([-3, -3, 8], [3, 3, 14], (points, 3))
        for key in range(views):
            turn = gtsam.Rot3.Expmap(rng.normal(0, 0.05, 3))
            pose = gtsam.Pose3(turn, rng.normal([key, 0, 0], 0.3))
            self.values.insert(key, pose * rig[0].body_T_camera.inverse())
        scores = rng.random((views, points, len(rig)))
        self.keys, self.tracks, self.cameras = np.nonzero(scores >= 0.5 * scores.max(2)[..., None])
        rows = list(zip(self.keys, self.tracks, self.cameras, strict=True))
        local = np.array([self.pose(k, c).transformTo(self.points[t]) for k, t, c in rows])
        pixels = [rig[c].project([p])[0] for c, p in zip(self.cameras, local, strict=True)]
        self.pixels = rng.normal(pixels, noise)
        inverse = np.abs(rng.normal(1 / local[:, 2], noise * DEPTH_SIGMA))
        self.depths = np.where(rng.random(len(rows)) < depth_share, 1 / inverse, np.nan)

    def pose(self, key, camera):
        return self.values.atPose3(key) * self.rig[camera].body_T_camera

    def factor(self, order=None, **options):
        order = np.arange(len(self.rig)) if order is None else np.array(order)
        return MultiViewFactor(
            *(self.keys, self.tracks, self.pixels, [self.rig[index] for index in order]),
            cameras=np.argsort(order)[self.cameras],
            depths=self.depths,
            depth_sigma=DEPTH_SIGMA,
            **options,
        )


def mapped(values, change):
    result = gtsam.Values()
    for key in values.keys():
        result.insert(key, change(values.atPose3(key)))
    return result


def normal_equations(factor, values):
    jacobian, right_side = factor.linearize(values).jacobian()
    return jacobian.T @ jacobian, jacobian.T @ right_side


def assert_close(actual, expected, share):
    np.testing.assert_allclose(actual, expected, atol=share * np.abs(expected).max(), rtol=0)


@given(
    seed=seeds,
    rig=st.sampled_from([(RIG[0], FISHEYE), RIG]) | testing.rigs(),
    depth_share=st.sampled_from([0.0, 0.5]),
)
def test_jacobians_at_and_away_from_the_last_visit(seed, rig, depth_share):
    scene, rng = Scene(seed, rig, depth_share=depth_share), np.random.default_rng(seed)
    factor = scene.factor(tolerance=np.inf)
    assert check_jacobians(factor, scene.values)
    assert check_jacobians(factor, mapped(scene.values, lambda p: p.retract(rng.normal(0, 0.1, 6))))


@given(seed=seeds, motion=testing.poses())
def test_a_rigid_motion_changes_nothing(seed, motion):
    scene = Scene(seed, depth_share=0.3)
    moved = mapped(scene.values, motion.compose)
    before, after = scene.factor(), scene.factor()
    assert after.error(moved) == pytest.approx(before.error(scene.values), rel=1e-6)
    for ours, expected in zip(
        normal_equations(after, moved), normal_equations(before, scene.values), strict=True
    ):
        assert_close(ours, expected, 1e-6)


@given(seed=seeds, order=st.permutations(range(3)))
def test_the_cameras_order_changes_nothing(seed, order):
    scene = Scene(seed, depth_share=0.3)
    factors = scene.factor(order), scene.factor()
    assert factors[0].error(scene.values) == pytest.approx(factors[1].error(scene.values), rel=1e-3)
    ours, expected = (normal_equations(factor, scene.values) for factor in factors)
    assert_close(ours[0], expected[0], 2e-3)
    assert_close(ours[1], expected[1], 1e-2)


@pytest.mark.parametrize(("rig", "depth_share"), [(RIG[:2], 0.0), (RIG[:1], 1.0)])
def test_a_second_camera_or_a_depth_measures_scale(rig, depth_share):
    scene = Scene(0, rig, points=40, noise=0, depth_share=depth_share)
    stretched = mapped(scene.values, lambda p: gtsam.Pose3(p.rotation(), 1.2 * p.translation()))
    factor = scene.factor()
    assert factor.error(scene.values) < 1e-6
    assert factor.error(stretched) > 100


def test_noise_is_weighed_in_the_image_as_it_was_taken():
    """Undoing barrel distortion enlarges the noise towards the corners."""
    wide = replace(RIG[0], distortion=(-0.28, 0.07, 0, 0))
    scene = Scene(0, [wide], views=4, points=400, noise=0)
    points, rng = scene.points * [2.5, 2.5, 1], np.random.default_rng(1)
    local = [
        scene.pose(k, 0).transformTo(points[t])
        for k, t in zip(scene.keys, scene.tracks, strict=True)
    ]
    scene.pixels = rng.normal(wide.project(local), 1.0)
    assert 2 * scene.factor().error(scene.values) == pytest.approx(5 * 400, rel=0.08)


def depth_factor(key, landmark, camera, depth):
    def error(_, values, jacobians):
        def miss(step):
            pose = values.atPose3(key).retract(step[:6]) * camera.body_T_camera
            return 1 / pose.transformTo(values.atPoint3(landmark) + step[6:])[2] - 1 / depth

        if jacobians is not None:
            row = np.array([[(miss(h) - miss(-h)) / 2e-5 for h in 1e-5 * np.eye(9)]])
            jacobians[0], jacobians[1] = row[:, :6].copy(), row[:, 6:].copy()
        return np.array([miss(np.zeros(9))])

    noise = gtsam.noiseModel.Isotropic.Sigma(1, DEPTH_SIGMA)
    return gtsam.CustomFactor(noise, [key, landmark], error)


@given(seed=seeds, depth_share=st.sampled_from([0.0, 0.3]))
def test_it_equals_the_marginal_of_bundle_adjustment(seed, depth_share):
    scene = Scene(seed, points=5, depth_share=depth_share)
    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values(scene.values)
    noise = gtsam.noiseModel.Isotropic.Sigma(2, 1.0)
    for row, (key, index) in enumerate(zip(scene.keys, scene.cameras, strict=True)):
        camera, landmark = RIG[index], 3 + scene.tracks[row]
        lens = gtsam.Cal3_S2(camera.fx, camera.fy, 0, camera.cx, camera.cy)
        graph.add(
            gtsam.GenericProjectionFactorCal3_S2(
                scene.pixels[row], noise, key, landmark, lens, camera.body_T_camera
            )
        )
        if np.isfinite(scene.depths[row]):
            graph.add(depth_factor(key, landmark, camera, scene.depths[row]))
    points = scene.points.copy()
    for track, point in enumerate(points):
        values.insert(3 + track, point)
    for _ in range(4):  # the points alone go to their optimum
        hessian, pull = graph.linearize(values).hessian(gtsam.Ordering(list(range(8))))
        points += np.linalg.solve(hessian[18:, 18:], pull[18:]).reshape(-1, 3)
        for track, point in enumerate(points):
            values.update(3 + track, point)
    gain = np.linalg.solve(hessian[18:, 18:], hessian[18:, :18]).T
    factor = scene.factor()
    ours = normal_equations(factor, scene.values)
    assert factor.error(scene.values) == pytest.approx(graph.error(values), rel=1e-3)
    assert_close(ours[0], hessian[:18, :18] - gain @ hessian[18:, :18], 2e-3)
    assert_close(ours[1], pull[:18] - gain @ pull[18:], 1e-2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cameras": [0, 3]}, "names camera 3"),
        ({"cameras": [0, -1]}, "one index"),
        ({"depths": [1.0, 0.0]}, "positive distance"),
        ({"depth_sigma": 0}, "positive"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(InputError, match=message):
        MultiViewFactor([0, 1], [5, 5], np.ones((2, 2)), RIG, **options)


class DriftingTrack:
    """One point in five views of a stereo pair with depth, and its rows' dense covariance."""

    FRAMES = np.array([3, 4, 6, 7, 11])

    def __init__(self, seed, model):
        scene, rng = Scene(seed, RIG[:2], views=5, points=1), np.random.default_rng(seed)
        self.rig, self.noise = rig_of(RIG[:2], 1.0, DEPTH_SIGMA), Noise(np.inf, model, self.FRAMES)
        self.point, self.first = scene.points[0], [scene.pose(view, 0) for view in range(5)]
        self.poses = np.array([pose.matrix() for pose in self.first])
        # In each view: perhaps a depth, perhaps the second camera, and then the first.
        self.seen = [(v, s) for v in range(5) for s in (2, 1, 0) if s == 0 or rng.random() < 0.5]
        self.views, self.sensors = np.array(self.seen).T.copy()
        self.weights = self.rig.weights[self.sensors].ravel()
        self.rays = self.predict(np.zeros(33)).reshape(-1, 2)
        self.rays += 0.02 * rng.normal(size=self.rays.shape) / self.rig.weights[self.sensors, :1]
        self.rays[self.sensors == 2, 1] = 0.0

    def predict(self, step):
        rays = []
        for view, sensor in self.seen:
            pose = self.first[view].retract(step[6 * view : 6 * view + 6])
            x, y, z = (pose * gtsam.Pose3(self.rig.mounts[sensor % 2])).transformTo(
                self.point + step[30:]
            )
            rays += [1 / z, 0.0] if sensor == 2 else [x / z, y / z]
        return np.array(rays)

    def tracks(self, views=5, given_views=0):
        rows = self.views < views
        own = self.views[rows], self.rays[rows], self.sensors[rows]
        tracks = tracks_of(np.array([rows.sum()]), *own)
        return tracks._replace(given=np.array([np.sum(self.views < given_views)]))

    def equations(self, *selection):
        tracks = self.tracks(*selection)
        hessian, *rest = joint_normal_equations(self.poses, tracks, self.rig, 0.0, self.noise)
        return np.triu(hessian), *rest

    def dense(self):
        """Its normal equations with the point eliminated, and their log-determinant."""
        pixel, depth, drift, stereo = self.noise.model
        frames, is_depth = self.FRAMES[self.views], self.sensors == 2
        shares = np.where(self.sensors == 1, stereo, 1.0) * ~is_depth
        covariance = pixel**2 * drift ** np.abs(frames[:, None] - frames) * np.outer(shares, shares)
        np.fill_diagonal(covariance, np.where(is_depth, depth, pixel) ** 2)
        used = self.weights > 0
        covariance = np.kron(covariance, np.eye(2))[used][:, used]
        columns = [(self.predict(h) - self.predict(-h)) / 2e-6 for h in 1e-6 * np.eye(33)]
        rows = (self.weights * [*columns, self.predict(np.zeros(33)) - self.rays.ravel()]).T[used]
        system = rows.T @ np.linalg.solve(covariance, rows)
        point = system[30:33, 30:33].copy()
        system -= system[:, 30:33] @ np.linalg.solve(point, system[30:33])
        log = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(point)[1]
        return np.triu(system[:30, :30]), system[:30, 33], system[33, 33], log


models = st.tuples(
    st.floats(0.3, 3), st.floats(0.3, 3), *[st.sampled_from([0.0, 0.3, 0.8, 0.99])] * 2
).map(np.array)


@given(seed=seeds, model=models)
def test_drift_is_whitened_as_by_its_dense_covariance(seed, model):
    track = DriftingTrack(seed, model)
    (hessian, gradient, cost), dense = track.equations(), track.dense()
    assert_close(hessian, dense[0], 2e-3)
    assert_close(gradient, dense[1], 2e-3)
    assert cost == pytest.approx(dense[2], rel=2e-3)


@given(seed=seeds, one=models, other=models)
def test_two_noise_models_are_compared_by_their_dense_likelihoods(seed, one, other):
    track, dense = DriftingTrack(seed, one), [DriftingTrack(seed, m).dense() for m in (one, other)]
    arguments = track.poses, track.tracks(), track.rig, 0.0, np.array([one, other]), track.FRAMES
    chi_squares, logs, freedoms = noise_evidence(*arguments)
    assert freedoms[0] == np.count_nonzero(track.weights) - 3
    np.testing.assert_allclose(chi_squares[:, 0], [each[2] for each in dense], rtol=2e-3)
    assert logs[0, 0] - logs[1, 0] == pytest.approx(dense[0][3] - dense[1][3], abs=1e-2)


@given(seed=seeds, model=models, given_views=st.integers(1, 4))
def test_earlier_and_later_rows_add_up_under_drift(seed, model, given_views):
    track = DriftingTrack(seed, model)
    earlier, later = track.equations(given_views), track.equations(5, given_views)
    whole = track.equations()
    assert_close(earlier[0] + later[0], whole[0], 2e-3)
    assert_close(earlier[1] + later[1], whole[1], 1e-2)
    assert earlier[2] + later[2] == pytest.approx(whole[2], rel=1e-2)


@given(seed=seeds, drift=st.sampled_from([0.0, 0.8]), given_views=st.integers(0, 2))
def test_the_lens_columns_are_those_of_corrected_rays(seed, drift, given_views):
    scene = Scene(seed, views=4, noise=0.0, depth_share=0.3)
    model = scene.factor()._model
    poses, tracks = model.views.poses(scene.values), model.tracks
    earlier = np.add.reduceat(tracks.views < given_views, tracks.offsets[:-1], dtype=np.int64)
    tracks = tracks._replace(given=earlier)
    rest = model.rig, 0.0, Noise(np.inf, np.array([1.0, 1.0, drift, drift / 2]), np.arange(4))
    upper = np.triu(normal_equations_with_lens(poses, tracks, *rest)[0])
    hessian, k = upper + np.triu(upper, 1).T, np.random.default_rng(seed).normal(0, 1e-7, 6)
    gradient = normal_equations_with_lens(poses, corrected(tracks, len(RIG), k), *rest)[1]
    assert gradient == pytest.approx(hessian[:, -6:] @ k, abs=1e-3 * np.abs(gradient).max())
    assert upper[:-6, :-6] == pytest.approx(
        np.triu(joint_normal_equations(poses, tracks, *rest)[0])
    )
