import gtsam
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fgnav import testing
from fgnav.factors import (
    Camera,
    CameraHeightFactor,
    ConstantVelocityFactor,
    Detection,
    Ground,
    GroundFactor,
    TargetProjectionFactor,
    TargetSize,
    TargetSizeFactor,
)
from fgnav.factors.internal import TargetPositionFactor, position_whitener
from fgnav.tracking._cues import guess_cue, range_correction_factor

seeds = st.integers(0, 10_000)
MOUNT = gtsam.Pose3(gtsam.Rot3.RzRyRx(0.3, -0.2, 1.0), [0.2, -0.1, 0.4])
CAMERA = Camera(500, 520, 320, 240, body_T_camera=MOUNT)


def scene(seed, camera=CAMERA):
    """Values with a body at 0 and a target's states at 1 and 2, and the first in the camera."""
    rng, values = np.random.default_rng(seed), gtsam.Values()
    body, local = gtsam.Pose3.Expmap(rng.normal(size=6)), rng.uniform([-3, -2, 8], [3, 2, 20])
    values.insert(0, body)
    values.insert(
        1, np.append((body * camera.body_T_camera).transformFrom(local), rng.normal(size=3))
    )
    values.insert(2, rng.normal(size=6))
    return values, local


@given(seed=seeds, seconds=st.floats(0.1, 10), sigmas=st.tuples(*[st.floats(0.01, 30)] * 3))
def test_constant_velocity_equals_gtsams_white_noise_acceleration(seed, seconds, sigmas):
    # Below these sizes GTSAM takes the covariance for diagonal, and is no oracle.
    values, split = scene(seed)[0], gtsam.Values()
    for key, part in enumerate(np.reshape([values.atVector(1), values.atVector(2)], (4, 3))):
        split.insertPoint3(key, part)
    states = gtsam.StateData(0, 1, 0.0), gtsam.StateData(2, 3, seconds)
    theirs = gtsam.WnoaMotionFactorPoint3(*states, np.square(sigmas))
    ours = ConstantVelocityFactor(1, 2, seconds, sigmas)
    expected = theirs.linearize(split).augmentedInformation()
    np.testing.assert_allclose(
        ours.linearize(values).augmentedInformation(),
        expected,
        rtol=1e-6,
        atol=1e-9 * expected.max(),
    )


@given(seed=seeds, camera=testing.cameras(), motion=testing.poses())
def test_all_jacobians_and_that_only_a_mapped_ground_ties_to_the_world(seed, camera, motion):
    box = Detection((300, 200), box_height=50, size=TargetSize(1.5, thickness=2))
    values, local = scene(seed, camera)
    testing.assert_jacobians(GroundFactor(1, Ground((1, 2, 3), 4), height=1), values)
    for factor in (
        ConstantVelocityFactor(1, 2, 0.5, 2.0),
        TargetProjectionFactor(0, 1, box, camera),
        TargetSizeFactor(0, 1, box, camera),
        TargetPositionFactor(0, 1, camera, np.ones(3), np.arange(9.0).reshape(3, 3)),
        CameraHeightFactor(0, 1, Ground((0, -1, 0), -1.6, on_body=True)),
        guess_cue(0, 1, camera, 10).factor,
        range_correction_factor(0, 1, camera, 1.05 * np.linalg.norm(local), 2),
    ):
        testing.assert_jacobians(factor, values)
        testing.assert_invariant(factor, values, motion)


@given(seed=seeds)
def test_the_residuals_are_pixels_and_vanish_at_the_truth(seed):
    values, local = scene(seed)
    pixel = CAMERA.project([local])[0]
    off = TargetProjectionFactor(0, 1, Detection(pixel - [0.3, 0.4], sigma=0.5), CAMERA)
    assert off.unwhitenedError(values) == pytest.approx([0.6, 0.8], abs=0.005)
    box = Detection(pixel, box_height=520 * 1.5 / local[2], size=TargetSize(1.5))
    assert TargetSizeFactor(0, 1, box, CAMERA).error(values) < 1e-12


@given(seed=seeds)
def test_a_position_is_weighed_as_its_pixel_and_its_range(seed):
    values, local = scene(seed)
    measured = 1.002 * local + [0.004, -0.003, 0]
    factor = TargetPositionFactor(
        0, 1, CAMERA, measured, position_whitener(CAMERA, measured, 0.5, 0.01)
    )
    pixels = np.subtract(*CAMERA.project([local, measured]))
    share = np.linalg.norm(local) / np.linalg.norm(measured) - 1
    assert factor.unwhitenedError(values) == pytest.approx([*pixels / 0.5, share / 0.01], abs=0.005)
