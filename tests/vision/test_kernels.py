"""The front end's kernels, each beside another implementation."""

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from fgnav.core.arrays import kernel, median_of
from fgnav.core.images import Deferred
from fgnav.core.simd import load, root, store, total
from fgnav.factors import Camera
from fgnav.factors.internal import best_step
from fgnav.vision import FeatureTracker
from fgnav.vision._descriptors import Described
from fgnav.vision._detection import corners, response
from fgnav.vision._flow import flow, pyramid_of
from fgnav.vision._patches import align, cut_patches
from fgnav.vision._places import Places
from fgnav.vision._rotation import pure_rotation
from fgnav.vision._shutter import flow_field

SEEDS = st.integers(0, 2**32)


def texture(seed, shape=(120, 163)):
    noise = np.random.default_rng(seed).normal(size=shape)
    smooth = sum(sigma * cv2.GaussianBlur(noise, (0, 0), sigma) for sigma in (1.5, 4, 9))
    return cv2.normalize(smooth, None, 10, 245, cv2.NORM_MINMAX, cv2.CV_8U)


def warped(image, matrix):
    return cv2.warpAffine(image, matrix, image.shape[::-1], flags=cv2.INTER_CUBIC, borderMode=1)


@kernel
def arithmetic(numbers, pixels, out):
    mixed = 2 * load(numbers, 1, 6) - load(numbers, 0, 6) * load(numbers, 3, 6) + 1.5
    mixed *= mixed
    store(out, 2, root(mixed))
    return total(0.5 * load(pixels, 3, 16))


@given(SEEDS)
def test_lanes_do_what_numpy_does(seed):
    rng = np.random.default_rng(seed)
    numbers, pixels, out = rng.normal(size=9), rng.integers(0, 256, 19, np.uint8), np.zeros((2, 9))
    assert arithmetic(numbers, pixels, out[0]) == arithmetic.py_func(numbers, pixels, out[1])
    np.testing.assert_allclose(*out, atol=1e-12)


