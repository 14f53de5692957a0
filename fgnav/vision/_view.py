"""One frame's observations, as the front end handles them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fgnav.core.arrays import Bools, Floats, Ints
from fgnav.factors import Camera, Frame
from fgnav.factors.internal import rays_by_camera
from fgnav.vision._shutter import Shutter
from fgnav.vision._store import Store

_WIDEST_RAY = 1e3


class Further(NamedTuple):
    """The pixels of a track's further cameras, and its depths. Each belongs to one of `rows`."""

    rows: Ints
    rays: Floats
    sensors: Ints

    def subset(self, chosen: Bools) -> "Further":
        return Further(self.rows[chosen], self.rays[chosen], self.sensors[chosen])


_NO_FURTHER = Further(np.zeros(0, np.int64), np.zeros((0, 2)), np.zeros(0, np.int64))


class View(NamedTuple):
    """A row for each track, with its slot in the store and the first camera's ray that has it.

    Attributes:
        shifts, readout: For a rolling shutter; the rays are corrected with this readout.
    """

    frame: int
    slots: Ints
    rays: Floats
    sensors: Ints
    further: Further = _NO_FURTHER
    shifts: Floats | None = None
    readout: float = 0.0

    def subset(self, rows: Ints | Bools) -> "View":
        """Without the further observations."""
        return View(self.frame, self.slots[rows], self.rays[rows], self.sensors[rows])

    def of_first_camera(self) -> "View":
        return self.subset(self.sensors == 0) if self.sensors.any() else self


def view_of(
    number: int, frame: Frame, cameras: Sequence[Camera], store: Store, shutter: Shutter | None
) -> tuple[View, int]:
    """The view, and how many pixels were left out as their lens has no ray for them."""
    rays = rays_by_camera(cameras, frame.cameras, frame.pixels)
    shifts = np.zeros_like(rays) if shutter is None else shutter.shifts(frame, rays)
    readout = 0.0 if shutter is None else shutter.readout
    rays = rays - readout * shifts if readout else rays
    usable = np.abs(rays[:, 0]) + np.abs(rays[:, 1]) < _WIDEST_RAY
    lost = len(usable) - int(np.count_nonzero(usable))
    parts: Sequence[Any] = frame.track_ids, rays, frame.cameras, frame.depths, shifts
    ids, rays, sensors, depths, shifts = (part[usable] if lost else part.copy() for part in parts)
    slots = store.slots(ids)
    deep = np.flatnonzero(~np.isnan(depths))
    if not len(deep) and not sensors.any():
        return View(number, slots, rays, sensors, _NO_FURTHER, shifts, readout), lost
    order = np.lexsort((sensors, slots))
    is_main = np.diff(slots[order], prepend=-1) > 0
    row = np.empty_like(order)
    row[order] = np.cumsum(is_main) - 1
    main, others = order[is_main], order[~is_main][::-1]
    further = Further(
        np.append(row[deep], row[others]),
        np.vstack([np.outer(1 / depths[deep], [1.0, 0.0]), rays[others]]),
        np.append(len(cameras) + sensors[deep], sensors[others]),
    )
    return View(
        number, slots[main], rays[main], sensors[main], further, shifts[main], readout
    ), lost
