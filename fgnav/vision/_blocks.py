"""The camera as a sensor on the smoother: its views enter the graph a block at a time."""

import math
from bisect import bisect_left
from collections.abc import Collection, Iterable

import numpy as np

from fgnav.solvers import Reason, SensorModel, Smoother, Transaction
from fgnav.vision import _light as light
from fgnav.vision._baselines import Projection, Smart
from fgnav.vision._front_end import FrontEnd, Placement
from fgnav.vision._scene import Scene
from fgnav.vision._view import View

Method = light.Light | Projection | Smart


class Blocks(SensorModel):
    def __init__(self, scene: Scene, front_end: FrontEnd, method: Method) -> None:
        self._scene, self._front_end = scene, front_end
        self.method = method
        self.closing_loop = False
        self._views: list[View] = []
        self._is_full = False

    def extend(self, changes: Transaction, placement: Placement) -> None:
        """Hand the admitted views to the method."""
        if placement.restarted_from is not None or placement.status != "tracking":
            self.close()
        if not any(len(view.slots) for view in placement.admitted):
            self.close()
            return
        for view in placement.admitted:
            if self._is_full:
                self.close()
            self._views.append(view)
            self._is_full = light.is_full(self._scene, self._views[0].frame, view.frame)
            if self._is_full or view is placement.admitted[-1]:
                self.extend_open_block(changes)

    def extend_open_block(self, changes: Transaction) -> None:
        if not self._views:
            return
        store, first, last = self._scene.store, self._views[0].frame, self._views[-1].frame
        span = slice(*np.searchsorted(store.frame[: store.size], [first, last + 1]))
        gathered = store.gather_until(span)
        if not len(gathered.frames):
            return
        chosen = light.choose_views(self._scene, gathered, first)
        self.method.extend(changes, first, gathered, chosen)
        if self._is_full and not chosen.all():
            store.forget(gathered, chosen[gathered.tracks.views], light.EARLIER_VIEWS)

    def is_stale(self) -> bool:
        """Whether the scale has moved much since an earlier block's features were visited."""
        return self._is_full and isinstance(self.method, light.Light) and self.method.is_stale()

    def close(self) -> None:
        self._views = []

    def refine(self, smoother: Smoother) -> Transaction:
        changes = Transaction(source="the camera")
        changes.repair = lambda error: self.method.repair(changes, error)
        self.method.refine(changes)
        return changes

    def reasons(self, smoother: Smoother) -> Iterable[Reason]:
        return self.method.jackknife.reasons() if isinstance(self.method, light.Light) else ()

    def oldest_needed(self) -> float:
        """Poses leave only between blocks: a marginalised factor can no longer be replaced."""
        if self.closing_loop or (self._views and not self._is_full):
            return -math.inf
        waiting = self._front_end.waiting
        return self._scene.times[waiting[0].frame] if waiting else math.inf

    def before_marginalizing(self, keys: Collection[int], time: float) -> None:
        scene, waiting = self._scene, self._front_end.waiting
        if waiting and isinstance(self.method, light.Light):
            self.close()
            self.method.forget(keys)
            in_use = np.concatenate([view.slots for view in waiting])
            scene.store.drop_before(bisect_left(scene.times, time), in_use)
