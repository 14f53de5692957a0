import math
from dataclasses import replace

import cv2
import gtsam
import numpy as np
import pytest

from fgnav.appearance import Atlas, _grid_training, find_heading, train_atlas
from fgnav.errors import InputError, NoAnswerError
from fgnav.factors import Camera
from fgnav.io import read_image, read_positions
from fgnav.scenarios import Room, room_pan_tilt

AHEAD = math.pi / 2


def mean_error(atlas, images, positions):
    found = np.array([atlas.locate(image).position for image in images])
    return np.linalg.norm(found - positions, axis=1).mean()


def test_new_positions_are_found_within_their_ellipses(atlas, survey):
    fixes = [atlas.locate(image) for image in survey.test_images]
    assert np.mean([fix.accepted for fix in fixes]) >= 0.95
    pairs = [(f, f.position - p) for f, p in zip(fixes, survey.test_positions, strict=True)]
    sizes = [e @ np.linalg.solve(f.covariance, e) for f, e in pairs if f.accepted]
    assert np.mean(np.less(sizes, 5.99)) >= 0.88 and np.mean(sizes) > 0.7
    assert np.mean([np.linalg.norm(e) for _, e in pairs]) < 0.01  # an eighth of the grid's step
    held = atlas.held_out["map"]
    assert 0.94 <= held.inside[held.accepted].mean() <= 0.97
    assert np.linalg.norm(held.fitted - held.positions, axis=1).mean() < held.errors.mean()


def test_the_papers_method_interpolates(patch, scene):
    atlas = train_atlas(*patch(AHEAD, side=7), method="network")
    places = np.random.default_rng(0).uniform(0.42, 0.62, (10, 2))
    assert (
        mean_error(atlas, [scene.render(*p, AHEAD, size=(128, 96)) for p in places], places) < 0.012
    )
    assert not atlas.locate(scene.render(0.5, 0.5, 0)).accepted


def test_pan_and_tilt():
    survey = room_pan_tilt(0, step=0.025, width=64)
    atlas = train_atlas(survey.images, survey.positions)
    assert mean_error(atlas, survey.test_images, survey.test_positions) < 0.006  # 1/3 pixel


