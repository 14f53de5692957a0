import gtsam
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from worlds import path

from fgnav.evaluation import compare, nees, pose_errors
from fgnav.factors import Trajectory


@given(seed=st.integers(0, 10_000), scale=st.floats(0.01, 100))
def test_alignment_undoes_any_similarity(seed, scale):
    rng = np.random.default_rng(seed)
    truth = path(rng.normal(0, 0.5, (10, 6)))
    poses = gtsam.Pose3.Expmap(rng.normal(0, 2, 6)).matrix() @ truth.poses
    assert compare(Trajectory(truth.times, poses), truth, alignment="rigid").ate < 1e-9
    poses[:, :3, 3] /= scale
    result = compare(Trajectory(truth.times, poses), truth)
    assert max(result.ate, result.rpe_position, result.rpe_rotation) < 1e-9
    assert result.scale == pytest.approx(scale)


def test_errors_are_in_the_coordinates_of_gtsams_covariances():
    pose, step = gtsam.Pose3.Expmap(np.ones(6)), 1e-4 * np.arange(6)
    errors = pose_errors(*(Trajectory([0], [p.matrix()]) for p in (pose, pose.retract(step))))
    np.testing.assert_allclose(errors[0], step, atol=1e-6)
    assert nees([[2, 3]], [np.diag([4, 9])]) == pytest.approx([2])
