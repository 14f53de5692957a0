"""Training on a route, and locating single images and sequences on it."""

import math

import numpy as np
import pytest
from corridors import CAMERA, misses, photographs, second_pass
from hypothesis import given
from hypothesis import strategies as st

from fgnav.appearance import Atlas, SequenceLocator, find_heading, train_atlas
from fgnav.appearance._layout import as_route, split_regions
from fgnav.appearance._patches import mirrored, orientation_cells, scores_by_shift
from fgnav.appearance._training import _grids
from fgnav.core.planar import wrap
from fgnav.errors import InputError, NoAnswerError
from fgnav.io import read_positions
from fgnav.scenarios._corridor import Corridor, drive


def in_sequence(atlas, images, distances=None, **options):
    locator, distances = SequenceLocator(atlas, **options), distances or [None] * len(images)
    return [locator.locate(i, distance=d) for i, d in zip(images, distances, strict=True)]


def test_a_second_pass_is_found_within_its_ellipses(route, revisit):
    images, poses = revisit
    fixes = [route.locate(image) for image in images]
    assert route.layouts == {"map": "route"} and np.mean([f.accepted for f in fixes]) > 0.85
    assert misses(fixes, poses).max() < 0.6
    good = [(f, p) for f, p in zip(fixes, poses, strict=True) if f.accepted]
    errors = np.array([[*(f.position - p[:2]), wrap(f.heading - p[2])] for f, p in good])
    sizes = [e @ np.linalg.solve(f.covariance, e) for (f, _), e in zip(good, errors, strict=True)]
    assert np.mean(np.less(sizes, 7.81)) > 0.85 and np.mean(sizes) > 1
    along = [
        e[:2] @ [math.cos(p[2]), math.sin(p[2])] for (_, p), e in zip(good, errors, strict=True)
    ]
    assert np.median(np.abs(along)) < 0.075  # a quarter of the step


def test_on_the_track_it_interpolates_and_is_surer_along_than_across(route, corridor, lap):
    poses = drive(np.array([3.1, 4.0, 7.6, 9.15]))
    fixes = [route.locate(image) for image in photographs(corridor, poses)]
    assert len(misses(fixes, poses)) == 4 and misses(fixes, poses).max() < 0.05
    assert all(fix.covariance[0, 0] < fix.covariance[1, 1] for fix in fixes)
    assert route.locate(lap[0][9]).position == pytest.approx(lap[1][9, :2], abs=1e-3)


@pytest.mark.parametrize("degrees", [-12, 7])
def test_a_turn_is_measured(route, corridor, degrees):
    pose = drive(np.array([19.0]))[0] + [0, 0, math.radians(degrees)]
    fix = route.locate(*photographs(corridor, [pose]))
    assert fix.accepted and fix.heading == pytest.approx(pose[2], abs=0.02)


def test_people_and_night(route, revisit):
    rng, changed = np.random.default_rng(0), []
    for image in revisit[0][::2]:
        dark = 60 * (image / 255) ** 1.8 * np.linspace(0.3, 1, 128) + rng.normal(0, 1, image.shape)
        left = rng.integers(100)
        dark[25:, left : left + 25] = 8
        changed.append(dark.clip(0).astype(np.uint8))
    errors = misses(in_sequence(route, changed), revisit[1][::2])
    assert len(errors) >= 36 and errors.max() < 0.8


def test_what_is_not_on_the_route_is_refused(route, scene, lap):
    backwards = drive(np.arange(2, 12, 0.5)) + np.array([0, 0, math.pi])
    elsewhere = photographs(scene, [(0.5, 0.5, turn) for turn in np.arange(0, 3, 0.1)])
    images = elsewhere + photographs(Corridor(2), backwards)
    assert not any(
        fix.accepted for fix in (*map(route.locate, images), *in_sequence(route, images))
    )
    left = in_sequence(route, [*lap[0][:20], *elsewhere[:6], 0 * images[0], *lap[0][90:93]])
    assert left[19].accepted and not any(fix.accepted for fix in left[21:27])
    assert "blank" in left[26].refusal and len(misses(left[-2:], lap[1][91:93])) == 2
    assert misses(left[-2:], lap[1][91:93]).max() < 0.1


