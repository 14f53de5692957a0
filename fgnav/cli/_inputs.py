"""The sources that the options of `fgnav run` describe."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fgnav import io
from fgnav.cli._common import names_in
from fgnav.cli._estimate import flags_given
from fgnav.core.arrays import positive
from fgnav.errors import InputError
from fgnav.factors import Detection, Ground, TargetSize
from fgnav.fusion import Sources
from fgnav.io.internal import is_bag, is_footage, note, note_unused, sources_of

_IN_METRES = ("target_height", "ground", "camera_height")
_OF_ONE_CAMERA = ("times", "odometry", "odometry_sigma", "targets", "follow", "find_movers")


def read_input(settings: dict[str, Any]) -> tuple[Sources, io.Recording | io.Footage | None]:
    """The sources; and with `--camera`, the recording that they were made from."""
    source, camera = settings["input"], settings["camera"]
    positive(settings["pixel_sigma"], "pixel_sigma")
    if camera is None or is_bag(source) or (settings["use"] is not None and source.is_dir()):
        if flags := flags_given(settings, *_OF_ONE_CAMERA, *_IN_METRES):
            raise InputError(
                f"{flags[0]} is for one camera's files with --camera; for a whole recording, edit "
                "the sources.toml that fgnav inspect writes"
            )
        sources = io.read_sources(
            source, use=names_in(settings["use"]), camera=camera, causal=settings["causal"]
        )
        sigma = sources.pixel_sigma if settings["pixel_sigma"] == 1 else settings["pixel_sigma"]
        refine = sources.refine_lens and settings["refine_lens"]
        correct = sources.correct_lens and settings["refine_lens"]
        return replace(sources, pixel_sigma=sigma, refine_lens=refine, correct_lens=correct), None
    if settings["use"] is not None:
        raise InputError("--use chooses among a recording's sensors, and --camera means just one")
    read = io.read_footage if is_footage(source) else io.read_recording
    options = {name: settings[name] for name in ("times", "odometry", "odometry_sigma")}
    recording = read(source, camera, **options)
    if isinstance(recording, io.Footage) and source.is_dir():
        note_unused(source, camera, [recording.files[0], *filter(None, [settings["odometry"]])])
        _note_unused_times(recording, settings["times"])
    return single_camera(recording, settings), recording


def _note_unused_times(footage: io.Footage, given: Path | None) -> None:
    beside = footage.files[0].resolve().parent.parent / "times.txt"
    counted = np.array_equal(footage.times, np.arange(len(footage.times)))
    if given is None and counted and beside.is_file():
        note(f"the frames' times are taken to be 0, 1, 2 and so on; --times {beside} reads those")


def single_camera(recording: io.Recording | io.Footage, settings: dict[str, Any]) -> Sources:
    if recording.start is None and (flags := flags_given(settings, *_IN_METRES)):
        raise InputError(f"{flags[0]} is in metres, and so needs --odometry for the scale")
    if len(flags := flags_given(settings, "ground", "camera_height")) > 1:
        raise InputError(f"give either {flags[0]} or {flags[1]}")
    lens = recording.camera
    is_bare = isinstance(recording, io.Footage) and lens.model == "radtan" and not lens.distortion
    acceleration = settings.get("target_acceleration", 1.5)
    return replace(
        sources_of(recording, _detections(recording, settings)),
        pixel_sigma=settings["pixel_sigma"],
        # Movers are found with the navigator's poses, so frames cannot be looked at beforehand.
        refine_lens=is_bare and settings["refine_lens"] and not settings["find_movers"],
        correct_lens=settings["refine_lens"],
        targets={"acceleration_sigma": acceleration, "ground": _ground(settings)},
    )


def _detections(
    recording: io.Recording | io.Footage, settings: dict[str, Any]
) -> Sequence[Sequence[Detection]] | None:
    if not settings.get("targets"):
        return None
    height = settings["target_height"]
    return io.read_detections(
        settings["targets"],
        recording.frame_numbers,
        pixel_sigma=settings["pixel_sigma"],
        size=None if height is None else TargetSize(height),
        class_sizes=recording.start is not None,
    )


def _ground(settings: dict[str, Any]) -> Ground | None:
    if (plane := settings.get("ground")) is not None:
        return Ground(plane[:3], plane[3], sigma=settings["ground_sigma"])
    if (height := settings.get("camera_height")) is None:
        return None
    up = (0.0, -math.cos(settings["camera_pitch"]), -math.sin(settings["camera_pitch"]))
    return Ground(
        up, -positive(height, "--camera-height"), sigma=settings["ground_sigma"], on_body=True
    )
