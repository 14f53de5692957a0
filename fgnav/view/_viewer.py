"""Takes what there is to show from the navigator's threads, and draws it in one of its own."""

import math
import threading
from collections import deque
from collections.abc import Callable
from functools import partial
from os import PathLike
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from fgnav.errors import InputError
from fgnav.factors import Frame, Trajectory
from fgnav.fusion import Fused, Listener, Progress, Shot
from fgnav.fusion.internal import Budget
from fgnav.view._canvas import Canvas
from fgnav.view._stream import open_stream

_SHARE, _PERIOD = 0.02, 0.5  # of the estimator's time for the overview, and its least seconds
_MOST_POSES, _MOST_IMAGES, _MOST_SHAPES = 100_000, 32, 2000  # that wait
_PAUSE = 0.1  # seconds between two batches
_PATIENCE = 10.0  # seconds, for a viewer to take the rest


class Viewer(Listener):
    """Shows a `Navigator` among whose `listeners` it is. No method but `close` ever waits.

    If the viewer falls behind, the oldest images are left out. Use it in a `with` block.

    Args:
        path: A file `.rrd` to record into. Without one, a window opens.
        up: The world's axis that points up. It is `-y` if the world is a camera's frame.

    Attributes:
        skipped: How many images were left out.
        failure: Why the drawing has stopped, if it has.

    Raises:
        InputError: The extra is not installed, the file cannot be written, or no window opens.
    """

    def __init__(
        self, path: str | PathLike[str] | None = None, *, up: Literal["z", "-y"] = "z"
    ) -> None:
        if up not in ("z", "-y"):
            raise InputError(f"up must be z or -y, not {up!r}")
        self._canvas, self._records = Canvas(open_stream(path), up), path is not None
        self._poses = deque[Any](maxlen=_MOST_POSES)
        self._images = deque[tuple[Shot, Frame]](maxlen=_MOST_IMAGES)
        self._shapes = deque[Callable[[], None]](maxlen=_MOST_SHAPES)
        self._overview = deque[Callable[[], None]](maxlen=1)
        self._budget, self._fixed_at = Budget(_SHARE, _PERIOD), -math.inf
        self.skipped, self.failure, self._had_targets = 0, "", False
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._draw, daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def on_image(self, shot: Shot, frame: Frame) -> None:
        """Shows each camera's image with its tracks."""
        self.skipped += len(self._images) == _MOST_IMAGES
        self._images.append((shot, frame))

    def on_pose(self, progress: Progress) -> None:
        """Shows the pose, the fixes and the targets; and now and then the whole estimate."""
        estimate, canvas = progress.estimate, self._canvas
        self._poses.append(estimate)
        if len(fixes := progress.fixes(self._fixed_at)):
            self._fixed_at = fixes[-1, 0]
            self._shapes.append(partial(canvas.fixes, fixes))
        if progress.targets or self._had_targets:
            self._had_targets = bool(progress.targets)
            self._shapes.append(partial(canvas.targets, estimate.time, progress.targets))
        if self._budget.is_due and not self._overview:
            with self._budget.spending():
                whole = progress.path(), progress.points(), progress.residuals()
            self._overview.append(partial(canvas.overview, estimate.time, *whole))

    def show_polygon(self, time: float, name: str, polygon: Any) -> None:
        """The outline of a Shapely geometry on the ground, until the next of that name."""
        self._shapes.append(partial(self._canvas.polygon, time, name, polygon))

    def show_plan(self, time: float, route: ArrayLike) -> None:
        """A route (n, 2) on the ground, until the next."""
        self._shapes.append(partial(self._canvas.plan, time, np.array(route, dtype=float)))

    def show_result(self, result: Fused | Trajectory) -> None:
        """The smoothed path, at its last time."""
        path = result.tracking.navigation.smoothed if isinstance(result, Fused) else result
        residuals = result.residuals if isinstance(result, Fused) else {}
        if len(path):
            self._shapes.append(
                partial(self._canvas.overview, path.times[-1], path, None, residuals)
            )

    def close(self) -> None:
        """Draws what still waits, and ends the recording. A window stays open."""
        self._closing.set()
        self._thread.join(None if self._records else _PATIENCE)

    def _draw(self) -> None:
        try:
            is_last = False
            while not is_last:
                is_last = self._closing.wait(_PAUSE)
                for shot, frame in _taken(self._images):
                    self._canvas.images(shot, frame)
                self._canvas.poses(_taken(self._poses))
                for job in (*_taken(self._overview), *_taken(self._shapes)):
                    job()
            self._canvas.close()
        except Exception as error:  # a window that was closed must not end the run
            self.failure = str(error) or type(error).__name__


def _taken(queue: deque[Any]) -> list[Any]:
    return [queue.popleft() for _ in range(len(queue))]
