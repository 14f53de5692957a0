"""`fgnav plan`."""

import json
import math
import re
import statistics
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from fgnav.cli._common import DEFAULT_OUT, NoReport, Out, Output, option
from fgnav.errors import InputError, NoAnswerError

if TYPE_CHECKING:
    from fgnav.cli._plan_regions import Forecaster
    from fgnav.planning import Map, Plan

_DRAWN_ROUTES = 200
_SAMPLED_TURN = 0.02  # radians from row to row, for a footprint
_NEGLIGIBLE_MISS = 1e-5
_WANT_POLYGONS = ("robot", "landmarks", "camera", "field_of_view", "localization_weight")
_OF_POLYGONS = (*_WANT_POLYGONS, "start_bound", "step", "speed", "robot_radius")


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
    footprint: Annotated[
        str | None, option('"[[X,Y],...]"', "The vehicle's outline, with x ahead.")
    ] = None,
    reverse_weight: Annotated[float, option("W", "What a metre backwards counts.")] = 1.5,
    gear_change_cost: Annotated[
        float | None, option("M", "What a change of gear counts; by default a quarter turn radius.")
    ] = None,
    via: Annotated[list[str] | None, option("X,Y[,YAW]", "A waypoint; repeat it for more.")] = None,
    goal_tolerance: Annotated[
        tuple[float, float] | None, option("M RAD", "How far from the goal a path may end.")
    ] = None,
    squeeze: Annotated[
        bool, typer.Option("--squeeze", help="Start or end within the clearance.")
    ] = False,
    time_limit: Annotated[float | None, option("S", "Then take the best path so far.")] = None,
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
    robot: Annotated[
        Path | None, option("FILE", "The robot's errors: also write the polygons to expect.")
    ] = None,
    landmarks: Annotated[
        Path | None, option("FILE", "Polygons: the landmarks and terrains.")
    ] = None,
    camera: Annotated[
        Path | None, option("FILE", "Polygons: the camera that sights the landmarks.")
    ] = None,
    field_of_view: Annotated[
        float | None, option("RAD", "Polygons: that of the robot's sensor; by default 60 degrees.")
    ] = None,
    start_bound: Annotated[
        tuple[float, float], option("M RAD", "Polygons: how wrong the start may be.")
    ] = (0.2, 0.2),
    step: Annotated[float, option("M", "Polygons: the longest run between two looks.")] = 1.0,
    speed: Annotated[float, option("M/S", "Polygons: how fast the robot drives.")] = 0.5,
    robot_radius: Annotated[float, option("M", "Polygons: of the body that must not touch.")] = 0.0,
    localization_weight: Annotated[
        float, option("W", "The extra cost of a metre with no landmark in view; try 3.")
    ] = 0.0,
) -> None:
    """Plan a route across a map, and with a turn radius or a footprint a drivable path."""
    outlook = {name: value for name, value in locals().items() if name in _OF_POLYGONS}
    from fgnav.io import read_map
    from fgnav.planning import Costs

    has_both, has_neither = None not in (start, goal), start is None and goal is None
    if not (has_both if queries is None else has_neither):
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
        "footprint": None if footprint is None else _footprint(footprint),
        "reverse_weight": reverse_weight,
        "gear_change_cost": gear_change_cost,
        "via": [_pose(text, "via") for text in via or ()],
        "goal_tolerance": goal_tolerance,
        "squeeze": squeeze,
        "time_limit": time_limit,
        "cell_size": cell_size,
        "smoothing": smoothing,
    }
    asked = dict(zip(("start", "goal"), ends, strict=True)) if ends else {"queries": queries}
    settings = {"map": source, **asked, **options, **layers, **weights}
    wants_polygons = any(outlook[name] for name in _WANT_POLYGONS)
    settings |= outlook if wants_polygons else {}
    output = Output(out, "plan", settings, no_report=no_report)
    options["costs"] = Costs(**weights)
    area, forecaster = read_map(source, **layers), None
    if wants_polygons:
        from fgnav.cli._plan_regions import Forecaster

        forecaster = Forecaster(outlook)
        if queries is not None and not localization_weight:
            raise InputError("polygons are for one plan: give --start and --goal")
        area = forecaster.weighted(area)
    job = _Job(source, area, options, output)
    if queries is None:
        job.one(ends[0], ends[1], forecaster)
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


