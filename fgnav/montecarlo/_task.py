"""One run, as a worker does it. Workers get seeds, and return plain JSON."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np

from fgnav.core.timing import stopwatch
from fgnav.errors import InputError
from fgnav.io.internal import plain
from fgnav.montecarlo._catalog import find_scenario
from fgnav.montecarlo._scenario import Average, Metric, Scenario

Record = dict[str, Any]


@dataclass(frozen=True)
class Task:
    """`point` holds the swept parameters, which `parameters` includes."""

    scenario: str | Scenario
    seed: int
    parameters: Mapping[str, Any]
    point: Mapping[str, Any]
    methods: tuple[str, ...]

    def record(self, method: str, metrics: Record, error: str | None = None) -> Record:
        head = {"seed": self.seed, "method": method, "parameters": plain(self.point)}
        return {**head, "error": error, "metrics": metrics}

    def failed(self, reason: str) -> list[Record]:
        return [self.record(method, {}, reason) for method in self.methods]


def perform(task: Task) -> list[Record]:
    return [record for records in stages(task) for record in records]


def stages(task: Task) -> Iterator[list[Record]]:
    """The records so gained, once the scenario is imported, its world made, and each method run."""
    scenario = find_scenario(task.scenario) if isinstance(task.scenario, str) else task.scenario
    yield []
    try:
        world = scenario.world(task.seed, **task.parameters)
    except InputError:
        raise  # wrong parameters are the user's to correct, and no method's failure
    except Exception as error:
        yield task.failed(f"the scenario raised {_describe(error)}")
        return
    yield []
    for method in task.methods:
        seconds: list[float] = []
        try:
            with stopwatch(seconds.append):
                metrics = scenario.methods[method](world)
            metrics = {**metrics, "seconds": metrics.get("seconds", Metric(seconds[0], unit="s"))}
            stored = {k: _stored(k, v, scenario) for k, v in metrics.items()}
            record = task.record(method, stored)
        except Exception as error:
            record = task.record(method, {}, _describe(error))
        yield [record]


def _describe(error: Exception) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())


def _stored(name: str, value: Any, scenario: Scenario) -> Record:
    metric = value if isinstance(value, Metric) else Metric(value)
    values = np.asarray(metric.values, dtype=float)
    if values.ndim > 1 or metric.average not in get_args(Average):
        raise InputError(f"{name} must be a number or a series, with a known average")
    if np.isinf(values).any() or np.isnan(values).all():
        raise InputError(f"{name} is not finite")
    unit = metric.unit or scenario.metrics.get(name, ("", ""))[0]
    return {**vars(metric), "values": plain(values), "unit": unit}
