"""Growth and reduction, against physics and brute force that share no code with them."""

import math

import gtsam
import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from polygon_worlds import TERRAINS, drive, errors, random_landmark, random_region, sample, sight

from fgnav.errors import InputError, NoAnswerError
from fgnav.factors import Landmark, Move, Sensor, Sighting, Terrain, VelocityNoise
from fgnav.uncertainty import Region

seeds = st.integers(0, 10**6).map(np.random.default_rng)
SENSOR = Sensor(x=0.3, y=-0.2, yaw=0.4, range_bound=0.1, bearing_bound=0.03)


def width(region):
    return region.headings[1] - region.headings[0]


def test_the_table_is_converted_to_si():
    tile = Terrain.named("Tile")
    assert tile.inertial_loss == pytest.approx(0.00256032)
    assert tile.drift == pytest.approx(0.01546059)
    assert tile.skitter == pytest.approx(0.02270288)
    assert Terrain.named("dry grass").loss == 0.026


def test_a_wedge_across_pi():
    region = Region(shapely.box(0, 0, 1, 1), headings=(3.0, -2.9), likely=(0.2, 0.2, 3.1))
    assert region.headings == pytest.approx((3.0, math.tau - 2.9))
    assert [region.contains((0.5, 0.5, h)) for h in (3.05, -3.0, 9.4, 0, -2.8)] == [1, 1, 1, 0, 0]
    assert region.contains(gtsam.Pose3(gtsam.Pose2(0.5, 0.5, -3.0)))


@given(seeds)
def test_the_truth_never_leaves_the_region(random):
    origin = random.choice([0, 5e6])  # map coordinates can be large
    pose = np.array([origin, origin, random.uniform(-4, 4)])
    region = Region.around(pose + 0.07 * errors(random, 3), 0.1, 0.07)
    for _ in range(15):
        turn, run, terrain = random.uniform(-3, 3), random.uniform(-2, 8), random.choice(TERRAINS)
        pose = drive(pose, turn, run, lambda *_, ground=terrain: ground, random)
        region = region.grow(Move.turn_and_run(turn, run, terrain))
        assert region.contains(pose) and len(region.polygon.exterior.coords) <= 17
        marks = [random_landmark(random, str(i), pose) for i in range(random.integers(3))]
        seen = [sight(pose, mark, SENSOR, random) for mark in marks]
        region = region.reduce(seen, marks, sensor=SENSOR)
        assert region.contains(pose) and region.contains(region.likely)
        assert len(region.polygon.exterior.coords) <= 33


@given(seeds)
def test_velocities_within_their_bounds_stay_inside(random):
    noise = VelocityNoise(0.05, 0.04, side_sigma=0.02, v_scale=0.9)
    v, omega, seconds = random.uniform(-1, 2), random.uniform(-2, 2), 10 ** random.uniform(-2, 1.5)
    start = random_region(random)
    grown = start.grow(Move.from_velocity(v, omega, seconds, noise))
    for pose in sample(start, random, 40):
        twist = [0.9 * v, 0, omega] + errors(random, 3) * [0.15, 0.06, 0.12]
        assert grown.contains(gtsam.Pose2(*pose).compose(gtsam.Pose2.Expmap(twist * seconds)))


@settings(max_examples=5)
@given(seeds)
def test_growth_agrees_with_sampling(random):
    start, terrain = random_region(random), random.choice(TERRAINS)
    turn, run = random.uniform(-2, 2), random.uniform(1, 6)
    grown = start.grow(Move.turn_and_run(turn, run, terrain))
    ends = np.array(
        [drive(p, turn, run, lambda *_: terrain, random) for p in sample(start, random, 1500)]
    )
    assert all(map(grown.contains, ends))
    assert grown.area < 1.2 * shapely.multipoints(ends[:, :2]).convex_hull.area
    assert width(grown) < 1.03 * np.ptp(ends[:, 2])


@given(seeds)
def test_a_reduction_never_grows_the_region(random):
    region = random_region(random).widen(0, random.choice([0, 1, 4]))
    pose = sample(region, random, 1)[0]
    for index in range(8):
        mark = random_landmark(random, str(index), pose)
        reduced = region.reduce([sight(pose, mark, SENSOR, random)], [mark], sensor=SENSOR)
        assert region.polygon.buffer(1e-7).covers(reduced.polygon) and reduced.contains(pose)
        assert width(reduced) <= width(region) + 1e-12
        assert all(region.contains((*pose[:2], end)) for end in reduced.headings)
        region = reduced


