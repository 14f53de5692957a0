from dataclasses import replace

import gtsam
import numpy as np
import pytest
from worlds import CAMERA, cloud, path, record, without_odometry

from fgnav import io
from fgnav.errors import InputError
from fgnav.evaluation import compare, nees, pose_errors
from fgnav.factors import Frame, Odometry, ResidualFactor, Trajectory
from fgnav.scenarios import aerial
from fgnav.vision import METHODS, VisualNavigator, navigate

AHEAD = (0, 0.01, 0, 0, 0, 0.5)
STILL = (0,) * 6


def run(frames, camera=CAMERA, **options):
    return navigate(VisualNavigator(camera, pixel_sigma=0.5, **options), frames)


def fly(flight, **options):
    return run(flight.frames, flight.camera, start=gtsam.Pose3(flight.truth.poses[0]), **options)


def ate(result, truth):
    return compare(result.smoothed, truth).ate


def position_sigma(result):
    return np.sqrt(np.trace(result.online.covariances[:, 3:, 3:], axis1=1, axis2=2))


@pytest.mark.parametrize("method", METHODS)
def test_every_method_follows_forward_motion_from_tracks_alone(method):
    truth = path([AHEAD] * 20)
    result = run(record(truth, cloud(400)), method=method)
    assert ate(result, truth) < 0.03
    assert not result.metric
    assert result.warnings == ("scale is arbitrary: one camera cannot measure it without odometry",)


def test_lba_agrees_with_bundle_adjustment_and_has_no_landmarks():
    flight = aerial(0, features=80)
    start = gtsam.Pose3(flight.truth.poses[0])
    ours, theirs = (
        VisualNavigator(flight.camera, method=method, pixel_sigma=0.5, start=start)
        for method in ("lba", "ba")
    )
    light, full = navigate(ours, flight.frames), navigate(theirs, flight.frames)
    assert ours.estimator.export()[1].size() == len(flight.frames)
    gap = np.linalg.norm(light.online.positions - full.online.positions, axis=1)
    assert np.all(gap < 0.5 * position_sigma(full) + 1e-9)
    variances = [
        [n.estimator.covariance(e.key).diagonal() for e in light.estimates] for n in (ours, theirs)
    ]
    ratios = np.sqrt(np.divide(*variances))
    # Where three passes meet, the bound on a factor's views leaves a little information out.
    assert 0.95 < ratios.min() < np.median(ratios) < 1.03
    assert ratios.max() < 1.2


def test_covariances_are_consistent_and_loops_shrink_them():
    averages = []
    for seed in range(12):
        flight = aerial(seed, features=100)
        result = fly(flight)
        averages.append(
            nees(pose_errors(result.online, flight.truth), result.online.covariances)[1:].mean()
        )
    assert 4.8 < np.mean(averages) < 7.2
    assert result.metric
    assert sum(estimate.returned for estimate in result.estimates) > 200
    assert position_sigma(result)[20] < 0.3 * position_sigma(result)[14]


@pytest.mark.parametrize("method", ["lba", "smart"])
def test_a_loop_closes_after_much_drift(method):
    flight = aerial(1, features=120, odometry_position_sigma=3, odometry_rotation_sigma=0.05)
    blind = [
        f if i not in (9, 10, 11, 12) else Frame(f.time, [], [], odometry=f.odometry)
        for i, f in enumerate(flight.frames[:24])
    ]
    errors = np.linalg.norm(
        pose_errors(fly(replace(flight, frames=blind), method=method).online, flight.truth)[:, 3:],
        axis=1,
    )
    assert errors[15] > 8
    assert errors[20] < 1


@pytest.mark.parametrize("seed", range(3))
def test_it_starts_over_a_flat_scene(seed):
    flight = aerial(seed, relief=0)
    assert ate(run(without_odometry(flight.frames), flight.camera), flight.truth) < 1.5


@pytest.mark.parametrize("seed", range(3))
def test_a_third_view_settles_driving_over_a_plane(seed):
    truth = path([AHEAD] * 20)
    road = cloud(500, seed, (-15, 2, 4), (15, 2, 40))
    assert ate(run(record(truth, road, seed=seed)), truth) < 0.05


def test_wrong_matches_cost_little():
    clean, spoiled = (
        np.mean([ate(fly(f), f.truth) for f in (aerial(s, wrong_share=share) for s in range(4))])
        for share in (0, 0.1)
    )
    assert spoiled < 1.5 * clean


