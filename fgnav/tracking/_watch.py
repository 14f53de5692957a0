"""From images to frames with detections, in the order that the parts need."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from numpy.typing import ArrayLike

from fgnav.factors import Detection, Frame, Odometry
from fgnav.tracking._finder import TargetFinder
from fgnav.vision import FeatureTracker, VisualNavigator


def watch(
    images: Iterable[tuple[float, ArrayLike | None, Odometry | None]],
    features: FeatureTracker,
    finder: TargetFinder,
    *,
    boxes: Mapping[str, tuple[int, Sequence[float]]] | None = None,
    movers_for: VisualNavigator | None = None,
) -> Iterator[tuple[Frame, Sequence[Detection]]]:
    """What `track` takes, from triples of a time in seconds, an image and an odometry step.

    Args:
        boxes: For each target to follow, a frame's number and `(left, top, width, height)` in
            pixels.
        movers_for: To find moving objects without boxes, the navigator that is given these frames.

    Raises:
        InputError: As `FeatureTracker.add_image` and `TargetFinder.follow` do.
    """
    for number, (time, image, odometry) in enumerate(images):
        if image is None:
            yield features.add_image(time, None, odometry=odometry), ()
            continue
        finder.update(image)
        for name, (first, box) in (boxes or {}).items():
            if first == number:
                finder.follow(name, box)
        frame = features.add_image(time, image, odometry=odometry, exclude=finder.outlines)
        yield frame, finder.detections
        if movers_for is not None:
            finder.discover(frame, movers_for)
