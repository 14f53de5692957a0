"""What a run has estimated of its sensors."""

from collections.abc import Collection

from fgnav.fusion._source import Source
from fgnav.motion import ImuModel, WheelModel
from fgnav.solvers import Parameter, Smoother
from fgnav.solvers.internal import calibrate, sensors_of


def parameters_of(
    sources: Collection[Source], smoother: Smoother
) -> dict[str, dict[str, Parameter]]:
    """By source: what it has estimated itself, and the calibration of any other sensor."""
    found = {source.name: dict(source.estimates(smoother)) for source in sources}
    camera = next((source for source in sources if source.kind == "camera"), None)
    receivers = {source.name for source in sources if source._places}
    # Those of wheels and receivers are in the graph already.
    sensors = {
        name: model
        for name, model in sensors_of(smoother).items()
        if not isinstance(model, WheelModel) and name.partition(".")[0] not in receivers
    }
    depth = min(source._usual_scene_depth() for source in sources)
    calibrations = calibrate(smoother, sensors, depth)
    has_lengths = any(s._places or (s._gives_shape and not s._lacks_scale) for s in sources)
    for name, model in sensors.items():
        own = calibrations.get(name, {})
        if camera and isinstance(model, ImuModel) and (scale := own.pop("scale", None)):
            # Gravity vouches for the IMU's unit of length.
            found[camera.name]["scale"] = scale._replace(value=2 - scale.value)
        if isinstance(model, ImuModel) and not has_lengths:
            own |= _as_ratios({key: each for key, each in own.items() if key.startswith("force")})
        known = found.setdefault(name, {})
        if (applied := known.get("time_offset")) and (rest := own.get("time_offset")):
            known["time_offset"] = rest._replace(
                value=applied.value + rest.value, prior=applied.value
            )
        found[name] = own | known
    return found


def _as_ratios(scales: dict[str, Parameter]) -> dict[str, Parameter]:
    """One camera's path grows with all of an IMU's forces, so it shows only how they differ."""
    common = sum(abs(each.value) for each in scales.values()) / (len(scales) or 1)
    return {name: each._replace(value=each.value / common) for name, each in scales.items()}
