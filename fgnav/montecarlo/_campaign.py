"""A campaign: every method on every seed, at every point of a sweep."""

import json
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing
from itertools import product, takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fgnav.core.arrays import positive
from fgnav.errors import InputError
from fgnav.io.internal import (
    PathLike,
    append_runs,
    plain,
    read_campaign,
    write_atomically,
    write_csv,
)
from fgnav.montecarlo._catalog import find_scenario
from fgnav.montecarlo._cluster import on_cluster
from fgnav.montecarlo._latex import latex_table
from fgnav.montecarlo._scenario import Scenario
from fgnav.montecarlo._statistics import describe, summarize
from fgnav.montecarlo._tables import csv_table
from fgnav.montecarlo._task import Record, Task, perform
from fgnav.montecarlo._workers import available_cores, in_processes

if TYPE_CHECKING:
    from fgnav.report import Report

_MOST_RUNS = 1_000_000  # all records are kept in memory


class Campaign:
    """Runs `seed`, `seed + 1` and so on of a scenario, with each method.

    Args:
        scenario: A built-in name, `module:name`, or a `Scenario`.
        methods: By default the scenario's choice. Differences are taken against the first.
        parameters: Changes to the scenario's parameters.
        sweep: Values for some parameters; every combination gets all the runs.
        folder: Where runs are kept as they end. A campaign with the same settings resumes from
            there, and may ask for more runs; one with other settings is refused.
        retry_failed: Whether the runs that the folder holds as failed are done again.
        timeout: In seconds. A method, or the making of a world, that takes longer is stopped
            and counts as a failure. Neither this nor `retry_failed` is among the settings.

    Raises:
        InputError: A name or a value is unknown or out of range, or the folder holds a campaign
            with other settings.
    """

    def __init__(
        self,
        scenario: str | Scenario,
        *,
        runs: int,
        seed: int = 0,
        methods: Sequence[str] | None = None,
        parameters: Mapping[str, Any] | None = None,
        sweep: Mapping[str, Sequence[Any]] | None = None,
        folder: PathLike | None = None,
        retry_failed: bool = False,
        timeout: float | None = None,
    ) -> None:
        self._timeout = None if timeout is None else positive(timeout, "timeout")
        found = find_scenario(scenario) if isinstance(scenario, str) else scenario
        self._scenario = scenario
        self._methods = list(dict.fromkeys(methods or found.default_methods or found.methods))
        if unknown := [name for name in self._methods if name not in found.methods]:
            known = ", ".join(found.methods)
            raise InputError(f"the scenario has no method {unknown[0]!r}; it has {known}")
        self._parameters = found.parameters(parameters)
        swept = {
            name: [found.parameters({name: value})[name] for value in values]
            for name, values in (sweep or {}).items()
        }
        for name, values in swept.items():
            if name in (parameters or {}) or not 0 < len(values) == len(set(map(repr, values))):
                raise InputError(f"the sweep of {name} needs distinct values, and no fixed one")
        self._points = [dict(zip(swept, point, strict=True)) for point in product(*swept.values())]
        if not 1 <= runs * len(self._points) <= _MOST_RUNS or seed < 0:
            raise InputError(f"runs must be 1 to {_MOST_RUNS} in all, and the seed 0 or more")
        self._seeds = range(seed, seed + runs)
        name = getattr(found.world, "__qualname__", type(found.world).__name__)
        self._settings: dict[str, Any] = {
            "scenario": scenario if isinstance(scenario, str) else name,
            "seed": seed,
            "methods": self._methods,
            "parameters": self._parameters,
            "changed": sorted(parameters or ()),
            "sweep": swept,
        }
        self._folder = None if folder is None else Path(folder)
        stored = read_campaign(self._folder, self._settings) if self._folder else []
        self._done = {_key(r["seed"], r["parameters"], r["method"]): r for r in stored}
        self._retry = {key for key, r in self._done.items() if retry_failed and r["error"]}

    @property
    def remaining(self) -> int:
        """How many runs are still to do."""
        return len(self._tasks())

    def run(
        self, *, jobs: int | None = None, scheduler: str | None = None, wait: float = 30.0
    ) -> dict[str, Any]:
        """Do the remaining runs and return the `summary`.

        Args:
            jobs: Local processes; by default one for each core. With 1 and no timeout, a scenario
                that was given as an object runs in this process, and need not be importable.
            scheduler: The address of a Dask scheduler, to use in place of local processes.
            wait: For how many seconds the scheduler may be without workers.

        Raises:
            InputError: The scheduler cannot be reached, or the scenario refuses its parameters.
            NoAnswerError: The scheduler is lost or has no workers. The finished runs are kept.
        """
        for _ in self.iterate(jobs=jobs, scheduler=scheduler, wait=wait):
            pass
        return self.summary()

    def iterate(
        self,
        *,
        jobs: int | None = None,
        scheduler: str | None = None,
        wait: float = 30.0,
        stop: Callable[[], bool] = bool,
    ) -> Generator[int, None, None]:
        """As `run`, but yields each run's seed as it ends. Closing it stops the workers.

        Args:
            stop: Is asked again and again while runs are awaited; once true, the iteration ends.

        Raises:
            InputError, NoAnswerError: As `run` does.
        """
        if jobs is not None and (jobs < 1 or scheduler):
            raise InputError("jobs must be at least 1, and does not go with a scheduler")
        if not wait >= 0:
            raise InputError(f"wait must be zero or more seconds, not {wait}")
        if not (tasks := self._tasks()):
            return
        if scheduler:
            finished = on_cluster(tasks, scheduler, self._timeout, wait, stop)
        elif jobs == 1 and not isinstance(self._scenario, str) and self._timeout is None:
            finished = (perform(task) for task in takewhile(lambda _: not stop(), tasks))
        else:
            finished = in_processes(tasks, jobs or available_cores(), self._timeout, stop)
        with closing(finished):
            for records in finished:
                if self._folder is not None:
                    append_runs(self._folder, self._settings, records)
                new = {_key(r["seed"], r["parameters"], r["method"]): r for r in records}
                self._done |= new
                self._retry -= new.keys()
                yield records[0]["seed"]

    def summary(self) -> dict[str, Any]:
        """The figures of the finished runs, as in `summary.json`."""
        records = self._records()
        summary = summarize(records, self._methods)
        if self._settings["sweep"]:
            summary["sweep"] = [
                {"parameters": point}
                | summarize([r for r in records if r["parameters"] == point], self._methods)
                for point in plain(self._points)
            ]
        summary["warnings"] = [
            f"{r['method']} failed on seed {r['seed']} {describe(r['parameters'])}".strip()
            + f": {r['error']}"
            for r in records
            if r["error"]
        ]
        return summary

    def report(self) -> "Report":
        """The tables, and plots of every metric."""
        from fgnav.montecarlo._plots import campaign_report

        return campaign_report(self._settings["scenario"], self._records(), self.summary())

    def write(self, folder: PathLike) -> None:
        """Write what a paper takes: `table.csv`, `table.tex`, and a PDF for each plot in `plots`.

        Raises:
            InputError: A file cannot be written.
        """
        from fgnav.montecarlo._plots import write_plots

        summary = self.summary()
        write_csv(Path(folder, "table.csv"), *csv_table(summary))
        latex = latex_table(summary, self._settings["scenario"])
        write_atomically(Path(folder, "table.tex"), latex.encode(errors="replace"))
        write_plots(Path(folder, "plots"), self._records(), summary)

    def _records(self) -> list[Record]:
        """In a fixed order, so that no sum depends on which worker ended first."""
        keys = (_key(*run) for run in product(self._seeds, self._points, self._methods))
        return [self._done[key] for key in keys if key in self._done]

    def _tasks(self) -> list[Task]:
        tasks, kept = [], self._done.keys() - self._retry
        for seed, point in product(self._seeds, self._points):
            if missing := [m for m in self._methods if _key(seed, point, m) not in kept]:
                # They take turns to be first, which pays for cold caches.
                first = seed % len(missing)
                methods = (*missing[first:], *missing[:first])
                tasks.append(Task(self._scenario, seed, self._parameters | point, point, methods))
        return tasks


def _key(seed: int, point: Mapping[str, Any], method: str) -> str:
    return json.dumps([seed, plain(point), method], sort_keys=True)