def test_points_on_a_moving_car_are_left_out():
    truth, points = (
        path([AHEAD] * 25),
        np.vstack([cloud(500), cloud(50, 1, (2, 0, 14), (4, 2, 17))]),
    )
    velocities = np.zeros_like(points)
    velocities[500:] = [-2, 0, 3]
    assert ate(run(record(truth, points, velocities=velocities)), truth) < 0.03


def test_standing_still_keeps_position_and_scale():
    truth = path([STILL] * 5 + [AHEAD] * 10 + [STILL] * 60 + [AHEAD] * 10)
    result = run(record(truth, cloud(400)))
    assert ate(result, truth) < 0.03
    assert not result.breaks


def test_pure_rotation_is_measured_and_translation_reported_as_unobservable():
    truth = path([(0.005, 0.04, 0, 0, 0, 0)] * 50)
    result = run(record(truth, cloud(1500, 0, (-30, -15, -30), (30, 15, 30))))
    assert np.abs(pose_errors(result.smoothed, truth)).max() < 0.003
    assert any("frames 1 to 50" in text and "unobservable" in text for text in result.warnings)


def test_motion_resumes_after_turning_on_the_spot():
    truth = path([AHEAD] * 8 + [(0, 0.1, 0, 0, 0, 0)] * 16 + [AHEAD] * 8)
    result = run(record(truth, cloud(2500, 0, (-40, -10, -40), (40, 10, 40))))
    assert result.estimates[-1].status == "tracking"
    assert np.abs(pose_errors(result.smoothed, truth)[:, :3]).max() < 0.01
    assert ate(result, truth) < 0.5


def test_very_long_tracks_keep_factors_small():
    truth = path([(0, 0, 0, 0.01, 0.01 * np.cos(i / 20), 0) for i in range(250)])
    frames = record(truth, cloud(60, 0, (-3, -3, 8), (5, 3, 16)))
    navigator = VisualNavigator(CAMERA, pixel_sigma=0.5)
    assert ate(navigate(navigator, frames), truth) < 1.1 * ate(run(frames, method="ba"), truth)
    graph = navigator.estimator.export()[0]
    assert max(graph.at(i).size() for i in range(graph.size())) <= 26


@pytest.mark.parametrize("method", METHODS)
def test_frames_that_share_no_tracks_coast_widen_and_warn(method):
    truth = path([AHEAD] * 24)
    frames = record(truth, cloud(400))
    frames[12:] = [Frame(f.time, f.track_ids + 10_000, f.pixels) for f in frames[12:]]
    result = run(frames, method=method)
    assert result.breaks == (12,)
    assert any(text.startswith("frame 12: no tracks") for text in result.warnings)
    assert position_sigma(result)[12] > 3 * position_sigma(result)[11]
    assert result.estimates[-1].status == "tracking"
    assert ate(result, truth) < 0.1


def test_old_points_end_a_blackout():
    truth = path([AHEAD] * 10 + [(0, -0.02, 0, 0, 0, 0.2)] * 14)
    frames = record(truth, cloud(400))
    frames[10:18] = [Frame(frame.time, [], []) for frame in frames[10:18]]
    result = run(frames)
    seen = [*range(10), *range(18, 25)]
    assert result.breaks == (10,)
    assert compare(Trajectory(truth.times[seen], result.smoothed.poses[seen]), truth).ate < 0.03


@pytest.mark.parametrize("method", METHODS)
def test_a_mounted_distorted_camera_with_odometry_is_metric(method):
    mount = gtsam.Pose3(gtsam.Rot3.RzRyRx(-1.5, 0.1, -1.6), [1.0, 0.2, 1.5])
    camera = replace(CAMERA, distortion=(-0.2, 0.05, 0.001, 0.0), body_T_camera=mount)
    seen_from = path([AHEAD] * 15)
    frames = record(seen_from, cloud(400), camera=camera, odometry=(0.02, 0.01))
    result = run(frames, camera, method=method, start=mount.inverse())
    bodies = Trajectory(seen_from.times, seen_from.poses @ mount.inverse().matrix())
    assert compare(result.smoothed, bodies, alignment="none").ate < 0.1
    assert result.warnings == ()


