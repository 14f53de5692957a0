"""`fgnav mission` and `fgnav fuse`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from fgnav.cli._common import DEFAULT_OUT, NoReport, Out, Output, Seed
from fgnav.errors import InputError, NoAnswerError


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
    no_report: NoReport = False,
) -> None:
    """Run all methods in one closed loop, on one graph."""
    from fgnav.io.internal import write_mission
    from fgnav.mission import SOURCES
    from fgnav.mission.internal import MOST_STEPS
    from fgnav.montecarlo.internal import drive
    from fgnav.scenarios import depot

    if scenario != "depot" or not set(without or ()) <= set(SOURCES):
        raise InputError(f"the one mission is depot, and its sources are {', '.join(SOURCES)}")
    sources = [source for source in SOURCES if source not in (without or ())]
    settings = {"scenario": scenario, "faults": faults, "sources": sources}
    output = Output(out, "mission", settings, no_report=no_report, seed=seed)
    world = depot(seed, faults=faults)
    result, score = drive(world, sources, steps=output.progress(range(MOST_STEPS), None, "steps"))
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

    output.finish({**figures, **machine, "warnings": result.warnings}, table, report)
    if not result.arrived:
        raise NoAnswerError("the robot did not arrive at its goal")


def fuse(
    setup: Annotated[Path, typer.Argument(metavar="FILE.toml", help="Names the sources.")],
    out: Out = DEFAULT_OUT,
    lag: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Keep only this much of the past.")
    ] = None,
    truth: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The body's true poses, for ATE and RPE only."),
    ] = None,
    no_report: NoReport = False,
) -> None:
    """Fuse any mix of recorded sources in one graph."""
    import numpy as np

    from fgnav import fusion, io
    from fgnav.cli._results import run_report, score
    from fgnav.io.internal import poses_at_frames

    sources = io.read_sources(setup)
    settings = {"setup": setup, "lag": lag, "truth": truth}
    output = Output(out, "fuse", settings, no_report=no_report, inputs=sources.files)
    numbers = np.arange(len(sources.times))
    true = None if truth is None else poses_at_frames(truth, numbers, sources.times)
    paths = [output.path(name) for name in ("trajectory.tum", "online.tum", "targets.csv")]
    fused = fusion.fuse(
        sources, lag=lag, progress=lambda items: output.progress(items, len(numbers), "poses")
    )
    result = fused.tracking.navigation
    io.write_trajectory(paths[0], result.smoothed)
    io.write_trajectory(paths[1], result.online)
    io.write_covariances(output.path("covariances.csv"), result.online)
    results: dict[str, Any] = {
        "frames": len(result.online),
        "estimation_seconds": result.seconds,
        "metric": result.metric,
        "used": fused.used,
        "set_aside": fused.set_aside,
        "warnings": fused.warnings,
    }
    table: list[tuple[str, object]] = [
        ("poses", len(result.online)),
        ("estimation", f"{result.seconds:.2f} s"),
    ]
    if sources.origin is not None:
        results["origin"] = sources.origin
        table.append(("origin", "{:.7f}, {:.7f} degrees, {:.2f} m".format(*sources.origin)))
    for name in fused.used | fused.set_aside:
        table.append(
            (name, f"{fused.used.get(name, 0)} used, {fused.set_aside.get(name, 0)} set aside")
        )
    if fused.tracking.smoothed:
        io.write_targets(paths[2], fused.tracking.smoothed, sources.times, sources.frame_numbers)
        results["targets"] = len({estimate.target for estimate in fused.tracking.smoothed})
    comparison = score(result, true, results, table)
    output.finish(
        results,
        table,
        lambda: run_report(fused.tracking, comparison, table, results, None),
        verdict=result.verdict,
    )
