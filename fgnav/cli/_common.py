"""What every command shares: the output folder, progress, Ctrl-C, and the closing table."""

import shlex
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from fgnav.core.garbage import resume_collections
from fgnav.errors import InputError, NoAnswerError

if TYPE_CHECKING:
    from fgnav.report import Report
    from fgnav.solvers import Verdict

Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
NoReport = Annotated[bool, typer.Option("--no-report", help="Do not write report.html.")]
Seed = Annotated[int, typer.Option(min=0, metavar="N", help="The seed of all randomness.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter of the scenario."),
]
Use = Annotated[
    str | None, typer.Option(metavar="NAME,...", help="Use only these sensors; see fgnav inspect.")
]
DEFAULT_OUT = Path("out")
typed_arguments: ContextVar[Sequence[str]] = ContextVar("typed_arguments")

_SHOWN_WARNINGS = 8
_Item = TypeVar("_Item")


def option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def names_in(listed: str | None) -> list[str] | None:
    return None if listed is None else listed.split(",")


class Output:
    """A command's output folder. `settings` are its arguments; the paths among them are inputs.

    With the first file that is written there, the results of an earlier run are removed.
    """

    def __init__(
        self,
        folder: Path,
        command: str,
        settings: Mapping[str, Any],
        *,
        no_report: bool,
        seed: int | None = None,
        inputs: Iterable[Path] = (),
    ) -> None:
        from fgnav.io.internal import ResultFolder, write_observer

        self.folder = folder
        self.interrupted = self._has_poses = self._is_finished = False
        self._command, self._settings, self._seed = command, settings, seed
        self._no_report = no_report
        self._inputs = [*inputs, *(value for value in settings.values() if isinstance(value, Path))]
        existing = next(path for path in (folder, *folder.resolve().parents) if path.exists())
        if not existing.is_dir():
            raise InputError(f"--out {folder}: {existing} is a file, not a folder")
        self._results = ResultFolder(folder, command, self._inputs)
        write_observer.set(self._results)

    def path(self, name: str) -> Path:
        """Where a result goes. It never replaces one of the command's own inputs."""
        target = self.folder / name
        for value in self._inputs:
            if value.resolve() == target.resolve():
                raise InputError(f"{value} is an input and would be overwritten; change --out")
        return target

    def path_unless_edited(self, name: str) -> Path:
        """For a result that is meant to be edited, and then must not be lost."""
        if (target := self.path(name)).exists() and not self._results.is_ours(name):
            raise InputError(f"{target} is your own or was edited; move it, or change --out")
        return target

    def protect(self, inputs: Sequence[Path]) -> None:
        """Further inputs, found since the command began."""
        self._inputs += inputs
        self._results.add_inputs(inputs)

    @contextmanager
    def leaving_results(self) -> Iterator[None]:
        """If it is stopped before it has a smoothed path, the online poses stand in for one."""
        try:
            yield
        except (KeyboardInterrupt, NoAnswerError) as error:
            if self._is_finished or not (self.interrupted or isinstance(error, KeyboardInterrupt)):
                raise
            from fgnav.io.internal import write_atomically

            self.interrupted = self._no_report = True
            with on_interrupt(lambda *_: None):
                online = self.path("online.tum")
                poses = online.read_text() if self._has_poses else ""
                poses = poses[: poses.rfind("\n") + 1]
                for path in (self.path("trajectory.tum"), online):
                    write_atomically(path, poses)
                count = sum(not line.startswith("#") for line in poses.splitlines())
                finding = "it was stopped before the path was smoothed and judged"
                reason = {
                    "level": "doubtful",
                    "source": "run",
                    "finding": finding,
                    "advice": "let it finish",
                }
                results = {"verdict": "doubtful", "reasons": [reason], "frames": count}
                self.finish(results, [("poses, not smoothed", count)], None)

    def online(self) -> Callable[[float, Any], None]:
        """Takes each time and pose as it is estimated, and adds it to `online.tum` on disk."""
        from fgnav.io.internal import GrowingTrajectory

        trajectory = GrowingTrajectory(self.path("online.tum"))

        def add(time: float, pose: Any) -> None:
            trajectory.add(time, pose)
            self._has_poses = True

        return add

    @contextmanager
    def stopping_gently(self, stop: Callable[[], None] = lambda: None) -> Iterator[None]:
        """The first Ctrl-C or SIGTERM only sets `interrupted` and calls `stop`; a second aborts."""

        def interrupt(*_: object) -> None:
            if self.interrupted:
                raise KeyboardInterrupt
            self.interrupted = True
            stop()

        with on_interrupt(interrupt):
            yield

    def progress(self, items: Iterable[_Item], total: int | None, label: str) -> Iterator[_Item]:
        """The items, with a bar on a terminal. Ctrl-C or SIGTERM ends them; a second aborts."""
        resume_collections()
        with self.stopping_gently(), _progress_bar(label, total) as advance:
            for item in items:
                yield item
                advance()
                if self.interrupted:
                    return

    def finish(
        self,
        results: Mapping[str, Any],
        table: Sequence[Sequence[object]],
        report: Callable[[], "Report"] | None,
        *,
        header: Sequence[str] = (),
        footer: Sequence[str] = (),
        verdict: "Verdict | None" = None,
    ) -> None:
        """Write the summary and the report, and print the table and `results["warnings"]`.

        A verdict heads all three. If it is `failed`, the command then exits with 3.
        """
        from fgnav.io.internal import pending_notes, write_summary

        self._results.before_write(self.path("summary.json"))
        warnings = list(results.get("warnings", ()))
        warnings[:0] = [note for note in pending_notes() if note not in warnings]
        others = [n for n in self._results.left_over() if n != "report.html" or self._no_report]
        if others:
            warnings.append(f"not from this run, and left in the folder: {', '.join(others)}")
        if self.interrupted:
            warnings.insert(0, "interrupted: these results cover only what was done by then")
        if isinstance(results, dict):  # the report is made from it
            results["warnings"] = warnings
        write_summary(
            self.path("summary.json"),
            {
                **_as_results(verdict),
                **results,
                "warnings": warnings,
                "interrupted": self.interrupted,
            },
            command=self._command,
            settings=self._settings,
            seed=self._seed,
        )
        self._is_finished = True
        if report is not None and not self._no_report:
            page = report()
            command = shlex.join(["fgnav", *typed_arguments.get([self._command])])
            inputs = (path for path in self._inputs if path != self._settings.get("truth"))
            page.origin(command, next(inputs, None))
            if verdict is not None:
                page.verdict(verdict)
            page.write(self.path("report.html"))
        for warning in warnings[:_SHOWN_WARNINGS]:
            print(f"warning: {warning}", file=sys.stderr)
        if len(warnings) > _SHOWN_WARNINGS:
            print(
                f"warning: {len(warnings) - _SHOWN_WARNINGS} more in summary.json", file=sys.stderr
            )
        if verdict is not None:
            print(f"verdict: {verdict}\n")
        print_table(table, header)
        if footer:
            print("", *footer, sep="\n")
        print(f"\nResults are in {self.folder}")
        if self.interrupted:
            raise typer.Exit(130)
        if verdict is not None and verdict.level == "failed":
            raise NoAnswerError(f"failed: {verdict.reasons[0]}")


