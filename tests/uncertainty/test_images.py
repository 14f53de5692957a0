"""The Expecter, the finders and the Spotter."""

import math
from dataclasses import replace
from itertools import product

import cv2
import gtsam
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polygon_worlds import errors, random_landmark, random_region, sample, true_ends

from fgnav.errors import InputError
from fgnav.factors import Camera, Landmark, Move, VelocityNoise
from fgnav.scenarios import render_landmarks
from fgnav.uncertainty import Expecter, Region, RegionTracker, Spotter, Window, find_landmark

LEVEL = gtsam.Rot3(np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]]))
MOUNTING = gtsam.Pose3(gtsam.Rot3.Ypr(0.1, 0.08, 0.03).compose(LEVEL), [0.3, -0.1, 1.0])
CAMERA = Camera(400, 410, 322, 238, size=(640, 480), body_T_camera=MOUNTING)
LENSES = [
    CAMERA,
    replace(CAMERA, distortion=(-0.2, 0.05, 0.001, -0.002)),
    replace(CAMERA, model="fisheye", distortion=(0.02, -0.01, 0, 0)),
]
EXPECTERS = [Expecter(camera) for camera in LENSES]
RED = (230, 30, 30)
SIGN = Landmark("sign", 6, 1, height=2.2, colour=RED, width=0.4)
KINDS = {
    "pole": Landmark("pole", 5, -1, kind="vertical", colour=RED, width=0.1),
    "wall edge": Landmark("edge", 5, -1, kind="vertical"),
    "sign": SIGN,
    "corner": Landmark("corner", 6, 1, height=2.5),
    "stripe": Landmark("stripe", 1, 1, kind="line", end=(9, 1.5), colour=RED, width=0.1),
    "path edge": Landmark("path", 1, 1, kind="line", end=(9, 1.5)),
}
CREEP = Move.from_velocity(0.2, 0, 1.0, VelocityNoise(0.01, 0.005))


def visible_pixels(camera, pose, mark, random):
    ends = [(end.real, end.imag, 0.0) for end in true_ends(mark, random)]
    top = np.add(ends[0], [0, 0, mark.height])
    first, last = {"vertical": (ends[0], top), "point": (top, top), "line": (ends[0], ends[-1])}[
        mark.kind
    ]
    eye = gtsam.Pose3(gtsam.Pose2(*pose)).compose(MOUNTING).matrix()
    pixels = camera.project((np.linspace(first, last, 30) - eye[:3, 3]) @ eye[:3, :3])
    return pixels[((pixels >= 0) & (pixels <= [639, 479])).all(axis=1)]


@settings(max_examples=60)
@given(st.integers(0, 10**6).map(np.random.default_rng), st.integers(0, 2))
def test_the_landmark_never_leaves_its_window_and_its_pixels_keep_the_truth(random, lens):
    region = random_region(random).widen(0, random.choice([0, 0, 2]))
    x, y, heading = region.likely
    mark = random_landmark(
        random, "a", np.array([x + 7 * math.cos(heading), y + 7 * math.sin(heading)])
    )
    window = EXPECTERS[lens].window(region, mark)
    for pose in sample(region, random, 8):
        pixels = visible_pixels(LENSES[lens], pose, mark, random)
        if len(pixels) < 2:
            continue
        assert (pixels >= [window.left, window.top]).all()
        assert (pixels <= [window.right - 1, window.bottom - 1]).all()
        found = pixels[:1] if mark.kind == "point" else pixels[[0, -1]]
        found = found + 2 * errors(random, found.size).reshape(-1, 2)
        if seen := EXPECTERS[lens].sighting(0.0, mark, found):
            assert region.reduce([seen], [mark]).contains(pose)


@pytest.mark.parametrize("lens", range(3))
@pytest.mark.parametrize("u", [30, 320, 530])
def test_a_bearing_s_bound_holds_however_each_of_its_pixels_errs(lens, u):
    pole, found = KINDS["pole"], np.array([[u, 465.0], [u + 14, 20.0]])
    seen = EXPECTERS[lens].sighting(0.0, pole, found)
    for shifts in product([-2, 2], repeat=4):
        true = EXPECTERS[lens].sighting(0.0, pole, found + np.reshape(shifts, (2, 2)))
        assert abs(true.bearing - seen.bearing) <= seen.sensor.bearing_bound


