"""The navigator with a rig, depths or an IMU, on simulated tracks."""

from dataclasses import replace

import gtsam
import numpy as np
import pytest
from worlds import only, record_rig

from fgnav import io
from fgnav.errors import InputError
from fgnav.evaluation import compare, nees, pose_errors
from fgnav.factors import Frame
from fgnav.factors.internal import AS_STATED, DRIFT, PIXEL
from fgnav.motion import ImuModel
from fgnav.scenarios import hall
from fgnav.solvers import Smoother
from fgnav.vision import METHODS, VisualNavigator, navigate

WORLD = hall(0, seconds=3, features=80, distortion=0)
LEFT = WORLD.rig[0]


def navigator_in(world, rig=None, *, imu=False, placed=True, **options):
    smoother = Smoother(start=gtsam.Pose3(world.truth.poses[0]) if placed else None)
    if imu:
        smoother.add(ImuModel(**world.imu_noise)).add(world.imu_times, world.gyro, world.accel)
    return VisualNavigator(rig or world.rig, pixel_sigma=0.5, smoother=smoother, **options)


def run(world, frames=None, rig=None, **options):
    return navigate(navigator_in(world, rig, **options), frames or world.frames)


def left_alone(world):
    return [only(frame, frame.cameras == 0) for frame in world.frames]


def error(result, world, alignment="none"):
    return compare(result.smoothed, world.truth, alignment=alignment).ate


def consistency(result, world):
    """Each frame's NEES after the first. Six are expected, and 28 is exceeded once in 10,000."""
    return nees(pose_errors(result.online, world.truth), result.online.covariances)[1:]


@pytest.mark.parametrize("method", METHODS)
def test_every_method_is_metric_on_stereo_tracks(method):
    result = run(WORLD, WORLD.frames[:12], method=method)
    assert error(result, WORLD) < 0.015
    assert result.metric
    assert (result.warnings, result.verdict.level) == ((), "sound")


def test_stereo_has_the_poses_and_covariances_of_bundle_adjustment():
    light, full = (run(WORLD, WORLD.frames[:12], method=m).online for m in ("lba", "ba"))
    assert nees(pose_errors(light, full), full.covariances)[1:].max() < 1
    variances = [each.covariances[1:].diagonal(axis1=1, axis2=2) for each in (light, full)]
    np.testing.assert_allclose(np.sqrt(np.divide(*variances)), 1, atol=0.1)


def test_depths_with_holes_and_wrong_values_give_metres():
    rng, frames = np.random.default_rng(0), []
    for frame in record_rig(WORLD, [LEFT], depth_sigma=0.005):
        faults = rng.choice([1.0, np.nan, 0.6], len(frame.depths), p=[0.6, 0.35, 0.05])
        frames.append(replace(frame, depths=faults * frame.depths))
    result = run(WORLD, frames, LEFT)
    assert error(result, WORLD) < 0.02
    assert (result.metric, result.verdict.level) == (True, "sound")
    with pytest.raises(InputError, match="takes no depths"):
        run(WORLD, frames, LEFT, method="ba")


def test_cameras_that_share_no_view_find_the_scale_in_turns():
    behind = gtsam.Pose3(gtsam.Rot3.Ry(np.pi), [0, 0, -0.8])
    rig = LEFT, replace(LEFT, body_T_camera=LEFT.body_T_camera * behind)
    result = run(WORLD, record_rig(WORLD, rig), rig)
    assert compare(result.smoothed, WORLD.truth).scale == pytest.approx(1, abs=0.03)
    assert (result.metric, result.verdict.level) == (True, "sound")
    straight = hall(0, seconds=2, features=80, distortion=0, sway=0)
    result = run(straight, record_rig(straight, rig), rig)
    assert not result.metric
    assert "never revealed the scale" in str(result.verdict.reasons[0])


@pytest.mark.parametrize("imu", [False, True])
@pytest.mark.parametrize("rectified", [False, True])
def test_swapped_cameras_are_not_sound(rectified, imu):
    beside = LEFT.body_T_camera * gtsam.Pose3(gtsam.Rot3(), [0.12, 0, 0])
    rig = (LEFT, replace(LEFT, body_T_camera=beside)) if rectified else WORLD.rig
    frames = [replace(f, cameras=1 - f.cameras) for f in record_rig(WORLD, rig)[:12]]
    verdict = run(WORLD, frames, rig, imu=imu).verdict
    assert verdict.level != "sound"
    assert any("cameras' order" in reason.advice for reason in verdict.reasons)


