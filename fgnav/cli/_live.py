"""`fgnav live`: a recording played at its own pace, or a robot's ROS 2 topics."""

from pathlib import Path
from typing import Annotated

import typer

from fgnav.cli._common import DEFAULT_OUT, NoReport, Out, Output, Use, names_in, option
from fgnav.cli._run import (
    BodyTruth,
    From,
    Lag,
    Map,
    Plugins,
    Resume,
    SaveMap,
    To,
    load_plugins,
    settings_of,
)
from fgnav.cli._view import View
from fgnav.errors import InputError

_OF_ROS = ("sources", "camera", "seconds", "map_frame", "odom_frame", "map_tf", "odom_tf")
_OF_RECORDINGS = ("speed", "from", "to", "plugin")


def live(
    source: Annotated[
        Path, typer.Argument(metavar="RECORDING", help="A recording, or the word ros2.")
    ],
    out: Out = DEFAULT_OUT,
    speed: Annotated[float, option("X", "The recording's seconds in one of ours.")] = 1.0,
    use: Use = None,
    lag: Lag = None,
    start: From = None,
    end: To = None,
    plugin: Plugins = None,
    map: Map = None,
    save_map: SaveMap = None,
    resume: Resume = False,
    view: View = None,
    truth: BodyTruth = None,
    sources: Annotated[Path | None, option("FILE", "ros2: the sensors and their topics.")] = None,
    camera: Annotated[Path | None, option("FILE", "ros2: the cameras' calibration.")] = None,
    seconds: Annotated[float | None, option("S", "ros2: stop after this long.")] = None,
    map_frame: Annotated[str | None, option("NAME", "ros2: the name of map.")] = None,
    odom_frame: Annotated[str | None, option("NAME", "ros2: the name of odom.")] = None,
    map_tf: Annotated[
        bool | None, typer.Option(help="ros2: publish map -> odom; by default if no node does.")
    ] = None,
    odom_tf: Annotated[
        bool | None, typer.Option(help="ros2: the same for odom -> base_link.")
    ] = None,
    no_report: NoReport = False,
) -> None:
    """Run on a robot's ROS 2 topics, or play a recording at its own pace as if it were one."""
    settings, is_node = settings_of(locals()), str(source) == "ros2"
    for name in _OF_RECORDINGS if is_node else _OF_ROS:
        if settings.pop(name) is not None and (name != "speed" or speed != 1):
            whose = "a recording" if is_node else "fgnav live ros2"
            raise InputError(f"--{name.replace('_', '-')} is only for {whose}")
    settings["input"] = "ros2" if is_node else source
    output = Output(out, "live", settings, no_report=no_report)
    with output.leaving_results():
        if is_node:
            from fgnav.cli._ros2 import run_node

            run_node(settings, output)
            return
        from fgnav.cli._estimate import estimate
        from fgnav.io import read_sources

        load_plugins(plugin)
        recorded = read_sources(source, use=names_in(use), causal=True)
        estimate(recorded, settings, output, of_camera=False)
