"""`fgnav plan`."""

import math
import statistics
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fgnav.cli._common import DEFAULT_OUT, NoReport, Out, Output, option
from fgnav.errors import InputError, NoAnswerError

if TYPE_CHECKING:
    from fgnav.planning import Map

_DRAWN_ROUTES = 200


def plan(
    source: Annotated[
        Path, typer.Argument(metavar="MAP", help="ROS YAML, Moving AI, GeoJSON or ESRI ASCII grid.")
    ],
    start: Annotated[str | None, option("X,Y[,YAW]", "In map coordinates and radians.")] = None,
    goal: Annotated[str | None, option("X,Y[,YAW]", "Without a yaw, any will do.")] = None,
    queries: Annotated[Path | None, option("FILE", "A .scen or a CSV of starts and goals.")] = None,
    out: Out = DEFAULT_OUT,
    clearance: Annotated[float, option("M", "The distance that is always kept.")] = 0.0,
    preferred_clearance: Annotated[float, option("M", "Kept unless it costs too much.")] = 0.0,
    turn_radius: Annotated[float | None, option("M", "Also plan a drivable path.")] = None,
    reverse: Annotated[bool, typer.Option("--reverse", help="The path may run backwards.")] = False,
    cell_size: Annotated[float | None, option("M", "The cell of the search's raster.")] = None,
    smoothing: Annotated[float, option("RATIO", "What straightening may cost.")] = 1.001,
    unknown_is_free: Annotated[
        bool, typer.Option("--unknown-is-free", help="Enter a ROS map's unknown cells.")
    ] = False,
    keep_out: Annotated[Path | None, option("FILE", "A ROS mask of blocked cells.")] = None,
    cost_mask: Annotated[Path | None, option("FILE", "A ROS mask of speed lost, in %.")] = None,
    height: Annotated[Path | None, option("FILE", "An ASCII grid, image or .npy.")] = None,
    height_scale: Annotated[float, option("M", "The height of one unit in that file.")] = 1.0,
    climb_weight: Annotated[float, option("W", "The cost of a metre climbed.")] = 1.0,
    closeness_weight: Annotated[float, option("W", "The extra cost of a metre at a wall.")] = 1.0,
    no_report: NoReport = False,
) -> None:
    """Plan a route across a map, and with a turn radius a drivable path."""
    from fgnav.io import read_map
    from fgnav.planning import Costs

    if (start is None, goal is None) != (queries is not None,) * 2:
        raise InputError("give either --start and --goal, or --queries")
    ends = [
        _pose(text, name) for text, name in ((start, "start"), (goal, "goal")) if text is not None
    ]
    layers: dict[str, Any] = {
        "unknown_is_free": unknown_is_free,
        "keep_out": keep_out,
        "cost_mask": cost_mask,
        "height": height,
        "height_scale": height_scale,
    }
    weights: dict[str, Any] = {"climb_weight": climb_weight, "closeness_weight": closeness_weight}
    options: dict[str, Any] = {
        "clearance": clearance,
        "preferred_clearance": preferred_clearance,
        "turn_radius": turn_radius,
        "reverse": reverse,
        "cell_size": cell_size,
        "smoothing": smoothing,
    }
    asked = dict(zip(("start", "goal"), ends, strict=True)) if ends else {"queries": queries}
    settings = {"map": source, **asked, **options, **layers, **weights}
    output = Output(out, "plan", settings, no_report=no_report)
    options["costs"] = Costs(**weights)
    job = _Job(source, read_map(source, **layers), options, output)
    if queries is None:
        job.one(*ends)
    else:
        job.many(queries)


def _pose(text: str, name: str) -> list[float]:
    try:
        values = [float(part) for part in text.replace("\u2212", "-").split(",")]
    except ValueError:
        values = []
    if len(values) not in (2, 3) or not all(map(math.isfinite, values)):
        raise InputError(f"--{name} must be X,Y or X,Y,YAW, not {text!r}")
    return values


