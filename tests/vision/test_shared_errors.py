"""Errors that features share: what the covariance and the verdict make of them."""

from dataclasses import replace

import cv2
import gtsam
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from worlds import CAMERA, cloud, path, record, record_rig

from fgnav.evaluation import compare, nees
from fgnav.factors import Camera, Frame, Trajectory
from fgnav.factors._drift import Drift, with_drift
from fgnav.scenarios import hall
from fgnav.testing._strategies import Motion
from fgnav.testing._worlds import record_tracks
from fgnav.vision import FeatureTracker, VisualNavigator, navigate

HALL = hall(0, seconds=3, features=150, distortion=0)


@given(seed=st.integers(0, 999), effect=st.floats(1, 50), has_lens=st.booleans())
def test_a_drift_adds_its_covariance_to_that_of_the_poses(seed, effect, has_lens):
    rng, rates = np.random.default_rng(seed), np.array([-1.0, 0.5, 1.0])
    rows = rng.normal(size=(60, 25))
    normal, size = rows.T @ rows, 18 + 6 * has_lens
    hessian, gradient, lens = normal[:size, :size], normal[:size, -1], np.diag(rng.random(6))
    found = with_drift(
        hessian, gradient, normal[-1, -1], Drift(rates, effect, lens if has_lens else None)
    )
    modes = np.kron(np.append(rates, [0] * has_lens)[:, None], np.eye(6))
    own = np.linalg.inv(modes.T @ hessian @ modes)
    by_lens = own @ modes.T @ hessian[:, -6:] * has_lens
    added = modes @ ((effect - 1) * own + by_lens @ lens @ by_lens.T) @ modes.T
    expected = np.linalg.inv(hessian) + added
    np.testing.assert_allclose(np.linalg.inv(found[0]), expected, atol=1e-6)
    np.testing.assert_allclose(
        np.linalg.solve(*found[:2]), np.linalg.solve(hessian, gradient), atol=1e-6
    )