def test_a_sequence_tells_twin_places_apart_from_the_past_alone(lap, corridor):
    images, poses = lap[0][:120], lap[1][:120]
    atlas = train_atlas([*images[:90], *images[20:40], *images[110:]], poses[:, :2])
    again = drive(np.arange(3.1, 11, 0.3))
    seen = photographs(corridor, again)
    assert not atlas.locate(seen[-6]).accepted
    fixes = in_sequence(atlas, seen)
    assert all(fix.accepted for fix in fixes[2:]) and misses(fixes, again).max() < 0.15
    assert np.array_equal(in_sequence(atlas, seen[:9])[-1].position, fixes[8].position)
    # A camera at rest sees one thing many times, which is no more evidence.
    assert not in_sequence(atlas, [seen[-6]] * 15)[-1].accepted


def test_a_sequence_settles_a_bare_corridor():
    bare, first, second = (
        Corridor(3, decoration=0.03),
        drive(np.arange(0, 30, 0.3)),
        second_pass(5, 70),
    )
    atlas = train_atlas(photographs(bare, first), first[:, :2])
    images = photographs(bare, second, light=0.8)
    steps = [None, *np.linalg.norm(np.diff(second[:, :2], axis=0), axis=1)]
    alone = np.sum(misses([atlas.locate(image) for image in images], second) < 1)
    for distances in (None, steps):
        errors = misses(in_sequence(atlas, images, distances), second)
        assert len(errors) > max(alone + 5, 62) and errors.max() < 1.2


def test_a_sequence_waits_with_a_camera_that_stands_while_people_pass(route, corridor):
    poses = drive(np.concatenate([np.arange(5, 8, 0.3), [8] * 25]), aside=0.2)
    images = photographs(corridor, poses, light=0.8)
    for index, image in enumerate(images[10:]):
        image[20:, (left := 37 * index % 100) : left + 25] = 40
    errors = misses(in_sequence(route, images), poses)
    assert len(errors) >= 30 and errors.max() < 0.5


def test_a_line_with_stops_repeats_and_blanks_trains(corridor):
    distances = np.concatenate([np.arange(0, 4, 0.2), [4] * 40, np.arange(4, 9, 0.2)])
    poses = drive(distances)
    images = photographs(corridor, poses)
    images[70], images[75] = images[69], 0 * images[0]
    atlas = train_atlas(images, poses[:, :2])
    assert len(atlas._routes[0].map.places) < 48
    assert "1 blank" in atlas.warnings[0] and "1 images repeat" in atlas.warnings[1]
    between = drive(np.arange(0.1, 8.5, 0.4))
    fixes = in_sequence(atlas, photographs(corridor, between))
    assert len(misses(fixes, between)) >= 20 and misses(fixes, between).mean() < 0.04
    assert fixes[5].covariance.shape == (2, 2) and fixes[5].heading == pytest.approx(0, abs=0.03)


def test_a_camera_that_drives_past_the_end_is_lost(lap):
    images, poses = lap
    fixes = in_sequence(train_atlas(images[52:76], poses[52:76, :2]), images[66:120])
    assert all(fix.accepted for fix in fixes[1:10])
    assert np.sum(misses(fixes, poses[66:120]) > 2) <= 3


def test_several_passes_both_ways_and_beside_a_grid(corridor, patch, scene):
    ticks = np.arange(1, 11, 0.25)
    back = drive(ticks[::-1]) + np.array([0, 0, math.pi])
    poses = np.vstack([drive(ticks, aside=0.4), drive(ticks, aside=-0.4), back])
    hall = train_atlas(photographs(corridor, poses), poses[:, :2], headings=poses[:, 2])
    images, places = patch(0)
    atlas = Atlas.join([hall, train_atlas(images, np.add(places, 50), headings=0, regions="room")])
    assert atlas.layouts == {"map": "route", "room": "grid"}
    tests = np.vstack([drive(ticks[5:20] + 0.1, aside=-0.35), back[20:30] + np.array([0.1, 0, 0])])
    errors = misses(in_sequence(atlas, photographs(corridor, tests)), tests)
    assert len(errors) >= 23 and errors.max() < 0.2  # so the side is told, too
    assert atlas.locate(scene.render(0.47, 0.5, 0)).region == "room"


