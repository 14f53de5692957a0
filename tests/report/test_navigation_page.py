"""What the report of a run draws, read back from its SVG."""

import base64
import re
import subprocess
import sys
from dataclasses import replace
from xml.etree import ElementTree

import gtsam
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fgnav.evaluation import compare
from fgnav.factors import Trajectory
from fgnav.report import Report, add_targets, navigation_report
from fgnav.report._chart import Chart
from fgnav.report._navigation import _DOUBTFUL_COLOUR, _FIX_COLOUR, _POINT_COLOUR
from fgnav.report._page import ESTIMATE, SECOND
from fgnav.solvers import Reason, Verdict
from fgnav.solvers.internal import Navigation, PoseEstimate, online_trajectory
from fgnav.tracking import TargetEstimate, Tracking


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


@pytest.mark.parametrize("where", [{"frames": (5, 8)}, {"times": (105.0, 108.0)}])
def test_a_reasons_times_are_on_the_plots_axis(tmp_path, where):
    navigation = arc(Reason("doubtful", "camera", "it slid", "look", **where))
    report = navigation_report(navigation)
    report.verdict(navigation.verdict)  # as the commands do
    report.write(tmp_path / "page")
    page = (tmp_path / "page").read_text()
    assert " 5.00 to 8.00 s: it slid" in page and "stamped 100.000 s" in page


def largest_ticks(navigation, page, **options):
    """On the vertical axes of the six charts of uncertainty."""
    navigation_report(navigation, **options).write(page)
    charts = pictures(page)["Uncertainty"]
    return [max(abs(float(t.text)) for t in c if t.get("text-anchor") == "end") for c in charts]


@pytest.mark.parametrize("lasting", [1, 7])
def test_the_start_does_not_set_an_axis_but_an_outage_does(tmp_path, lasting):
    navigation = arc()
    navigation.online.covariances[:lasting] *= 1e6
    navigation.online.covariances[12, 4, 4] *= 100
    x, y, *_ = largest_ticks(navigation, tmp_path / "page")
    assert 2 <= x <= 3 and 20 <= y <= 30


def test_a_wrong_first_tilt_is_no_error_of_the_later_poses(tmp_path):
    navigation = arc()
    truth, poses = navigation.smoothed, navigation.smoothed.poses.copy()
    poses[0, :3, :3] = gtsam.Rot3.Rx(0.1).matrix()
    online = Trajectory(truth.times, poses, covariances=1e-8 * truth.covariances)
    navigation, comparison = replace(navigation, online=online), compare(truth, truth)
    assert max(largest_ticks(navigation, tmp_path / "page", comparison=comparison)) < 0.02


def test_a_targets_plot_keeps_to_the_drive(monkeypatch):
    def state(name, time, x, variance):
        position, covariance = np.array([x, 4.0, 0]), variance * np.eye(6)
        return TargetEstimate(name, time, 0, position, position, covariance, True, variance < 9)

    states = [state("van", 101.0, 8, 1), state("guess", 101.0, 3, 1e6)]
    states += [state("guess", 102.0 + i, 900, 1e6) for i in range(3)]
    figures = []
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda f, *_, **__: figures.append(f))
    add_targets(Report(""), Tracking(arc(), (), tuple(states), ()))
    figures[0].draw_without_rendering()
    left, right = figures[0].axes[0].get_xlim()
    assert -6 < left < -3 and 8 < right < 11
