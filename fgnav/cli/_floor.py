"""What `run` and `fuse` do with `--floor-map`."""

from collections.abc import Mapping
from itertools import islice
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fgnav.cli._common import Output, option
from fgnav.errors import InputError, NoAnswerError

if TYPE_CHECKING:
    from fgnav.cli._results import Table
    from fgnav.fusion import Fused, Sources
    from fgnav.mapping import FloorMap

MapFloor = Annotated[
    bool, typer.Option("--floor-map", help="Also write floor.yaml and floor.pgm, for planning.")
]
Resolution = Annotated[float | None, option("M", "Floor map: a cell's side; by default 0.05.")]
RobotRadius = Annotated[
    float | None, option("M", "Floor map: so far round the path is free; by default 0.2.")
]
RobotHeight = Annotated[
    float | None, option("M", "Floor map: what is higher is no obstacle; by default the camera's.")
]
StepHeight = Annotated[
    float | None, option("M", "Floor map: what is lower is floor; by default 0.08.")
]
_FLAGS = ("floor_resolution", "robot_radius", "robot_height", "step_height")
_FIRST_SHOTS = 30  # of which one must have depths, unless there is a second camera


class FloorMapper:
    """It refuses what cannot be mapped before the run, and keeps a later failure for the end.

    Attributes:
        floor: The map, once it is made.
        failure: Why there is none, though it was asked for.
    """

    def __init__(self, sources: "Sources", settings: Mapping[str, Any], output: Output) -> None:
        from fgnav.core.arrays import positive
        from fgnav.fusion.internal import shots_to_map

        self._sources, self._output, self._options = sources, output, dict[str, Any]()
        self._is_wanted = settings.get("floor_map", False)
        self.floor: FloorMap | None = None
        self.failure: NoAnswerError | None = None
        for name in (name for name in _FLAGS if settings.get(name) is not None):
            flag = "--" + name.replace("_", "-")
            if not self._is_wanted:
                raise InputError(f"{flag} needs --floor-map")
            self._options[name.removeprefix("floor_")] = positive(settings[name], flag)
        if self._is_wanted:
            self._paths = output.path("floor.yaml"), output.path("floor.pgm")
            first = islice(shots_to_map(sources), _FIRST_SHOTS)
            if len(sources.rig) < 2 and all(shot.depth is None for shot in first):
                raise InputError("a floor map needs depth images, or the images of a stereo pair")

    def write(self, fused: "Fused", results: dict[str, Any], table: "Table") -> None:
        """Make the map, and add its figures to the results and the table."""
        from fgnav import fusion, io

        output, count = self._output, len(self._sources.times)
        if not self._is_wanted or output.interrupted:
            return
        try:
            self.floor = floor = fusion.map_recording(
                self._sources,
                fused,
                progress=lambda shots: output.progress(shots, count, "floor map"),
                **self._options,
            )
        except (InputError, NoAnswerError) as error:
            self.failure = NoAnswerError(f"there is no floor map: {error}")
            results["warnings"].insert(0, str(self.failure))
            return
        io.write_floor_map(self._paths[0], floor)
        results["floor_T_world"] = floor.floor_T_world.matrix().ravel()
        results["warnings"] += floor.warnings
        free, occupied = (each.sum() * floor.resolution**2 for each in (floor.free, floor.occupied))
        table.append(("floor map", f"{free:.1f} m2 free, {occupied:.1f} m2 occupied"))
