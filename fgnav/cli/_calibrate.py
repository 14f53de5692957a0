"""`fgnav calibrate`."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fgnav.cli._common import DEFAULT_OUT, NoReport, Out, Output, option
from fgnav.errors import InputError, NoAnswerError

if TYPE_CHECKING:
    from fgnav.calibration import Calibration, Mechanism, PrinterSettings
    from fgnav.io import CalibrationRun

_TABLE_HELP = "A table of encoder values with images, edge lines or axes; or its folder."
_FIRMWARE_HELP = "Klipper's printer.cfg or the output of Marlin's M503, as the nominal machine."
_MEASURED_HELP = "A parameter that you measured, in metres or radians."
# Residuals this much above their stated noise deserve a look.
_NOISY = 1.5


def _file(text: str) -> Any:
    return typer.Option(metavar="FILE", help=f"{text} beside the table by default.")


def calibrate(
    source: Annotated[Path, typer.Argument(metavar="INPUT", help=_TABLE_HELP)],
    out: Out = DEFAULT_OUT,
    camera: Annotated[Path | None, _file("The camera's calibration; camera.yaml")] = None,
    machine: Annotated[Path | None, _file("The nominal machine; machine.toml")] = None,
    board: Annotated[Path | None, _file("Measured tool positions; board.csv")] = None,
    ruler: Annotated[Path | None, _file("Poses along a straight line; ruler.csv")] = None,
    firmware: Annotated[Path | None, option("FILE", _FIRMWARE_HELP)] = None,
    measured: Annotated[list[str] | None, option("NAME=VALUE,SIGMA", _MEASURED_HELP)] = None,
    fix: Annotated[list[str] | None, option("NAME[=VALUE]", "Hold a parameter as it is.")] = None,
    pixel_sigma: Annotated[
        float, typer.Option(metavar="PX", help="The noise of edge lines that state none.")
    ] = 0.1,
    online: Annotated[
        bool, typer.Option("--online", help="Estimate pose by pose, and write online.csv.")
    ] = False,
    no_report: NoReport = False,
) -> None:
    """Calibrate a parallel robot from a camera's view of its legs."""
    import numpy as np

    from fgnav import calibration
    from fgnav.core.timing import stopwatch
    from fgnav.io import read_calibration_run
    from fgnav.report import calibration_report
    from fgnav.report.internal import PARAMETER_HEADER, parameter_rows, tool_sentence

    run = read_calibration_run(
        source,
        camera=camera,
        machine=machine,
        board=board,
        ruler=ruler,
        firmware=firmware,
        pixel_sigma=pixel_sigma,
    )
    run = replace(run, mechanism=_with_known(run.mechanism, measured or [], fix or []))
    settings = {"input": source, **run.files, "pixel_sigma": pixel_sigma, "online": online}
    settings |= {"measured": measured or [], "fix": fix or []}
    output = Output(out, "calibrate", settings, no_report=no_report)
    warnings = []
    if "machine" not in run.files:
        guessed = "rods and E are assumed" if firmware else "I4 is the nominal"
        warnings.append(f"no machine.toml: fgnav's own {guessed}")
    views, history, steps, seconds = [], [], None, list[float]()
    with stopwatch(seconds.append):
        calibrator = calibration.Calibrator(run.mechanism, camera=run.camera)
        for view in output.progress(run.views(), len(run.encoders), "poses"):
            views.append(view)
            if online:
                calibrator.add(view)
            if calibrator.identified:
                known, key = calibrator.estimator, calibrator.parameters_key
                history.append(
                    [len(views), *known.estimate(key), *np.diag(known.covariance(key)) ** 0.5]
                )
        try:
            steps = calibration.four_steps(run.mechanism, views, camera=run.camera)
        except NoAnswerError as error:
            warnings.append(f"the four steps were left out: {error}")
        start = steps.parameters if steps else None
        result = (
            calibrator.result()
            if online
            else calibration.calibrate(run.mechanism, views, camera=run.camera, start=start)
        )
    if result.noise_ratio > _NOISY:
        warnings.append(
            f"the noise is {result.noise_ratio:.1f} times that stated; sigmas follow it"
        )
    warnings += [
        f"pose {p}, rod {rod} set aside: {why}" for (p, rod), why in result.set_aside.items()
    ]
    _write_tables(output, run, result, views, history if online else None)
    printer = _printer(output, run, result)
    names = run.mechanism.parameters
    results = {
        "parameters": {name: result.parameters.get(name) for name in names},
        "sigmas": {name: result.sigmas.get(name) for name in names},
        "nominal": names,
        "covariance": result.covariance,
        "missing": result.missing,
        "faults": [asdict(fault) for fault in result.faults],
        "deviations": result.deviations,
        "deviation_sigmas": result.deviation_sigmas,
        "tool_change": result.tool_change,
        "tool_sigma": result.tool_sigma,
        "unobservable": result.unobservable,
        "four_steps": steps and steps.parameters,
        "poses": len(views),
        "rods_used": len(result.residuals),
        "set_aside": [
            {"pose": p, "rod": r, "reason": why} for (p, r), why in result.set_aside.items()
        ],
        "noise_ratio": result.noise_ratio,
        "checks": _checks(run, result),
        "estimation_seconds": seconds[0],
        "warnings": warnings,
    }

    def report() -> Any:
        shown = [text for text in warnings if not text.startswith("pose ")]
        extras: dict[str, Any] = {"board": run.board, "ruler": run.ruler, "steps": steps}
        return calibration_report(
            result, history=np.array(history), warnings=shown, settings=printer, **extras
        )

    rows = parameter_rows(result)
    output.finish(results, rows, report, header=PARAMETER_HEADER, verdict=result.verdict)
    print(f"\n{tool_sentence(result)}", *result.unobservable, sep="\n")
    if printer:
        print(f"\nFor Klipper:\n{printer.klipper()}\nFor Marlin:\n{printer.marlin()}", end="")