class _Job:
    def __init__(self, source: Path, area: "Map", options: dict[str, Any], output: Output) -> None:
        self._source, self._area, self._options, self._output = source, area, options, output

    def one(self, start: list[float], goal: list[float]) -> None:
        from fgnav.io.internal import write_path, write_route

        answer, failure = self._answer(start, goal)
        route, path = answer.pop("points"), answer.pop("path")
        warnings = []
        if any(len(end) == 3 and abs(end[2]) > math.tau + 0.01 for end in (start, goal)):
            warnings.append("a yaw is beyond a full turn; it is taken in radians, not degrees")
        if route is not None:
            write_route(self._output.path("route.csv"), route)
        if path is not None:
            write_path(self._output.path("path.csv"), self._samples(path))
            answer["segments"] = [vars(segment) for segment in path.segments]
        for name, made in (("route.csv", route), ("path.csv", path)):
            if made is None and (self._output.folder / name).exists():
                warnings.append(f"{name} in the folder is from an earlier run")
        table = [
            (name.replace("_", " "), value if isinstance(value, str) else f"{value:.3f}")
            for name, value in answer.items()
            if isinstance(value, str | float)
        ]
        routes = [] if route is None else [route]
        shown = [str(failure), *warnings] if failure else warnings
        self._output.finish(
            {**answer, "warnings": warnings},
            table,
            lambda: self._report(
                routes, path=path, ends=(start, goal), table=table, warnings=shown
            ),
        )
        if failure:
            raise failure

    def many(self, file: Path) -> None:
        from fgnav.io import read_queries
        from fgnav.io.internal import write_routes

        queries, target = read_queries(file, self._area), self._output.path("routes.jsonl")
        answers, warnings = [], []
        for number, query in enumerate(self._output.progress(queries, len(queries), "queries"), 1):
            answer, failure = self._answer(query[:2], query[2:])
            if path := answer.pop("path"):
                answer["segments"] = [vars(segment) for segment in path.segments]
            answers.append(answer)
            if failure:
                warnings.append(f"query {number}: {failure}")
        write_routes(target, answers)
        solved = [answer for answer in answers if answer["reason"] is None]
        failures = Counter(answer["reason"] for answer in answers if answer["reason"])
        median = statistics.median(answer["seconds"] for answer in answers)
        results = {"queries": len(answers), "solved": len(solved)}
        table = [*results.items(), *failures.items(), ("median query", f"{1e3 * median:.2f} ms")]
        totals = {name: sum(answer[name] for answer in solved) for name in ("length", "cost")}
        routes = [answer["points"] for answer in solved[:: len(solved) // _DRAWN_ROUTES + 1]]
        self._output.finish(
            {
                **results,
                **totals,
                "failures": failures,
                "median_seconds": median,
                "warnings": warnings,
            },
            table,
            lambda: self._report(routes, table=table, warnings=warnings),
        )
        if not solved:
            raise NoAnswerError(f"no query has a route; {warnings[0]}")

    def _answer(self, start: Any, goal: Any) -> tuple[dict[str, Any], NoAnswerError | None]:
        from fgnav import planning
        from fgnav.core.timing import stopwatch

        answer: dict[str, Any] = dict.fromkeys(("points", "length", "cost", "reason", "path"))
        with stopwatch(lambda seconds: answer.update(seconds=seconds)):
            try:
                found = planning.plan(self._area, start, goal, **self._options)
            except planning.NoRouteError as error:
                answer.update(points=error.route, reason=error.reason)
                return answer, error
        final = found.path or found
        answer.update(points=found.route, length=final.length, cost=final.cost, path=found.path)
        if found.path:
            answer.update(route_length=found.length, route_cost=found.cost)
        return answer, None

    def _samples(self, path: Any) -> Any:
        cell = min(self._area.resolution, self._options["cell_size"] or math.inf)
        return path.sample(min(cell / 2, max(self._options["turn_radius"] / 20, cell / 50)))

    def _report(self, routes: list[Any], **parts: Any) -> Any:
        from fgnav.io.internal import map_kind
        from fgnav.report.internal import planning_report

        return planning_report(
            self._area,
            routes,
            clearances=(self._options["clearance"], self._options["preferred_clearance"]),
            costs=self._options["costs"],
            y_down=self._source.is_file() and map_kind(self._source) == "moving-ai",
            **parts,
        )
