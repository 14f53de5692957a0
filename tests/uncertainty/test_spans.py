"""Bounds over spans of time, anchors, and the regions that later sightings cut."""

import cmath
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from polygon_worlds import TERRAINS, drive, errors, random_landmark, sight

from fgnav import io
from fgnav.errors import InputError
from fgnav.factors import Landmark, Move, Sensor, VelocityNoise
from fgnav.uncertainty import (
    Localizer,
    MeadowMap,
    Region,
    RegionTracker,
    Robot,
    RobotLog,
    learn_robot,
)
from fgnav.uncertainty._polygon import area, outline
from fgnav.uncertainty._spans import Odometer

RANDOM = st.integers(0, 10**6).map(np.random.default_rng)
SENSOR = Sensor(x=0.1, range_bound=0.1, bearing_bound=0.03)
MARKS = [Landmark("a", 5, 3), Landmark("b", 8, -4), Landmark("c", -2, -5)]
START = Region.around((0, 0, 0), 0.2, 0.1)
NOISE = VelocityNoise(0.02, 0.01)


def step(pose, v, omega, seconds=1.0):
    turn = omega * seconds
    chord = v * seconds * np.sinc(turn / math.tau) * cmath.exp(1j * (pose[2] + turn / 2))
    return np.add(pose, [chord.real, chord.imag, turn])


@given(RANDOM, st.integers(1, 40), st.booleans())
def test_the_outline_is_the_convex_hull(random, count, on_a_lattice):
    points = random.normal(0, 2, (count, 2))
    points = (points.round() if on_a_lattice else points) + np.array([5e5, 5e6])
    hull, expected = outline(points), shapely.multipoints(points).convex_hull
    assert shapely.multipoints(hull).convex_hull.equals(expected)
    assert area(hull) == pytest.approx(expected.area, abs=1e-6)


@given(RANDOM, st.sampled_from([0.01, 0.3]))
def test_errors_within_their_bounds_keep_to_the_span_in_both_directions(random, swing):
    readings, poses = [Odometer()], [random.normal(0, 3, 3)]
    for ahead, turn in random.uniform(-1, 1, (12, 2)).tolist():
        slip, twist = 0.01 * cmath.exp(1j * random.uniform(0, 7)), swing * errors(random, 1)[0]
        moved = (ahead + slip) * cmath.exp(1j * poses[-1][2])
        poses.append(poses[-1] + [moved.real, moved.imag, turn + twist])
        readings.append(readings[-1].after((ahead, 0, turn), 0.01, swing, 1.0))
    for first, last in ((0, 12), (12, 0), (3, 4), (9, 2)):
        assert readings[first].share_used(readings[last], poses[first], poses[last]) < 1 + 1e-6


@given(RANDOM, st.sampled_from([0.1, 1.5, math.pi]), st.booleans())
def test_the_worst_errors_stay_in_the_online_and_the_smoothed_regions(random, wedge, radio):
    ground, truth = TERRAINS[random.integers(4)], [np.array([0.1, -0.1, 0.9 * wedge])]
    marks = MARKS if radio else [random_landmark(random, name, truth[0]) for name in "abc"]
    start = Region.around((0, 0, 0), 0.2, wedge)
    localizer = Localizer(start, marks, sensor=SENSOR, constrain=False)
    for time in range(1, 16):
        turn, run = random.uniform(-1, 1), random.uniform(-0.3, 1.5)
        truth.append(drive(truth[-1], turn, run, lambda *_: ground, random))
        localizer.move(time, Move.turn_and_run(turn, run, ground))
        if random.random() < 0.6:
            seen = sight(truth[-1], marks[random.integers(3)], SENSOR, random, time)
            assert localizer.observe([replace(seen, bearing=None) if radio else seen])
    result = localizer.result()
    for pose, online, smoothed in zip(truth, result.regions, result.smoothed_regions, strict=True):
        assert online.contains(pose) and smoothed.contains(pose)
        assert online.polygon.buffer(1e-5).contains(smoothed.polygon)


def through_a_gap(exponent, marks=MARKS):
    """40 s without a sighting, with errors that add up to 0.95 sqrt(T) times their bounds."""
    localizer = Localizer(START, MARKS, sensor=SENSOR, span_exponent=exponent)
    truth = [np.zeros(3)]
    for time, share in enumerate(0.95 * np.diff(np.sqrt(np.arange(41))), 1):
        truth.append(step(truth[-1], 0.1 + 0.06 * share, 0.03 * share))
        localizer.move(time, Move.from_velocity(0.1, 0, 1.0, NOISE))
    assert localizer.observe([sight(truth[-1], mark, SENSOR, time=40) for mark in marks])
    result = localizer.result()
    for regions in (result.regions, result.smoothed_regions):
        assert all(map(Region.contains, regions, truth))
    return result


