"""Regions that later sightings cut too: anchors that are carried back in time."""

from collections.abc import Sequence

from fgnav.uncertainty._anchors import NO_ROWS, Anchor, anchored, with_new
from fgnav.uncertainty._region import Region
from fgnav.uncertainty._tracker import Step

_CUT_PERIOD = 0.25  # seconds of motion; between two cuts a region grows move by move


def smoothed_regions(steps: Sequence[Step], exponent: float) -> list[Region]:
    """For each step, the part of its region from which the later anchors can be reached.

    Nothing is carried back through a search, or a step that forgot its anchors: odometry has not
    kept to its bounds there.
    """
    cut, later = dict[int, Region](), tuple[Anchor, ...]()
    for index in reversed(range(len(steps))):
        step, before = steps[index], steps[max(index - 1, 0)]
        if not step.anchors:
            later = ()
        elif index and step.anchors is before.anchors:
            if step.odometer.seconds // _CUT_PERIOD > before.odometer.seconds // _CUT_PERIOD:
                both = *step.anchors, *later
                if found := anchored(step.region, NO_ROWS, step.odometer, both, exponent):
                    cut[index] = found[0]
        else:
            both = step.anchors[-1], *later
            found = anchored(step.region, NO_ROWS, step.odometer, both, exponent)
            cut[index] = found[0] if found else step.region
            if not found or len(step.anchors) == 1:
                later = ()
            elif not step.anchors[-1].derived:
                later = with_new(later, found[1]._replace(derived=False))
    regions: list[Region] = []
    for index, step in enumerate(steps):
        if index in cut or not (step.anchors and step.move):
            regions.append(cut.get(index, step.region))
        else:
            regions.append(regions[-1].grow(step.move))
    return regions
