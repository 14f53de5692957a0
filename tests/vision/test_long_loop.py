"""A lone camera that comes back after its scale has drifted far beyond its covariance."""

from dataclasses import replace

import numpy as np
from worlds import CAMERA, path, record

from fgnav.evaluation import compare
from fgnav.factors import Frame
from fgnav.vision import VisualNavigator, navigate

STEPS = 240


def round_trip():
    """Along a ring of points, of which only the near ones are seen."""
    truth = path([(0, 2 * np.pi / STEPS, 0, 0, 0, 1.0)] * (STEPS + 12))
    rng, radius = np.random.default_rng(0), STEPS / (2 * np.pi)
    angles, radii = rng.uniform(0, 2 * np.pi, 5000), radius + rng.uniform(-6, 6, 5000)
    heights = rng.uniform(-4, 4, 5000)
    points = np.column_stack([radius - radii * np.cos(angles), heights, radii * np.sin(angles)])
    frames = []
    for frame, position in zip(record(truth, points, noise=0.2), truth.positions, strict=True):
        near = np.linalg.norm(points[frame.track_ids] - position, axis=1) < 13
        frames.append(Frame(frame.time, frame.track_ids[near], frame.pixels[near]))
    return truth, frames


def test_a_long_loop_takes_out_the_drift_that_a_wrong_lens_causes():
    truth, frames = round_trip()
    camera = replace(CAMERA, distortion=(0.012, 0.0, 0.0, 0.0))
    navigator = VisualNavigator(camera, pixel_sigma=0.3, keyframes=True, correct_lens=False)
    result = navigate(navigator, frames)
    drifted, closed = (compare(each, truth).ate for each in (result.online, result.smoothed))
    assert sum(estimate.returned for estimate in result.estimates) > 50
    assert drifted > 1
    assert closed < drifted / 5
