"""Connected components of cells, which show without a search that no route joins two points."""

import cv2
import numpy as np

from fgnav.core.arrays import Bools, Floats


class Components:
    """The 4-connected components of the cells in which a free point may lie.

    Points in different components have no route; points in the same one may have. The labels are
    stored by runs, so that they take little memory on a large map.
    """

    def __init__(self, passable: Bools) -> None:
        labels = cv2.connectedComponents(passable.view(np.uint8), connectivity=4)[1].ravel()
        self._columns = passable.shape[1]
        self._starts = np.append(0, np.flatnonzero(labels[1:] != labels[:-1]) + 1)
        self._labels = labels[self._starts]

    def may_join(self, a: Floats, b: Floats) -> bool:
        """For two free points, in cells."""
        cells = [int(y) * self._columns + int(x) for x, y in (a.tolist(), b.tolist())]
        first, second = self._labels[self._starts.searchsorted(cells, side="right") - 1]
        return bool(first == second)
