"""One camera's recording as `Sources`."""

from collections.abc import Iterator, Sequence

import numpy as np

from fgnav.factors import Detection
from fgnav.fusion import Sources
from fgnav.fusion.internal import RecordedFrames, Shot
from fgnav.io._camera.footage import Footage
from fgnav.io._camera.recording import Recording


def sources_of(
    recording: Recording | Footage, detections: Sequence[Sequence[Detection]] | None
) -> Sources:
    """The camera is the body, and the first pose is the odometry's, or the origin."""
    times, rig = recording.times, (recording.camera,)
    if isinstance(recording, Recording):
        frames, warnings = RecordedFrames(times, recording.frames, None, detections, rig), []
    else:

        def shots() -> Iterator[Shot]:
            for time, image in zip(times.tolist(), recording.images(), strict=True):
                yield Shot(time, [image])

        frames = RecordedFrames(times, shots, recording.odometry, detections, rig)
        warnings = recording.warnings
    start = None if recording.start is None else (recording.start, np.full(6, 1e-6))
    return Sources(
        times,
        recording.frame_numbers,
        frames,
        camera=rig[0],
        rig=rig,
        start=start,
        warnings=warnings,
    )
