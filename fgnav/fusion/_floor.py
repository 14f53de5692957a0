"""The floor map of a recording, once its path is known."""

from collections.abc import Callable, Iterable
from itertools import takewhile
from typing import TYPE_CHECKING, Any

from fgnav.errors import InputError
from fgnav.fusion._frames import RecordedFrames
from fgnav.fusion._messages import Shot
from fgnav.fusion._results import Fused
from fgnav.fusion._sources import Sources

if TYPE_CHECKING:
    from fgnav.mapping import FloorMap


def map_recording(
    sources: Sources,
    fused: Fused,
    *,
    progress: Callable[[Iterable[Shot]], Iterable[Shot]] = iter,
    **options: Any,
) -> "FloorMap":
    """Read the images again, and map the floor from the smoothed poses, less the moving targets.

    Args:
        fused: What `fuse` or `play` made of these sources.
        progress: May wrap the shots, to watch or stop.
        options: Those of `fgnav.mapping.map_floor`.

    Raises:
        InputError: The sources have neither depth images nor a stereo pair's images.
        NoAnswerError: No floor was seen.
    """
    from fgnav.mapping import map_floor

    path, updates = fused.tracking.navigation.smoothed, fused.tracking.updates
    shots = progress(takewhile(lambda shot: shot.time <= path.times[-1], shots_to_map(sources)))
    moving = {time: each.moving for time, each in zip(path.times.tolist(), updates, strict=True)}
    up = None if fused.imu_biases is None else (0, 0, 1)
    rig = fused.refined_camera or sources.rig
    options = {"up": up, "moving": moving} | options
    return map_floor(rig, (shot[:3] for shot in shots), path, **options)


def shots_to_map(sources: Sources) -> Iterable[Shot]:
    if not (isinstance(frames := sources.frames, RecordedFrames) and callable(frames.seen)):
        raise InputError("a floor map needs depth images, or the images of a stereo pair")
    return frames.shots()
