"""The option `--view`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated

from fgnav.cli._common import option

if TYPE_CHECKING:
    from fgnav.view import Viewer

View = Annotated[str | None, option("[FILE.rrd]", "Show the run in rerun, or record that.")]


def with_view_value(arguments: Sequence[str]) -> list[str]:
    """Typer has no option whose value may be left out, so a bare `--view` gets an empty one."""
    return [
        "--view=" if word == "--view" and not following.endswith(".rrd") else word
        for word, following in zip(arguments, [*arguments[1:], ""], strict=False)
    ]


@contextmanager
def viewing(view: str | None, *, in_camera_frame: bool = False) -> Iterator[list["Viewer"]]:
    """Gives one viewer, or none."""
    if view is None:
        yield []
        return
    from fgnav.io.internal import note
    from fgnav.view import Viewer

    with Viewer(view or None, up="-y" if in_camera_frame else "z") as viewer:
        yield [viewer]
    if viewer.skipped:
        note(f"the viewer fell behind, and lacks {viewer.skipped} images")
    if viewer.failure:
        note(f"the viewer stopped: {viewer.failure}")
