from dataclasses import replace

import cv2
import gtsam
import numpy as np
import pytest
from worlds import CAMERA, cloud, path, record

from fgnav import io
from fgnav.errors import InputError
from fgnav.evaluation import compare
from fgnav.factors import Camera, Trajectory
from fgnav.io._files.images import write_image
from fgnav.scenarios import laboratory
from fgnav.tracking import TargetFinder, TargetTracker, track, watch
from fgnav.vision import FeatureTracker, VisualNavigator, navigate, refine_lens


@pytest.fixture(scope="module")
def lab():
    world = laboratory(0, frames=85)
    return world, list(world.images())


def run(world, images, steps=None, metric=True, **options):
    steps = list(steps or range(len(images)))
    features = FeatureTracker(world.camera, features=250, **options)
    frames = [
        features.add_image(
            world.truth.times[i], images[i], odometry=world.odometry[i] if metric else None
        )
        for i in steps
    ]
    result = navigate(
        VisualNavigator(world.camera, start=gtsam.Pose3(world.truth.poses[0])), frames
    )
    return result, compare(result.smoothed, world.truth).ate, features


def test_flow_is_sub_pixel_and_does_not_slide_as_the_image_turns_and_grows(lab):
    features, first = FeatureTracker(lab[0].camera, mode="flow", features=200), None
    for step in range(15):
        warp = cv2.getRotationMatrix2D((256, 192), 2 * step, 1 + 0.02 * step)
        frame = features.add_image(
            step, cv2.warpAffine(lab[1][0], warp, (512, 384), flags=cv2.INTER_CUBIC)
        )
        first = first or frame
    _, then, now = np.intersect1d(first.track_ids, frame.track_ids, return_indices=True)
    errors = first.pixels[then] @ warp[:, :2].T + warp[:, 2] - frame.pixels[now]
    assert len(errors) > 70
    assert np.median(np.linalg.norm(errors, axis=1)) < 0.15


def test_a_loop_is_closed_and_blur_and_a_lost_image_are_bridged(lab):
    images = list(lab[1])
    images[20], images[50] = None, cv2.blur(images[50], (41, 41))
    result, ate, features = run(lab[0], images)
    assert ate < 0.02
    assert any(frame > 65 and earlier < 10 for frame, earlier in features.recognized)
    assert sum(estimate.returned for estimate in result.estimates[65:]) > 30
    assert [estimate.status for estimate in result.estimates[20:22]] == ["coasting", "tracking"]


def test_a_place_is_found_again_after_a_jump(lab):
    world, images = lab
    order = [*range(16), 5, 6, 7, 8, 9]
    features, navigator = FeatureTracker(world.camera, features=250), VisualNavigator(world.camera)
    poses = [
        navigator.add_frame(features.add_image(t, images[i])).world_T_body
        for t, i in enumerate(order)
    ]
    assert poses[-1].range(poses[9]) < 0.03 * poses[0].range(poses[9])


def test_repeated_tiles_close_no_false_loop():
    world = laboratory(1, frames=40, tiles=True, relief=0)
    assert run(world, list(world.images()))[1] < 0.02


def test_wide_steps_are_matched_by_sift_unasked(lab):
    turned = [
        cv2.rotate(image, cv2.ROTATE_180) if i % 4 else image for i, image in enumerate(lab[1][:11])
    ]
    _, ate, features = run(lab[0], turned, range(0, 11, 2), metric=False)
    assert ate < 0.02
    assert not features._trackers[0]._flowing


def test_the_mask_is_kept_and_must_fit(lab):
    mask = np.ones((384, 512))
    mask[:, :200] = 0
    assert FeatureTracker(lab[0].camera, mask=mask).add_image(0, lab[1][0]).pixels[:, 0].min() > 199
    with pytest.raises(InputError, match="the mask is for 512x100"):
        FeatureTracker(lab[0].camera, mask=mask[:100]).add_image(0, lab[1][0])


@pytest.mark.parametrize("unaided", [False, True])
def test_a_target_is_followed_out_of_view_and_back(lab, unaided):
    world, images = lab
    navigator = VisualNavigator(world.camera, start=gtsam.Pose3(world.truth.poses[0]))
    finder, seen = TargetFinder(world.camera), []

    def checked(stream):
        for frame, detections in stream:
            for detection in detections:
                seen.append(np.linalg.norm(frame.pixels - detection.pixel, axis=1).min())
            yield frame, detections

    stream = watch(
        zip(world.truth.times, images[:48], world.odometry, strict=False),
        FeatureTracker(world.camera, loops=False),
        finder,
        boxes={} if unaided else {"box": (0, world.box)},
        movers_for=navigator if unaided else None,
    )
    result = track(
        navigator,
        TargetTracker(navigator.estimator, world.camera, ground=world.ground),
        checked(stream),
    )
    errors = [np.linalg.norm(e.position - world.target[round(5 * e.time)]) for e in result.smoothed]
    assert len({estimate.target for estimate in result.smoothed}) == 1
    assert result.smoothed[-1].seen
    assert not all(estimate.seen for estimate in result.smoothed)
    assert np.mean(errors) < 0.1
    assert min(seen) > 25  # no static feature lies on the target


