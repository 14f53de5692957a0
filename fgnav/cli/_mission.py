"""`fgnav mission`."""

from typing import Annotated, Any

import typer

from fgnav.cli._common import DEFAULT_OUT, NoReport, Out, Output, Seed
from fgnav.cli._view import View, viewing
from fgnav.errors import InputError


def mission(
    scenario: Annotated[str, typer.Argument(metavar="SCENARIO", help="depot.")],
    seed: Seed = 0,
    out: Out = DEFAULT_OUT,
    faults: Annotated[
        bool, typer.Option("--faults", help="Let four things go wrong on the way.")
    ] = False,
    without: Annotated[
        list[str] | None, typer.Option(metavar="SOURCE", help="Leave this out of the graph.")
    ] = None,
    view: View = None,
    no_report: NoReport = False,
) -> None:
    """Run all methods in one closed loop, on one graph."""
    from fgnav.io.internal import write_mission
    from fgnav.mission import SOURCES, MissionStep
    from fgnav.mission.internal import MOST_STEPS
    from fgnav.montecarlo.internal import drive
    from fgnav.scenarios import depot

    if scenario != "depot" or not set(without or ()) <= set(SOURCES):
        raise InputError(f"the one mission is depot, and its sources are {', '.join(SOURCES)}")
    sources = [source for source in SOURCES if source not in (without or ())]
    settings = {"scenario": scenario, "faults": faults, "sources": sources}
    output = Output(out, "mission", settings, no_report=no_report, seed=seed)
    world = depot(seed, faults=faults)
    with viewing(view) as viewers:

        def show(step: MissionStep) -> None:
            for viewer in viewers:
                viewer.show_polygon(step.time, "region", step.region.polygon)
                viewer.show_polygon(step.time, "keep-out", step.keep_out)
                viewer.show_plan(step.time, step.route)

        steps = output.progress(range(MOST_STEPS), None, "steps")
        result, score = drive(world, sources, steps=steps, listeners=viewers, on_step=show)
        for viewer in viewers:
            viewer.show_result(result.smoothed)
    write_mission(out, result, score.truth)
    figures = {
        "steps": len(result.steps),
        "reached": score.reached,
        "least_gap": score.least_gap,
        "inside": float(score.inside.mean()),
        "camera_rmse": float((score.errors**2).mean() ** 0.5),
        "camera_nees": float(score.nees.mean()),
        "calibration_error": score.calibration_error,
    }
    table = [(name, f"{v:.4g}" if isinstance(v, float) else v) for name, v in figures.items()]
    machine = {name: getattr(result.calibration, name, None) for name in ("parameters", "sigmas")}

    def report() -> Any:
        from fgnav.report.internal import mission_report

        return mission_report(result, world.site, score, table)

    results = {**figures, **machine, "warnings": result.warnings}
    output.finish(results, table, report, verdict=result.verdict)