@pytest.mark.parametrize(
    ("mark", "seen"),
    [
        (Landmark("a", 4, 1, kind="vertical"), Sighting(0, "a", 0.12)),
        (Landmark("a", 4, 1), Sighting(0, "a", -0.1, 3.9)),
        (Landmark("a", 0, 2, kind="line", end=(9, 3)), Sighting(0, "a", 1.25, 2.1)),
    ],
    ids=["I", "II", "III"],
)
def test_one_landmark_reduces_both_as_brute_force_does(mark, seen):
    region = Region(shapely.box(-0.5, -0.5, 0.5, 0.5), headings=(-0.2, 0.2))
    reduced = region.reduce([seen], [mark], sensor=SENSOR)
    poses = np.random.default_rng(0).uniform(-1, 1, (600_000, 3)) * [0.5, 0.5, 0.2]
    facing = np.exp(1j * poses[:, 2])
    offset = complex(mark.x, mark.y) - poses[:, 0] - 1j * poses[:, 1] - facing * (0.3 - 0.2j)
    if mark.end:
        normal = 1j * (9 + 1j) / abs(9 + 1j)
        offset = normal * (offset / normal).real
    fits = np.abs(np.angle(offset / facing) - 0.4 - seen.bearing) <= 0.03
    fits &= np.abs(np.abs(offset) - seen.range) <= 0.1 if seen.range else True
    hull = shapely.multipoints(poses[fits, :2]).convex_hull
    assert reduced.polygon.covers(hull) and reduced.area < min(1.15 * hull.area, 0.9)
    low, high = reduced.headings
    assert low <= poses[fits, 2].min() < low + 0.02 and high - 0.02 < poses[fits, 2].max() <= high
    assert high - low < 0.38


def test_a_contradiction_gives_none():
    marks, region = [Landmark("a", 5, 0)], Region.around((0, 0, 0), 0.2, 0.1)
    assert region.reduce([Sighting(0, "a", -0.4, 8.0)], marks, sensor=SENSOR) is None


def test_fit_recovers_a_terrain():
    random, count = np.random.default_rng(0), 400
    runs, turns = random.uniform(0.3, 5, count), random.uniform(0.5, 7, count)
    lengths = runs * (1 - random.normal(0.1, 0.004, count)) - 0.02
    bends = lengths * random.normal(0.03, 0.005, count) * random.choice([-1, 1], count)
    ends = [gtsam.Pose2.Expmap([s, 0, bend]) for s, bend in zip(lengths, bends, strict=True)]
    slid = turns * random.normal(0.02, 0.002, count)
    turned = turns * (1 - random.normal(0.05, 0.01, count))
    commands = np.r_[np.c_[0 * runs, runs], np.c_[turns, 0 * turns]]
    outcomes = np.r_[
        [(p.x(), p.y(), p.theta()) for p in ends], np.c_[0.6 * slid, 0.8 * slid, turned]
    ]
    found = list(vars(Terrain.fit("sand", commands, outcomes)).values())[1:]
    assert found == pytest.approx([0.1, 0.004, 0.02, 0.03, 0.005, 0.05, 0.01, 0.02, 0.002], rel=0.1)
    with pytest.raises(NoAnswerError, match="three turns"):
        Terrain.fit("sand", commands[:9], outcomes[:9])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Region([(0, 0), (2, 0), (1, 0.5), (1, 2)]), "convex"),
        (lambda: Region([(0, 0), (1, 1)]), "area"),
        (lambda: Region(shapely.box(0, 0, 1, 1), likely=(2, 0, 0)), "likely"),
        (lambda: Region.around((0, 0, 0), -1, 0), "zero or more"),
        (lambda: Region.around((0, np.nan, 0), 1, 0), "finite"),
        (lambda: Move.turn_and_run(np.nan, 1, TERRAINS[0]), "finite"),
        (lambda: Terrain.named("ice"), "choose from"),
        (lambda: Terrain("ice", drift=-1), "zero or more"),
        (lambda: Sensor(x=0.1), "bearing_sigma"),
        (lambda: Sighting(0, "a", None), "neither"),
        (lambda: Sensor(bearing_sigma=2), "degrees"),
        (lambda: Landmark("a", 0, 0, kind="line"), "needs an end"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(InputError, match=message):
        make()
