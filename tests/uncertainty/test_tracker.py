"""Late sightings, contradictions, lost and found, and the meadow map."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from polygon_worlds import drive, sight

from fgnav.errors import InputError
from fgnav.factors import Landmark, Move, Sensor, Terrain, VelocityNoise
from fgnav.uncertainty import Localizer, Meadow, MeadowMap, Region, RegionTracker

SENSOR = Sensor(x=0.1, range_bound=0.1, bearing_bound=0.03)
MARKS = [Landmark("a", 5, 3), Landmark("b", 8, -4), Landmark("c", -2, -5)]
START = Region.around((0, 0, 0), 0.2, 0.1)
AHEAD = Move.from_velocity(0.5, 0, 1.0, VelocityNoise(0.02, 0.01))


def views(time, pose=None, marks=MARKS):
    return [sight(pose or (0.5 * time, 0, 0), mark, SENSOR, time=time) for mark in marks]


@pytest.mark.parametrize("delay", [2, 4, -3])
def test_a_late_or_early_sighting_counts_at_its_own_time(delay):
    results, seen = [], [s for t in np.arange(0, 76, 0.7) for s in views(t, marks=MARKS[:2])]
    for lateness in (0, delay):
        localizer, waiting = Localizer(START, MARKS, sensor=SENSOR), list(seen)
        for time in range(1, 81):
            localizer.move(time, AHEAD)
            while waiting and waiting[0].time + lateness <= time:
                localizer.observe([waiting.pop(0)])
        results.append(localizer.result())
    prompt, late = results
    assert len(late.accepted) == len(seen) and late.times.tolist() == list(range(81))
    assert [r.area for r in late.regions] == pytest.approx([r.area for r in prompt.regions], 1e-2)
    assert np.abs(late.smoothed - np.outer(late.times, [0.5, 0, 0])).max() < 1e-6


def test_what_cannot_be_applied_changes_nothing():
    tracker = RegionTracker(START, MARKS, sensor=SENSOR, memory=2)
    for time in range(1, 9):
        tracker.move(time, AHEAD)
    before = tracker.region
    with pytest.raises(InputError, match="too late"):
        tracker.observe(views(8) + views(1))
    with pytest.raises(InputError, match="no landmark 'z'"):
        tracker.observe([*views(8), replace(views(8)[0], landmark="z")])
    with pytest.raises(InputError, match="must end after"):
        tracker.move(8, AHEAD)
    assert tracker.region is before


def test_a_wrong_id_is_set_aside():
    tracker, (a, b, c) = RegionTracker(START, MARKS, sensor=SENSOR), views(0)
    assert tracker.observe([a, b, replace(c, landmark="a")]) == [a, b]
    assert tracker.region.contains((0, 0, 0)) and tracker.region.area < START.area
    assert not tracker.lost


def test_of_two_sightings_that_exclude_each_other_both_stay_possible():
    tracker = RegionTracker(Region.around((0, 0, 0), 1, 0.3), MARKS, sensor=SENSOR)
    here, there = (0.5, 0.3, 0), (-0.5, -0.3, 0)
    assert tracker.observe(views(0, here, MARKS[:1]) + views(0, there, MARKS[:1])) == []
    assert tracker.region.contains(here) and tracker.region.contains(there)


@pytest.mark.parametrize("shift", [(1.0, 0.5, 0), (-30, 40, 3.0), (0, 0, -2)])
def test_a_carried_robot_is_lost_and_found(shift):
    localizer, lost = Localizer(START, MARKS, sensor=SENSOR), []
    for time in range(1, 25):
        x, y, heading = shift if time > 5 else (0, 0, 0)
        truth = (x + 0.5 * time * np.cos(heading), y + 0.5 * time * np.sin(heading), heading)
        localizer.move(time, AHEAD)
        localizer.observe(views(time, truth))
        lost.append(localizer.lost)
    assert lost.index(True) == 7 and not lost[-1] and localizer.region.contains(truth)
    assert localizer.pose == pytest.approx(truth, abs=0.01)
    assert localizer.result().smoothed[3] == pytest.approx((1.5, 0, 0), abs=0.01)


def test_weak_sightings_that_fit_a_wrong_place_do_not_find_the_robot():
    poles = [replace(mark, kind="vertical") for mark in MARKS]
    tracker = RegionTracker(START, poles, sensor=SENSOR)
    for time in range(1, 20):
        tracker.move(time, AHEAD)
        truth = (0.5 * time - 20, 9, 0)
        tracker.observe(views(time, truth, poles[:2]))
        assert time < 3 or tracker.lost or tracker.region.contains(truth)


def test_misses_widen_the_search():
    tracker, areas = RegionTracker(START, MARKS, sensor=SENSOR, lost_area=1e6), []
    for time in range(1, 8):
        tracker.move(time, AHEAD)
        tracker.miss()
        assert tracker.lost == (time >= 3)
        areas.append(tracker.region.area)
    assert areas[6] > 2 * areas[4] > 4 * areas[2] > 20 * areas[1]


def test_too_large_an_area_means_lost():
    tracker = Localizer(Region.around((0, 0, 0), 10, 4), MARKS, sensor=SENSOR)
    assert tracker.lost
    tracker.observe(views(0, (3, 1, 3.14)))
    assert not tracker.lost and tracker.region.contains((3, 1, 3.14)) and tracker.region.area < 0.1
    assert tracker.pose == pytest.approx((3, 1, 3.14), abs=1e-3)


@pytest.mark.parametrize("missed", [False, True])
def test_one_sighting_finds_a_robot_lost_by_area_only_if_nothing_spoke_against_its_region(missed):
    tracker = RegionTracker(START, MARKS, sensor=SENSOR, lost_area=1.0)
    if missed:
        tracker.miss()
    while not tracker.lost:
        tracker.move(tracker.time + 1, AHEAD)
    assert tracker.observe(views(tracker.time, marks=MARKS[:1])) and tracker.region.area < 1
    assert tracker.lost == missed
    for _ in range(3):
        tracker.move(tracker.time + 1, AHEAD)
        tracker.observe(views(tracker.time))
    assert not tracker.lost and tracker.region.contains((0.5 * tracker.time, 0, 0))


TILE = Terrain.named("tile")
MUD = Terrain("mud", loss=0.3, loss_sigma=0.02, drift=0.03, turn_loss=0.1, skitter=0.1)
CELLS = [
    Meadow("west", shapely.box(-9, -9, 2, 9), TILE, landmarks=("near", "hidden", "small")),
    Meadow("east", shapely.box(2, -9, 20, 9), MUD, landmarks=("behind", "one-way")),
    Meadow("far", shapely.box(20, -9, 30, 0), TILE, landmarks=("unlisted",)),
    Meadow("corner", shapely.box(-20, 9, -9, 20), TILE, landmarks=()),
]
MAP = MeadowMap(
    [
        Landmark("near", 6, 1),
        Landmark("hidden", 8, -4),
        Landmark("small", 15, 0, ranges=(0, 5)),
        Landmark("behind", -5, 0),
        Landmark("one-way", 6, 2, headings=(3, -3)),
        Landmark("unlisted", 9, 0),
    ],
    meadows=CELLS,
    obstacles=[shapely.box(5, -5, 6, -1)],
)


def test_meadows_that_share_an_edge_are_adjacent():
    borders = {frozenset(pair): length for *pair, length in MAP.graph.edges(data="border")}
    wanted = {frozenset(("west", "east")): 18, frozenset(("east", "far")): 9}
    assert borders == pytest.approx(wanted, abs=1e-4)


def test_selection_by_list_range_heading_and_visibility():
    def chosen(*leg, **options):
        return {mark.id for mark in MAP.select(*leg, **options)}

    assert chosen((0, 0), (1, 0), field_of_view=2) == {"near"}
    assert chosen((0, 0), (1, 0)) == {"near", "behind"}
    assert chosen((1, 0), (0, 0)) == {"near", "behind", "one-way"}
    assert chosen((0, 0), (12, 0)) == {"near", "behind", "hidden", "small", "unlisted"}


@given(st.integers(0, 10**6).map(np.random.default_rng))
def test_growth_across_a_border_holds_the_truth(random):
    region, pose = START, np.zeros(3)
    for _ in range(5):
        turn, run = random.uniform(-1, 1), random.uniform(0, 1.5)
        pose = drive(pose, turn, run, lambda x, _: MUD if x > 2 else TILE, random)
        region = region.grow(MAP.turn_and_run(region, turn, run))
        assert region.contains(pose)


def test_only_the_terrains_on_the_way_count():
    assert MAP.turn_and_run(START, 0, 1) == Move.turn_and_run(0, 1, TILE)
    assert 0.75 * 5 < MAP.turn_and_run(START, 0, 5).mean[0] < 0.9 * 5