@pytest.mark.parametrize("odometry", [None, (0.02, 0.005)])
def test_a_lag_bounds_the_graph_and_costs_little(odometry):
    truth = path([(0, 0.002, 0, 0, 0, 0.5)] * 100)
    frames = record(truth, cloud(600, 0, (-25, -8, 4), (35, 8, 100)), odometry=odometry)
    frames[50:53] = [Frame(f.time, [], [], odometry=f.odometry) for f in frames[50:53]]
    navigator = VisualNavigator(CAMERA, pixel_sigma=0.5, lag=2.0)
    lagged, full = navigate(navigator, frames), run(frames)
    assert len(lagged.smoothed) == 101
    assert navigator.estimator.export()[1].size() < 36
    assert navigator._scene.store.size < 36 * 600
    assert compare(lagged.online, truth).ate < 1.2 * compare(full.online, truth).ate + 0.005
    assert 0.9 < position_sigma(lagged)[-1] / position_sigma(full)[-1] < 1.5


def test_structure_is_recovered_afterwards():
    flight = aerial(2, wrong_share=0.05)
    navigator = VisualNavigator(
        flight.camera, pixel_sigma=0.5, start=gtsam.Pose3(flight.truth.poses[0])
    )
    assert len(navigator.triangulate().points) == 0
    navigate(navigator, flight.frames)
    structure = navigator.triangulate()
    errors = np.linalg.norm(structure.points - flight.landmarks[structure.track_ids], axis=1)
    assert len(errors) > 0.8 * len(flight.landmarks)
    assert np.median(errors) < 2


def test_an_understated_pixel_sigma_is_reported():
    result = run(record(path([AHEAD] * 20), cloud(400), noise=1.2))
    assert any("px of noise" in text for text in result.warnings)


def test_a_users_factors_act_and_one_that_raises_is_set_aside():
    truth = path([AHEAD] * 6)
    frames = record(truth, cloud(300), odometry=(0.05, 0.01))
    navigator = VisualNavigator(CAMERA, pixel_sigma=0.5)
    keys = [navigator.add_frame(frame).key for frame in frames[:5]]
    navigator.estimator.add_factor(
        ResidualFactor(lambda pose: 1 / 0, keys[-1:], 1.0, name="broken")
    )
    assert "broken(x4) raised ZeroDivisionError" in navigator.add_frame(frames[5]).warnings[0]
    noise = gtsam.noiseModel.Isotropic.Sigma(3, 1e-3)
    navigator.estimator.add_factor(gtsam.GPSFactor(keys[-1], truth.positions[4], noise))
    assert np.sqrt(navigator.add_frame(frames[6]).covariance[5, 5]) < 0.01


def test_refused_frames_leave_the_navigator_as_it_was():
    truth = path([AHEAD] * 6)
    frames, navigator = record(truth, cloud(300)), VisualNavigator(CAMERA)
    for frame in frames[:5]:
        navigator.add_frame(frame)
    with pytest.raises(InputError, match="times must increase"):
        navigator.add_frame(frames[2])
    with pytest.raises(InputError, match="odometry must begin"):
        navigator.add_frame(Frame(9, [], [], odometry=Odometry(gtsam.Pose3(), 1, 1)))
    assert navigator.add_frame(frames[5]).status == "tracking"
    assert len(navigator.smooth()) == 6


def test_pure_noise_is_never_called_tracking():
    rng = np.random.default_rng(0)
    frames = [Frame(t, np.arange(100), rng.uniform(0, 480, (100, 2))) for t in range(12)]
    assert {estimate.status for estimate in run(frames).estimates[1:]} == {"coasting"}


@pytest.mark.parametrize(
    ("name", "first", "limit"),
    [
        ("kitti00-tracks", 15, 0.10),
        ("kitti-drive-0001", 0, 1.25 * 0.34),
        ("kitti-drive-0005", 0, 1.25 * 0.86),
        ("kitti-drive-0027", 0, 1.25 * 9.9),
        ("kitti-drive-0035", 0, 1.25 * 0.19),
    ],
)
def test_real_drives(data, name, first, limit):
    recording = io.read_recording(data / name / "tracks.txt", data / name / "K.txt")
    truth = io.read_truth(data / name / "poses.txt", recording)
    result = navigate(VisualNavigator(recording.camera), recording.frames)
    assert ate(result, Trajectory(truth.times[first:], truth.poses[first:])) < limit


def test_real_breaks_are_reported(data):
    folder = data / "kitti-drive-0009"
    recording = io.read_recording(folder / "tracks.txt", folder / "K.txt")
    result = navigate(VisualNavigator(recording.camera), recording.frames)
    assert len(result.smoothed) == 446
    assert result.breaks == (21, 37, 52, 66, 80, 90, 111, 129, 164, 221, 261, 292, 337, 381)
