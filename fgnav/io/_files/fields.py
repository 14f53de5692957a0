"""Named values that remember whether they were read, so that none is dropped in silence."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from fgnav.core.arrays import Floats, finite_array
from fgnav.errors import InputError
from fgnav.io._files.headers import clean
from fgnav.io._files.notes import note
from fgnav.io._files.transforms import flat_numbers

_OF_A_MATRIX = ("rows", "cols", "dt", "data", "typeid")
_MOST_NAMED = 200


class Entry:
    """One value of a file. `name` has the keys that lead to it, as in `cam0.intrinsics`."""

    def __init__(self, name: str, value: Any) -> None:
        self.name, self.value, self.is_read = name, value, False

    @cached_property
    def parts(self) -> dict[str, "Entry"]:
        """A mapping's values, or a list's mappings."""
        parts = self.value if isinstance(self.value, dict) else {}
        if isinstance(self.value, list):
            parts = {at: each for at, each in enumerate(self.value) if isinstance(each, dict)}
        stem = f"{self.name}." * bool(self.name)
        return {str(key): Entry(f"{stem}{key}", value) for key, value in parts.items()}

    def read(self) -> Any:
        of_matrix = [part for key, part in self.parts.items() if clean(key) in _OF_A_MATRIX]
        for entry in of_matrix or [self]:
            entry.is_read = True
        return self.value

    @property
    def is_touched(self) -> bool:
        return self.is_read or any(part.is_touched for part in self.parts.values())

    def unread(self, remarks: Collection[str]) -> Iterator[str]:
        """The names of the largest parts of which nothing was read."""
        for key, part in self.parts.items():
            if part.is_touched:
                yield from () if part.is_read else part.unread(remarks)
            elif clean(key) not in remarks:
                yield part.name


class Fields:
    """A view of some entries, whatever the case and the punctuation of their keys."""

    def __init__(self, entries: Mapping[str, Entry]) -> None:
        self.entries = dict(entries)
        self._keys = {clean(key): key for key in entries}

    @staticmethod
    def of(values: Mapping[Any, Any]) -> "Fields":
        """For values that are no file's. See `read_wholly`."""
        return Fields(Entry("", dict(values)).parts)

    def has(self, *names: str) -> bool:
        keys = (self._keys[name] for name in names if name in self._keys)
        return any(self.entries[key].value is not None for key in keys)

    def spelled(self, *names: str) -> str:
        return self._keys[next(filter(self.has, names))]

    def get(self, *names: str) -> Any:
        """The value under the first of these names that is present."""
        return self.entries[self.spelled(*names)].read() if self.has(*names) else None

    def group(self, name: str) -> "Fields":
        """The values of a mapping; none if there is no such mapping."""
        return Fields(self.entries[self.spelled(name)].parts if self.has(name) else {})

    def flattened(self, groups: Iterable[str]) -> "Fields":
        """With the values of these mappings in their place, unless they are matrices."""
        entries = dict(self.entries)
        for name in groups:
            if (group := self.group(name)).entries and not group.has("data"):
                del entries[self.spelled(name)]
                entries |= group.entries
        return Fields(entries)

    def numbers(self, *names: str) -> Floats:
        return flat_numbers(self.get(*names), self.spelled(*names))

    def number(self, *names: str, default: float | None = None) -> float:
        if not self.has(*names):
            if default is None:
                raise InputError(f"{names[0]} is missing")
            return default
        return float(finite_array(self.get(*names), self.spelled(*names), ()))

    def left_over(self) -> dict[str, Any]:
        return {key: entry.value for key, entry in self.entries.items() if not entry.is_touched}


@contextmanager
def read_wholly(
    document: Mapping[Any, Any], place: object, *, remarks: Collection[str] = ()
) -> Iterator[Fields]:
    """A file's values. At the end, one note names all that were not read.

    Args:
        remarks: The keys that the format defines as labels, which bear on nothing.
    """
    root = Entry("", dict(document))
    yield Fields(root.parts)
    if names := [name[:80] for name in root.unread(remarks)]:
        more = f", and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
        note(f"{place}: not read: {', '.join(names[:_MOST_NAMED])}{more}")
