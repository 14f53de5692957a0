"""The verdict in the summary, the terminal and the report, and the file of covariances."""

import json

import numpy as np
import pytest

from fgnav.cli._common import Output
from fgnav.errors import InputError, NoAnswerError
from fgnav.factors import Trajectory
from fgnav.io import write_covariances
from fgnav.io.internal import write_observer
from fgnav.report import Report
from fgnav.solvers import Reason, Verdict

DOUBT = Reason("doubtful", "<b>gps", "it jumps", "look", times=(1.0, 2.5))
FAILURE = Reason("failed", "camera", "it is dark", "switch on a lamp", frames=(3, 3))


def test_the_worst_reason_decides_and_comes_first():
    both = Verdict([DOUBT]) + Verdict([FAILURE, DOUBT])
    assert [v.level for v in (Verdict(), Verdict([DOUBT]), both)] == ["sound", "doubtful", "failed"]
    assert str(both).splitlines() == [
        "failed",
        "  camera, frame 3: it is dark. Switch on a lamp.",
        "  <b>gps, 1.00 to 2.50 s: it jumps. Look.",
    ]
    with pytest.raises(InputError, match="doubtful or failed"):
        Reason("sound", "", "", "")


def test_a_failed_run_writes_its_results_before_it_ends(tmp_path, capsys):
    output = Output(tmp_path, "run", {}, no_report=False)
    with pytest.raises(NoAnswerError, match="it is dark"):
        output.finish({}, [("poses", 4)], lambda: Report("A"), verdict=Verdict([DOUBT, FAILURE]))
    write_observer.set(None)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["verdict"] == "failed"
    assert [(r["frames"], r["times"]) for r in summary["reasons"]] == [
        ([3, 3], None),
        (None, [1.0, 2.5]),
    ]
    assert capsys.readouterr().out.startswith("verdict: failed\n")
    page = (tmp_path / "report.html").read_text()
    assert "Verdict: failed" in page and "&lt;b&gt;gps" in page


def test_covariances_are_the_upper_triangle_by_rows(tmp_path):
    matrix = np.add.outer(np.arange(6.0), np.arange(6.0)) + 100 * np.eye(6)
    path = Trajectory([1.5], [np.eye(4)], covariances=matrix[None])
    write_covariances(tmp_path / "c.csv", path)
    row = np.genfromtxt(tmp_path / "c.csv", delimiter=",", names=True)
    assert len(row.dtype.names) == 22
    assert [row[name] for name in ("time", "rx_rx", "ry_x", "z_z")] == [1.5, 100, 4, 110]
    with pytest.raises(InputError, match="no covariances"):
        write_covariances(tmp_path / "c.csv", Trajectory([1.5], [np.eye(4)]))
