import gtsam
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from fgnav.core.planar import planar, wrap


@given(tangent=st.lists(st.floats(-0.8, 0.8), min_size=6, max_size=6), size=st.sampled_from([3, 6]))
def test_the_derivative_equals_differences(tangent, size):
    pose = (gtsam.Pose2 if size == 3 else gtsam.Pose3).Expmap(np.array(tangent[:size]))
    steps = [planar(pose.retract(h))[0] - planar(pose.retract(-h))[0] for h in 1e-6 * np.eye(size)]
    np.testing.assert_allclose(planar(pose)[1], np.transpose(steps) / 2e-6, atol=1e-6)


def test_both_kinds_of_pose_agree():
    pose = gtsam.Pose2(1, 2, 4)
    np.testing.assert_allclose(planar(gtsam.Pose3(pose))[0], [1, 2, wrap(4)])
    np.testing.assert_allclose(planar(pose)[0], [1, 2, 4 - 2 * np.pi])
