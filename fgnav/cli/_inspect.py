"""`fgnav inspect`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fgnav.cli._common import DEFAULT_OUT, NoReport, Out, Output, Use, names_in, option
from fgnav.errors import NoAnswerError

if TYPE_CHECKING:
    from fgnav.io import Listing
    from fgnav.report import Report

_HEADER = ("name", "used as", "count", "Hz", "seconds", "gaps", "what")


def inspect(
    recording: Annotated[
        Path, typer.Argument(metavar="RECORDING", help="A bag, a folder, or a sources file.")
    ],
    out: Out = DEFAULT_OUT,
    use: Use = None,
    camera: Annotated[Path | None, option("FILE", "The cameras' calibration.")] = None,
    no_report: NoReport = False,
) -> None:
    """List a recording's sensors, and write the sources.toml that run would use."""
    from fgnav.io import inspect_recording
    from fgnav.io.internal import write_atomically

    settings = {"recording": recording, "use": use, "camera": camera}
    output = Output(out, "inspect", settings, no_report=no_report)
    found = inspect_recording(recording, use=names_in(use), camera=camera)
    if found.sources is not None:
        write_atomically(output.path_unless_edited("sources.toml"), found.sources)
    table = [_row(sensor) for sensor in found.sensors]
    remarks = [
        *(f"{each.name} is not used: {each.reason}" for each in found.sensors if each.reason),
        *(f"missing: {text}" for text in found.missing),
    ]
    results: dict[str, Any] = {
        "layout": found.layout,
        "sensors": [asdict(sensor) for sensor in found.sensors],
        "missing": found.missing,
        "warnings": found.warnings,
    }

    def report() -> "Report":
        from fgnav.report import Report

        page = Report(f"{recording.name}: {found.layout}")
        page.table(table, header=_HEADER)
        page.warnings([*remarks, *results["warnings"]])
        return page

    output.finish(results, table, report, header=_HEADER, footer=remarks)
    if found.sources is None:
        raise NoAnswerError(f"{recording}: it has no sensor that can be used")


def _row(sensor: "Listing") -> list[object]:
    longest = max((end - start for start, end in sensor.gaps), default=0)
    unused = f"({sensor.kind})" if sensor.kind else "-"
    no_gaps = "none" if sensor.rate else ""
    return [
        sensor.name,
        sensor.kind if sensor.used else unused,
        "" if sensor.count is None else sensor.count,
        "" if sensor.rate is None else f"{sensor.rate:.3g}",
        "" if sensor.seconds is None else f"{sensor.seconds:.1f}",
        f"{len(sensor.gaps)}, to {longest:.2f} s" if sensor.gaps else no_gaps,
        sensor.detail,
    ]