@contextmanager
def _progress_bar(label: str, total: int | None) -> Iterator[Callable[[], None]]:
    """Gives what advances it. Without a terminal there is none, and Rich is not imported."""
    if not sys.stderr.isatty():
        yield lambda: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=total)
        yield lambda: bar.advance(task)


def _as_results(verdict: "Verdict | None") -> dict[str, Any]:
    if verdict is None:
        return {}
    return {"verdict": verdict.level, "reasons": [asdict(reason) for reason in verdict.reasons]}


@contextmanager
def on_interrupt(handler: Callable[..., object]) -> Iterator[None]:
    """Gives Ctrl-C and SIGTERM to `handler` for a while. Only the main thread has signals."""
    in_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main else ()
    before = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        # A generator that holds this may be closed in another thread.
        if threading.current_thread() is threading.main_thread():
            for number, earlier in before.items():
                signal.signal(number, earlier)


def print_table(rows: Sequence[Sequence[object]], header: Sequence[str] = ()) -> None:
    lines = [[str(cell) for cell in row] for row in ([header] if header else []) + list(rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print(
            "  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip()
        )


def parse_settings(assignments: Iterable[str] | None) -> dict[str, str]:
    """`NAME=VALUE` pairs as a mapping."""
    pairs = {}
    for assignment in assignments or ():
        name, equals, value = assignment.partition("=")
        if not equals or not name:
            raise InputError(f"expected NAME=VALUE, not {assignment!r}")
        pairs[name.strip().replace("-", "_")] = value.strip()
    return pairs
