"""One HTML page with its pictures inside. All text is escaped."""

import base64
import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fgnav import __version__
from fgnav.core.arrays import Floats
from fgnav.io.internal import PathLike, write_atomically
from fgnav.solvers import Reason, Verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ESTIMATE, TRUTH, SECOND, WARNING = "#1f5fbf", "#222222", "#e08a00", "#c62828"

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 60rem; margin: 2rem auto;
       padding: 0 1rem; }
h2 { font-size: 1.15rem; margin-top: 2rem; }
img { max-width: 100%; }
table { border-collapse: collapse; margin-bottom: 1rem; font-variant-numeric: tabular-nums; }
td, th { padding: .2rem 1.5rem .2rem 0; text-align: left; border-bottom: 1px solid #ddd; }
ul { background: #fff6e5; border-left: 4px solid #e08a00; padding: .6rem 2rem;
     max-height: 14rem; overflow: auto; }
.origin { color: #555; overflow-wrap: anywhere; }
.verdict { border-left: 4px solid; padding: .1rem 1rem; margin-bottom: 1rem; }
.verdict h2 { margin: .5rem 0; }
.sound { background: #edf7ed; border-color: #2e7d32; }
.doubtful { background: #fff6e5; border-color: #e08a00; }
.failed { background: #fdecea; border-color: #c62828; }
"""
_PLOTS: Any = {
    "axes.grid": True,
    "grid.alpha": 0.25,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 9,
    "text.parse_math": False,  # users' names may hold dollar signs
    "axes.formatter.use_mathtext": False,
}


class Report:
    """An HTML page with its pictures inside, which grows from top to bottom.

    All text is escaped, but for what `markup` is given.
    """

    def __init__(self, title: str) -> None:
        self._title = escape(title)
        self._origin, self._verdict = f"Made by fgnav {__version__}.", ""
        self._times: Floats | None = None
        self._parts: list[str] = []

    def origin(self, command: str, recording: Path | None = None) -> None:
        """Name the command line that made the page, and its input, beside fgnav's version."""
        self._origin = f"Made by fgnav {__version__} with <code>{escape(command)}</code>"
        if recording is not None:
            path = recording.resolve()
            self._title += f" ({escape('/'.join(path.parts[-1 if path.is_dir() else -2 :]))})"
            self._origin += f" from <code>{escape(str(path))}</code>"

    def verdict(self, verdict: Verdict, *, times: Floats | None = None) -> None:
        """Put the verdict and its reasons at the head of the page, in place of an earlier one.

        Args:
            times: (n,): the frames' stamps, which the page keeps. The reasons' times then count
                from the first, as on the plots.
        """
        times = self._times = self._times if times is None else times
        texts = [str(r if times is None else _from_start(r, times)) for r in verdict.reasons]
        texts = texts or ["Nothing in the data contradicts this result."]
        if times is not None and times[0]:
            texts.append(
                f"Reasons and plots count time from the first pose, stamped {times[0]:.3f} s. "
                "Warnings give stamps."
            )
        body = "".join(f"<p>{escape(text)}</p>" for text in texts)
        level = verdict.level
        self._verdict = f'<div class="verdict {level}"><h2>Verdict: {level}</h2>{body}</div>'

    def section(self, title: str, text: str = "") -> None:
        """Add a heading, and a paragraph if there is text."""
        self._parts.append(f"<h2>{escape(title)}</h2>" + (f"<p>{escape(text)}</p>" if text else ""))

    def table(self, rows: Iterable[Sequence[object]], *, header: Sequence[str] = ()) -> None:
        """Add a table. Each cell is shown as `str` gives it."""
        lines = ["".join(f"<th>{escape(name)}</th>" for name in header)] if header else []
        lines += ["".join(f"<td>{escape(str(cell))}</td>" for cell in row) for row in rows]
        self._parts.append("<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>")

    def warnings(self, texts: Sequence[str]) -> None:
        """Add a list that stands out, unless it is empty."""
        if texts:
            self._parts.append("<ul>" + "".join(f"<li>{escape(t)}</li>" for t in texts) + "</ul>")

    @contextmanager
    def figure(self, title: str, text: str = "", *, height: float = 3.5) -> Iterator["Figure"]:
        """Add a section with the Matplotlib figure that the `with` block draws.

        `height` is in inches, at a width of 9.6.
        """
        import matplotlib
        from matplotlib.figure import Figure

        picture = io.BytesIO()
        with matplotlib.rc_context(_PLOTS):
            figure = Figure(figsize=(9.6, height), dpi=110, layout="constrained")
            yield figure
            figure.savefig(picture, format="png", pil_kwargs={"compress_level": 3})
        self._picture(title, text, "png", picture.getvalue())

    def _picture(self, title: str, text: str, kind: str, content: bytes) -> None:
        self.section(title, text)
        data = base64.b64encode(content).decode()
        self._parts.append(f'<img alt="{escape(title)}" src="data:image/{kind};base64,{data}">')

    def markup(self, html: str) -> None:
        """Add HTML as it is. It must hold no text that comes from a user."""
        self._parts.append(html)

    def write(self, path: PathLike) -> None:
        """Write the page as one file.

        Raises:
            InputError: The file cannot be written.
        """
        head = f'<meta charset="utf-8"><title>{self._title}</title><style>{_STYLE}</style>'
        top = f'<h1>{self._title}</h1><p class="origin">{self._origin}</p>'
        body = "\n".join([top, self._verdict, *self._parts])
        page = (
            f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'
        )
        write_atomically(path, page.encode(errors="replace"))


def stretch_of(reason: Reason, times: Floats) -> tuple[float, float] | None:
    """The first and last time that a reason concerns, unless that is the whole run."""
    if reason.frames is None:
        return reason.times
    first, last = times[np.clip(reason.frames, 0, len(times) - 1)].tolist()
    return first, last


def _from_start(reason: Reason, times: Floats) -> Reason:
    if (stretch := stretch_of(reason, times)) is None:
        return reason
    return replace(reason, times=(stretch[0] - times[0], stretch[1] - times[0]))


def write_pdf(path: PathLike, draw: Callable[[Any], None], inches: tuple[float, float]) -> None:
    """One plot for a paper; `draw` is given its axes. Publishers refuse fonts of type 3."""
    import matplotlib
    from matplotlib.figure import Figure

    content = io.BytesIO()
    with matplotlib.rc_context(_PLOTS | {"font.size": 8, "pdf.fonttype": 42}):
        figure = Figure(figsize=inches, layout="constrained")
        draw(figure.subplots())
        about = {"Creator": f"fgnav {__version__}", "CreationDate": None}
        figure.savefig(content, format="pdf", metadata=about)
    write_atomically(path, content.getvalue())


def log_scale(axes: Any, name: str = "y") -> None:
    """A logarithmic axis with plain labels; the usual ones need mathematical typesetting."""
    from matplotlib.ticker import LogLocator

    axes.set(**{f"{name}scale": "log"})
    axis = getattr(axes, f"{name}axis")
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low and name == "y" else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")
