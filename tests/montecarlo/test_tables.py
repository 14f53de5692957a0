"""The tables and plots for a paper."""

import csv
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from toy_scenario import TOY

from fgnav.montecarlo import Campaign, Metric, Scenario
from fgnav.montecarlo._latex import latex_table
from fgnav.montecarlo._plots import _draw_sweep
from fgnav.montecarlo._tables import _Figure, _rounded, tables

SAMPLES = Path(__file__).parents[1] / "samples"
NASTY = "=[*a_b] 50% #1 & $\\oops{x}^~<|>/é"


def rows_of(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture(scope="module")
def nasty(tmp_path_factory):
    """A study with a sweep, a failure, and a user's text in every place."""

    def method(world):
        return {NASTY: Metric([world + 1e-7, 2e-7 * world], unit="m2")}

    methods = {f"_{NASTY}": method, "[b]": lambda world: method(1 / (world - 1) ** 2)}
    scenario = Scenario(lambda seed, *, kind="": seed, methods)
    campaign = Campaign(scenario, runs=4, sweep={"kind": [NASTY, "plain"]})
    summary, folder = campaign.run(jobs=1), tmp_path_factory.mktemp("nasty")
    campaign.write(folder)
    return summary, folder


def test_the_csv_has_the_summarys_figures_and_text_stays_text(nasty):
    summary, folder = nasty
    rows = [row for row in rows_of(folder / "table.csv") if row["metric"] == f"'{NASTY}"]
    assert {row["swept_kind"] for row in rows} == {f"'{NASTY}", "plain", ""}
    found = {row["kind"]: row for row in rows if (row["swept_kind"], row["method"]) == ("", "[b]")}
    assert (found["own"]["unit"], found["own"]["runs"], found["common"]["runs"]) == ("m2", "6", "6")
    numbers = [float(found["own"][name]) for name in ("value", "low", "high")]
    assert numbers == [summary["methods"]["[b]"][NASTY], *summary["intervals"]["[b]"][NASTY]]


def test_plots_have_safe_names_and_fonts_that_publishers_take(nasty):
    files = list((nasty[1] / "plots").iterdir())
    assert len(files) == 5  # three metrics over the sweep, and the one with steps at each point
    assert all(re.fullmatch(r"[\w-]+\.pdf", file.name, re.ASCII) for file in files)
    assert not any(b"/Type3" in file.read_bytes() for file in files)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_latex_takes_the_files_without_any_package_for_the_table(nasty):
    folder = nasty[1]
    plots = "".join(rf"\includegraphics{{plots/{p.name}}}\par" for p in folder.glob("plots/*"))
    head = r"\documentclass{article}\usepackage{graphicx}\begin{document}\input{table}"
    (folder / "paper.tex").write_text(head + plots + r"\end{document}")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper"]
    done = subprocess.run(command, cwd=folder, capture_output=True, check=False)
    assert done.returncode == 0, done.stdout[-1000:]


def test_latex_is_given_no_users_command(nasty):
    text = latex_table(nasty[0], "a\n\\bye")
    assert "\\oops" not in text and "\n\\bye" not in text and "(m$^2$)" in text


def test_a_narrow_page_loses_no_figure(nasty):
    def cells(letters):
        found = tables(nasty[0], letters)
        return sorted(cell for t in found for row in t.rows for cell in row[t.labels :])

    assert cells(10) == cells(1000)


@given(st.floats(-1e9, 1e9).filter(lambda x: abs(x) > 1e-9), st.floats(1e-4, 10))
def test_rounding_keeps_three_digits_and_the_limits_apart(value, share):
    limits = value - share * abs(value), value + share * abs(value)
    text, interval = _rounded(_Figure("own", "", "", "", value, *limits, 5))
    low, high = map(float, interval.strip("[]").split(","))
    assert float(text) == pytest.approx(value, rel=5.1e-3) and low < high


def test_a_sweeps_bars_are_the_intervals_at_the_swept_numbers():
    options = {"methods": ["mean"], "sweep": {"sigma": [10.0, 1.0, 2.0]}}
    parts, axes = Campaign(TOY, runs=5, **options).run(jobs=1)["sweep"], Figure().subplots()
    _draw_sweep(parts, "rmse", "m", axes)
    bar = axes.containers[0].lines[2][0].get_segments()[-1]
    assert bar[:, 0].tolist() == [10, 10]
    assert bar[:, 1] == pytest.approx(parts[0]["intervals"]["mean"]["rmse"])


def test_a_stored_campaign_gives_the_stored_table(fgnav, tmp_path):
    shutil.copytree(SAMPLES / "campaign-v1", tmp_path, dirs_exist_ok=True)
    arguments = "toy_scenario:TOY", "--runs", 2, "--set", "steps=3", "--no-report"
    assert fgnav("bench", *arguments, "--out", tmp_path)[0] == 0
    stored = rows_of(SAMPLES / "table-v1.csv")
    for new, old in zip(rows_of(tmp_path / "table.csv"), stored, strict=True):
        numbers = [[float(row.pop(k) or 0) for k in ("value", "low", "high")] for row in (new, old)]
        assert new == old and numbers[0] == pytest.approx(numbers[1])
    assert (tmp_path / "table.tex").exists() and (tmp_path / "plots" / "rmse.pdf").exists()


def test_a_campaign_without_runs_can_be_written(tmp_path):
    campaign = Campaign(TOY, runs=2, sweep={"sigma": [1, 2]})
    campaign.write(tmp_path)
    campaign.report().write(tmp_path / "report.html")
    assert rows_of(tmp_path / "table.csv") == []
