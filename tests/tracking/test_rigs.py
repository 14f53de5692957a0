"""Boxes, their depths from rigs, and targets beside the graph."""

from dataclasses import replace

import gtsam
import numpy as np
import pytest
from box_worlds import FLOOR, WALLS, cast, mounted
from worlds import CAMERA

from fgnav import fusion
from fgnav.evaluation import nees
from fgnav.factors import Detection, Frame, Ground, TargetSize
from fgnav.solvers import Smoother, Transaction
from fgnav.tracking import RangeFinder, TargetTracker, _observation, track
from fgnav.vision import VisualNavigator

PAIR = mounted(), mounted(left=-0.3)
RIG = CAMERA, replace(CAMERA, body_T_camera=gtsam.Pose3(gtsam.Rot3(), [0.5, 0, 0]))
TIGHT = gtsam.noiseModel.Isotropic.Sigma(6, 1e-3)


def box_at(near, width=0.6, height=1.7, **options):
    """Of an upright rectangle whose middle is at `near` in the camera's frame."""
    half = np.array([width, height, 0]) / 2
    return Detection.from_box(CAMERA.project([near - half, near + half]).ravel(), **options)


def follow(frames, *, lag=None, noise=TIGHT, batch_at=None, **options):
    """The camera moves 0.2 m ahead in each tenth of a second. `frames` has their detections."""
    smoother = Smoother(lag=lag)
    tracker, updates = TargetTracker(smoother, CAMERA, **options), []
    for step, detections in enumerate(frames):
        key = smoother.add_pose(step / 10, guess=gtsam.Pose3(gtsam.Rot3(), [0, 0, 0.2 * step])).key
        move = gtsam.Pose3(gtsam.Rot3(), [0, 0, 0.2])
        factors = [gtsam.BetweenFactorPose3(key - 1, key, move, noise)][:step]
        smoother.commit(Transaction(factors, batch=step == batch_at))
        updates.append(tracker.update(step / 10, key, detections))
    return tracker, updates, smoother


@pytest.mark.parametrize("by_stereo", [False, True])
def test_a_thin_target_is_told_from_its_background_and_from_a_pole_in_front(by_stereo):
    legs = [[(4, y, 0), (4.2, y + 0.18, 1.7)] for y in (-0.4, 0.22)]
    scene = [
        FLOOR,
        *WALLS,
        *legs,
        [(4, -0.4, 1.2), (4.2, 0.4, 1.7)],
        [(2, 0.06, 0), (2.05, 0.1, 3)],
    ]
    images, depths = zip(*(cast(camera, np.eye(4), scene) for camera in PAIR), strict=True)
    box = Detection.from_box(PAIR[0].project([(-0.4, -0.7, 4), (0.4, 1, 4)]).ravel())
    assert (
        np.median(depths[0][55:105, 87:113]) > 3.9 and np.mean(depths[0][55:105, 87:113] > 5) > 0.25
    )
    found, point = RangeFinder(PAIR).from_images(
        [box, Detection((9, 9))], images, None if by_stereo else depths[0]
    )
    assert found.depth == pytest.approx(4, rel=0.04) and point.depth is None


def test_features_give_a_depth_unless_they_are_those_of_a_nearer_box():
    points = np.array(
        [(0, 0, 10), (0.1, 0.2, 10.1), (-0.1, -0.3, 9.9), (0.25, -0.8, 40), (9, 0, 40)]
    )
    pixels = np.vstack([CAMERA.project(points), CAMERA.project(points - [0.5, 0, 0])])
    frame = Frame(0, [*range(5)] * 2, pixels, cameras=np.repeat([0, 1], 5))
    boxes = [box_at(np.array([0, 0, 10.0])), box_at(np.array([0, 0, 20.0]), width=1.2)]
    near, hidden = RangeFinder(RIG).from_frame(boxes, frame)
    assert (near.depth, near.depth_sigma) == pytest.approx((10, 100 / 250), rel=0.01)
    assert hidden.depth is None


@pytest.mark.parametrize("on_body", [False, True])
@pytest.mark.parametrize("height", [0.5, 1.7, 3.3])
def test_a_box_stands_on_the_ground_with_its_bottom_edge(height, on_body):
    near = np.array([2, 1.65 - height / 2, 15])
    frames = [[box_at(near - [0, 0, 0.2 * step], height=height, target="a")] for step in range(10)]
    tracker, _, _ = follow(frames, ground=Ground((0, -1, 0), -1.65, on_body=on_body))
    assert tracker.smooth()[-1].position == pytest.approx(near + np.array([0, 0, 0.3]), abs=0.1)


