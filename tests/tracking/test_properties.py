"""What must hold for any targets, however they move and whenever they are seen."""

from itertools import permutations

import gtsam
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from worlds import CAMERA

from fgnav.evaluation import nees
from fgnav.factors import Detection, Ground, Odometry
from fgnav.motion import OdometryModel
from fgnav.solvers import Smoother
from fgnav.tracking import TargetTracker
from fgnav.tracking._association import GATE, Candidate, Prediction, assign

FRAMES, PERIOD, PATIENCE = 8, 0.2, 2
ROAD = Ground((0, -1, 0), -3.0, sigma=0.05)
STEP = Odometry(gtsam.Pose3(gtsam.Rot3(), [0, 0, 1]), 0.002, 0.0002)


@st.composite
def traffic(draw):
    """By name, each target's state at time 0 on the road, and the frames in which it is seen."""
    targets = {}
    for lane in draw(st.sets(st.sampled_from([-7, 0, 7]), min_size=1)):
        ahead, across, along = (draw(st.floats(*span)) for span in ((18, 25), (-1, 1), (0, 8)))
        seen = draw(st.lists(st.booleans(), min_size=FRAMES, max_size=FRAMES))
        targets[f"lane {lane}"] = np.array([lane, 3, ahead, across, 0, along]), seen
    return targets


def state_at(state, time):
    return np.concatenate([state[:3] + time * state[3:], state[3:]])


def run(targets, *, named=True, reverse=False):
    """The tracker, the smoother, and each frame's true names with its update."""
    smoother = Smoother(start=gtsam.Pose3())
    odometry = smoother.add(OdometryModel())
    tracker, frames = TargetTracker(smoother, CAMERA, ground=ROAD, patience=PATIENCE), []
    for frame in range(FRAMES):
        time = frame * PERIOD
        odometry.add(time, time + PERIOD, STEP)
        key = smoother.add_pose(time).key
        smoother.commit()
        names = sorted((name for name in targets if targets[name][1][frame]), reverse=reverse)
        points = [state_at(targets[name][0], time)[:3] - [0, 0, frame] for name in names]
        detections = [
            Detection(CAMERA.project([point])[0], target=name if named else None)
            for name, point in zip(names, points, strict=True)
        ]
        frames.append((names, tracker.update(time, key, detections, scene_depth=20)))
    return tracker, smoother, frames


@settings(max_examples=12)
@given(traffic())
def test_targets_live_as_long_as_their_patience_and_their_covariances_hold_the_truth(targets):
    tracker, smoother, frames = run(targets)
    for frame, (names, update) in enumerate(frames):
        recent = slice(max(frame - PATIENCE, 0), frame + 1)
        live = {name for name, (_, seen) in targets.items() if any(seen[recent])}
        assert update.assignments == tuple(names)
        assert {e.target: e.seen for e in update.estimates} == {n: n in names for n in live}
    for estimate in tracker.smooth():
        state = np.concatenate([estimate.position, estimate.velocity])
        error = state - state_at(targets[estimate.target][0], estimate.time)
        assert np.linalg.eigvalsh(estimate.covariance).min() > 0
        assert nees(error, estimate.covariance) < 6  # the detections are exact
    assert smoother.smooth().positions[:, 2] == pytest.approx(range(FRAMES), abs=0.002)


@settings(max_examples=8)
@given(traffic(), st.booleans())
def test_the_order_of_the_detections_changes_nothing(targets, named):
    one, other = (run(targets, named=named, reverse=reverse)[2] for reverse in (False, True))
    for (_, forwards), (_, backwards) in zip(one, other, strict=True):
        found = [
            np.array([{e.target: e.position for e in u.estimates}[n] for n in u.assignments])
            for u in (forwards, backwards)
        ]
        np.testing.assert_allclose(found[0], found[1][::-1], atol=1e-3)


rays = st.lists(st.tuples(st.floats(-6, 6), st.floats(-6, 6)).map(np.array), max_size=4)


@given(predicted=rays, detected=rays)
def test_the_assignment_is_the_likeliest_of_all_pairings(predicted, detected):
    # The innovation's covariance is the identity, so a pair's chi-square is its squared distance.
    half, zero = np.eye(2) / 2, np.zeros((2, 2))
    candidates = [
        Candidate(Prediction(np.zeros(6), ray, half, zero), 1.0, False, None) for ray in predicted
    ]

    def cost(pairs):
        squares = (np.sum((detected[i] - predicted[j]) ** 2) for i, j in pairs if j is not None)
        return sum(min(square - GATE, 0) for square in squares)

    pairs = assign(candidates, detected, [half.diagonal()] * len(detected))
    options = [*range(len(predicted)), *[None] * len(detected)]
    best = min(cost(enumerate(choice)) for choice in set(permutations(options, len(detected))))
    assert len(set(pairs.values())) == len(pairs)
    assert cost(pairs.items()) == pytest.approx(best)
