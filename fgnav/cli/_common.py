"""What every command shares: the output folder, progress, Ctrl-C, and the closing table."""

import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from fgnav.errors import InputError

if TYPE_CHECKING:
    from fgnav.report import Report

Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
NoReport = Annotated[bool, typer.Option("--no-report", help="Do not write report.html.")]
Seed = Annotated[int, typer.Option(min=0, metavar="N", help="The seed of all randomness.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter of the scenario."),
]
DEFAULT_OUT = Path("out")

_SHOWN_WARNINGS = 8
_Item = TypeVar("_Item")


def option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


class Output:
    """A command's output folder. `settings` are its arguments; the paths among them are inputs."""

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
        self.folder = folder
        self.interrupted = False
        self._command, self._settings, self._seed = command, settings, seed
        self._no_report = no_report
        self._inputs = [*inputs, *(value for value in settings.values() if isinstance(value, Path))]
        existing = next(path for path in (folder, *folder.resolve().parents) if path.exists())
        if not existing.is_dir():
            raise InputError(f"--out {folder}: {existing} is a file, not a folder")

    def path(self, name: str) -> Path:
        """Where a result goes. It never replaces one of the command's own inputs."""
        target = self.folder / name
        for value in self._inputs:
            if value.resolve() == target.resolve():
                raise InputError(f"{value} is an input and would be overwritten; change --out")
        return target

    def progress(self, items: Iterable[_Item], total: int | None, label: str) -> Iterator[_Item]:
        """The items, with a bar on a terminal. Ctrl-C ends them early; a second one aborts."""
        from rich.console import Console
        from rich.progress import Progress

        def interrupt(*_: object) -> None:
            self.interrupted = True
            signal.signal(signal.SIGINT, signal.default_int_handler)

        owns_signals = threading.current_thread() is threading.main_thread()
        before = signal.signal(signal.SIGINT, interrupt) if owns_signals else None
        try:
            hidden = not sys.stderr.isatty()
            with Progress(console=Console(stderr=True), transient=True, disable=hidden) as bar:
                task = bar.add_task(label, total=total)
                for item in items:
                    yield item
                    bar.advance(task)
                    if self.interrupted:
                        return
        finally:
            if owns_signals:
                signal.signal(signal.SIGINT, before)

    def finish(
        self,
        results: Mapping[str, Any],
        table: Sequence[Sequence[object]],
        report: Callable[[], "Report"],
        *,
        header: Sequence[str] = (),
    ) -> None:
        """Write the summary and the report, and print the table and `results["warnings"]`."""
        from fgnav.io.internal import write_summary

        warnings = list(results.get("warnings", ()))
        if self.interrupted:
            warnings.insert(0, "interrupted: these results cover only what was done by then")
        write_summary(
            self.path("summary.json"),
            {**results, "warnings": warnings, "interrupted": self.interrupted},
            command=self._command,
            settings=self._settings,
            seed=self._seed,
        )
        if not self._no_report:
            report().write(self.path("report.html"))
        for warning in warnings[:_SHOWN_WARNINGS]:
            print(f"warning: {warning}", file=sys.stderr)
        if len(warnings) > _SHOWN_WARNINGS:
            print(
                f"warning: {len(warnings) - _SHOWN_WARNINGS} more in summary.json", file=sys.stderr
            )
        print_table(table, header)
        print(f"\nResults are in {self.folder}")
        if self.interrupted:
            raise typer.Exit(130)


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
