"""One camera's scale and direction where few tracks hold them."""

from dataclasses import replace

import numpy as np
import pytest
from worlds import CAMERA, cloud, only, path, record

from fgnav import io
from fgnav.evaluation import compare
from fgnav.vision import VisualNavigator, navigate

AHEAD, SIDEWAYS = (0, 0, 0, 0, 0, 0.5), (0, 0, 0, 0.4, 0, 0.3)


def short_tracks(truth, count=70):
    """About `count` tracks a frame, each of at most eight frames."""
    frames = []
    for number, frame in enumerate(record(truth, cloud(3000, high=(25, 8, 90)))):
        rows = np.flatnonzero((frame.track_ids + number) % 40 < 8)[:count]
        frames.append(only(frame, rows))
    return frames


def steps_of(trajectory):
    return np.linalg.norm(np.diff(trajectory.positions, axis=0), axis=1)


@pytest.mark.parametrize("lag", [None, 1.5])
def test_after_a_gap_new_frames_leave_the_old_path_where_it_is(lag):
    frames = short_tracks(path([AHEAD] * 90))
    frames[25:27] = [only(frame, []) for frame in frames[25:27]]
    navigator, places = VisualNavigator(CAMERA, pixel_sigma=0.5, lag=lag), []
    keys = []
    for frame in frames:
        keys.append(navigator.add_frame(frame).key)
        places += [navigator.smoother.pose(keys[45]).translation()] if len(keys) > 60 else []
    steps = steps_of(navigator.smooth())
    assert np.ptp(places, axis=0).max() < 0.3 * np.median(steps)
    assert steps[5:] == pytest.approx(np.median(steps), rel=0.35)


@pytest.mark.parametrize("swerves", [False, True])
def test_a_vehicle_that_seems_to_move_sideways_on_few_tracks_is_doubted(swerves):
    truth = path([AHEAD] * 40 + [SIDEWAYS if swerves else AHEAD] * 16)
    result = navigate(VisualNavigator(CAMERA, pixel_sigma=0.5), short_tracks(truth))
    assert ("leaves the axis" in str(result.verdict)) == swerves


def test_a_real_drive_of_sparse_tracks_keeps_its_scale_through_two_u_turns(data):
    folder = data / "kitti-drive-0020"
    recording = io.read_recording(folder / "tracks.txt", folder / "K.txt")
    result = navigate(VisualNavigator(recording.camera, keyframes=True), recording.frames[:750])
    found = compare(result.smoothed, io.read_truth(folder / "poses.txt", recording))
    assert found.ate < 0.04 * steps_of(found.truth).sum()
    assert result.verdict.level == "doubtful"  # it loses all its tracks twice


def test_a_real_drive_of_twenty_five_tracks_keeps_its_scale(data):
    folder = data / "kitti-drive-0009"
    recording = io.read_recording(folder / "tracks.txt", folder / "K.txt")
    result = navigate(VisualNavigator(recording.camera, keyframes=True), recording.frames)
    assert compare(result.smoothed, io.read_truth(folder / "poses.txt", recording)).ate < 2


def test_pixels_on_a_coarse_grid_are_doubted_and_raise_nothing(data):
    folder = data / "kitti-drive-0001"
    recording = io.read_recording(folder / "tracks.txt", folder / "K.txt")
    camera, centre = recording.camera, np.array([recording.camera.cx, recording.camera.cy])
    frames = [
        replace(frame, pixels=centre + np.round((frame.pixels - centre) / 12) * 12)
        for frame in recording.frames[:40]
    ]
    assert navigate(VisualNavigator(camera), frames).verdict.level != "sound"
