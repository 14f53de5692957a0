"""Matches between photographs of even ground, such as grass, where no feature stands out.

Hardly any match passes the ratio test there. But the right ones agree on one turn and one shift of
the image, and the homography of those few then says where to look for more.
"""

import cv2
import numpy as np

from fgnav.core.arrays import Bools, Floats, Ints
from fgnav.vision._descriptors import Described

_CANDIDATES = 10  # for each feature, by their descriptors
_TURNS, _TURN_TOLERANCE = np.radians(np.arange(0, 360, 4)), 0.25
_HYPOTHESES, _PASSES = 6, 4
# As shares of the image's width: how well one turn and shift fit, and how well a homography does.
_SHIFT_TOLERANCE, _HOMOGRAPHY_TOLERANCE = 0.03, 0.0025
_LEAST_SEEDS = 6


def faint_matches(first: Described, second: Described, least: int) -> tuple[Ints, Ints]:
    """The rows of the pairs that one homography explains; none if there are fewer than `least`."""
    best = none = np.zeros((2, 0), np.int64)
    if (
        first.angles is None
        or second.angles is None
        or min(len(first.ids), len(second.ids)) < least
    ):
        return none[0], none[1]
    # RootSIFT descriptors are all of one length.
    similarity = first.descriptors.astype(np.float32) @ second.descriptors.T.astype(np.float32)
    nearest = np.argpartition(-similarity, _CANDIDATES, axis=1)[:, :_CANDIDATES]
    best_first = np.argsort(-np.take_along_axis(similarity, nearest, 1), axis=1)
    nearest = np.take_along_axis(nearest, best_first, 1)
    pairs = np.array([np.tile(np.arange(len(nearest)), _CANDIDATES), nearest.T.ravel()])
    here, there = first.pixels[pairs[0]], second.pixels[pairs[1]]
    turns, width = second.angles[pairs[1]] - first.angles[pairs[0]], np.ptp(here, axis=0).max()
    top = slice(len(nearest))
    for turn, rows in _clusters(here[top], there[top], turns[top], _SHIFT_TOLERANCE * width):
        agrees = np.cos(turns - turn) > np.cos(2 * _TURN_TOLERANCE)
        found = _grown(here, there, agrees, rows, _HOMOGRAPHY_TOLERANCE * width)
        for side in pairs:
            found = np.sort(found[np.unique(side[found], return_index=True)[1]])
        if len(found) >= max(least, best.shape[1]):
            best = pairs[:, found]
    return best[0], best[1]


def _clusters(here: Floats, there: Floats, turns: Floats, reach: float) -> list[tuple[float, Ints]]:
    """The turns for which most matches agree on a shift, each with the matches near that shift."""
    found = []
    for turn in _TURNS.tolist():
        rows = np.flatnonzero(np.cos(turns - turn) > np.cos(_TURN_TOLERANCE))
        if len(rows) >= _LEAST_SEEDS:
            shifts = there[rows] @ [1, 1j] - np.exp(1j * turn) * (here[rows] @ [1, 1j])
            distances = np.abs(shifts[:, None] - shifts)
            votes = np.sum(distances < reach, axis=1)
            found.append((int(votes.max()), turn, rows[distances[votes.argmax()] < 3 * reach]))
    return [
        (turn, rows) for _, turn, rows in sorted(found, key=lambda each: -each[0])[:_HYPOTHESES]
    ]


def _grown(here: Floats, there: Floats, allowed: Bools, rows: Ints, tolerance: float) -> Ints:
    """The candidates that fit the homography of `rows`, which is refitted as they are added."""
    fitting = rows[:0]
    for _ in range(_PASSES):
        if len(rows) < _LEAST_SEEDS:
            break
        homography, fits = cv2.findHomography(here[rows], there[rows], cv2.USAC_DEFAULT, tolerance)
        if homography is None or fits.sum() < _LEAST_SEEDS:
            break
        fitting = rows[fits.ravel() > 0]
        misses = np.linalg.norm(cv2.perspectiveTransform(here[None], homography)[0] - there, axis=1)
        rows = np.flatnonzero(allowed & (misses < 4 * tolerance))
    return fitting