@pytest.mark.parametrize("rest", [0.0, 1.0])
def test_one_camera_and_an_imu_find_scale_and_gravity(rest):
    world = hall(1, seconds=4 + rest, features=60, distortion=0, rest=rest)
    result = run(world, left_alone(world), LEFT, imu=True, placed=False)
    assert (result.metric, result.verdict.level) == (True, "sound")
    assert compare(result.smoothed, world.truth).scale == pytest.approx(1, abs=0.05)
    assert error(result, world, "rigid") < 0.05
    ups = result.smoothed.poses[:, 2, :3], world.truth.poses[:, 2, :3]
    assert np.linalg.norm(np.subtract(*ups), axis=1).max() < 0.04


def test_one_camera_and_an_imu_claim_no_scale_at_constant_velocity():
    world = hall(1, seconds=4, features=60, distortion=0, sway=0)
    result = run(world, left_alone(world), LEFT, imu=True, placed=False)
    assert not result.metric
    assert result.verdict.level == "doubtful"
    assert "never revealed the scale" in str(result.verdict.reasons[0])


@pytest.mark.parametrize(("cameras", "imu"), [(2, False), (2, True), (1, True)])
def test_standing_still_does_not_drift(cameras, imu):
    world = hall(2, seconds=5, features=60, distortion=0, rest=5)
    frames = world.frames if cameras == 2 else left_alone(world)
    result = run(world, frames, world.rig[:cameras], imu=imu, keyframes=True)
    errors = np.abs(pose_errors(result.online, world.truth))
    assert errors[:, :3].max() < 0.005
    assert errors[:, 3:].max() < 0.03


@pytest.mark.parametrize("keyframes", [False, True])
def test_the_imu_carries_a_second_of_blackout_and_the_tracks_tie_it_up(keyframes):
    frames = [only(f, slice(0 if 15 <= i < 25 else None)) for i, f in enumerate(WORLD.frames)]
    result = run(WORLD, frames, imu=True, keyframes=keyframes)
    errors = np.linalg.norm(pose_errors(result.online, WORLD.truth)[:, 3:], axis=1)
    sigmas = np.sqrt(np.trace(result.online.covariances[:, 3:, 3:], axis1=1, axis2=2))
    assert {estimate.status for estimate in result.estimates[15:25]} == {"coasting"}
    assert errors.max() < 0.15
    assert errors[-1] < 0.02
    assert sigmas[-1] < sigmas[24] / 2
    assert consistency(result, WORLD).max() < 28
    assert result.verdict.level == "sound"


def test_keyframes_give_every_frame_a_pose_and_a_covariance():
    navigator = navigator_in(WORLD, keyframes=True)
    result = navigate(navigator, WORLD.frames)
    assert navigator.estimator.export()[1].size() < len(WORLD.frames) / 2
    assert all(estimate.key in navigator.estimator for estimate in result.estimates)
    np.testing.assert_array_equal(result.smoothed.times, WORLD.truth.times)
    assert error(result, WORLD) < 0.02
    assert np.linalg.eigvalsh(result.online.covariances).min() > 0
    assert 2 < consistency(result, WORLD).mean() < 12


@pytest.mark.parametrize("drift", [0.0, 0.9])
def test_drift_is_learnt_where_the_tracks_have_it(drift):
    navigator = navigator_in(WORLD)
    result = navigate(navigator, record_rig(WORLD, WORLD.rig[:1], drift=drift, depth_sigma=0.005))
    model = navigator._blocks.method.noise.model
    assert model[DRIFT] == pytest.approx(drift, abs=0.07)
    assert model[PIXEL] == pytest.approx(1, abs=0.3)
    assert drift or np.array_equal(model, AS_STATED)
    assert consistency(result, WORLD)[-10:].mean() < 15


@pytest.mark.parametrize("readout", [0.0, 0.6])
def test_a_rolling_shutter_is_found_where_there_is_one(readout):
    navigator = navigator_in(WORLD)
    result = navigate(navigator, record_rig(WORLD, WORLD.rig, readout=readout))
    assert navigator._scene.shutter.readout == pytest.approx(readout, abs=0.25 * readout)
    assert any("rolling shutter" in text for text in result.warnings) == bool(readout)
    assert error(result, WORLD, "rigid") < 0.007  # the first image, which fixes the world, is raw


