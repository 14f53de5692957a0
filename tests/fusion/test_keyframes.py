"""A recording whose IMU carries the poses between keyframes, beside one with all in its graph."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from robots import Robot, write_recording

from fgnav import io
from fgnav.core.bursts import in_bursts
from fgnav.fusion import Source, fuse
from fgnav.fusion._estimates import _as_ratios
from fgnav.fusion._logs import MessageLog
from fgnav.fusion._messages import WheelSample
from fgnav.solvers import Parameter


def recording(folder, *names, sigma):
    robot = Robot(3, 30, dict.fromkeys(("imu", *names, "fixes"), 0), sigma=sigma, size=2)
    sources = io.read_sources(write_recording(folder, robot))
    outside = [entry for entry in sources.measurements if not 20 < entry[0] < 25]
    return robot, replace(sources, measurements=outside)


def misses(robot, path):
    return np.linalg.norm(
        path.positions - [robot.pose(t).translation() for t in path.times], axis=1
    )


@pytest.mark.parametrize(("names", "sigma"), [((), 0.02), ((), 0.5), (("wheels",), 1.0)])
def test_poses_between_keyframes_are_as_good_as_those_in_the_graph(tmp_path, names, sigma):
    robot, sources = recording(tmp_path, *names, sigma=sigma)
    fused, whole = fuse(sources), fuse(sources, keyframes=False)
    own, other = fused.tracking.navigation, whole.tracking.navigation
    assert all(each.is_keyframe for each in other.estimates)
    assert np.mean([each.is_keyframe for each in own.estimates[150:]]) < 0.5
    assert fused.used == whole.used
    np.testing.assert_array_equal(own.smoothed.times, sources.times)
    assert misses(robot, own.smoothed).mean() < 1.15 * misses(robot, other.smoothed).mean()
    late = sources.times > 15  # the IMU has started
    steps = [np.diff(each.smoothed.positions[late], axis=0) for each in (own, other)]
    np.testing.assert_allclose(*steps, atol=0.02)
    assert misses(robot, own.online)[late].mean() < 1.2 * misses(robot, other.online)[late].mean()
    sigmas = [np.sqrt(np.einsum("nii->ni", each.online.covariances[late])) for each in (own, other)]
    np.testing.assert_allclose(np.median(sigmas[0] / sigmas[1], axis=0), 1, atol=0.15)


@pytest.mark.parametrize("delay", [0, 0.6])
def test_late_fixes_and_an_early_stop_lose_no_pose(tmp_path, delay):
    robot, sources = recording(tmp_path, sigma=0.02)
    late = replace(sources, measurements=[(t + delay, fix) for t, fix in sources.measurements])
    result = fuse(late, progress=lambda frames: islice(frames, 188)).tracking.navigation
    np.testing.assert_array_equal(result.smoothed.times, sources.times[:188])
    assert misses(robot, result.smoothed).max() < 0.25


def test_a_users_sensor_and_a_causal_run_keep_every_pose(tmp_path):
    class Silent(Source):
        kind, message = "silent", WheelSample

        def add(self, smoother, message):
            pass

    _, sources = recording(tmp_path, sigma=0.02)
    log = MessageLog("silent", "silent", {}, [(1.0, WheelSample(1.0, 0.0))])
    causal = io.read_sources(tmp_path / "sources.toml", causal=True)
    for fused in (fuse(replace(sources, logs=[*sources.logs, log])), fuse(causal, causal=True)):
        assert all(each.is_keyframe for each in fused.tracking.navigation.estimates)


def test_beside_one_camera_only_the_ratios_of_the_forces_scales_count():
    def ratios(*values):
        scales = {str(i): Parameter(value, 0.01, 1.0, 0.02) for i, value in enumerate(values)}
        return [each.value for each in _as_ratios(scales).values()]

    assert ratios(0.9, 0.9) == pytest.approx([1, 1])
    assert ratios(-0.9, 0.9) == pytest.approx([-1, 1])
    assert ratios() == []


@given(st.integers(0, 40))
def test_bursts_give_every_item_before_an_error(count):
    def items():
        yield from range(count)
        raise ValueError("broken")

    seen = []
    with pytest.raises(ValueError, match="broken"):
        seen.extend(in_bursts(items()))
    assert seen == list(range(count))
