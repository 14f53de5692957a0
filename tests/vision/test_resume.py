"""Checkpoints, and `--resume`."""

import shutil
from dataclasses import replace
from pathlib import Path

import cv2
import gtsam
import numpy as np
import pytest
from box_worlds import FLOOR, cast, mounted

from fgnav import io
from fgnav.cli import _resume
from fgnav.errors import InputError
from fgnav.fusion import Cameras, Fix, Fixes, Navigator, Shot, Wheels, WheelSample
from fgnav.fusion.internal import OVERLAP, PERIOD, Checkpoints, resumed
from fgnav.io.internal import read_checkpoint
from fgnav.solvers import Reason, Verdict
from fgnav.vision import FeatureTracker

SAMPLES = Path(__file__).parents[1] / "samples"
ROOM = [FLOOR, *([(x, -9 - x, 0), (x + 1, 9, 4)] for x in (-4, 3))]
ROOM += [[(-9 + y, y, 0), (9, y + 1, 4)] for y in (-4, 3)]
LAP, FRAMES, STEP = 72, 84, 0.75  # frames; seconds


def pose(frame):
    angle = 2 * np.pi * frame / LAP
    return gtsam.Pose3(gtsam.Pose2(np.cos(angle), np.sin(angle), angle))


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """A lap and a little, in 63 s."""
    folder, camera = tmp_path_factory.mktemp("lap"), mounted()
    for name in ("rgb", "depth"):
        (folder / name).mkdir()
    for frame in range(FRAMES):
        image, depth = cast(camera, pose(frame).matrix(), ROOM)
        name = f"{1000 + STEP * frame:.6f}.png"
        cv2.imwrite(str(folder / "rgb" / name), image)
        cv2.imwrite(str(folder / "depth" / name), (1000 * depth).astype(np.uint16))
    io.write_camera(folder / "camera.yaml", camera)
    (folder / "sources.toml").write_text(
        '[camera]\ninput = "rgb"\ndepth = "depth"\ncalibration = "camera.yaml"\n'
    )
    return folder / "sources.toml"


@pytest.fixture
def kept(monkeypatch, tmp_path):
    """A copy of each checkpoint that is written: what a run that is killed then leaves."""
    files, write = [], _resume.write_checkpoint

    def keep(path, *rest):
        write(path, *rest)
        files.append(shutil.copy(path, tmp_path / f"kept-{len(files)}"))

    monkeypatch.setattr(_resume, "write_checkpoint", keep)
    return files


@pytest.mark.parametrize("flags", [["fuse"], ["fuse", "--lag", 8], ["live", "--speed", 40]])
def test_a_run_goes_on_from_its_checkpoint_twice(fgnav, recording, kept, tmp_path, flags):
    out = tmp_path / "out"
    command = flags[0], recording, *flags[1:], "--no-report", "--out", out, "--resume"
    assert fgnav(*command)[0] == 0
    assert "there is none" in io.read_summary(out / "summary.json")["warnings"][0]
    assert not (out / "checkpoint.npz").exists()
    unbroken, first = io.read_trajectory(out / "trajectory.tum"), len(kept)
    times = [read_checkpoint(file)[0].time for file in kept]
    assert np.diff([1000, *times]).max() + OVERLAP < 30
    for index in (1, first):  # the second was written by the resumed run
        past = read_checkpoint(shutil.copy(kept[index], out / "checkpoint.npz"))[0]
        assert fgnav(*command)[0] == 0
        summary, path = (
            io.read_summary(out / "summary.json"),
            io.read_trajectory(out / "trajectory.tum"),
        )
        assert (summary["verdict"], "located_at" in summary) == ("sound", False)
        assert f"resumed from its checkpoint at {past.time:.3f} s" in str(summary["warnings"])
        shared = np.isin(path.times, unbroken.times)
        assert shared.mean() > 0.9 and (flags[0] == "live" or len(path) == FRAMES)
        misses = path.positions[shared] - unbroken.at(path.times[shared]).positions
        assert np.abs(misses).max() < 0.03
        online = io.read_trajectory(out / "online.tum").at(past.online.times[:10])
        np.testing.assert_allclose(online.poses, past.online.poses[:10], atol=1e-6)


