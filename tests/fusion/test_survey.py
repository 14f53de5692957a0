"""Surveys of flat ground, where two views have two explanations and the order is no chain."""

from dataclasses import replace

import cv2
import gtsam
import numpy as np
import pytest
from PIL import Image

from fgnav import fusion, io
from fgnav.errors import NoAnswerError
from fgnav.vision._descriptors import Described, match, sift
from fgnav.vision._faint import faint_matches
from fgnav.vision._ties import DescribedFrame, neighbours

SIZE, FOCAL, STATED, HEIGHT, GROUND_PIXEL = (320, 240), 260.0, 250.0, 50.0, 0.2
# East, north and heading. The fifth overlaps nothing before it, and the last nothing at all.
FLIGHT = [(40 + 18 * i, 40, 0) for i in range(4)]
FLIGHT += [(94, 96, 180), *((94 - 18 * i, 68, 180) for i in range(4)), (22, 68, 180)]


def true_poses():
    rng, down = np.random.default_rng(1), gtsam.Rot3.Rx(np.pi)
    return [
        gtsam.Pose3(
            gtsam.Rot3.Rz(np.radians(heading)) * down * gtsam.Rot3.Expmap(rng.normal(0, 0.1, 3)),
            [east, north, HEIGHT + rng.normal(0, 2)],
        )
        for east, north, heading in FLIGHT
    ]


def sexagesimal(metres, metres_a_degree):
    return 0.0, 0.0, float(metres / metres_a_degree * 3600)


