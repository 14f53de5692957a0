"""The part of `fgnav run` that turns footage into frames."""

from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, islice
from time import perf_counter
from typing import Any, TypeVar

from fgnav import io
from fgnav.cli._common import Output
from fgnav.core.timing import stopwatch
from fgnav.errors import InputError
from fgnav.factors import Camera, Detection, Frame, TargetSize
from fgnav.report.internal import Sample
from fgnav.tracking import TargetFinder, watch
from fgnav.vision import FeatureTracker, VisualNavigator, refine_lens

Seen = tuple[Frame, Sequence[Detection]]
_Item = TypeVar("_Item")
_LENS_FRAMES = 300
_SAMPLES, _LOOP_SAMPLES = 4, 2


class ImageSource:
    """Attributes:
    frames: All of them if they are to be saved, else the last.
    samples: The only images that are kept, for the report.
    seconds: The time spent on images, less that of reading them.
    """

    def __init__(self, footage: io.Footage, settings: dict[str, Any], output: Output) -> None:
        self._footage, self._settings, self._output = footage, settings, output
        mask = settings["mask"] and io.read_image(settings["mask"])
        self.features = FeatureTracker(
            footage.camera,
            mode=settings["front_end"],
            features=settings["features"],
            mask=mask,
            loops=settings["loops"] and settings["lag"] is None,
        )
        height = settings["target_height"]
        self._finder = TargetFinder(
            footage.camera, size=None if height is None else TargetSize(height)
        )
        self._boxes = {
            str(n): _box(text, len(footage.times)) for n, text in enumerate(settings["follow"], 1)
        }
        self._stream: Iterator[Seen] | None = None
        self._image: Any = None
        self._reading = self._measured = 0.0
        self.frames: list[Frame] = []
        self.counts: list[int] = []
        self.samples: dict[int, Sample] = {}

    @property
    def seconds(self) -> float:
        return max(self._measured - self._reading, 0.0)

    def camera(self) -> Camera:
        """The camera to use: a bare matrix is refined on the first frames, unless told not to."""
        camera, settings = self._footage.camera, self._settings
        if (
            camera.distortion
            or camera.model != "radtan"
            or not settings["refine_lens"]
            or settings["find_movers"]
        ):
            return camera
        stream, head = self.seen(None), list[Seen]()

        def first_frames() -> Iterator[Frame]:
            for seen in islice(stream, _LENS_FRAMES):
                head.append(seen)
                yield seen[0]

        refined = refine_lens(camera, first_frames(), pixel_sigma=settings["pixel_sigma"])
        self._stream = chain(head, stream)
        if refined is not camera:
            io.write_camera(self._output.path("refined_camera.yaml"), refined)
            self._footage.warnings.append(
                "the images fit a slightly different lens better; refined_camera.yaml was used"
            )
        return refined

    def seen(self, navigator: VisualNavigator | None) -> Iterator[Seen]:
        """Each frame with its detections."""
        if self._stream is None:
            movers = self._settings["find_movers"]
            stream = self._watch(navigator if movers else None)
            # Movers are found with the navigator's poses, so only without them can it run ahead.
            self._stream = self._output.progress(
                stream if movers else _ahead(stream), len(self._footage.times), "images"
            )
        return self._stream

    def _images(self) -> Iterator[Any]:
        images = _ahead(self._footage.images())
        for time, odometry in zip(
            self._footage.times.tolist(), self._footage.odometry, strict=True
        ):
            start = perf_counter()
            self._image = next(images)
            self._reading += perf_counter() - start
            yield time, self._image, odometry

    def _watch(self, navigator: VisualNavigator | None) -> Iterator[Seen]:
        stream = watch(
            self._images(), self.features, self._finder, boxes=self._boxes, movers_for=navigator
        )
        count, loops = len(self._footage.times), list[int]()
        regular = {count * (2 * i + 1) // (2 * _SAMPLES) for i in range(_SAMPLES)}
        for number in range(count):
            spent: list[float] = []
            with stopwatch(spent.append):
                frame, detections = next(stream)
            self._measured += spent[0]
            if (
                len(frame.links)
                and len(loops) < _LOOP_SAMPLES
                and number > max(loops, default=-20) + 10
            ):
                loops.append(number)
            if self._image is not None and self.frames and (number in regular or number in loops):
                self.samples[number] = Sample(
                    self._image, frame, self.frames[-1], detections, self._finder.outlines
                )
            if not self._settings["save_tracks"]:
                self.frames.clear()
            self.frames.append(frame)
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


def _ahead(items: Iterable[_Item]) -> Iterator[_Item]:
    """The items, each made in another thread while the one before is in use."""
    source = iter(items)
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(lambda: list(islice(source, 1)))
        while ready := coming.result():
            coming = pool.submit(lambda: list(islice(source, 1)))
            yield ready[0]
