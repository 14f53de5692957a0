"""The part of `fgnav run` and `fgnav fuse` that turns images into frames."""

from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice, repeat
from time import perf_counter
from typing import Any, TypeVar

from fgnav import io
from fgnav.core.timing import stopwatch
from fgnav.errors import InputError
from fgnav.factors import Frame, TargetSize
from fgnav.fusion import Listener
from fgnav.fusion.internal import RecordedFrames, Seen, Shot, track_shots, tracker_for
from fgnav.io.internal import first_camera
from fgnav.report.internal import Sample
from fgnav.tracking import TargetFinder, watch
from fgnav.vision import VisualNavigator

_Item = TypeVar("_Item")
_SAMPLES, _LOOP_SAMPLES = 4, 2  # images for the report: evenly spread ones, and ones at loops
_LOOP_SPACING = 10  # frames; links that follow sooner belong to the same loop


class ImageSource:
    """Runs the front end over a recording's images, ahead of the estimator.

    Attributes:
        navigators: Is given the navigator, before the first frame if movers are to be found.
        kept: All frames if they are to be saved, else the last.
        samples: The only images that are kept, for the report.
        seconds: The time spent on images, less that of reading them.
    """

    def __init__(self, recorded: RecordedFrames, settings: dict[str, Any]) -> None:
        self._recorded, self._settings = recorded, settings
        options = (
            {"mode": settings["front_end"], "features": settings["features"]}
            if "features" in settings
            else {}
        )
        loops, remembers = (
            settings.get("loops", True),
            settings.get("map") or settings.get("save_map"),
        )
        self.features = tracker_for(
            recorded,
            describes=bool(remembers or (loops and (settings["lag"] or settings.get("causal")))),
            forgets=settings["lag"] is not None,
            mask=io.read_image(settings["mask"]) if settings.get("mask") else None,
            loops=loops,
            **options,
        )
        height, count = settings.get("target_height"), len(recorded.times)
        self._finder = TargetFinder(
            recorded.rig[0], size=None if height is None else TargetSize(height)
        )
        self._boxes = {
            str(n): _box(text, count) for n, text in enumerate(settings.get("follow", ()), 1)
        }
        self._images: deque[Any] = deque()
        self._reading = self._measured = 0.0
        self.navigators: list[VisualNavigator] = []
        self.listeners: Iterable[Listener] = ()
        self.kept: list[Frame] = []
        self.counts: list[int] = []
        self.samples: dict[int, Sample] = {}

    @property
    def seconds(self) -> float:
        return max(self._measured - self._reading, 0.0)

    def frames(self) -> Iterator[Seen]:
        """Each frame with its detections."""
        # Movers are found with the navigator's poses, so only without them can it run ahead.
        found = (
            self._sampled() if self._settings.get("find_movers") else _prefetched(self._sampled())
        )
        return self._recorded.with_steps(found)

    def _timed_shots(self) -> Iterator[Shot]:
        start = perf_counter()
        for shot in _prefetched(self._recorded.shots(deferred=not self.listeners)):
            self._reading += perf_counter() - start
            self._images.append(shot)
            yield shot
            start = perf_counter()

    def _tracked(self) -> Iterator[Seen]:
        shots, movers = self._timed_shots(), self._settings.get("find_movers")
        if not (movers or self._boxes):
            return track_shots(self._recorded.rig, shots, self._recorded.imu, tracker=self.features)
        images = ((shot.time, shot.images[0], None) for shot in shots)
        navigator = self.navigators[0] if movers else None
        found = watch(images, self.features, self._finder, boxes=self._boxes, movers_for=navigator)
        both = zip(found, self._recorded.detections or repeat(()), strict=False)
        return ((frame, [*own, *given]) for (frame, own), given in both)

    def _sampled(self) -> Iterator[Seen]:
        stream, count, loops = self._tracked(), len(self._recorded.times), list[int]()
        regular = {count * (2 * i + 1) // (2 * _SAMPLES) for i in range(_SAMPLES)}
        for number in range(count):
            spent: list[float] = []
            with stopwatch(spent.append):
                frame, detections = next(stream)
            self._measured += spent[0]
            image = (shot := self._images.popleft()).images[0]
            for listener in self.listeners:
                listener.on_image(shot, frame)
            is_new = not loops or number > loops[-1] + _LOOP_SPACING
            if len(frame.links) and len(loops) < _LOOP_SAMPLES and is_new:
                loops.append(number)
            if image is not None and self.kept and (number in regular or number in loops):
                now, before = first_camera(frame), first_camera(self.kept[-1])
                self.samples[number] = Sample(image, now, before, detections, self._finder.outlines)
            if not self._settings.get("save_tracks"):
                self.kept.clear()
            self.kept.append(frame)
            self.counts.append(len(frame.track_ids))
            yield frame, detections


def _box(text: str, frames: int) -> tuple[int, list[float]]:
    try:
        frame, *box = text.split(",")
        if len(box) == 4 and 0 <= int(frame) < frames:
            return int(frame), [float(value) for value in box]
    except ValueError:
        pass
    raise InputError(
        f"--follow takes FRAME,LEFT,TOP,WIDTH,HEIGHT in frame 0 to {frames - 1}: {text!r}"
    )


def _prefetched(items: Iterable[_Item]) -> Iterator[_Item]:
    """The items, each made in another thread while the one before is in use."""
    source = iter(items)
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(lambda: list(islice(source, 1)))
        while ready := coming.result():
            coming = pool.submit(lambda: list(islice(source, 1)))
            yield ready[0]
