"""The pages of a calibration, and of a simulated cell."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

from fgnav.calibration import (
    Calibration,
    FourSteps,
    Mechanism,
    PrinterSettings,
    displacement_gaps,
    straightness,
)
from fgnav.calibration.internal import starting_machine
from fgnav.core.arrays import Floats
from fgnav.report._page import ESTIMATE, SECOND, TRUTH, WARNING, Report
from fgnav.scenarios import MachineCell

PARAMETER_HEADER = ("parameter", "nominal", "identified", "sigma", "change")


def parameter_rows(result: Calibration) -> list[list[str]]:
    """A row for each parameter and deviation, in metres or radians."""
    rows = []
    for name, nominal in result.nominal.parameters.items():
        cells = [f"needs {result.missing.get(name)}", "", ""]
        if (value := result.parameters.get(name)) is not None:
            cells = [f"{value:.6f}", f"{result.sigmas[name]:.6f}", f"{value - nominal:+.6f}"]
        rows.append([name, f"{nominal:.6f}", *cells])
    for name, value in result.deviations.items():
        nominal, sigma = result.nominal.deviations.get(name, 0.0), result.deviation_sigmas[name]
        rows.append(
            [name, *(f"{x:.6f}" for x in (nominal, value, sigma)), f"{value - nominal:+.6f}"]
        )
    return rows


def tool_sentence(result: Calibration) -> str:
    if result.missing:
        return ""
    return (
        f"The calibration moves the tool by {1e3 * result.tool_change:.3f} mm RMS, and leaves it "
        f"uncertain by {1e3 * result.tool_sigma:.3f} mm."
    )


def calibration_report(
    result: Calibration,
    *,
    steps: FourSteps | None = None,
    board: tuple[Floats, Floats] | None = None,
    ruler: Floats | None = None,
    history: Floats | None = None,
    warnings: Sequence[str] = (),
    settings: PrinterSettings | None = None,
) -> Report:
    """The parameters, the residuals, the two checks, and the poses to add.

    Args:
        steps: The result of `four_steps`, to be shown beside the joint one.
        board: The encoder values (n, legs) and measured tool positions (n, 3) in metres, as for
            `displacement_gaps`.
        ruler: The encoder values (n, legs) of poses along a line, as for `straightness`.
        history: (n, 1 + 2 p): the number of poses, the p parameters, and their sigmas.
        settings: The corrected ones of a delta printer.
    """
    page = Report("Calibration from the legs")
    page.verdict(result.verdict)
    page.warnings(warnings)
    page.section("Parameters", f"In metres, and angles in radians. {tool_sentence(result)}")
    rows, header = parameter_rows(result), list(PARAMETER_HEADER)
    if steps:
        header.append("by the four steps")
        found = {name: f"{value:.6f}" for name, value in steps.parameters.items()}
        rows = [[*row, found.get(row[0], "")] for row in rows]
    page.table(rows, header=header)
    page.section("What no image can reveal", " ".join(result.unobservable))
    if settings:
        for title, lines in (("Klipper", settings.klipper()), ("Marlin", settings.marlin())):
            page.section(f"For {title}")
            page.markup(f'<pre style="overflow-x: auto">{escape(lines)}</pre>')
    _residuals(page, result)
    if not result.missing:
        machines = {"nominal": starting_machine(result), "identified": result.mechanism}
        _checks(page, machines, board, ruler)
    if history is not None and len(history):
        _history(page, list(result.nominal.parameters), history)
    page.section("The next poses", "Those that would reduce the variances most, the best first.")
    poses = [[f"{value:.3f}" for value in pose] for pose in result.next_poses]
    page.table(poses, header=list(result.nominal.workspace))
    if result.set_aside:
        page.section("Rods set aside")
        aside = [(*key, why) for key, why in result.set_aside.items()]
        page.table(aside, header=("pose", "rod", "reason"))
    return page


def _residuals(page: Report, result: Calibration) -> None:
    apart = f"{1e3 * result.rod_spacing:.3f} mm apart, "
    paired = any(rod.endswith("b") for _, rod in result.residuals)
    text = (
        f"{len(result.residuals)} rods are used and {len(result.set_aside)} set aside. Their "
        f"residuals are {result.noise_ratio:.2f} times the stated noise. The rods appear with a "
        f"radius of {1e3 * result.rod_radius:.3f} mm, {apart if paired else ''}"
        f"and with edges {result.edge_bias:+.3f} px further out."
    )
    poses = {name: at for at, name in enumerate(dict.fromkeys(p for p, _ in result.residuals), 1)}
    with page.figure("Residuals", text, height=3) as figure:
        by_pose, spread = figure.subplots(1, 2, width_ratios=(3, 1), sharey=True)
        for leg in range(1, len(result.nominal.workspace) + 1):
            own = {key: row for key, row in result.residuals.items() if key[1][:-1] == str(leg)}
            places = np.repeat([poses[pose] + 0.15 * leg - 0.35 for pose, _ in own], 4)
            by_pose.plot(places, np.ravel(list(own.values())), ".", ms=3, label=f"leg {leg}")
        by_pose.set(xlabel="pose", ylabel="residual (sigmas)")
        by_pose.locator_params(axis="x", integer=True, min_n_ticks=1)
        by_pose.legend(ncols=6, loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
        everything = np.ravel(list(result.residuals.values()))
        spread.hist(everything, 40, orientation="horizontal", color=ESTIMATE)
        spread.set(xlabel="count")


def _checks(
    page: Report,
    machines: Mapping[str, Mechanism],
    board: tuple[Floats, Floats] | None,
    ruler: Floats | None,
) -> None:
    if board is None:
        page.section("Displacement gaps", "Not checked: no measured positions (board.csv).")
    else:
        gaps = {name: 1e3 * displacement_gaps(m, *board) for name, m in machines.items()}
        text = "The measured length of each move, less that of the direct kinematics."
        with page.figure("Displacement gaps", text, height=2.6) as figure:
            axes = figure.subplots()
            for (name, gap), colour in zip(gaps.items(), (SECOND, ESTIMATE), strict=True):
                axes.plot(np.arange(1, len(gap) + 1), gap, "o", color=colour, label=name)
            axes.set(xlabel="move", ylabel="gap (mm)")
            axes.locator_params(axis="x", integer=True)
            axes.legend()
        rows = [(n, f"{g.mean():.4f}", f"{np.sqrt(np.mean(g**2)):.4f}") for n, g in gaps.items()]
        page.table(rows, header=("parameters", "mean (mm)", "RMS (mm)"))
    if ruler is None:
        page.section("Straightness", "Not checked: no poses along a ruler (ruler.csv).")
    else:
        page.section("Straightness", "How far the poses along the ruler are from a line.")
        lines = [(name, f"{1e3 * straightness(m, ruler):.4f}") for name, m in machines.items()]
        page.table(lines, header=("parameters", "RMS (mm)"))


def _history(page: Report, names: Sequence[str], history: Floats) -> None:
    values, sigmas = np.hsplit(1e3 * history[:, 1:], 2)
    text = "Each parameter as known after each pose, less its last value, with two sigmas."
    with page.figure("Online", text, height=4) as figure:
        for index, name in enumerate(names):
            axes: Any = figure.add_subplot(2, (len(names) + 1) // 2, index + 1)
            change, band = values[:, index] - values[-1, index], 2 * sigmas[:, index]
            axes.fill_between(history[:, 0], change - band, change + band, alpha=0.2)
            axes.plot(history[:, 0], change, color=ESTIMATE)
            axes.set(title=name)
        figure.supxlabel("poses", size=9)
        figure.supylabel("mm or mrad", size=9)


def machine_cell_report(cell: MachineCell) -> Report:
    """The first image with its edge lines, and the true parameters."""
    page = Report(f"A simulated machine: {cell.machine}")
    text = "The dots are the pixels that give each edge line."
    with page.figure("The first pose", text, height=6) as figure:
        axes = figure.subplots()
        axes.imshow(next(cell.images()), cmap="gray", vmin=0, vmax=255)
        axes.plot(*cell.edges[0].pixels.reshape(-1, 2).T, ".", color=WARNING, mec=TRUTH, mew=0.3)
        axes.grid(False)
    page.section("True parameters", "In metres, and angles in radians.")
    page.table((name, f"{value:.6f}") for name, value in (cell.parameters | cell.faults).items())
    return page
