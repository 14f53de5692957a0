"""`fgnav simulate` and `fgnav bench`."""

import shlex
from contextlib import closing
from pathlib import Path
from typing import Annotated, Any

import typer

from fgnav.cli._common import (
    DEFAULT_OUT,
    NoReport,
    Out,
    Output,
    Seed,
    Settings,
    parse_settings,
    print_table,
)
from fgnav.errors import InputError

_SCENARIO_HELP = "A name from 'fgnav bench --list', or module:name."


def simulate(
    scenario: Annotated[str, typer.Argument(metavar="SCENARIO", help=_SCENARIO_HELP)],
    seed: Seed = 0,
    out: Out = DEFAULT_OUT,
    changes: Settings = None,
    no_report: NoReport = False,
) -> None:
    """Write a scenario as input files for the other commands, with its truth."""
    from fgnav.montecarlo import find_scenario

    found = find_scenario(scenario)
    if found.write is None:
        raise InputError(f"the scenario {scenario} has no input files; it is for 'fgnav bench'")
    parameters = found.parameters(parse_settings(changes))
    settings = {"scenario": scenario, "parameters": parameters}
    output = Output(out, "simulate", settings, no_report=no_report, seed=seed)
    world = found.world(seed, **parameters)
    command = ["fgnav", *found.write(out, world)]
    table = [("scenario", scenario), ("seed", seed), *parameters.items()]

    def report() -> Any:
        from fgnav.report import Report

        page = found.picture(world) if found.picture else Report(scenario)
        page.section("Settings")
        page.table(table)
        return page

    output.finish({"next_command": command}, table, report)
    print(f"Next: {shlex.join([*command, '--out', str(out / 'result')])}")


def bench(
    scenario: Annotated[str, typer.Argument(metavar="SCENARIO", help=_SCENARIO_HELP)] = "",
    runs: Annotated[int, typer.Option(metavar="N", help="Runs for each method.")] = 10,
    seed: Seed = 0,
    out: Out = DEFAULT_OUT,
    methods: Annotated[str, typer.Option(metavar="A,B", help="The methods to compare.")] = "",
    changes: Settings = None,
    sweep: Annotated[
        list[str] | None, typer.Option(metavar="NAME=A,B", help="Repeat for each of these values.")
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(metavar="N", help="Local processes; one a core by default.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this dask cluster.")
    ] = None,
    wait: Annotated[
        float, typer.Option(metavar="S", help="How long the scheduler may be without workers.")
    ] = 30.0,
    retry_failed: Annotated[
        bool, typer.Option("--retry-failed", help="Do the folder's failed runs again.")
    ] = False,
    timeout: Annotated[
        float | None, typer.Option(metavar="S", help="Fail a method that takes longer on a run.")
    ] = None,
    recordings: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Study its real recordings; each run is one start."),
    ] = None,
    list_: Annotated[
        bool, typer.Option("--list", help="Name the scenarios, or describe one.")
    ] = False,
    no_report: NoReport = False,
) -> None:
    """Compare methods by Monte Carlo. The same command resumes an unfinished campaign."""
    from fgnav.montecarlo import Campaign, find_recordings, find_scenario, scenario_names
    from fgnav.montecarlo.internal import text_table

    if recordings is not None:
        scenario = scenario or "recordings"
    if list_ and not scenario:
        return print_table(list(scenario_names().items()))
    if not scenario:
        raise InputError("name a scenario; 'fgnav bench --list' shows them")
    found = find_scenario(scenario)
    if list_:
        print_table([("methods", ", ".join(found.methods)), *found.parameters().items()])
        metrics = {**found.metrics}
        metrics.setdefault("seconds", ("s", "The method's time"))
        print()
        return print_table([(n, *m) for n, m in metrics.items()], ("metric", "unit", "meaning"))
    parameters = parse_settings(changes)
    swept = {name: values.split(",") for name, values in parse_settings(sweep).items()}
    if recordings is not None:
        if not {"folder", "recording"} <= found.parameters().keys():
            raise InputError(f"--recordings is for the scenario 'recordings', not for {scenario}")
        parameters["folder"] = str(recordings.resolve())
        if "recording" not in parameters | swept:
            swept = {"recording": find_recordings(recordings), **swept}
    chosen = [name.strip() for name in methods.split(",") if name.strip()]
    settings = {
        "scenario": scenario,
        "runs": runs,
        "methods": chosen or list(found.default_methods or found.methods),
        "parameters": found.parameters(parameters),
        "sweep": swept,
        "timeout": timeout,
    }
    inputs = [recordings] if recordings else []
    output = Output(out, "bench", settings, no_report=no_report, seed=seed, inputs=inputs)
    campaign = Campaign(
        scenario,
        runs=runs,
        seed=seed,
        methods=chosen,
        parameters=parameters,
        sweep=swept,
        folder=out,
        retry_failed=retry_failed,
        timeout=timeout,
    )
    finished = campaign.iterate(
        jobs=jobs, scheduler=scheduler, wait=wait, stop=lambda: output.interrupted
    )
    with closing(finished):
        for _ in output.progress(finished, campaign.remaining, "runs"):
            pass
    summary = campaign.summary()
    campaign.write(out)
    return output.finish(summary, [[text_table(summary)]], campaign.report)
