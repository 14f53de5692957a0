"""What a run has estimated of its sensors."""

from collections.abc import Collection

from fgnav.fusion._source import Source
from fgnav.motion import ImuModel, WheelModel
from fgnav.solvers import Parameter, Smoother
from fgnav.solvers.internal import calibration_of, motion_sensors


def estimates_of(
    sources: Collection[Source], smoother: Smoother
) -> dict[str, dict[str, Parameter]]:
    """By source: what it has estimated itself, and the calibration of any motion model."""
    found = {source.name: dict(source.estimates(smoother)) for source in sources}
    camera = next((source for source in sources if source.kind == "camera"), None)
    for model, name in motion_sensors(smoother).items():
        if isinstance(model, WheelModel):  # it has these variables from the first pose on
            continue
        own = calibration_of(smoother, model, min(source._depth() for source in sources))
        if camera and isinstance(model, ImuModel) and (scale := own.pop("scale", None)):
            # Gravity vouches for the IMU's unit of length.
            found[camera.name]["scale"] = scale._replace(value=2 - scale.value)
        known = found.setdefault(name, {})
        if (applied := known.get("time_offset")) and (rest := own.get("time_offset")):
            own["time_offset"] = rest._replace(
                value=applied.value + rest.value, prior=applied.value
            )
        known |= own
    return found
