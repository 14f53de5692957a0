"""Grids and routes as one atlas, which picks the region."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from fgnav.appearance._answers import HeldOut, LocalFix
from fgnav.appearance._grid import Grid
from fgnav.appearance._pipeline import ImagePipeline, Look, is_blank
from fgnav.appearance._route import Route
from fgnav.core.images import grey
from fgnav.errors import InputError
from fgnav.factors import AppearanceFix

_GRIDS_TRIED = 3  # the likeliest; so a query's cost hardly grows with the number of grids
_AS_GOOD = 1.5  # a misfit up to this many times the best one's


class Atlas:
    """Says where an image was taken. `train_atlas` makes one, and `fgnav.io.read_atlas` reads it.

    Attributes:
        warnings: What training found wrong.

    Raises:
        InputError: Two regions have the same name.
    """

    def __init__(
        self, view: ImagePipeline, regions: Sequence[Grid | Route], warnings: Sequence[str] = ()
    ) -> None:
        names = [region.name for region in regions]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"two regions are named {repeated[0]!r}; train them with `regions`")
        self._pipeline, self._regions = view, tuple(regions)
        self._grids = [region for region in regions if isinstance(region, Grid)]
        self._routes = [region for region in regions if isinstance(region, Route)]
        self.warnings = tuple(warnings)

    @classmethod
    def join(cls, atlases: Iterable["Atlas"]) -> "Atlas":
        """One atlas of all their regions, whose positions must be in one frame.

        Raises:
            InputError: They differ in method, image size, camera or descriptor, or share a
                region's name.
        """
        parts = list(atlases)
        if len({repr(replace(part._pipeline, descriptor=None)) for part in parts}) != 1:
            raise InputError("joining needs atlases of one method, one image size and one camera")
        first, *others = (part._pipeline.descriptor for part in parts)
        if not all(
            own.gives(first.fingerprint) if own and first else own is first for own in others
        ):
            raise InputError("joining needs atlases of one descriptor")
        regions = [region for part in parts for region in part._regions]
        return cls(parts[0]._pipeline, regions, [text for part in parts for text in part.warnings])

    @property
    def descriptor(self) -> str | None:
        """The user's function that describes its images, as `module:name`; None for our own."""
        return self._pipeline.descriptor.name if self._pipeline.descriptor else None

    @property
    def held_out(self) -> dict[str, HeldOut]:
        """For each region by name, its errors at positions that were held out in training."""
        return {region.name: region.held_out for region in self._regions}

    @property
    def layouts(self) -> dict[str, str]:
        """For each region by name, whether it is a `grid` or a `route`."""
        return {r.name: "grid" if isinstance(r, Grid) else "route" for r in self._regions}

    def locate(self, image: ArrayLike) -> AppearanceFix:
        """Where an image was taken. Check `accepted` before you use the answer.

        Of the three grids whose images are most alike, the one that fits best answers; if two fit
        about equally and disagree, the image is refused. Routes answer if no grid accepts it.

        Args:
            image: Grey (rows, columns) or BGR (rows, columns, 3), of any size in the training
                images' proportions.

        Raises:
            InputError: It is not an image, or the user's descriptor gives no fitting vector.
        """
        return self._answer(image).fix

    def _answer(self, image: ArrayLike) -> LocalFix:
        look, fault = self._look(image)
        return self._choose(look, fault, [r.answer(self._pipeline, look) for r in self._routes])

    def _look(self, image: ArrayLike) -> tuple[Look, str]:
        """The image as the regions take it, and why none may accept it, if so."""
        pipeline, picture = self._pipeline, grey(image)
        small = pipeline.shrink(picture)
        look = pipeline.descriptor(picture) if pipeline.descriptor else small
        if is_blank(small):
            return look, "it is blank, as of a bare wall or a covered lens"
        if not pipeline.fits(picture):
            sizes = "{1} x {0}, and the map's were {2} x {3}"
            return look, "its size is " + sizes.format(*picture.shape, *pipeline.size)
        return look, ""

    def _choose(self, look: Look, fault: str, of_routes: list[LocalFix]) -> LocalFix:
        """A grid that accepts the image goes first: it is the more exact."""
        of_grids = [grid.answer(self._pipeline, look) for grid in self._likely_grids(look)]
        bests = [_best(answers) for answers in (of_grids, of_routes) if answers]
        best = min(bests, key=lambda answer: not answer.fix.accepted)
        return replace(best.refused(fault), dissimilarity=1.0) if fault else best

    def _likely_grids(self, look: Look) -> list[Grid]:
        if len(self._grids) <= 1:
            return self._grids
        descriptor = self._pipeline.describe(look)
        distances = np.array([grid.map.nearest(descriptor)[1] for grid in self._grids])
        order = distances.argsort()[:_GRIDS_TRIED]
        return [self._grids[i] for i in order if distances[i] <= 2 * distances.min() + 1e-9]


def _best(answers: list[LocalFix]) -> LocalFix:
    """It is refused if another is about as good and says something else."""
    best, *others = sorted(answers, key=lambda answer: (not answer.fix.accepted, answer.misfit))
    for other in others:
        apart = np.linalg.norm(other.fix.position - best.fix.position)
        if other.fix.accepted and other.misfit < _AS_GOOD * best.misfit and apart > best.radius:
            reason = f"it fits both {best.fix.region!r} and {other.fix.region!r}"
            return replace(best.refused(reason), dissimilarity=1.0)
    return best