def sliding(frames, speed, seed):
    """Neighbouring tracks slide together, at a steady rate for as long as they live."""
    rng, born, slid = np.random.default_rng(seed), {}, []
    field = rng.normal(0, speed, (5, 4, 2))
    for number, frame in enumerate(frames):
        for track, pixel in zip(frame.track_ids.tolist(), frame.pixels, strict=True):
            born.setdefault(track, (number, *field[tuple((pixel // 160).astype(int).clip(0))]))
        first = np.array([born[track] for track in frame.track_ids.tolist()])
        pixels = frame.pixels + (number - first[:, :1]) * first[:, 1:]
        slid.append(Frame(frame.time, frame.track_ids, pixels))
    return slid


def turn_consistency(frames, truth, span):
    navigator = VisualNavigator(CAMERA, pixel_sigma=0.3)
    result, errors, covariances = navigate(navigator, frames), [], []
    for i in range(5, len(frames) - span, 5):
        own, true = (
            gtsam.Pose3(each.poses[i]).between(gtsam.Pose3(each.poses[i + span]))
            for each in (result.smoothed, truth)
        )
        rows = np.hstack([-own.inverse().AdjointMap(), np.eye(6)])[:3]
        keys = [result.estimates[j].key for j in (i, i + span)]
        errors.append(own.localCoordinates(true)[:3])
        covariances.append(rows @ navigator.estimator.joint_covariance(keys) @ rows.T)
    effect = navigator._blocks.method.jackknife.design_effect
    return np.median(nees(np.array(errors), np.array(covariances))) / 3, effect, result


@pytest.mark.parametrize("speed", [0.0, 0.08])
def test_tracks_that_slide_together_widen_the_covariance_and_others_do_not(speed):
    truth = path([(0, 0.002, 0, 0.4, 0, 0.05)] * 70)
    points = cloud(1200, low=(-15, -8, 6), high=(50, 8, 22))
    frames = sliding(record(truth, points, noise=0.3), speed, 0)
    found, effect, result = turn_consistency(frames, truth, 30)
    assert (effect > 2) if speed else (effect == 1)
    assert 1 / 8 < found < 4
    assert result.verdict.level == "sound"


def test_parts_of_an_image_that_disagree_by_far_are_a_reason():
    truth = path([(0, 0.002, 0, 0.4, 0, 0.05)] * 50)
    points = cloud(3000, low=(-15, -8, 6), high=(50, 8, 22))
    result = navigate(VisualNavigator(CAMERA), sliding(record(truth, points, noise=0.3), 0.5, 1))
    assert "parts of the image disagree" in str(result.verdict)


def test_a_lens_of_another_model_is_a_reason():
    frames = record_rig(HALL, [replace(each, distortion=(-0.15, 0, 0, 0)) for each in HALL.rig])
    verdict = navigate(VisualNavigator(HALL.rig, pixel_sigma=0.5), frames).verdict
    assert "it fits only with a radial term of 0.1" in str(verdict)


@pytest.mark.parametrize("late", [0.0, 0.01])
def test_a_pair_that_is_out_of_step_is_a_reason(late):
    times = HALL.truth.times[:-1]
    worlds = (
        replace(HALL, truth=Trajectory(times, HALL.truth.at(times + d).poses)) for d in (0, late)
    )
    frames = []
    for pair in zip(*(record_rig(world, HALL.rig, noise=0.2) for world in worlds), strict=True):
        own = [
            (f.track_ids[k], f.pixels[k], f.cameras[k])
            for i, f in enumerate(pair)
            for k in [f.cameras == i]
        ]
        ids, pixels, cameras = map(np.concatenate, zip(*own, strict=True))
        frames.append(Frame(pair[0].time, ids, pixels, cameras=cameras))
    verdict = navigate(VisualNavigator(HALL.rig, pixel_sigma=0.5), frames).verdict
    assert ("about their epipolar lines" in str(verdict)) == bool(late)


def test_a_rig_with_few_stereo_matches_does_not_take_a_step_for_the_opposite_one():
    right = gtsam.Pose3(gtsam.Rot3(), [0.211, 0, 0])
    rig = Camera(411.14, 411.14, 320, 240), Camera(888.89, 888.89, 320, 240, body_T_camera=right)
    motion = Motion(gtsam.Pose3(), (0.0636, -0.2358, -0.198, 1, 0, 0), (0,) * 6, (0.5,) * 6)
    truth = motion.at(0.1 * np.arange(14.0))
    world = record_tracks(rig, truth, features=60, depths=(3.285, 8), pixel_sigma=0.5, seed=3000200)
    result = navigate(VisualNavigator(rig, pixel_sigma=0.5), world.frames)
    assert compare(result.online, truth, alignment="none").ate < 0.02


def test_flat_ground_is_found_and_given_up_where_it_ends():
    truth = path([(0, 0, 0, 0.25, 0.02, 0)] * 130)
    flat = cloud(500, low=(-8, -6, 9.9), high=(14, 9, 10.1))
    points = np.vstack([flat, cloud(900, seed=1, low=(14, -9, 5), high=(50, 12, 25))])
    navigator, reliefs = VisualNavigator(CAMERA, pixel_sigma=0.5), []
    for frame in record(truth, points):
        navigator.add_frame(frame)
        reliefs.append(navigator._scene.relief)
    assert (reliefs[20], reliefs[-1]) == (pytest.approx(0.1), 1)
    assert compare(navigator.smooth(), truth).ate < 0.03


def test_on_a_plain_floor_only_the_marks_become_tracks():
    rng, floor = np.random.default_rng(0), np.full((240, 520), 110, np.uint8)
    marks = rng.uniform(10, [510, 230], (90, 2)).astype(int)
    for x, y in marks:
        floor[y - 3 : y + 3, x - 3 : x + 3] = 20
    tracker, stuck = FeatureTracker(Camera(300, 300, 160, 120), mode="flow"), 0.0
    for step in range(50):
        stuck = 0.7 * stuck + cv2.GaussianBlur(rng.normal(0, 9, (240, 320)), (0, 0), 2)
        frame = tracker.add_image(step / 30, np.uint8(floor[:, 3 * step :][:, :320] + stuck))
    distances = np.abs(frame.pixels[:, None] + [3 * step, 0] - marks).max(axis=2).min(axis=1)
    assert len(distances) > 30
    assert np.mean(distances < 10) > 0.9


def test_sparse_tracks_take_no_correction_of_the_lens_and_report_none():
    truth = path([(0, 0.01, 0, 0.4, 0, 0.05)] * 50)
    frames = record(truth, cloud(), camera=replace(CAMERA, distortion=(-0.03, 0, 0, 0)), noise=0.1)
    few = frames[25].track_ids[:45]
    sparse = [
        Frame(f.time, f.track_ids[rows := np.isin(f.track_ids, few)], f.pixels[rows])
        for f in frames
    ]
    navigators = [VisualNavigator(CAMERA, pixel_sigma=0.1) for _ in range(2)]
    whole, part = map(navigate, navigators, (frames, sparse))
    assert whole.lens_correction > 1 and part.lens_correction == 0
    assert navigators[1]._scene.lens.error is not None  # it is evidence all the same
    assert all(block.factor._model.lens is None for block in navigators[1]._blocks.method._blocks)
