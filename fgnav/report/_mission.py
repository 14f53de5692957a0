"""A mission's page, on which a slider moves through time."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import shapely

from fgnav.core.arrays import Floats
from fgnav.core.planar import planar
from fgnav.evaluation.internal import MissionScore
from fgnav.mission import Mission, MissionStep
from fgnav.report._page import ESTIMATE, SECOND, TRUTH, WARNING, Report, log_scale
from fgnav.scenarios import Site

_FLOORS = ("#f4f4f6", "#e6e6e6", "#eee6da", "#e2eedc")
_REGION = "#2e9e5b"
_ZOOM = 0.8  # metres across the close view
_SCRIPT = """<script>
const slider = document.getElementById("step");
function show() {
  const now = document.getElementById("s" + slider.value);
  for (const use of document.querySelectorAll(".now")) use.setAttribute("href", "#" + now.id);
  document.getElementById("close").setAttribute("viewBox", now.dataset.view);
  document.getElementById("clock").textContent = now.dataset.clock;
}
slider.addEventListener("input", show);
show();
</script>"""


def mission_report(
    mission: Mission, site: Site, score: MissionScore, table: Iterable[Sequence[object]]
) -> Report:
    report = Report("Mission")
    report.verdict(mission.verdict)
    report.table(table)
    report.warnings(mission.warnings)
    report.section(
        "Step by step",
        "Blue: the estimate and its 3-sigma ellipse. Green: the polygon. Black: the truth. Orange: "
        f"the plan. Red: the vehicle and its predicted path. The close view is {_ZOOM} m wide.",
    )
    floors = [_shape(c, "none", _FLOORS[i % 4]) for i, c in enumerate(site.floors.values())]
    shelves = [_shape(shelf, "none", "#999") for shelf in site.shelves]
    marks = [
        _dot((m.x, m.y), 0.15, "rgb({:.0f},{:.0f},{:.0f})".format(*m.colour or (0, 0, 0)))
        for m in site.landmarks
    ]
    ground = "".join([*floors, *shelves, *marks, _shape(score.truth.positions[:, :2], TRUTH)])
    steps = "".join(_step(i, step, site, score) for i, step in enumerate(mission.steps))
    west, south, east, north = site.hall.bounds
    both = '<g transform="scale(1 -1)"><use href="#ground"/><use class="now"/></g></svg>'
    report.markup(
        f'<svg width="0" height="0"><defs><g id="ground">{ground}</g>{steps}</defs></svg>'
        f'<svg width="71%" viewBox="{west} {-north} {east - west} {north - south}">{both} '
        f'<svg id="close" width="28%">{both}'
        f'<input id="step" type="range" min="0" max="{len(mission.steps) - 1}" '
        f'value="{len(mission.steps) // 4}" style="width: 100%" aria-label="step">'
        f'<p id="clock"></p>{_SCRIPT}'
    )
    with report.figure("Error and uncertainty", height=3) as figure:
        errors, areas = figure.subplots(1, 2)
        sigmas = [np.sqrt(np.trace(step.covariance[3:, 3:])) for step in mission.steps]
        errors.fill_between(range(len(sigmas)), 3 * np.array(sigmas), alpha=0.2, label="3 sigma")
        errors.plot(score.errors, color=ESTIMATE, label="error")
        errors.set(xlabel="step", ylabel="position (m)")
        errors.legend()
        areas.plot([step.region.area for step in mission.steps], color=_REGION)
        areas.set(xlabel="step", ylabel="the polygon's area (m²)")
        log_scale(areas)
    return report


def _step(index: int, step: MissionStep, site: Site, score: MissionScore) -> str:
    (x, y, heading), derivative = planar(step.world_T_body)
    parts = [_shape(part, WARNING, WARNING + "22") for part in shapely.get_parts(step.keep_out)]
    parts.append(_dot(score.vehicle[index], site.vehicle_radius, "#2224"))
    parts += [_shape(_ellipse(t.position, t.covariance), WARNING) for t in step.targets]
    parts += [
        _shape(step.route, SECOND),
        _dot((x, y), site.robot_radius, ESTIMATE + "22"),
        _shape(step.region.polygon, _REGION, _REGION + "33"),
        _shape(_ellipse(np.array([x, y]), derivative @ step.covariance @ derivative.T), ESTIMATE),
        _shape(np.array([x, y]) + np.outer([0, 0.3], [np.cos(heading), np.sin(heading)]), ESTIMATE),
        _dot(score.truth.positions[index], 0.006, TRUTH),
    ]
    view = f"{x - _ZOOM / 2:.3f} {-y - _ZOOM / 2:.3f} {_ZOOM} {_ZOOM}"
    clock = f"Step {index}, {step.time:.1f} s: error {score.errors[index]:.3f} m"
    return f'<g id="s{index}" data-view="{view}" data-clock="{clock}">{"".join(parts)}</g>'


def _ellipse(centre: Floats, covariance: Floats) -> Floats:
    angles = np.linspace(0, 2 * np.pi, 25)
    circle = 3 * np.column_stack([np.cos(angles), np.sin(angles)])
    return np.asarray(centre[:2] + circle @ np.linalg.cholesky(covariance[:2, :2]).T)


def _shape(outline: Any, stroke: str, fill: str = "none") -> str:
    corners = shapely.get_coordinates(outline) if isinstance(outline, shapely.Geometry) else outline
    points = " ".join(f"{x:.3f},{y:.3f}" for x, y in corners)
    style = f'stroke="{stroke}" fill="{fill}" vector-effect="non-scaling-stroke"'
    return f'<polyline points="{points}" {style}/>'


def _dot(centre: Any, radius: float, fill: str) -> str:
    return f'<circle cx="{centre[0]:.3f}" cy="{centre[1]:.3f}" r="{radius}" fill="{fill}"/>'