def test_errors_that_cancel_give_a_much_smaller_region():
    worst, cancelling = through_a_gap(1.0), through_a_gap(0.5)
    assert worst.lost[39] and not cancelling.lost.any()
    assert cancelling.regions[39].area < worst.regions[39].area / 8
    assert np.ptp(cancelling.regions[39].headings) == pytest.approx(0.2 + 0.06 * 39**0.5, rel=0.1)


def test_later_sightings_cut_a_gap_from_its_far_end():
    result = through_a_gap(1.0)
    assert result.smoothed_regions[35].area < result.regions[35].area / 10
    assert result.lost.any() and not result.smoothed_lost.any()


def test_a_wedge_that_is_coupled_to_the_position_is_narrowed_by_a_range():
    """After a straight run, the side on which the robot is tells its heading."""
    beside, noise = Landmark("a", 10, 50), VelocityNoise(1e-3, 1e-4)
    tracker = RegionTracker(Region.around((0, 0, 0), 0.01, 0.4), [beside], sensor=SENSOR)
    tracker.move(10, Move.from_velocity(1, 0, 10, noise))
    truth = step((0, 0, 0.2), 10, 0)
    tracker.observe([replace(sight(truth, beside, SENSOR, time=10), bearing=None)])
    assert tracker.region.contains(truth) and np.ptp(tracker.region.headings) < 0.15


def test_a_rest_is_no_part_of_a_span():
    areas = []
    for rest in (0, 50):
        tracker = RegionTracker(START, MARKS, span_exponent=0.5)
        for time, v in enumerate([0.3] * 5 + [0] * rest + [0.3] * 5, 1):
            tracker.move(time, Move.from_velocity(v, 0, 1.0, NOISE))
        areas.append(tracker.region.area)
    assert areas[1] == pytest.approx(areas[0], rel=0.01)


def test_nothing_is_carried_back_to_before_the_robot_was_moved():
    localizer, truth = Localizer(START, MARKS, sensor=SENSOR), [(0, 0, 0)]
    for time in range(1, 20):
        truth.append((0.5 * time, 1.5 * (time > 10), 0))
        localizer.move(time, Move.from_velocity(0.5, 0, 1.0, NOISE))
        if not 5 < time <= 10:
            localizer.observe([sight(truth[-1], mark, SENSOR, time=time) for mark in MARKS])
    result = localizer.result()
    assert result.smoothed_lost.any() and result.smoothed_regions[-1].contains(truth[-1])
    assert all(map(Region.contains, result.smoothed_regions[:11], truth))


@pytest.mark.parametrize(
    ("seconds", "lasting", "least", "most"),
    [(600, 1, 0.5, 0.68), (200, 1, 0.68, 0.75), (200, 25, 0.75, 1), (20, 1, 1, 1)],
)
def test_the_exponent_is_learnt_from_how_long_errors_last(seconds, lasting, least, most):
    random, times = np.random.default_rng(0), np.arange(seconds + 1.0)
    rates = np.column_stack([0.5 + 0.2 * np.sin(times / 3), 0.2 + 0.3 * np.sin(times / 5)])
    off = random.normal(0, 0.03, rates.shape).repeat(lasting, axis=0)[: len(times)]
    sensor, pose, seen = Sensor(range_bound=0.01, bearing_bound=0.002), np.zeros(3), []
    for time, (v, omega) in zip(times[1:].tolist(), rates[1:], strict=True):
        pose = step(pose, v, omega)
        seen += [sight(pose, mark, sensor, random, time) for mark in MARKS]
    fit = learn_robot(RobotLog(times, velocities=rates + off, sightings=seen), MeadowMap(MARKS))
    assert least <= fit.robot.span_exponent <= most


@pytest.mark.parametrize("exponent", [0, 1.1, math.nan])
def test_an_impossible_exponent_is_refused(exponent):
    for make in (Robot, lambda **options: RegionTracker(START, MARKS, **options)):
        with pytest.raises(InputError, match="span_exponent"):
            make(span_exponent=exponent)


def test_robot_version_3_opens_and_earlier_ones_keep_the_worst_case(tmp_path):
    samples = Path(__file__).parents[1] / "samples"
    assert io.read_robot(samples / "robot-v2.toml").span_exponent == 1
    stored = io.read_robot(samples / "robot-v3.toml")
    io.write_robot(tmp_path / "robot.toml", stored)
    assert stored.span_exponent == 0.6 and io.read_robot(tmp_path / "robot.toml") == stored