@given(st.lists(st.integers(-5, 5), min_size=1))
def test_the_median(values):
    assert median_of(np.array(values, float)) == sorted(values)[len(values) // 2]


@given(SEEDS, st.integers(1, 30))
def test_the_best_step(seed, size):
    rows = np.random.default_rng(seed).normal(size=(size + 5, size))
    pulls = rows[:2].T.copy()
    expected = -np.linalg.solve(rows.T @ rows, pulls)
    np.testing.assert_allclose(best_step(rows.T @ rows, pulls), expected, atol=1e-8)


@given(SEEDS, st.booleans(), st.integers(20, 70))
def test_the_corners_response_is_opencvs(seed, is_wide, width):
    image, block = texture(seed, (30, width)), 3 + 2 * is_wide
    expected = cv2.cornerMinEigenVal(image, block) * 2 * (4 * block * 255) ** 2
    inner = np.s_[3:-3, 3:-3]
    np.testing.assert_allclose(response(image, is_wide)[inner], expected[inner], rtol=1e-2, atol=2)


@given(SEEDS)
def test_corners_keep_apart_and_within_the_mask(seed):
    image, taken = texture(seed), np.array([[100.0, 60]])
    found = corners(image, np.uint8(np.indices(image.shape)[1] >= 50), taken, 30, 8.0)
    every = np.vstack([taken, found])
    apart = np.linalg.norm(every[:, None] - every, axis=2) + 99 * np.eye(len(every))
    assert (len(found), apart.min() >= 8, found[:, 0].min() >= 50) == (30, True, True)


@given(SEEDS, st.floats(-9, 9), st.floats(-9, 9))
def test_flow_finds_a_shift_as_well_as_opencv(seed, right, down):
    image = texture(seed)
    pixels = np.random.default_rng(seed).uniform([25, 25], [135, 95], (40, 2))
    moved = warped(image, np.array([[1.0, 0, right], [0, 1, down]]))
    there, found = flow(pyramid_of(image, 3), pyramid_of(moved, 3), pixels, pixels)
    theirs = cv2.calcOpticalFlowPyrLK(image, moved, np.float32(pixels), None, winSize=(11, 11))[0]
    ours, theirs = (np.hypot(*(each - pixels - [right, down]).T) for each in (there, theirs))
    assert found.mean() > 0.9 and np.median(ours) < max(1.5 * np.median(theirs), 0.05)


def test_flow_refuses_what_is_outside_or_blank():
    pyramid, blank = pyramid_of(texture(0), 3), pyramid_of(np.zeros((120, 163), np.uint8), 3)
    pixels = np.array([[80.0, 60], [80, 60], [80, 60], [-500, 9], [np.nan, 9]])
    guess = np.array([[80.0, 60], [1e9, 60], [np.nan, 60], [9, 9], [9, 9]])
    assert flow(pyramid, pyramid, pixels, guess)[1].tolist() == [True, *[False] * 4]
    assert not flow(blank, blank, pixels, pixels)[1].any()


@given(SEEDS)
def test_patches_are_found_under_a_warp_and_a_gain(seed):
    image, rng = texture(seed), np.random.default_rng(seed)
    matrix = np.eye(2, 3) + rng.uniform(-0.05, 0.05, (2, 3))
    pixels = np.float64(rng.integers([30, 30], [130, 90], (30, 2)))
    true = pixels @ matrix[:, :2].T + matrix[:, 2]
    there, shapes = true + rng.uniform(-0.7, 0.7, true.shape), np.tile(np.eye(2), (30, 1, 1))
    dimmed = np.uint8(0.7 * warped(image, matrix) + 20)
    found = align(dimmed, cut_patches(image, pixels), shapes, there, 1.5)
    assert found.mean() > 0.9 and np.median(np.hypot(*(there - true).T)) < 0.1


@given(SEEDS, st.floats(0.01, 0.5), st.floats(-3.1, 3.1))
def test_a_pure_rotation_despite_wrong_matches(seed, field, roll):
    rng = np.random.default_rng(seed)
    turn = Rotation.from_euler("zxy", [roll, *rng.uniform(-0.3, 0.3, 2)]).as_matrix()
    second = rng.uniform(-field, field, (40, 2))
    rays = second @ turn[:, :2].T + turn[:, 2]
    first = rays[:, :2] / rays[:, 2:]
    first[:6] += rng.normal(0, field / 5, (6, 2))
    found, angles = pure_rotation(first, second)
    np.testing.assert_allclose(found, turn, atol=1e-5)
    assert angles[6:].max() < 1e-6


@given(SEEDS)
def test_a_quadratic_field_is_recovered(seed):
    rng = np.random.default_rng(seed)
    x, y = (rays := rng.uniform(-1, 1, (40, 2))).T
    field = np.column_stack([x**0, x, y, x * x, x * y, y * y]) @ rng.normal(size=(6, 2))
    np.testing.assert_allclose(flow_field(rays[:30], field[:30], rays), field, atol=1e-5)


def test_every_place_is_found_as_the_index_grows():
    places, codes = Places(), np.random.default_rng(0).integers(0, 256, (40, 150, 32), np.uint8)
    views = [Described(np.full(150, -1), np.zeros((150, 2)), own) for own in codes]
    for view in views:
        places.add(view)
    assert all(index in places.candidates(view, set(), 2) for index, view in enumerate(views))


@pytest.mark.parametrize("is_video", [False, True])
def test_a_videos_depths_are_decoded_only_where_they_are_used(is_video):
    tracker, image, read = FeatureTracker(Camera(100, 100, 80, 60), mode="flow"), texture(0), []
    tracker._is_video = is_video
    depth = Deferred(lambda: read.append(1) or np.full(image.shape, 2.0))
    frames = [tracker.add_image(time, image, depth=depth) for time in range(9)]
    deep = [time for time, frame in enumerate(frames) if (frame.depths == 2).all()]
    assert (deep, len(read)) == (([0, 4, 8], 3) if is_video else ([*range(9)], 9))
