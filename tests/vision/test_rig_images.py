"""The front end of a rig: stereo matching, depth images and the gyro."""

from dataclasses import replace

import cv2
import gtsam
import numpy as np
import pytest

from fgnav.errors import InputError
from fgnav.factors import Camera
from fgnav.fusion.internal import ImuLog, Shot, track_shots
from fgnav.scenarios._laboratory import _texture
from fgnav.vision import FeatureTracker

SIZE = 400, 300
LEFT = Camera(300, 305, 198, 152, size=SIZE, distortion=(-0.15, 0.03, 1e-3, -1e-3))
WALL = gtsam.Pose3(gtsam.Rot3.RzRyRx(0.2, -0.25, 0), [0, 0, 2.5])  # its face is its plane z = 0
TEXELS = 90  # a metre
TEXTURE = _texture(900, 700, np.random.default_rng(0), grain=1.3)
GRID = np.stack(np.meshgrid(*map(np.arange, SIZE)), axis=-1).reshape(-1, 2).astype(float)


def moved(camera, *step, **changes):
    mounting = gtsam.Pose3(gtsam.Rot3.Expmap(np.array(step[:3], float)), np.array(step[3:], float))
    return replace(camera, body_T_camera=mounting, **changes)


def on_wall(camera, pixels, body=None):
    """The points that the pixels show, in the wall's frame, and their depths."""
    pose = WALL.between((body or gtsam.Pose3()) * camera.body_T_camera).matrix()
    rays = np.column_stack([camera.normalize(pixels), np.ones(len(pixels))]) @ pose[:3, :3].T
    depths = -pose[2, 3] / rays[:, 2]
    return pose[:3, 3] + depths[:, None] * rays, depths


def transferred(pixels, source, target, body=None):
    pose = ((body or gtsam.Pose3()) * target.body_T_camera).between(WALL).matrix()
    return target.project(on_wall(source, pixels)[0] @ pose[:3, :3].T + pose[:3, 3])


def render(camera, body=None):
    places = TEXELS * on_wall(camera, GRID, body)[0][:, :2] + [450, 350]
    table = places.reshape(*SIZE[::-1], 2).astype(np.float32)
    image = cv2.remap(TEXTURE, table, None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT)
    noisy = np.random.default_rng(1).normal(image, 1.5)
    return noisy.clip(0, 255).astype(np.uint8)


def tracker(rig):
    return FeatureTracker(rig, mode="flow", features=150, loops=False)


def pairs(frame):
    left, right = frame.cameras == 0, frame.cameras == 1
    ids = frame.track_ids[left], frame.track_ids[right]
    _, here, there = np.intersect1d(*ids, return_indices=True)
    return frame.pixels[left][here], frame.pixels[right][there]


@pytest.mark.parametrize(
    "right",
    [
        moved(LEFT, 0.03, -0.06, 0.08, 0.2, 0.02, 0.01, fx=320, fy=318, cx=205),
        moved(LEFT, -0.02, 0.03, 0, -0.2, 0, 0),
        moved(LEFT, 0.05, 0, 0, 0, 0.15, 0, model="fisheye", distortion=(0.02, 0, 0, 0)),
    ],
    ids=["unrectified", "on the left", "a fisheye below"],
)
def test_stereo_matches_are_good_to_a_fraction_of_a_pixel(right):
    darker = (0.7 * render(right) + 20).astype(np.uint8)
    left, found = pairs(tracker([LEFT, right]).add_image(0, render(LEFT), others=[darker]))
    errors = np.linalg.norm(found - transferred(left, LEFT, right), axis=1)
    assert len(errors) > 90
    assert np.median(errors) < 0.15
    assert errors.max() < 1


def test_an_image_of_another_place_or_none_gives_next_to_no_match():
    right = moved(LEFT, 0, 0, 0, 0.2, 0, 0)
    elsewhere = render(right, gtsam.Pose3(gtsam.Rot3(), [0, 1.0, 0]))
    assert len(pairs(tracker([LEFT, right]).add_image(0, render(LEFT), others=[elsewhere]))[0]) < 8
    assert not tracker([LEFT, right]).add_image(0, render(LEFT), others=[None]).cameras.any()


def test_a_camera_that_looks_elsewhere_follows_features_of_its_own():
    image = render(LEFT)
    frame = tracker([LEFT, moved(LEFT, 0, 3, 0, 0.2, 0, 0)]).add_image(0, image, others=[image])
    assert np.bincount(frame.cameras).min() > 100
    assert len(np.unique(frame.track_ids)) == len(frame.track_ids)


def test_depths_are_taken_from_surfaces_but_not_at_holes_or_edges():
    depth = on_wall(LEFT, GRID)[1].reshape(SIZE[::-1])
    depth[:60], depth[240:] = 0.0, np.nan
    depth[:, 200:] *= np.where(np.arange(200) // 8 % 2, 1.0, 0.6)  # bars before the wall
    frame = tracker(LEFT).add_image(0, render(LEFT), depth=depth.astype(np.float32))
    (u, v), known = np.rint(frame.pixels).astype(int).T, np.isfinite(frame.depths)
    in_hole, at_edge = (v < 61) | (v > 238), (u >= 199) & np.isin(u % 8, (7, 0))
    assert min(in_hole.sum(), (at_edge & ~in_hole).sum()) >= 5
    assert not known[in_hole | at_edge].any()
    assert known[(u < 197) & (v > 62) & (v < 237)].all()
    np.testing.assert_allclose(frame.depths[known], depth[v, u][known], rtol=1e-4)


@pytest.mark.parametrize(
    ("depth", "message"), [(np.ones((300, 400), np.uint16), "metres"), (np.ones((30, 40)), "shape")]
)
def test_a_bad_depth_image_is_refused(depth, message):
    with pytest.raises(InputError, match=message):
        tracker(LEFT).add_image(0, render(LEFT), depth=depth)


def test_the_gyro_guides_the_tracker_through_a_fast_turn():
    camera, imu = moved(LEFT, 0, 0, 1.2, 0, 0, 0), gtsam.Pose3(gtsam.Rot3.Rx(2.0), np.zeros(3))
    rate, times = np.array([0.5, 4.0, 0.3]), np.linspace(0, 0.1, 21)
    body = gtsam.Pose3(gtsam.Rot3.Expmap(0.1 * rate), np.zeros(3))
    gyro = np.tile(imu.rotation().unrotate(rate) + 0.02, (21, 1))
    shots = [Shot(0.0, [render(camera)]), Shot(0.1, [render(camera, body)])]

    def followed(log):
        (first, _), (second, _) = track_shots([camera], shots, log, tracker=tracker(camera))
        _, then, now = np.intersect1d(first.track_ids, second.track_ids, return_indices=True)
        expected = transferred(first.pixels[then], camera, camera, body)
        return np.sum(np.linalg.norm(second.pixels[now] - expected, axis=1) < 1)

    assert followed(ImuLog(times, gyro, 0 * gyro, {"body_T_imu": imu})) > 50 > 3 * followed(None)
