import gtsam
import numpy as np
from hypothesis import given

from fgnav import testing
from fgnav.core.planar import planar, wrap


@given(testing.poses(angle=1.4) | testing.poses(angle=3, planar=True))
def test_the_derivative_equals_differences(pose):
    size = 3 if isinstance(pose, gtsam.Pose2) else 6
    steps = [planar(pose.retract(h))[0] - planar(pose.retract(-h))[0] for h in 1e-6 * np.eye(size)]
    np.testing.assert_allclose(planar(pose)[1], np.transpose(steps) / 2e-6, atol=1e-6)


def test_both_kinds_of_pose_agree():
    pose = gtsam.Pose2(1, 2, 4)
    np.testing.assert_allclose(planar(gtsam.Pose3(pose))[0], [1, 2, wrap(4)])
    np.testing.assert_allclose(planar(pose)[0], [1, 2, 4 - 2 * np.pi])
