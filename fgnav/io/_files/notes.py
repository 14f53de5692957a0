"""What a reader has to say about a file that it does read: rows set aside, and assumptions."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from fgnav.errors import InputWarning

_collector: ContextVar[list[str] | None] = ContextVar("notes", default=None)


def note(text: str) -> None:
    """Add `text` to the list of `collected_notes`, or else issue it as an `InputWarning`."""
    if (notes := _collector.get()) is None:
        warnings.warn(text, InputWarning, stacklevel=2)
    elif text not in notes:
        notes.append(text)


@contextmanager
def collected_notes(notes: list[str] | None = None) -> Iterator[list[str]]:
    """Gathers the notes of the readers that run inside it."""
    notes = [] if notes is None else notes
    token = _collector.set(notes)
    try:
        yield notes
    finally:
        _collector.reset(token)


def pending_notes() -> list[str]:
    """What the innermost `collected_notes` has so far."""
    return list(_collector.get() or ())


def counted(count: int, noun: str) -> str:
    """`1 row is` or `2 rows are`."""
    plural = noun + ("es" if noun.endswith("x") else "s")
    return f"1 {noun} is" if count == 1 else f"{count} {plural} are"
