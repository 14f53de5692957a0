"""What `fgnav plan` does with `--robot` and `--landmarks`."""

from typing import Any

from fgnav import io, planning
from fgnav.errors import InputError
from fgnav.uncertainty import MeadowMap


class Forecaster:
    """`settings` are the command's options, by their names."""

    def __init__(self, settings: dict[str, Any]) -> None:
        if settings["robot"] is None:
            raise InputError("polygons along a plan need --robot, as `fgnav localize` writes it")
        marks, camera, view = (settings[name] for name in ("landmarks", "camera", "field_of_view"))
        if camera is not None and view is not None:
            raise InputError("give either --camera or --field-of-view")
        if marks is None and settings["localization_weight"]:
            raise InputError("--localization-weight needs --landmarks")
        self._settings, self._robot = settings, io.read_robot(settings["robot"])
        self.landmarks = MeadowMap([]) if marks is None else io.read_meadow_map(marks)
        self._sight: dict[str, Any] = {} if view is None else {"field_of_view": view}
        if camera is not None:
            self._sight["camera"] = io.read_camera(camera)
        self._assumes_view = marks is not None and not self._sight

    def weighted(self, area: planning.Map) -> planning.Map:
        if not (weight := self._settings["localization_weight"]):
            return area
        return planning.prefer_localized(
            area, self.landmarks, self._robot, weight=weight, **self._sight
        )

    def along(
        self, area: planning.Map, plan: planning.Plan
    ) -> tuple[planning.RegionForecast, dict[str, Any], list[str]]:
        """The forecast, its figures for the summary, and its warnings."""
        start = self._settings["start_bound"]
        options = {name: self._settings[name] for name in ("step", "speed", "robot_radius")}
        found = planning.forecast_regions(
            area, plan, self.landmarks, self._robot, start=start, **options, **self._sight
        )
        figures: dict[str, Any] = {
            "largest_region": max(region.area for region in found.regions),
            "lost": found.stretches(found.lost),
            "touches": found.stretches(found.touches),
        }
        warnings = []
        for name, text in (("lost", "would be lost"), ("touches", "may touch an obstacle")):
            for first, last in figures[name]:
                x, y = found.waypoints[found.distances.searchsorted(first)]
                warnings.append(
                    f"the robot {text} from {first:.1f} to {last:.1f} m along the plan, "
                    f"first at ({x:.2f}, {y:.2f})"
                )
        if self._assumes_view:
            warnings.append(
                "the sensor is taken to see 60 degrees; give --field-of-view or --camera"
            )
        return found, figures, warnings
