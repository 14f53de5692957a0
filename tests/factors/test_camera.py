import cv2
import gtsam
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fgnav import testing
from fgnav.errors import InputError
from fgnav.factors import Camera, Frame, Trajectory

LENSES = [
    {},
    {"distortion": (-0.28, 0.07, 2e-4, 2e-5)},
    {"distortion": (0.26, -0.95, -0.005, 0.003, 1.16)},
    {"distortion": (0.5, 0.1, 1e-3, 1e-3, 0.01, 0.8, 0.2, 0.03)},
    {"model": "fisheye", "distortion": (0.003, 0.0007, -0.002, 0.0002)},
]


real_cameras = st.sampled_from([Camera(460, 455, 367, 248, **lens) for lens in LENSES])


@given(seed=st.integers(0, 10_000), camera=real_cameras | testing.cameras())
def test_projection_equals_opencv_and_normalize_undoes_it(seed, camera):
    points = np.random.default_rng(seed).uniform([-1.5, -1, 2], [1.5, 1, 4], (20, 3))
    project = cv2.fisheye.projectPoints if camera.model == "fisheye" else cv2.projectPoints
    distortion = np.array(camera.distortion or (0.0,) * 4)
    expected = project(points[None], np.zeros(3), np.zeros(3), camera.matrix, distortion)[0]
    np.testing.assert_allclose(camera.project(points), expected.reshape(-1, 2), atol=1e-8)
    np.testing.assert_allclose(
        camera.normalize(camera.project(points)), points[:, :2] / points[:, 2:], atol=1e-9
    )


def test_skew_equals_gtsam():
    expected = gtsam.Cal3_S2(500, 400, 3, 320, 240).calibrate([100, 50])
    np.testing.assert_allclose(
        Camera(500, 400, 320, 240, skew=3).normalize([[100, 50]])[0], expected
    )


def test_what_the_lens_cannot_see_is_nan():
    camera = Camera(500, 500, 0, 0, distortion=(-0.5, 0, 0, 0))
    assert np.isnan(camera.project([[0, 0, -1]])).all()
    assert np.isnan(camera.normalize([[10, 0], [400, 0]])[:, 0]).tolist() == [False, True]


def test_trajectories_interpolate_but_do_not_extrapolate():
    end = gtsam.Pose3(gtsam.Rot3.Rz(1.0), [2, 0, 0])
    trajectory = Trajectory([0, 2], [np.eye(4), end.matrix()])
    assert gtsam.Pose3(trajectory.at([0.5]).poses[0]).equals(
        gtsam.Pose3(gtsam.Rot3.Rz(0.25), [0.5, 0, 0]), 1e-9
    )
    with pytest.raises(InputError, match="outside"):
        trajectory.at([3])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Camera(0, 1, 0, 0), "fx must be a positive"),
        (lambda: Camera(1, 1, 0, 0, distortion=(1, 2, 3)), "4 or 5 or 8 coefficients"),
        (lambda: Frame(0, [1, 1], np.zeros((2, 2))), "track 1 appears twice"),
        (lambda: Frame(0, [1], [[np.nan, 0]]), "finite"),
        (lambda: Frame(0, [1, 2], [[0, 0]]), "2 track_ids for 1 pixels"),
        (lambda: Frame(0, [0.5], [[0, 0]]), "integers"),
        (lambda: Trajectory([1, 1], [np.eye(4)] * 2), "increase"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(InputError, match=message):
        build()