def test_an_image_may_have_other_light_depth_colour_or_resolution(atlas, scene):
    image = scene.render(0.31, 0.62, AHEAD, size=(160, 120))
    colour, large = np.dstack([image] * 3), scene.render(0.31, 0.62, AHEAD, size=(640, 480))
    for form in (image // 2, (image / 255) ** 1.5, image * np.uint16(16), colour, large):
        fix = atlas.locate(form)
        assert fix.accepted and fix.position == pytest.approx([0.31, 0.62], abs=0.015)


def test_what_is_not_from_here_is_refused(atlas, turning_atlas, scene):
    rng = np.random.default_rng(0)
    wall = np.linspace(90, 160, 320) + rng.normal(0, 3, (240, 320))
    cases = [
        (np.zeros((240, 320)), "blank"),
        (rng.poisson(4, (240, 320)).astype(np.uint8), "blank"),
        (wall.astype(np.uint8), "blank"),
        (rng.integers(0, 255, (240, 320)), "trained view"),
        (Room(1).render(0.5, 0.5, AHEAD), "trained view"),
        (scene.render(0.5, 0.5, AHEAD + 0.6), "trained view"),
        (scene.render(1.6, 0.5, AHEAD), "trained"),
        (scene.render(0.5, 0.5, AHEAD, size=(320, 180)), "size is 320 x 180"),
    ]
    for image, reason in cases:
        for fix in (atlas.locate(image), turning_atlas.locate(image)):
            assert not fix.accepted and reason in fix.refusal and fix.covariance[0, 0] == math.inf


@pytest.mark.parametrize("image", [None, "a.png", np.zeros(99), np.full((99, 99), np.nan)])
def test_what_is_no_image_is_an_error(atlas, image):
    with pytest.raises(InputError, match="image"):
        atlas.locate(image)


@pytest.mark.parametrize("degrees", [-4.5, 1, 4])
def test_with_a_camera_a_turn_is_measured_and_not_taken_for_a_step(turning_atlas, scene, degrees):
    heading = AHEAD + math.radians(degrees)
    fix = turning_atlas.locate(scene.render(0.45, 0.6, heading, size=(160, 120)))
    assert fix.accepted and fix.covariance.shape == (3, 3)
    assert fix.position == pytest.approx([0.45, 0.6], abs=0.015)
    assert fix.heading == pytest.approx(heading, abs=0.005)


def test_a_tilted_distorting_camera_that_wobbles_in_training(scene):
    mounting = gtsam.Pose3(gtsam.Rot3.Ypr(-AHEAD, 0, -AHEAD - 0.4), [0, 0, 0])
    camera = Camera(140, 140, 79.5, 59.5, distortion=(-0.2, 0, 0, 0), body_T_camera=mounting)
    pixels = np.indices((120, 160), float)[::-1].reshape(2, -1).T[:, None].copy()
    rays = cv2.undistortPoints(pixels, camera.matrix, np.array(camera.distortion))
    source = (140 * rays + [99.5, 74.5]).reshape(120, 160, 2).astype(np.float32)

    def photograph(x, y, heading):
        ideal = scene.render(x, y, heading, tilt=-0.4, size=(200, 150), focal=140, seed=rng)
        return cv2.remap(ideal, source, None, cv2.INTER_LINEAR)

    rng = np.random.default_rng(0)
    poses = np.column_stack([0.04 * np.array(list(np.ndindex(6, 6))), rng.normal(3.14, 0.01, 36)])
    images = [photograph(*pose) for pose in poses]
    atlas = train_atlas(images, poses[:, :2], headings=poses[:, 2], camera=camera)
    fix = atlas.locate(photograph(0.1, 0.11, 3.07))
    assert fix.accepted and [*fix.position, fix.heading] == pytest.approx(
        [0.1, 0.11, 3.07], abs=0.006
    )


def test_tiles_answer_as_one_map_does(survey, atlas, monkeypatch):
    monkeypatch.setattr(_grid_training, "_TILE_ROWS", 150)
    tiled = train_atlas(survey.images, survey.positions)
    assert len(tiled._regions[0].map.interpolators) == 4
    errors = [mean_error(a, survey.test_images, survey.test_positions) for a in (tiled, atlas)]
    assert errors[0] < 1.4 * errors[1]


def test_an_atlas_picks_the_room_and_the_direction(patch, scene):
    (north, places), (east, _), cellar = patch(AHEAD), patch(0), Room(1)
    hall = train_atlas(north + east, places * 2, headings=[AHEAD] * 25 + [0] * 25, regions="hall")
    atlas = Atlas.join([hall, train_atlas(*patch(AHEAD, room=cellar), regions="cellar")])
    assert set(atlas.held_out) == {"hall@90", "hall@0", "cellar"}
    for room, heading, name in (
        (scene, AHEAD, "hall@90"),
        (scene, 0, "hall@0"),
        (cellar, AHEAD, "cellar"),
    ):
        fix = atlas.locate(room.render(0.47, 0.5, heading))
        assert fix.accepted and fix.region == name
        assert [*fix.position, fix.heading] == pytest.approx([0.47, 0.5, heading], abs=0.015)
    with pytest.raises(InputError, match="two regions are named"):
        Atlas.join([hall, hall])


def test_two_places_that_look_alike_are_refused_but_an_overlap_is_not(patch, scene, atlas):
    images, places = patch(AHEAD)
    one, overlap, twin = (
        train_atlas(images, np.add(places, shift), regions=name)
        for name, shift in (("one", 0), ("overlap", 0), ("twin", 10))
    )
    image = scene.render(0.47, 0.5, AHEAD)
    assert Atlas.join([one, overlap]).locate(image).accepted
    assert "fits both" in Atlas.join([one, twin]).locate(image).refusal
    with pytest.raises(InputError, match="one image size"):
        Atlas.join([one, atlas])


def test_visits_that_all_but_coincide_are_held_out_together(survey, atlas):
    jitter = np.random.default_rng(0).normal(0, 1e-5, survey.positions.shape)
    errors = train_atlas(survey.images, survey.positions + jitter).held_out["map"].errors
    assert errors.mean() > 0.75 * atlas.held_out["map"].errors.mean()


def test_bad_training_data_is_named(patch):
    images, places = patch(AHEAD)
    cases = [
        (images[:5], places[:5], {}, "5 positions are too few"),
        (images, places[:5] * 5, {}, "duplicates: 25 images stand at only 5"),
        (images, [(i, 2 * i) for i in range(25)], {"layout": "grid"}, "one line"),
        (images[:24], places, {}, "25 positions but 24 images"),
        (images * 2, places, {}, "more images"),
        ([images[1], *images[1:]], places, {}, "image 2 at .* duplicate of image 1"),
        ([0 * images[0], *images[1:]], places, {}, r"image 1 at \(0.4, 0.4\) is blank"),
        ([*images[:-1], images[-1].T], places, {}, "not in proportion"),
        (images, places, {"method": "magic"}, "kernel, network"),
        (images, places, {"layout": "ring"}, "auto, grid, route"),
        (images, places, {"layout": "route", "method": "network"}, "is for grids"),
        (images, places, {"headings": 90}, "radians"),
        (images, places, {"headings": np.linspace(0, 1, 25), "layout": "grid"}, "look one way"),
        (images, places, {"regions": ["a"]}, "1 names"),
        (images, places, {"camera": Camera(500, 500, 320, 240)}, "another size"),
    ]
    for pictures, positions, options, message in cases:
        with pytest.raises(InputError, match=message):
            train_atlas(pictures, positions, **options)
    with pytest.raises(NoAnswerError, match="do not tell the positions apart"):
        train_atlas(images, np.random.default_rng(0).permutation(places))


@pytest.mark.parametrize("places", [2, 4])
def test_heading_from_sweeps(atlas, turning_atlas, survey, places):
    for model, stride, degrees in ((atlas, 1, 3), (turning_atlas, 2, 0.8)):
        used = np.arange(0, 72 * places, stride)
        result = find_heading(model, survey.sweep_images[used], survey.sweep_odometry[used])
        miss = gtsam.Pose2(*survey.sweep_truth[used[-1]]).between(result.pose)
        assert abs(miss.theta()) < min(math.radians(degrees), 4 * result.heading_sigma)
    assert result.fixes and np.linalg.norm(miss.translation()) < 0.02


def test_heading_allows_for_the_mounting_and_refuses_what_does_not_fit(
    turning_atlas, survey, scene
):
    mounting = gtsam.Pose3(gtsam.Rot3.Ypr(0.7 - AHEAD, 0, -AHEAD), [0.15, 0.05, 0.8])
    camera, frame = replace(survey.camera, body_T_camera=mounting), gtsam.Pose2(3, -2, 2.5)
    bodies = [gtsam.Pose2(x, 0.4, turn) for x in (0.3, 0.6) for turn in np.arange(0.3, 1.6, 0.15)]
    eyes = [body.compose(gtsam.Pose2(0.15, 0.05, 0.7)) for body in bodies]
    odometry = np.array([(p.x(), p.y(), p.theta()) for p in map(frame.between, bodies)])
    images, elsewhere = (
        [room.render(eye.x(), eye.y(), eye.theta(), size=(160, 120)) for eye in eyes]
        for room in (scene, Room(1))
    )
    assert find_heading(turning_atlas, images, odometry, camera=camera).pose.equals(
        bodies[-1], 0.015
    )
    for pictures, poses in ((elsewhere, odometry), (images, odometry * [-1, -1, 1])):
        with pytest.raises(NoAnswerError, match="no direction"):
            find_heading(turning_atlas, pictures, poses, camera=camera)
    with pytest.raises(InputError, match="two places"):
        find_heading(turning_atlas, images[:9], odometry[:9])


def test_real_photographs(data):
    table = read_positions(data / "knights-grid" / "positions.csv")
    images, held = np.array(list(table.images())), np.random.default_rng(5).permutation(289) < 58
    atlas = train_atlas(images[~held], table.positions[~held])
    assert mean_error(atlas, images[held], table.positions[held]) < 0.005 * 140
    assert mean_error(atlas, (images[held] / 255) ** 1.6, table.positions[held]) < 0.007 * 140
    others = sorted((data / "kitchen" / "images").iterdir())[::30]
    assert not any(atlas.locate(cv2.resize(read_image(f), (256, 256))).accepted for f in others)