def walking(step, *, measured=True, **options):
    near = np.array([-2 + 0.15 * step, 0.8, 12 - 0.2 * step])
    depth = {"depth": near[2] + 0.3, "depth_sigma": 0.1} if measured else {}
    return box_at(near, **depth | options)


@pytest.mark.parametrize("lag", [None, 0.5])
def test_beside_the_graph_the_estimates_are_those_in_it(lag):
    random, noise = (
        np.random.default_rng(0),
        gtsam.noiseModel.Diagonal.Sigmas([1e-4] * 3 + [0.01] * 3),
    )
    boxes = [walking(step, target="a") for step in range(20)]
    frames = [[replace(b, depth=b.depth + random.normal(0, 0.1))] for b in boxes]
    frames[8:11] = [[]] * 3
    runs = [follow(frames, lag=lag, noise=noise, in_graph=flag) for flag in (True, False)]
    online = ([update.estimates[0] for update in run[1]] for run in runs)
    smoothed = (run[0].smooth() for run in runs)
    for inside, beside in (*zip(*online, strict=True), *zip(*smoothed, strict=True)):
        assert inside.key is not None and beside.key is None
        assert beside.position == pytest.approx(inside.position, abs=0.05 if lag else 0.02)
        assert beside.covariance.diagonal()[:3] == pytest.approx(
            inside.covariance.diagonal()[:3], rel=0.4
        )
    assert beside.radius == pytest.approx(0.3, rel=0.05)


def test_beside_the_graph_targets_follow_a_correction_of_the_poses():
    loose = gtsam.noiseModel.Isotropic.Sigma(6, 0.02)
    tracker, updates, smoother = follow(
        [[walking(n, target="a")] for n in range(12)], noise=loose, in_graph=False
    )
    key = smoother.node(11).key
    before, local = (
        smoother.pose(key),
        smoother.pose(key).transformTo(updates[-1].estimates[0].position),
    )
    after = before * gtsam.Pose3(gtsam.Rot3.Ry(0.1), [0.2, 0, 0])
    smoother.commit(Transaction([gtsam.PriorFactorPose3(key, after, TIGHT)], iterations=5))
    for estimate in (tracker.smooth()[-1], tracker.predict("a", 1.1)):
        assert estimate.position == pytest.approx(after.transformFrom(local), abs=0.01)


def test_a_learnt_size_carries_the_range_on_and_overrules_what_stands_in_front():
    frames = [[walking(step, target="a", measured=step < 10)] for step in range(25)]
    frames[15:18] = [[walking(step, target="a", depth=3.0)] for step in range(15, 18)]
    tracker, updates, _ = follow(frames, in_graph=False)
    assert max(abs(estimate.position[2] - 12.3) for estimate in tracker.smooth()) < 0.2
    assert not any(update.warnings for update in updates)


def test_a_range_that_jumps_starts_the_target_afresh():
    frames = [
        [Detection((320, 240), target="a", depth=20 if step < 10 else 8)] for step in range(16)
    ]
    _, updates, _ = follow(frames)
    assert [text for update in updates for text in update.warnings] == [
        "target a starts afresh: its range has jumped"
    ]
    assert updates[-1].estimates[0].position[2] == pytest.approx(11, abs=0.1)


def test_classes_tell_apart_what_the_places_cannot():
    def frame(step):
        shift = np.array([0.03 if step < 5 else -0.03, 0, 0])
        near = np.array([0, 0, 12 - 0.2 * step])
        return [box_at(near + shift, kind="dog"), box_at(near - shift, kind="child")]

    _, updates, _ = follow(map(frame, range(8)), in_graph=False)
    assert {update.assignments for update in updates} == {("auto1", "auto2")}
    assert [estimate.kind for estimate in updates[-1].estimates] == ["dog", "child"]


def test_a_doubtful_box_neither_takes_a_target_nor_soon_makes_one():
    frames = [[walking(step)] for step in range(8)]
    for step in (5, 6, 7):
        sure = replace(frames[step][0], pixel=np.add(frames[step][0].pixel, 1))
        frames[step] = [walking(step, score=0.1), sure]
    tracker, updates, _ = follow(frames, in_graph=False)
    assert updates[5].assignments == ("auto2", "auto1")
    assert {estimate.target for estimate in tracker.smooth()} == {"auto1"}