def test_what_cannot_be_a_route_is_named(lap, route):
    images, poses = lap[0][:40], lap[1][:40]
    with pytest.raises(InputError, match="only 1 are neither blank nor repeated"):
        train_atlas([images[0]] * 40, poses[:, :2])
    with pytest.raises(NoAnswerError, match="do not tell the positions apart"):
        train_atlas([images[i] for i in np.random.default_rng(0).permutation(40)], poses[:, :2])
    with pytest.raises(InputError, match="sweeps are for grids"):
        find_heading(route, images, poses, camera=CAMERA)
    with pytest.raises(InputError, match="distance"):
        SequenceLocator(route).locate(images[0], distance=math.nan)


def shapes(rng):
    t, grid = np.linspace(0, 1, 200), np.array(list(np.ndindex(14, 14)), float)
    loop = np.column_stack([np.cos(6.2 * t), 0.6 * np.sin(6.2 * t)])
    line = np.column_stack([t, 0 * t])
    grids = [
        grid + rng.normal(0, 0.1, grid.shape),
        grid[grid.max(axis=1) < 4],
        grid[grid[:, 1] < 2],
        grid[grid.min(axis=1) < 5],
        rng.uniform(size=(150, 2)),
        rng.uniform(size=(18, 2)),
        np.vstack([line[::4] + np.array([0, y]) for y in np.linspace(0, 1, 6)]),
    ]
    routes = [
        line + rng.normal(0, 0.001, line.shape),
        line[:24] + rng.normal(0, 0.001, (24, 2)),
        loop,
        loop[:50],
        loop[:150:7],
        drive(np.arange(9, 20, 0.5))[:, :2],
        np.vstack([loop, 1.02 * loop]),
        np.vstack([loop[:100], loop[100] + rng.normal(0, 0.001, (300, 2)), loop[100:]]),
        np.column_stack([t, 0.05 * np.sin(12 * t)]),
    ]
    return [(shape, True) for shape in grids] + [(shape, False) for shape in routes]


@given(st.integers(0, 15), st.integers(0, 999), st.floats(1e-3, 1e3), st.floats(0, 6))
def test_the_layout_is_told_in_any_unit_and_frame(which, seed, scale, angle):
    shape, is_grid = shapes(np.random.default_rng(seed))[which]
    points = (shape @ [1, 1j] + 1000) * scale * np.exp(1j * angle)
    (track,) = split_regions(np.column_stack([points.real, points.imag]), 0.0, "map")
    assert bool(_grids(track, "auto")) == is_grid


@given(st.permutations(range(40)))
def test_a_shuffled_table_is_put_in_order(order):
    poses = drive(np.arange(40) * 0.5)
    (track,) = split_regions(poses[order, :2], 0.0, "map")
    steps = np.linalg.norm(np.diff(as_route(track).positions, axis=0), axis=1)
    assert np.median(steps) <= 2.0


@given(st.integers(0, 999))
def test_the_score_is_its_equation(seed):
    products = np.random.default_rng(seed).uniform(-1, 0.6, (4, 5, 6, 2)).astype(np.float32)
    scores = scores_by_shift(products)
    for i, j, view in np.ndindex(3, 4, 2):
        best = products[:, i : i + 3, j : j + 3, view].max(axis=(1, 2))
        assert scores[i, j, view] == pytest.approx(np.mean(best.clip(0) ** 2), abs=1e-6)


def test_cells_mirror_with_the_image_and_ignore_its_exposure(lap):
    image = lap[0][7].astype(np.float32)
    cells = orientation_cells(image)
    assert mirrored(cells) == pytest.approx(orientation_cells(image[:, ::-1]), abs=2e-3)
    assert orientation_cells(image / 3) == pytest.approx(cells, abs=2e-3)


@pytest.mark.parametrize(
    ("views", "least", "most"),
    [(slice(200), 0.95, 0.01), (slice(100), 0.45, 0.01), (slice(100, 200), 0.45, 0.02)],
)
def test_a_real_walk_by_night(data, views, least, most):
    """Each half has walkways that look like those of the other."""
    day, night = (read_positions(data / "gardens" / f"{n}_right.csv") for n in ("day", "night"))
    atlas = train_atlas(list(day.images())[views], day.positions[views])
    fixes = in_sequence(atlas, list(night.images()))
    frames = [np.linalg.norm(day.positions - fix.position, axis=1).argmin() for fix in fixes]
    right, accepted = np.abs(frames - np.arange(200)) <= 3, np.array([f.accepted for f in fixes])
    assert np.mean(right & accepted) >= least and np.mean(~right & accepted) <= most
