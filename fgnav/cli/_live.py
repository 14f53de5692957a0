"""`fgnav live`: a recording played at its own pace."""

from pathlib import Path
from typing import Annotated

import typer

from fgnav.cli._common import DEFAULT_OUT, NoReport, Out, Output, Use, names_in, option
from fgnav.cli._run import From, Lag, Plugins, To, load_plugins, settings_of
from fgnav.cli._view import View


def live(
    source: Annotated[Path, typer.Argument(metavar="RECORDING", help="A recording.")],
    out: Out = DEFAULT_OUT,
    speed: Annotated[float, option("X", "The recording's seconds in one of ours.")] = 1.0,
    use: Use = None,
    lag: Lag = None,
    start: From = None,
    end: To = None,
    plugin: Plugins = None,
    view: View = None,
    truth: Annotated[
        Path | None, option("FILE", "The body's true poses, for ATE and RPE only.")
    ] = None,
    no_report: NoReport = False,
) -> None:
    """Play a recording at its own pace, through the threads that a robot would use."""
    settings = settings_of(locals())
    output = Output(out, "live", settings, no_report=no_report)
    with output.leaving_results():
        from fgnav.cli._estimate import estimate
        from fgnav.io import read_sources

        load_plugins(plugin)
        sources = read_sources(source, use=names_in(use), causal=True)
        estimate(sources, settings, output, of_camera=False)
