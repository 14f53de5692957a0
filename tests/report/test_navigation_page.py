"""What the report of a run draws, read back from its SVG."""

import base64
import re
import subprocess
import sys
from xml.etree import ElementTree

import gtsam
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fgnav.evaluation import compare
from fgnav.factors import Trajectory
from fgnav.report import navigation_report
from fgnav.report._chart import Chart
from fgnav.report._navigation import _DOUBTFUL_COLOUR, _FIX_COLOUR, _POINT_COLOUR
from fgnav.report._page import ESTIMATE, SECOND
from fgnav.solvers import Reason, Verdict
from fgnav.solvers.internal import Navigation, PoseEstimate, online_trajectory


def arc(*reasons):
    poses = [gtsam.Pose3(gtsam.Pose2.Expmap([i, 0, 0.2 * i])) for i in range(20)]
    estimates = [
        PoseEstimate(100.0 + i, i, pose, np.eye(6), "tracking", 9, 0, 0.5, ())
        for i, pose in enumerate(poses)
    ]
    path, verdict = online_trajectory(estimates), Verdict(reasons)
    return Navigation(path, path, tuple(estimates), np.ones(20), 20, True, (), (), verdict=verdict)


def pictures(page):
    found = re.findall(r'alt="([^"]*)" src="data:image/svg\+xml;base64,([^"]*)"', page.read_text())
    return {title: ElementTree.fromstring(base64.b64decode(data)) for title, data in found}


def drawn(picture, colour):
    """The pixels of the first series in this colour."""
    path = next(each for each in picture.iter() if each.get("stroke") == colour)
    return np.array(re.findall(r"[ML](\S+) ([-\d.]+)", path.get("d")), float)


@pytest.mark.parametrize("where", [{"frames": (5, 8)}, {"times": (105.0, 108.0)}])
def test_doubts_and_loops_lie_on_their_frames(tmp_path, where):
    navigation = arc(Reason("doubtful", "camera", "it slid", "look", **where))
    navigation_report(navigation, loops=[(19, 2)]).write(tmp_path / "page.html")
    picture = pictures(tmp_path / "page.html")["Path"]
    path = drawn(picture, ESTIMATE)
    assert np.array_equal(drawn(picture, _DOUBTFUL_COLOUR), path[5:9])
    assert np.array_equal(drawn(picture, SECOND), path[[19, 2]])
    assert np.ptp(np.linalg.norm(np.diff(path, axis=0), axis=1)) < 1.5  # one scale for both axes


def test_points_are_aligned_with_the_path(tmp_path):
    navigation = arc()
    poses = gtsam.Pose3(gtsam.Pose2(40, -7, 1)).matrix() @ navigation.smoothed.poses
    poses[:, :3, 3] *= 3
    comparison = compare(navigation.smoothed, Trajectory(navigation.smoothed.times[4:], poses[4:]))
    points = navigation.smoothed.positions[[11]]
    navigation_report(navigation, comparison=comparison, points=points).write(tmp_path / "p.html")
    picture = pictures(tmp_path / "p.html")["Path"]
    assert drawn(picture, _POINT_COLOUR)[0] == pytest.approx(drawn(picture, ESTIMATE)[11], abs=0.6)


def test_a_sensors_name_stays_text(tmp_path):
    residuals = {"<b>&gps": np.array([[101, 0.5], [102, np.nan]])}
    navigation_report(arc(), residuals=residuals).write(tmp_path / "page.html")
    assert "<b>&gps (sigmas)" in pictures(tmp_path / "page.html")["Residuals"].itertext()


NUMBERS = st.floats(-1e100, 1e100) | st.sampled_from([np.nan, np.inf])


@given(st.lists(st.tuples(NUMBERS, NUMBERS), max_size=5), st.booleans(), st.booleans())
def test_any_series_gives_a_valid_chart(points, equal, from_zero):
    chart = Chart("x", "y", equal=equal, from_zero=from_zero)
    chart.plot(np.reshape(points, (-1, 2)).T, "red")
    markup = chart.markup(0, 0, 400, 200)
    assert len(list(ElementTree.fromstring(markup).iter("text"))) >= 4
    assert "nan" not in markup and "inf" not in markup


def test_a_runs_report_needs_no_matplotlib():
    code = "import sys, fgnav.report._navigation; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_fixes_are_drawn_and_the_bounds_go_by_time(tmp_path):
    navigation = arc()
    navigation_report(navigation, fixes=navigation.smoothed.positions[:7]).write(tmp_path / "page")
    found = pictures(tmp_path / "page")
    dots = next(each for each in found["Path"].iter() if each.get("stroke") == _FIX_COLOUR)
    assert dots.get("d").count("M") == 7
    assert "time (s)" in found["Uncertainty"].itertext()
