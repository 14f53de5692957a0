"""Descriptors, interpolators and the renderer, each against something independent."""

import math

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime

from fgnav.appearance import _network
from fgnav.appearance._edges import deriche_edges, edge_statistics
from fgnav.appearance._energy import edge_energy
from fgnav.appearance._grid_map import distance_to_blends
from fgnav.appearance._kernel import RIDGES, best_ridge
from fgnav.errors import InputError
from fgnav.scenarios import room, room_pan_tilt


@given(st.floats(0.2, 3))
def test_exposure_changes_no_descriptor(survey, gain):
    image = survey.images[0].astype(np.float32)
    assert edge_energy(gain * image) == pytest.approx(edge_energy(image), abs=1e-4)
    assert edge_statistics(gain * image) == pytest.approx(edge_statistics(image), abs=0.03)


def test_the_edges_of_a_disc_are_thin_and_have_its_moments():
    v, u = np.indices((200, 200))
    disc = (60 + 120 * np.clip(40.5 - np.hypot(u - 120, v - 80), 0, 1)).astype(np.float32)
    (rows, columns), _ = deriche_edges(disc)
    assert np.abs(np.hypot(columns - 120, rows - 80) - 40).max() < 1.3
    assert 220 < len(rows) < 340
    whole = edge_statistics(disc)[-11:]
    assert whole[:7] == pytest.approx([0.1, -0.1, 0.02, 0.02, 0, 0, 0], abs=0.003)


@pytest.mark.parametrize("quarter", range(4))
def test_parallel_lines_are_counted_at_their_orientation(quarter):
    v, u = np.indices((120, 160))
    along = u * math.cos(quarter * math.pi / 4) + v * math.sin(quarter * math.pi / 4)
    densities = edge_statistics((128 + 80 * np.sin(along / 4)).astype(np.float32))[-4:]
    assert densities[quarter] > 0.95


def test_backpropagation_agrees_with_differences():
    rng = np.random.default_rng(0)
    data = rng.normal(size=(9, 4)), rng.uniform(size=(9, 3))
    weights = rng.normal(size=4 * 16 + 17 * 3)
    numerical = approx_fprime(weights, lambda w: _network.cost(w, *data)[0], 1e-7)
    assert _network.cost(weights, *data)[1] == pytest.approx(numerical, abs=1e-6)


@given(st.floats(0, 1), st.floats(0, 1))
def test_gaussian_outputs_are_decoded_and_two_peaks_are_rejected(x, y):
    def answer(outputs):
        biases = np.log(outputs / (1 - outputs)).reshape(1, -1)
        layers = np.zeros((2, 16)), np.vstack([np.zeros((16, biases.size)), biases])
        return _network.Network(*layers, np.array([1, 2]), np.array([3, 4]))(np.zeros(1))

    place = np.array([x, y])
    position, gaussian = answer(_network._code(place))
    assert gaussian and position == pytest.approx([1 + 3 * x, 2 + 4 * y], abs=0.008)
    assert not answer((_network._code(place - 0.4) + _network._code(place + 0.4)) / 2)[1]


@pytest.mark.parametrize("noise", [0.001, 0.03])
def test_the_ridge_is_the_one_that_refitting_finds(noise):
    rng = np.random.default_rng(1)
    inputs, spots = rng.uniform(size=(40, 2)), np.arange(40) // 2
    targets = np.sin(3 * inputs) + rng.normal(0, noise, (40, 2))
    matrix = np.exp(-np.square(inputs[:, None] - inputs).sum(axis=2))

    def miss(ridge, out):
        weights = np.linalg.solve(matrix[~out][:, ~out] + ridge * np.eye(38), targets[~out])
        return np.linalg.norm(matrix[out][:, ~out] @ weights - targets[out], axis=1).sum()

    best = min(RIDGES, key=lambda ridge: sum(miss(ridge, spots == s) for s in range(20)))
    assert best_ridge(matrix, targets, spots) == best


@given(st.floats(-0.5, 0.5), st.floats(-0.5, 0.5), st.floats(0.05, 3))
def test_novelty_is_the_height_above_the_plane_of_the_looks(x, y, height):
    looks = np.array([(*corner, 0) for corner in np.ndindex(4, 4)]) - [1.5, 1.5, 0]
    assert distance_to_blends(np.array([x, y, height]), looks) == pytest.approx(height, rel=1e-3)


def test_a_turn_of_the_rendered_camera_is_the_pinholes_homography(scene):
    plain = {"light": 0, "noise": 0, "size": (200, 120), "focal": 150}
    ahead = scene.render(0.2, 0.7, 1.0, **plain)
    matrix = np.array([[150, 0, 99.5], [0, 150, 59.5], [0, 0, 1]])
    for heading, tilt, axis in ((1.1, 0.0, [0, 0.1, 0]), (1.0, 0.1, [-0.1, 0, 0])):
        homography = matrix @ cv2.Rodrigues(np.array(axis, float))[0] @ np.linalg.inv(matrix)
        expected = cv2.warpPerspective(ahead, homography, (200, 120)).astype(float)
        turned = scene.render(0.2, 0.7, heading, tilt=tilt, **plain)
        assert np.abs(turned - expected)[30:-10, 30:-10].mean() < 1.5


def test_a_step_right_moves_near_things_left_by_more_than_far_ones(scene):
    left, right = (scene.render(x, 0.5, math.pi / 2, light=0, noise=0) for x in (0.5, 0.55))
    corners = cv2.goodFeaturesToTrack(left, 100, 0.05, 8)
    moved = cv2.calcOpticalFlowPyrLK(left, right, corners, None)[0]
    depths = 160 / math.tan(math.pi / 6) * 0.05 / (corners - moved)[:, 0, 0]
    near, far = np.quantile(depths, [0.1, 0.85])
    assert 1.3 < near < 2.6 and far == pytest.approx(3.5, abs=0.15)


def test_surveys_are_seeded_and_hold_out_whole_positions(survey):
    trained, held = ({tuple(p) for p in ps} for ps in (survey.positions, survey.test_positions))
    assert not trained & held and (len(trained), len(held)) == (135, 34)
    assert len(survey.images) == 2 * len(trained)
    one, same, other = (room_pan_tilt(seed, step=0.1, width=32).images for seed in (1, 1, 2))
    assert np.array_equal(one, same) and not np.array_equal(one, other)
    with pytest.raises(InputError, match="step"):
        room(step=0)