def test_a_window_is_tight_and_none_behind():
    here = Region.around((0, 0, 0), 0, 0)
    assert EXPECTERS[0].window(here, replace(SIGN, width=0)).area <= 49
    assert EXPECTERS[0].window(here, replace(SIGN, x=-6)) is None


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("lens", "grey"), [(0, False), (1, True), (2, False)])
def test_each_finder_measures_its_landmark(kind, lens, grey):
    mark, start = KINDS[kind], Region.around((0.03, -0.04, 0.01), 0.1, 0.03)
    tracker = RegionTracker(start, [mark])
    image = render_landmarks(LENSES[lens], gtsam.Pose2(), [mark])
    image = cv2.cvtColor(image, cv2.COLOR_BGR2GRAY) if grey else image
    (seen,) = Spotter(tracker, EXPECTERS[lens], confirmations=1).look(image)
    assert (seen.range is None) == (mark.kind == "vertical")
    assert tracker.region.contains((0, 0, 0))
    assert np.ptp(tracker.region.headings) * tracker.region.area < 0.06 * start.area


def test_a_finder_reads_only_its_window():
    twin = replace(SIGN, id="twin", y=-1)
    image = render_landmarks(CAMERA, gtsam.Pose2(), [SIGN, twin])
    assert len(find_landmark(image, Window(0, 0, 640, 480), SIGN)) == 2
    window = EXPECTERS[0].window(Region.around((0, 0, 0), 0.1, 0.03), SIGN, margin=4)
    assert len(find_landmark(image, window, SIGN)) == 1
    with pytest.raises(InputError, match="8-bit"):
        find_landmark(image / 255, window, SIGN)


def watch(scenes):
    """The times of the sightings accepted in each frame, and the tracker."""
    tracker = RegionTracker(Region.around((0, 0, 0), 0.5, 0.1), [SIGN], patience=4)
    spotter, accepted = Spotter(tracker, EXPECTERS[0]), []
    for time, marks in enumerate(scenes, 1):
        tracker.move(time, CREEP)
        image = render_landmarks(CAMERA, gtsam.Pose2(0.2 * time, 0, 0), marks)
        accepted.append([sighting.time for sighting in spotter.look(image)])
    return accepted, tracker


def test_discovery_is_confirmed_and_then_tracked():
    assert watch([[SIGN], [], [SIGN], [SIGN], [SIGN], [SIGN]])[0] == [
        [],
        [],
        [],
        [],
        [3, 4, 5],
        [6],
    ]


def test_what_jumps_about_or_has_a_twin_is_not_discovered():
    near, far, twin = replace(SIGN, height=2.3), replace(SIGN, height=2.1), replace(SIGN, y=0.4)
    assert not any(watch([[near], [far], [near], [far]])[0])
    assert not any(watch([[SIGN, twin]] * 3)[0])


def test_tracking_follows_the_light():
    dimming = [[replace(SIGN, colour=(230 - 7 * step, 30, 30))] for step in range(7)]
    assert watch(dimming)[0][-1] == [7]


def test_finding_nothing_means_lost():
    assert not watch([[]] * 3)[1].lost and watch([[]] * 4)[1].lost


def watch_while_lost(start, marks, *, grey=False):
    """The tracker after each frame, for a robot that is lost by area and starts at the origin."""
    tracker = RegionTracker(Region.around(start, 3, 0.1), marks)
    spotter = Spotter(tracker, EXPECTERS[0])
    assert tracker.lost
    for time in range(1, 7):
        tracker.move(time, CREEP)
        image = render_landmarks(CAMERA, gtsam.Pose2(0.2 * time, 0, 0), marks)
        spotter.look(cv2.cvtColor(image, cv2.COLOR_BGR2GRAY) if grey else image)
        yield tracker


def test_a_lost_robot_looks_for_what_its_region_cannot_see():
    blue = replace(SIGN, id="blue", y=-1, colour=(30, 30, 230))
    for tracker in watch_while_lost((-20, 5, 3), [SIGN, blue]):
        assert tracker.lost or tracker.region.contains((0.2 * tracker.time, 0, 0))
    assert not tracker.lost


@pytest.mark.parametrize(("colour", "grey"), [(RED, False), ((30, 130, 30), True)])
def test_a_lost_robot_tells_look_alikes_apart_by_its_region(colour, grey):
    behind = replace(SIGN, id="behind", x=-20, colour=colour)
    *_, tracker = watch_while_lost((0, 0, 0), [SIGN, behind], grey=grey)
    assert not tracker.lost and tracker.region.contains((1.2, 0, 0))