def test_another_runs_checkpoint_is_refused_and_kept(fgnav, recording, tmp_path):
    file = shutil.copy(SAMPLES / "checkpoint-v1.npz", tmp_path / "checkpoint.npz")
    code, _, error = fgnav("fuse", recording, "--from", 5, "--resume", "--out", tmp_path)
    assert (code, "of a run with another" in error, Path(file).exists()) == (2, True, True)
    Path(file).write_bytes(Path(file).read_bytes()[:-50])
    code, _, error = fgnav("fuse", recording, "--resume", "--out", tmp_path)
    assert (code, "not a checkpoint, or a damaged one" in error) == (2, True)
    with pytest.raises(InputError, match="another format"):
        read_checkpoint(SAMPLES / "places-v1.npz")


def test_the_sample_opens():
    past, _ = read_checkpoint(SAMPLES / "checkpoint-v1.npz")
    true = [pose(0).between(pose(frame)).rotation().yaw() for frame in range(len(past.online))]
    found = [gtsam.Pose3(each).rotation().yaw() for each in past.path().poses]
    assert (past.time, len(past.map.poses) > 3) == (1000 + PERIOD, True)
    np.testing.assert_allclose(found, true, atol=0.02)


def drive(start, end, past, *, fixes):
    """Along x at 1 m/s, and then round a bend."""

    def true(time):
        return gtsam.Pose2(min(time, 5), 0, 0) * gtsam.Pose2.Expmap(
            max(time - 5, 0) * np.array([1, 0, 0.1])
        )

    found = []
    keeper = Checkpoints(found.append, past, needs_places=False)
    navigator = Navigator(
        [Wheels(), *[Fixes(sigma=0.05)] * fixes], threaded=False, listeners=[keeper], rate=2
    )
    for time in np.arange(start, end + 0.01, 0.25).tolist():
        navigator.push("wheels", WheelSample(time, 1.0, 0.1 * (time > 5)))
        if fixes:
            navigator.push("fixes", Fix(time, [*true(time).translation(), 0]))
    fused = navigator.finish()
    keeper.take()
    return fused, found[-1], true


@pytest.mark.parametrize("fixes", [False, True])
def test_a_robot_that_has_moved_meanwhile_needs_fixes_or_a_map(fixes):
    past = drive(0, 10, None, fixes=fixes)[1]
    fused, again, true = drive(20, 30, past, fixes=fixes)
    whole = resumed(past, fused, has_fixes=fixes).tracking.navigation
    doubt = Verdict([Reason("doubtful", "camera", "a doubt", "look", frames=(2, 3))])
    own = replace(fused.tracking, navigation=replace(fused.tracking.navigation, verdict=doubt))
    doubted = resumed(past, replace(fused, tracking=own), has_fixes=fixes).tracking.navigation
    assert doubted.verdict.reasons[-1].frames == (len(past.online) + 2, len(past.online) + 3)
    assert (whole.smoothed.times[[0, -1]].round().tolist(), whole.verdict.level) == (
        [0, 30], "sound" if fixes else "doubtful",
    )  # fmt: skip
    end = true(30) if fixes else true(10) * true(20).between(true(30))
    for path in (whole.smoothed, again.path()):
        assert gtsam.Pose3(path.poses[-1]).range(gtsam.Pose3(end)) < 0.3


@pytest.mark.parametrize("loops", [False, True])
def test_the_last_checkpoint_has_the_places_if_any_were_seen(loops):
    camera, found = mounted(), []
    keeper = Checkpoints(found.append, None, needs_places=True)
    cameras = Cameras(camera, tracker=FeatureTracker(camera, mode="flow", loops=loops))
    navigator = Navigator([cameras], threaded=False, listeners=[keeper], makes_map=loops)
    for frame in range(12):
        image, depth = cast(camera, pose(frame).matrix(), ROOM)
        navigator.push("camera", Shot(frame / 2, [image], depth))
    fused = navigator.finish()
    assert keeper.take() and (found[0].map is not None) == loops
    np.testing.assert_allclose(
        found[0].path().poses, fused.tracking.navigation.smoothed.poses, atol=0.01
    )


def test_poses_follow_their_places():
    past, shift = read_checkpoint(SAMPLES / "checkpoint-v1.npz")[0], gtsam.Pose3.Expmap(np.ones(6))
    expected = shift.matrix() @ past.path().poses
    for each in (past.moved(shift), past.loosened().moved(shift)):
        np.testing.assert_allclose(each.path().poses, expected, atol=1e-9)
    still = replace(past.loosened(), map=past.moved(shift).map)
    np.testing.assert_allclose(still.path().poses, past.path().poses)