def _with_known(mechanism: "Mechanism", measured: list[str], fixed: list[str]) -> "Mechanism":
    present = {**mechanism.parameters, **mechanism.deviations}
    present |= {"rod_radius": mechanism.rod_radius, "rod_spacing": mechanism.rod_spacing}
    for flag, texts in (("--measured", measured), ("--fix", fixed)):
        for text in texts:
            name, _, given = (part.strip() for part in text.partition("="))
            if flag == "--fix":
                given = f"{given or present.get(name, 0)},0"
            try:
                value, sigma = map(float, given.split(","))
            except ValueError:
                form = "NAME or NAME=VALUE" if flag == "--fix" else "NAME=VALUE,SIGMA"
                raise InputError(f"{flag} takes {form}, not {text!r}") from None
            if abs(value - present.get(name, 0)) > 1 + abs(present.get(name, 0)):
                raise InputError(f"{flag} {text} is far from the nominal; is it in metres?")
            mechanism = mechanism.with_measured(name, value, sigma=sigma)
    return mechanism


def _printer(
    output: Output, run: "CalibrationRun", result: "Calibration"
) -> "PrinterSettings | None":
    """Write a linear delta's settings, unless the result is not to be used."""
    from fgnav.calibration import LINEAR_DELTA, printer_settings
    from fgnav.io.internal import write_atomically

    if run.mechanism.layout is not LINEAR_DELTA.layout or result.verdict.level == "failed":
        return None
    settings = printer_settings(result, before=run.settings)
    write_atomically(output.path("klipper.cfg"), settings.klipper())
    write_atomically(output.path("marlin.gcode"), settings.marlin())
    return settings


def _checks(run: "CalibrationRun", result: "Calibration") -> dict[str, dict[str, float]]:
    from fgnav.calibration import displacement_gaps, straightness
    from fgnav.calibration.internal import starting_machine

    machines = {"nominal": starting_machine(result)} | (
        {} if result.missing else {"identified": result.mechanism}
    )
    checks: dict[str, dict[str, float]] = {name: {} for name in machines}
    for name, machine in machines.items():
        if run.board is not None:
            gaps = displacement_gaps(machine, *run.board)
            checks[name] |= {"gap_mean": gaps.mean(), "gap_rms": (gaps**2).mean() ** 0.5}
        if run.ruler is not None:
            checks[name]["straightness"] = straightness(machine, run.ruler)
    return checks


def _write_tables(
    output: Output,
    run: "CalibrationRun",
    result: "Calibration",
    views: list[Any],
    history: list[list[Any]] | None,
) -> None:
    from fgnav.calibration import RodEdges, rod_axes
    from fgnav.calibration.internal import fitted_machine
    from fgnav.io.internal import write_csv, write_machine, write_views

    machine = run.mechanism
    if run.camera and isinstance(views[0], RodEdges):
        axes = [rod_axes(view, run.camera, machine.rod_radius) for view in views]
        write_views(output.path("rod-axes.csv"), machine, axes)
    residuals = ([*key, *row] for key, row in result.residuals.items())
    write_csv(output.path("residuals.csv"), ["pose", "rod", "r1", "r2", "r3", "r4"], residuals)
    encoders = fitted_machine(result).inverse(result.next_poses)
    write_csv(
        output.path("next-poses.csv"),
        [*machine.workspace, *(f"q{leg + 1}" for leg in range(encoders.shape[1]))],
        ([*pose, *row] for pose, row in zip(result.next_poses, encoders, strict=True)),
    )
    if history is not None:
        header = ["poses", *machine.parameters, *(f"sigma_{name}" for name in machine.parameters)]
        write_csv(output.path("online.csv"), header, history)
    if not result.missing:
        write_machine(
            output.path("calibrated.toml"), result.mechanism, result.camera_T_base.inverse()
        )