def test_a_target_that_has_passed_the_camera_takes_no_new_ones_boxes():
    def parked(step):
        return box_at(np.array([2.5, 0.9, 6.5 - 0.2 * step]), 2, 1.5, size=TargetSize(1.5))

    frames = [[parked(step)] if step < 12 else [] for step in range(28)]
    _, updates, _ = follow([*frames, [box_at(np.array([3, 0.9, 5]), 2, 1.5)]], in_graph=False)
    assert updates[-1].assignments == ("auto2",)


@pytest.mark.parametrize("lag", [None, 0.4])
@pytest.mark.parametrize("failing", ["new", "earlier"])
def test_a_failure_costs_only_its_target(monkeypatch, failing, lag):
    made, kind = [], _observation.TargetPositionFactor

    class Failing(kind):
        def __init__(self, pose, key, camera, point, whitener):
            if point[0] > 3:
                made.append(whitener)
                if len(made) == 10:
                    made[-1 if failing == "new" else -2][:] = np.nan
            super().__init__(pose, key, camera, point, whitener)

    monkeypatch.setattr(_observation, "TargetPositionFactor", Failing)
    swerving = (np.array([4 + 0.3 * (n > 8), 0, 12 - 0.2 * n]) for n in range(16))
    frames = [
        [walking(n, target="good"), box_at(near, target="bad", size=TargetSize(1.7))]
        for n, near in enumerate(swerving)
    ]
    tracker, updates, smoother = follow(frames, lag=lag, batch_at=10)
    warnings = [text for update in updates for text in update.warnings if "dropped" in text]
    assert len(warnings) == 1 and warnings[0].startswith("target bad was dropped")
    assert sum(estimate.target == "good" for estimate in tracker.smooth()) == 16
    assert updates[-1].estimates[1].position == pytest.approx([4.3, 0, 12], abs=0.2)
    assert smoother.trajectory().positions[-1] == pytest.approx([0, 0, 3], abs=0.01)


@pytest.mark.parametrize(("keyframes", "lag"), [(True, None), (True, 1.0)])
def test_a_lorry_with_most_features_does_not_carry_the_camera_along(keyframes, lag):
    random = np.random.default_rng(0)
    scene = random.uniform([3, -5, 14], [9, 2, 30], (90, 3)) * random.choice(
        [[1, 1, 1], [-1, 1, 1]], 90
    )
    lorry, frames = random.uniform([-1.1, -1.4, 0], [1.1, 1.4, 0.1], (150, 3)), []
    for step in range(25):
        near = np.array([0, 0, 14 + 0.25 * step])
        points = np.vstack([scene - [0, 0, 0.1 * step], lorry + near])
        pixels = np.vstack([CAMERA.project(points), CAMERA.project(points - [0.5, 0, 0])])
        pixels += random.normal(0, 0.2, pixels.shape)
        frame = Frame(step / 10, [*range(240)] * 2, pixels, cameras=np.repeat([0, 1], 240))
        frames.append((frame, [box_at(near, 2.4, 3.0)]))
    navigator = VisualNavigator(RIG, keyframes=keyframes, lag=lag, pixel_sigma=0.2)
    result = track(navigator, TargetTracker(navigator.smoother, RIG), frames)
    assert not all(estimate.is_keyframe for estimate in result.navigation.estimates)
    assert result.navigation.smoothed.positions[-1] == pytest.approx([0, 0, 2.4], abs=0.05)
    errors = np.array([e.position - [0, 0, 15.2 + 3.5 * e.time] for e in result.smoothed])
    assert (
        len(errors) == 25
        and nees(errors, [e.covariance[:3, :3] for e in result.smoothed]).max() < 9
    )
    assert result.smoothed[12].velocity == pytest.approx([0, 0, 3.5], abs=0.3)


def test_targets_leave_the_path_of_a_lone_camera_as_it_is():
    """In its graph they would shrink the scale, which nothing else measures."""
    points, runs = np.random.default_rng(0).uniform([-9, -5, 10], [9, 2, 30], (80, 3)), []
    for has_target in (False, True):
        navigator = fusion.Navigator([fusion.Cameras(CAMERA, images=False)], threaded=False)
        for step in range(15):
            frame = Frame(
                step / 10, range(80), CAMERA.project(points - [0.1 * step, 0, 0.2 * step])
            )
            swerving = Detection((320 + 40 * np.sin(step), 240), target="a")
            navigator.push("camera", fusion.DetectedFrame(frame, [swerving] * has_target))
        runs.append(navigator.finish().tracking)
    assert len(runs[1].smoothed) == 15
    paths = [run.navigation.smoothed.poses for run in runs]
    assert paths[1] == pytest.approx(paths[0], abs=1e-9)