def test_a_nominal_lens_is_corrected_and_a_right_one_left_alone():
    truth, points = (
        path([(0.004, 0.02, 0.005, -0.2, 0.03, 0.3)] * 25),
        cloud(400, 0, (-25, -10, 6), (35, 10, 40)),
    )
    real = replace(CAMERA, fx=515, fy=515, distortion=(-0.03, 0, 0, 0))
    refined = refine_lens(CAMERA, record(truth, points, camera=real, noise=0.2))
    assert (refined.fx, refined.distortion[0]) == (
        pytest.approx(515, abs=3),
        pytest.approx(-0.03, abs=0.008),
    )
    assert refine_lens(CAMERA, record(truth, points, noise=0.2)) is CAMERA


def test_images_from_the_command_line_and_their_saved_tracks(fgnav, tmp_path):
    assert fgnav("simulate", "laboratory", "--set", "frames=15", "--out", tmp_path)[0] == 0
    command = io.read_summary(tmp_path / "summary.json")["next_command"][1:]
    assert fgnav(*command, "--save-tracks", "--out", tmp_path / "a")[0] == 0
    assert io.read_summary(tmp_path / "a/summary.json")["ate"] < 0.02
    found, truth = (
        np.loadtxt(tmp_path / n, delimiter=",", skiprows=1)
        for n in ("a/targets.csv", "true_targets.csv")
    )
    np.testing.assert_allclose(found[:, :5], truth, atol=0.1)
    assert all(
        title in (tmp_path / "a/report.html").read_text() for title in ("Sample frames", "Targets")
    )
    again = ["run", tmp_path / "a/tracks.txt", *command[2 : command.index("--follow")]]
    assert fgnav(*again, "--out", tmp_path / "b", "--no-report")[0] == 0
    assert (
        compare(*(io.read_trajectory(tmp_path / f"{n}/trajectory.tum") for n in "ab")).ate < 0.002
    )


def test_a_video(fgnav, lab, tmp_path):
    world, images = lab
    video = cv2.VideoWriter(str(tmp_path / "v.mp4"), cv2.VideoWriter_fourcc(*"mp4v"), 5, (512, 384))
    for image in images[:12]:
        video.write(cv2.cvtColor(image, cv2.COLOR_GRAY2BGR))
    video.release()
    io.write_camera(tmp_path / "camera.yaml", world.camera)
    arguments = "--camera", tmp_path / "camera.yaml", "--out", tmp_path, "--no-report"
    assert fgnav("run", tmp_path / "v.mp4", *arguments)[0] == 0
    trajectory = io.read_trajectory(tmp_path / "trajectory.tum")
    np.testing.assert_allclose(trajectory.times, world.truth.times[:12])
    assert compare(trajectory, world.truth).ate < 0.02
    write_image(tmp_path / "blank/0.png", np.zeros((384, 512), np.uint8))
    write_image(tmp_path / "blank/1.png", np.zeros((384, 512), np.uint8))
    assert fgnav("run", tmp_path / "blank", *arguments)[0] == 3


def test_real_images_close_the_ring(fgnav, data, tmp_path):
    folder = data / "dino-ring"
    assert (
        fgnav("run", folder, "--camera", folder / "K.txt", "--out", tmp_path, "--no-report")[0] == 0
    )
    estimate, truth = (
        io.read_trajectory(tmp_path / "trajectory.tum"),
        io.read_trajectory(folder / "poses.txt"),
    )
    assert compare(estimate, Trajectory(estimate.times, truth.poses)).ate < 0.01 * 1.31
    assert any(
        frame - earlier > 40
        for frame, earlier in io.read_summary(tmp_path / "summary.json")["loops"]
    )


@pytest.mark.parametrize("is_robot", [True, False])
def test_what_is_fixed_to_the_camera_is_left_out_but_not_the_scene_behind_a_passer_by(is_robot):
    noise = np.random.default_rng(0).normal(size=(2, 200, 500))
    still, moving = (np.uint8(128 + 150 * cv2.GaussianBlur(n, (0, 0), 2)) for n in noise)
    tracker, edge = FeatureTracker(Camera(200, 200, 150, 100), mode="flow"), 130 if is_robot else 60
    for step in range(12):
        image = np.vstack([moving[:edge, 2 * step :][:, :300], still[edge:, :300]])
        frame = tracker.add_image(step, image)
    assert (np.sum(frame.pixels[:, 1] > edge + 10) < 3) == is_robot
    assert np.sum(frame.pixels[:, 1] < edge) > 15


@pytest.mark.parametrize("behind", ["a scene", "nothing"])
def test_a_projector_s_dots_are_taken_out_but_not_the_stars(behind):
    rng = np.random.default_rng(0)
    scene = 90 + 120 * cv2.GaussianBlur(rng.normal(size=(200, 400)), (0, 0), 3)
    dots = 600 * cv2.GaussianBlur(np.float32(rng.random((200, 400)) < 1 / 80), (0, 0), 0.9)
    tracker, frames = FeatureTracker(Camera(200, 200, 150, 100), mode="flow"), []
    for step in range(6):
        view = np.s_[:, 2 * step : 2 * step + 300]
        image = scene[view] + dots[:, :300] if behind == "a scene" else 20 + dots[view]
        frames.append(tracker.add_image(step, np.uint8(image.clip(0, 255))))
    _, then, now = np.intersect1d(frames[0].track_ids, frames[-1].track_ids, return_indices=True)
    assert len(now) > 40
    shift = np.median(frames[-1].pixels[now] - frames[0].pixels[then], axis=0)
    assert shift == pytest.approx([-10, 0], abs=0.3)
    warnings = VisualNavigator(Camera(200, 200, 150, 100)).add_frame(frames[0]).warnings
    assert any("dots" in text for text in warnings) == (behind == "a scene")