@pytest.fixture(scope="module")
def photographs(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("survey"), np.random.default_rng(0)
    ground = sum(s * cv2.GaussianBlur(rng.normal(size=(750, 750)), (0, 0), s) for s in (2, 4))
    ground = np.clip(128 + 40 * ground / ground.std(), 0, 255).astype(np.uint8)
    lens = np.array([[FOCAL, 0, 159.5], [0, FOCAL, 119.5], [0, 0, 1]])
    for number, pose in enumerate(true_poses()):
        onto = lens @ pose.inverse().matrix()[:3, [0, 1, 3]] * [GROUND_PIXEL, -GROUND_PIXEL, 1]
        onto[:, 2] -= 750 * onto[:, 1]
        image, tags = cv2.warpPerspective(ground, onto, SIZE), Image.Exif()
        if number == len(FLIGHT) - 1:
            image[:] = 128
        tags.get_ifd(0x8769).update({0x9003: f"2024:01:01 00:00:{3 * number:02}", 0x920A: 5.0})
        tags.get_ifd(0x8769).update({0xA20E: STATED / 5, 0xA210: 4, 0xA002: 320, 0xA003: 240})
        north, east = sexagesimal(pose.y(), 110574.3), sexagesimal(pose.x(), 111319.5)
        tags.get_ifd(0x8825).update({1: "N", 2: north, 3: "E", 4: east, 6: float(pose.z())})
        Image.fromarray(image).save(folder / f"{number}.jpg", quality=95, exif=tags)
    return folder


@pytest.fixture(scope="module")
def sources(photographs):
    found = io.read_sources(photographs)
    frames = list(found.frames())
    return replace(found, frames=lambda: frames)


def misses(positions):
    truth = np.array([pose.translation() for pose in true_poses()])
    return np.linalg.norm(positions - (truth - truth[0]), axis=1)


def test_a_survey_is_metric_and_its_lens_is_refined(photographs, fgnav, tmp_path):
    code, out, _ = fgnav("run", photographs, "--out", tmp_path, "--structure")
    assert code == 0
    assert "metric" in out
    path = io.read_trajectory(tmp_path / "trajectory.tum")
    assert misses(path.positions).max() < 0.02 * HEIGHT
    for found, true in zip(path.poses[:-1], true_poses(), strict=False):
        assert np.abs(found[:3, :3] - true.rotation().matrix()).max() < 0.02
    assert io.read_camera(tmp_path / "refined_camera.yaml").fx == pytest.approx(FOCAL, abs=4)


def test_photographs_without_a_fix_are_placed_by_their_neighbours(sources):
    kept = [sources.measurements[number] for number in (0, 3, 6, 8)]
    navigation = fusion.fuse(replace(sources, measurements=kept)).tracking.navigation
    assert misses(navigation.smoothed.positions)[:-1].max() < 1.0
    assert navigation.estimates[7].returned > 20  # tracks of the first strip
    # The blank one keeps the velocity, and says that it is a guess.
    assert navigation.breaks == (9,)
    sigma = np.sqrt(np.trace(navigation.estimates[9].covariance[3:, 3:]))
    assert misses(navigation.smoothed.positions)[9] < sigma < 40


@pytest.mark.parametrize("order", [range(10), [7, 0, 9, 4, 2, 8, 1, 6, 3, 5]])
def test_photographs_in_any_order_need_no_fixes(photographs, fgnav, tmp_path, order):
    (folder := tmp_path / "images").mkdir()
    for number, taken in enumerate(order):
        Image.open(photographs / f"{taken}.jpg").save(folder / f"{number}.png")
    (tmp_path / "K.txt").write_text(f"{FOCAL} 0 159.5\n0 {FOCAL} 119.5\n0 0 1\n")
    options = ["--camera", tmp_path / "K.txt", "--out", tmp_path / "out", "--no-report"]
    _, out, errors = fgnav("run", folder, *options)
    path, blank = io.read_trajectory(tmp_path / "out" / "trajectory.tum"), order.index(9)
    truth = np.array([pose.matrix() for pose in true_poses()])[list(order)]
    truth = np.delete(np.linalg.inv(truth[0]) @ truth, blank, axis=0)[:, :3, 3]
    found = np.delete(path.positions, blank, axis=0)
    scale = np.linalg.norm(truth) / np.linalg.norm(found)
    assert np.linalg.norm(scale * found - truth, axis=1).max() < 0.02 * HEIGHT
    assert "arbitrary" in out
    # The blank one is a reason, and its covariance says so too.
    assert "sees nothing known" in out + errors
    rows = np.genfromtxt(tmp_path / "out" / "covariances.csv", delimiter=",", skip_header=1)
    sizes = np.abs(rows[:, 1:]).max(axis=1)
    assert sizes[blank] > 100 * np.delete(sizes, blank).max()


def test_a_wrong_fix_is_set_aside_and_a_given_lens_is_kept(sources):
    measurements = list(sources.measurements)
    time, right = measurements[2]
    measurements[2] = time, fusion.Measurement.fix(time, right.position[0] + [0, 80, 0], 3.0)
    camera = replace(sources.camera, fx=FOCAL, fy=FOCAL)
    given = replace(sources, camera=camera, rig=(camera,), refine_lens=False)
    fused = fusion.fuse(replace(given, measurements=measurements))
    assert (fused.set_aside, fused.refined_camera) == ({"fixes": 1}, None)
    assert misses(fused.tracking.navigation.smoothed.positions).max() < 0.5


def test_parts_that_share_nothing_rest_on_their_own_fixes(sources):
    frames = [frame for frame, _ in sources.frames()]
    # Without descriptors, links and common ids, nothing ties the strips together.
    apart = [
        (DescribedFrame(frame.time, frame.track_ids + 10**5 * (number > 3), frame.pixels), ())
        for number, frame in enumerate(frames)
    ]
    fused = fusion.fuse(replace(sources, frames=lambda: apart))
    assert any("rests on its own fixes" in text for text in fused.warnings)
    assert misses(fused.tracking.navigation.smoothed.positions).max() < 3.0


@pytest.mark.parametrize("method", ["smart", "ba"])
def test_the_baselines_take_a_survey_too(sources, method):
    path = fusion.fuse(sources, method=method).tracking.navigation.smoothed
    assert misses(path.positions).max() < 0.02 * HEIGHT


def test_photographs_that_share_nothing_give_no_answer(sources):
    frames = [frame for frame, _ in sources.frames()]
    apart = [
        (DescribedFrame(frame.time, frame.track_ids + 10**5 * number, frame.pixels), ())
        for number, frame in enumerate(frames)
    ]
    with pytest.raises(NoAnswerError):
        fusion.fuse(replace(sources, frames=lambda: apart))


def test_a_lens_that_always_looks_down_does_not_dome_the_path(sources):
    rng, down = np.random.default_rng(0), gtsam.Rot3.Rx(np.pi).matrix()
    true = replace(sources.camera, distortion=(-0.1, 0.02, 0.0, 0.0))
    along, times = 12.0 * np.arange(20), 2.0 * np.arange(40)
    path = np.column_stack([np.append(along, along[::-1]), np.repeat([0, 20], 20), [HEIGHT] * 40])
    ground, frames = rng.uniform([-30, -25, 0], [260, 45, 1], (1000, 3)), []
    for time, place in zip(times, path, strict=True):
        ahead = (ground - place) @ down
        seen = np.flatnonzero(np.all(np.abs(ahead[:, :2]) < [0.6, 0.45] * ahead[:, 2:], axis=1))
        pixels = true.project(ahead[seen]) + rng.normal(0, 0.3, (len(seen), 2))
        frames.append((DescribedFrame(time, seen, pixels), ()))
    tags = zip(times, path + rng.normal(0, 1, path.shape), strict=True)
    fixes = [(time, fusion.Measurement.fix(time, tag, 1.0)) for time, tag in tags]
    fused = fusion.fuse(replace(sources, times=times, frames=frames.copy, measurements=fixes))
    assert np.abs(fused.tracking.navigation.smoothed.positions - path).max() < 1.0
    assert fused.refined_camera.distortion[0] == pytest.approx(-0.1, abs=0.02)


def test_neighbours_lie_across_the_strips_however_dense_these_are():
    along = np.arange(30.0)
    places = np.column_stack([np.append(along, along[::-1]), np.repeat([0, 12.0], 30)])
    assert (15, 44) in neighbours(places)


def test_faint_matches_are_found_by_their_common_turn_and_none_by_chance():
    rng = np.random.default_rng(0)

    def features(pixels, descriptors, angles):
        unit = descriptors / np.linalg.norm(descriptors, axis=1, keepdims=True)
        return Described(np.arange(len(pixels)), pixels, (512 * unit).astype(np.uint8), angles)

    pixels, looks = rng.uniform(0, 1000, (2, 800, 2)), rng.uniform(size=(2, 800, 128))
    angles = rng.uniform(0, 2 * np.pi, (2, 800))
    first, unrelated = map(features, pixels, looks, angles)
    pixels[1, :80] = pixels[0, :80] @ gtsam.Rot2(2.0).matrix().T + [900, 300]
    looks[1, :80], angles[1, :80] = looks[1, :80] + 0.3 * looks[0, :80], angles[0, :80] + 2.0
    second = features(pixels[1], looks[1], angles[1])
    assert len(match(first, second)[0]) < 15
    here, there = faint_matches(first, second, 15)
    assert len(here) > 40
    assert np.mean(here == there) > 0.95
    assert not len(faint_matches(first, unrelated, 15)[0])


def test_large_keypoints_are_kept_among_strong_specks():
    rng = np.random.default_rng(0)
    specks, blots = (s * cv2.GaussianBlur(rng.normal(size=(300, 300)), (0, 0), s) for s in (1, 4))
    image = np.clip(128 + 150 * specks + 60 * blots, 0, 255).astype(np.uint8)
    other = np.clip(128 + 150 * specks.T + 60 * blots, 0, 255).astype(np.uint8)

    def found_again(**options):
        first, second = (sift(each, None, 100, **options).pixels for each in (image, other))
        return np.sum(np.linalg.norm(first[:, None] - second, axis=2).min(axis=1) < 2.5)

    assert found_again(wide=True) > 2 * found_again()