def _footprint(text: str) -> list[list[float]]:
    from fgnav.planning.internal import as_footprint

    try:
        plain = text.replace("\u2212", "-").translate(str.maketrans("()", "[]"))
        # Nav2 reads numbers as C++ does, and so takes .2, 2. and +2.
        corners = json.loads(re.sub(r"[^\[\],\s]+", lambda word: repr(float(word[0])), plain))
    except (ValueError, RecursionError) as error:
        raise InputError(f'--footprint must be "[[x,y],[x,y],...]", not {text[:80]!r}') from error
    return list(as_footprint(corners).tolist())


class _QueryResult(NamedTuple):
    """The figures for the files, and what they came from."""

    figures: dict[str, Any]
    route: Any
    path: Any
    warnings: list[str]
    failure: NoAnswerError | None = None
    plan: "Plan | None" = None


class _Job:
    def __init__(self, source: Path, area: "Map", options: dict[str, Any], output: Output) -> None:
        self._source, self._area, self._options, self._output = source, area, options, output
        self._drives = options["turn_radius"] is not None or options["footprint"] is not None

    def one(self, start: list[float], goal: list[float], forecaster: "Forecaster | None") -> None:
        from fgnav.io.internal import write_path, write_route

        figures, route, path, warnings, failure, found = self._answer(start, goal)
        stops = [start, *self._options["via"], goal]
        warnings[:0] = self._unused(stops)
        if route is not None:
            write_route(self._output.path("route.csv"), route)
        if path is not None:
            write_path(self._output.path("path.csv"), self._samples(path))
        forecast = None
        if forecaster is not None and found is not None:
            from fgnav.io import write_regions

            forecast, expected, remarks = forecaster.along(self._area, found)
            write_regions(self._output.path("regions.geojson"), forecast)
            figures, warnings = figures | expected, warnings + remarks
        for name, made in (("route.csv", route), ("path.csv", path), ("regions.geojson", forecast)):
            if made is None and (self._output.folder / name).exists():
                warnings.append(f"{name} in the folder is from an earlier run")
        table = [
            (name.replace("_", " "), f"{value:.3f}" if isinstance(value, float) else value)
            for name, value in figures.items()
            if isinstance(value, str | float | int)
        ]
        results = {**figures, "warnings": warnings}
        self._output.finish(
            results,
            table,
            lambda: self._report(
                [] if route is None else [route],
                paths=[] if path is None else [path],
                stops=stops,
                forecast=forecast,
                landmarks=forecaster.landmarks.landmarks.values() if forecaster else (),
                table=table,
                warnings=[str(failure)] * bool(failure) + results["warnings"],
            ),
        )
        if failure:
            raise failure

    def many(self, file: Path) -> None:
        from fgnav.io import read_queries
        from fgnav.io.internal import write_routes

        rows = read_queries(file, self._area, headings=True).reshape(-1, 2, 3).tolist()
        target = self._output.path("routes.jsonl")
        queries = [[[v for v in end if not math.isnan(v)] for end in row] for row in rows]
        stops = [*self._options["via"], *(end for query in queries for end in query)]
        answers, warnings = [], self._unused(stops)
        for number, query in enumerate(self._output.progress(queries, len(queries), "queries"), 1):
            answers.append(answer := self._answer(*query))
            remarks = [answer.failure] if answer.failure else answer.warnings
            warnings += [f"query {number}: {remark}" for remark in remarks]
        write_routes(target, ({"points": a.route, **a.figures} for a in answers))
        solved = [answer for answer in answers if not answer.failure]
        failures = Counter(answer.figures["reason"] for answer in answers if answer.failure)
        median = statistics.median(answer.figures["seconds"] for answer in answers)
        results: dict[str, Any] = {"queries": len(answers), "solved": len(solved)}
        table = [*results.items(), *failures.items(), ("median query", f"{1e3 * median:.2f} ms")]
        results |= {name: sum(a.figures[name] for a in solved) for name in ("length", "cost")}
        results |= {"failures": failures, "median_seconds": median, "warnings": warnings}
        drawn = solved[:: len(solved) // _DRAWN_ROUTES + 1]
        routes, paths = [a.route for a in drawn], [a.path for a in drawn if a.path]
        self._output.finish(
            results,
            table,
            lambda: self._report(routes, paths=paths, table=table, warnings=results["warnings"]),
        )
        if not solved:
            raise NoAnswerError(f"no query has a route; query 1: {answers[0].failure}")

    def _unused(self, stops: list[list[float]]) -> list[str]:
        """Warnings about what was given, but has no effect or is likely to be misread."""
        options, warnings = self._options, []
        yaws = [stop[2] for stop in stops if len(stop) == 3]
        if any(abs(yaw) > math.tau + 0.01 for yaw in yaws):
            warnings.append("a yaw is beyond a full turn; it is taken in radians, not degrees")
        if yaws and not self._drives:
            warnings.append("a yaw has no effect without --turn-radius or --footprint")
        if not options["reverse"] and (
            options["reverse_weight"] != 1.5 or options["gear_change_cost"]
        ):
            warnings.append(
                "--reverse-weight and --gear-change-cost have no effect without --reverse"
            )
        return warnings

    def _answer(self, start: list[float], goal: list[float]) -> _QueryResult:
        from fgnav import planning
        from fgnav.core.timing import stopwatch

        figures: dict[str, Any] = dict.fromkeys(("length", "cost", "reason"))
        with stopwatch(lambda seconds: figures.update(seconds=seconds)):
            try:
                found = planning.plan(self._area, start, goal, **self._options)
            except planning.NoRouteError as error:
                figures["reason"] = error.reason
                return _QueryResult(figures, error.route, None, [], error)
        path, warnings = found.path, []
        figures.update(length=(path or found).length, cost=(path or found).cost)
        end = found.route[-1]
        if path:
            figures.update(route_length=found.length, route_cost=found.cost)
            figures["gear_changes"] = path.gear_changes
            figures["segments"] = [vars(segment) for segment in path.segments]
            end = path.sample(path.length or 1.0)[-1, :3]
        has_headings = len(end) == len(goal) == 3
        turn = abs(math.remainder(end[2] - goal[2], math.tau)) if has_headings else 0.0
        if max(distance := math.dist(end[:2], goal[:2]), turn) > _NEGLIGIBLE_MISS:
            figures.update(distance_to_goal=distance, angle_to_goal=turn)
        if found.clearance < self._options["clearance"]:
            figures["least_clearance"] = found.clearance
            warnings.append(
                f"a stop is within the clearance, so {found.clearance:.3g} is the least kept"
            )
        if found.timed_out:
            warnings.append("the time limit passed; a shorter path may exist")
        return _QueryResult(figures, found.route, path, warnings, plan=found)

    def _samples(self, path: Any) -> Any:
        cell = min(self._area.resolution, self._options["cell_size"] or math.inf)
        along_arcs = (self._options["turn_radius"] or math.inf) / 20  # about 3 degrees a row
        step = min(cell / 2, max(along_arcs, cell / 50))
        return path.sample(step, max_turn=_SAMPLED_TURN if self._options["footprint"] else None)

    def _report(self, routes: list[Any], **parts: Any) -> Any:
        from fgnav.io.internal import map_kind
        from fgnav.planning.internal import as_footprint
        from fgnav.report.internal import planning_report

        options = self._options
        return planning_report(
            self._area,
            routes,
            footprint=None if options["footprint"] is None else as_footprint(options["footprint"]),
            clearances=(options["clearance"], options["preferred_clearance"]),
            costs=options["costs"],
            y_down=self._source.is_file() and map_kind(self._source) == "moving-ai",
            **parts,
        )
