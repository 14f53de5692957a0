"""The options of `fgnav run`, as the tables of a sources file."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fgnav import io
from fgnav.cli._common import names_in, typed_arguments
from fgnav.cli._estimate import flags_given
from fgnav.core.arrays import positive
from fgnav.errors import InputError
from fgnav.fusion import Sources
from fgnav.io.internal import is_bag, is_footage, read_one_camera

_IN_METRES = ("target_height", "ground", "camera_height")
_OF_ONE_CAMERA = ("times", "odometry", "odometry_sigma", "follow", "find_movers")
# Unless they are typed, these leave a sources file's values as they are.
_WITH_DEFAULTS = {"target_acceleration", "camera_pitch", "ground_sigma"}


def read_input(settings: dict[str, Any]) -> Sources:
    source, camera = settings["input"], settings["camera"]
    positive(settings["pixel_sigma"], "pixel_sigma")
    if camera is None or is_bag(source) or (settings["use"] is not None and source.is_dir()):
        if flags := flags_given(settings, *_OF_ONE_CAMERA):
            raise InputError(
                f"{flags[0]} is for one camera's files with --camera; for a whole recording, edit "
                "the sources.toml that fgnav inspect writes"
            )
        typed = {word.partition("=")[0][2:].replace("-", "_") for word in typed_arguments.get(())}
        targets = _targets(settings | dict.fromkeys(_WITH_DEFAULTS - typed))
        use, causal = names_in(settings["use"]), settings["causal"]
        sources = io.read_sources(source, use=use, camera=camera, causal=causal, targets=targets)
    else:
        sources = _one_camera(source, camera, settings)
    sigma = sources.pixel_sigma if settings["pixel_sigma"] == 1 else settings["pixel_sigma"]
    refine = sources.refine_lens and settings["refine_lens"]
    correct = sources.correct_lens and settings["refine_lens"]
    return replace(sources, pixel_sigma=sigma, refine_lens=refine, correct_lens=correct)


def _one_camera(source: Path, camera: Path, settings: dict[str, Any]) -> Sources:
    if settings["use"] is not None:
        raise InputError("--use chooses among a recording's sensors, and --camera means just one")
    if (settings["odometry"] is None) != (settings["odometry_sigma"] is None):
        raise InputError("odometry and its sigmas (metres, radians) must be given together")
    if settings["odometry"] is None and (flags := flags_given(settings, *_IN_METRES)):
        raise InputError(f"{flags[0]} is in metres, and so needs --odometry for the scale")
    own = {"input": source, "calibration": camera, **_given(settings, times="times")}
    tables = {"camera": own | {"pixel_sigma": settings["pixel_sigma"]}}
    if settings["odometry"] is not None:
        sigmas = zip(("position_sigma", "rotation_sigma"), settings["odometry_sigma"], strict=True)
        tables["odometry"] = {"file": settings["odometry"], **dict(sigmas)}
    sources = read_one_camera(tables | {"targets": _targets(settings)})
    lens = sources.rig[0]
    is_bare = is_footage(source) and lens.model == "radtan" and not np.any(lens.distortion)
    # Movers are found with the navigator's poses, so frames cannot be looked at beforehand.
    return replace(sources, refine_lens=is_bare and not settings["find_movers"])


def _targets(settings: dict[str, Any]) -> dict[str, Any]:
    if len(flags := flags_given(settings, "ground", "camera_height")) > 1:
        raise InputError(f"give either {flags[0]} or {flags[1]}")
    same = {name: name for name in ("ground", "ground_sigma", "camera_height", "camera_pitch")}
    renamed = {"file": "targets", "acceleration_sigma": "target_acceleration"}
    return _given(settings, height="target_height", **renamed, **same)


def _given(settings: dict[str, Any], **options: str) -> dict[str, Any]:
    return {key: settings[name] for key, name in options.items() if settings[name] is not None}
