import json
import math
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from planning_oracles import Judge, least_gap

from fgnav.io import read_map, read_summary
from fgnav.planning import Costs, Map
from fgnav.report._planning import _draw_map

SAMPLES = Path(__file__).parents[1] / "samples" / "plan-v1"
MAP = SAMPLES / "room.map"


def table(path):
    return path.read_text().split("\n")[0], np.loadtxt(path, delimiter=",", skiprows=1)


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def test_a_route_and_a_path_are_written_as_in_the_stored_sample(fgnav, tmp_path):
    ends = "--start", "1,1,1.5", "--goal", "7,1,-1.5"
    assert fgnav("plan", MAP, *ends, "--turn-radius", 1, "--out", tmp_path)[0] == 0
    for name in ("route.csv", "path.csv"):
        (header, rows), (stored_header, stored) = table(tmp_path / name), table(SAMPLES / name)
        assert header == stored_header
        assert rows[[0, -1], :3] == pytest.approx(stored[[0, -1], :3])
    gaps, summary = (
        np.hypot(*np.diff(rows[:, :2], axis=0).T),
        read_summary(tmp_path / "summary.json"),
    )
    assert gaps.max() <= 0.5
    assert summary["length"] == summary["cost"] == pytest.approx(gaps.sum(), rel=1e-3)
    assert summary["route_length"] == pytest.approx(2 + 2 * math.sqrt(8), abs=1e-3)
    assert (tmp_path / "report.html").read_text().count("<img") == 2


def test_queries_get_a_line_each_as_in_the_stored_sample(fgnav, tmp_path):
    code, _, errors = fgnav("plan", MAP, "--queries", SAMPLES / "queries.csv", "--out", tmp_path)
    assert code == 0
    assert "query 2: goal blocked" in errors
    for new, old in zip(
        lines(tmp_path / "routes.jsonl"), lines(SAMPLES / "routes.jsonl"), strict=True
    ):
        assert new.keys() >= old.keys()
        assert (new["length"], new["reason"]) == (pytest.approx(old["length"]), old["reason"])


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ("--start 1,1 --goal 4,1", 3, "goal blocked"),
        ("--start -1,-1 --goal 1,1", 3, "start blocked"),
        ("--start 1.5,2 --goal 6.5,2 --clearance 1.2", 3, "no connection"),
        ("--start 0.2,1,3.1 --goal 7,1 --turn-radius 1", 3, "no room to turn"),
        ("--start 1,1 --goal 7,1 --via 4,1", 3, "waypoint blocked"),
        ("--start 1,1 --goal 7,1 --footprint [[0,0],[1", 2, "--footprint must be"),
        ("--start 1,1 --goal 7,1 --footprint [[0,0],[1,1]]", 2, "three corners"),
        ("--start 1,1", 2, "either --start and --goal"),
        ("--start 1;1 --goal 2,2", 2, "--start must be X,Y"),
        ("--start 1,1 --goal 2,2 --clearance -1", 2, "clearance"),
    ],
)
def test_no_answer_and_bad_input_are_one_line(fgnav, tmp_path, arguments, code, message):
    result = fgnav("plan", MAP, *arguments.split(), "--out", tmp_path, "--no-report")
    assert (result[0], result[2].count("\n")) == (code, 1)
    assert message in result[2]
    if code == 3:
        assert read_summary(tmp_path / "summary.json")["reason"] == message
    assert (tmp_path / "route.csv").exists() == (message == "no room to turn")


def test_the_scenario_is_simulated_planned_and_benched(fgnav, tmp_path):
    few = "--set", "obstacles=12", "--no-report"
    assert fgnav("simulate", "planning", *few, "--out", tmp_path)[0] == 0
    command = read_summary(tmp_path / "summary.json")["next_command"][1:]
    assert fgnav(*command, "--out", tmp_path / "plan", "--no-report")[0] == 0
    shortest = np.hypot(*np.diff(table(tmp_path / "truth.csv")[1], axis=0).T).sum()
    planned = read_summary(tmp_path / "plan/summary.json")["route_length"]
    assert planned == pytest.approx(shortest, rel=3e-3)

    assert (
        fgnav("bench", "planning", *few, "--runs", 2, "--jobs", 1, "--out", tmp_path / "b")[0] == 0
    )
    methods = read_summary(tmp_path / "b/summary.json")["methods"]
    assert methods["gaa"]["excess_length"] < 0.3 < methods["8-connected"]["excess_length"]
    assert methods["gaa-path"]["least_clearance"] > 0.4999


def test_a_footprint_is_driven_through_waypoints_and_drawn(fgnav, tmp_path):
    body = [[-0.2, -0.2], [0.6, -0.2], [0.6, 0.2], [-0.2, 0.2]]
    options = "--start 1,1,1.5 --goal 7,1,0 --via 1,4 --via 7,4,0 --turn-radius 1 --reverse"
    options += " --reverse-weight 2 --gear-change-cost 1 --goal-tolerance 0.05 0.05 --squeeze"
    options += " --time-limit 100 --clearance 0.05"
    assert fgnav("plan", MAP, *options.split(), "--footprint", body, "--out", tmp_path)[0] == 0
    rows, summary = table(tmp_path / "path.csv")[1], read_summary(tmp_path / "summary.json")
    assert least_gap(Judge(read_map(MAP)).free, body, rows) > 0.05 - 1e-6
    assert rows[-1, :3] == pytest.approx([7, 1, 0], abs=0.05)
    assert all(np.hypot(*(rows[:, :2] - stop).T).min() < 1e-6 for stop in ([1, 4], [7, 4]))
    assert summary["gear_changes"] == np.count_nonzero(np.diff(rows[:, 4]))
    assert summary["warnings"] == []
    assert "<img" in (tmp_path / "report.html").read_text()


def test_the_headings_of_queries_are_driven_or_named(fgnav, tmp_path):
    (tmp_path / "map").write_text("type octile\nheight 9\nwidth 12\nmap\n" + ("." * 12 + "\n") * 9)
    (tmp_path / "q.csv").write_text(
        f"start_x,start_y,start_yaw,goal_x,goal_y,goal_yaw\n3,5,{math.pi},9,5,{math.pi}\n3,5,,9,5,\n"
    )
    command = "plan", tmp_path / "map", "--queries", tmp_path / "q.csv", "--no-report"
    assert fgnav(*command, "--turn-radius", 1, "--out", tmp_path)[0] == 0
    lengths = [line["length"] for line in lines(tmp_path / "routes.jsonl")]
    assert lengths == pytest.approx([6 + math.tau, 6])
    assert "a yaw has no effect" in fgnav(*command, "--out", tmp_path)[2]


def test_the_picture_of_a_large_map_is_small_and_keeps_a_thin_wall():
    blocked = np.zeros((30, 30_000), bool)
    blocked[:, 12_345] = True
    axes = Figure().subplots()
    _draw_map(axes, Map(blocked), Costs(), np.zeros(2), np.array([[0, 0], [30_000, 30]]))
    (image,) = axes.images
    assert image.get_array().shape == (2, 1500)
    assert np.flatnonzero(image.get_array()[0]).tolist() == [12_345 // 20]