@pytest.mark.parametrize("cameras", [1, 2])
def test_a_repeated_frame_is_reported_and_not_taken_for_a_stop(cameras):
    frames = list(WORLD.frames if cameras == 2 else left_alone(WORLD))[:20]
    frames[10] = replace(frames[9], time=frames[10].time)
    result = run(WORLD, frames, WORLD.rig[:cameras])
    assert any("from frame 10 on, repeat the pixels" in text for text in result.warnings)
    assert error(result, WORLD, "none" if cameras == 2 else "similarity") < 0.015


def test_a_lost_track_that_is_found_again_is_no_loop():
    frames = [
        only(f, f.track_ids % 2 == 0) if 5 <= i < 13 else f for i, f in enumerate(WORLD.frames[:18])
    ]
    estimates = run(WORLD, frames).estimates
    assert sum(estimate.refound for estimate in estimates) > 15
    assert not any(estimate.returned for estimate in estimates)


def test_a_camera_that_the_rig_lacks_is_refused():
    with pytest.raises(InputError, match="names camera 2"):
        navigator_in(WORLD).add_frame(Frame(0, [1], [[5, 5]], cameras=[2]))


def test_the_hall_is_simulated_fused_and_benched(fgnav, tmp_path):
    short = "--set", "seconds=2"
    assert fgnav("simulate", "hall", *short, "--out", tmp_path)[0] == 0
    command = io.read_summary(tmp_path / "summary.json")["next_command"][1:]
    assert fgnav(*command, "--out", tmp_path / "a", "--no-report")[0] == 0
    paths = (io.read_trajectory(tmp_path / name) for name in ("a/trajectory.tum", "truth.tum"))
    assert compare(*paths, alignment="none").ate < 0.02
    options = "--runs", 2, "--jobs", 1, "--methods", "lba-keyframes", "--no-report"
    assert fgnav("bench", "hall", *short, *options, "--out", tmp_path / "b")[0] == 0
    figures = io.read_summary(tmp_path / "b/summary.json")["methods"]["lba-keyframes"]
    assert 2 < figures["camera_nees"] < 12


def test_a_scale_that_rests_on_a_handful_of_stereo_matches_fails():
    first, *later = WORLD.frames[:30]
    few = (first.cameras == 0) | np.isin(first.track_ids, first.track_ids[first.cameras == 1][:12])
    result = run(WORLD, [only(first, few), *(only(frame, frame.cameras == 0) for frame in later)])
    assert result.verdict.level == "failed"
    assert "found in a second camera" in str(result.verdict)


@pytest.mark.parametrize("k1", [0.0, -0.02])
def test_a_lens_that_distorts_more_than_stated_is_corrected(k1):
    frames = record_rig(WORLD, [replace(each, distortion=(k1, 0, 0, 0)) for each in WORLD.rig])
    navigator = navigator_in(WORLD)
    result = navigate(navigator, frames)
    assert (result.lens_correction > 1) == bool(k1)
    if not k1:
        assert navigator._scene.lens.error is None
        return
    assert navigator._scene.lens.error.mean[3] == pytest.approx(-k1, rel=0.1)
    as_stated = run(WORLD, frames, correct_lens=False)
    assert as_stated.lens_correction == 0
    assert error(result, WORLD) < error(as_stated, WORLD)


def test_a_camera_that_freezes_is_not_taken_to_have_stopped():
    frames = list(WORLD.frames)[:24]
    frames[10:16] = [replace(frames[9], time=frame.time) for frame in frames[10:16]]
    result = run(WORLD, frames)
    assert any("6 frames, from frame 10 on, repeat the pixels" in text for text in result.warnings)
    assert [estimate.status for estimate in result.estimates[10:16]] == ["coasting"] * 6
    assert np.linalg.norm(np.diff(result.smoothed.positions[9:17], axis=0), axis=1).min() > 0.01


def test_a_scale_that_rests_on_small_disparities_is_doubted():
    left, right = (each.body_T_camera for each in WORLD.rig)
    near = left.expmap(0.1 * left.logmap(right))
    frames = []
    for frame in WORLD.frames[:12]:
        own, pixels = frame.cameras == 0, frame.pixels.copy()
        first = dict(zip(frame.track_ids[own], frame.pixels[own], strict=True))
        paired = ~own & np.isin(frame.track_ids, list(first))
        pixels[paired] = 0.1 * pixels[paired] + [0.9 * first[i] for i in frame.track_ids[paired]]
        frames.append(only(replace(frame, pixels=pixels), own | paired))
    result = run(WORLD, frames, [LEFT, replace(WORLD.rig[1], body_T_camera=near)])
    assert "the scale rests on disparities of about" in str(result.verdict)
