"""Regions that later sightings cut too: anchors that are carried back in time."""

from collections.abc import Sequence

from fgnav.uncertainty._anchors import NO_ROWS, Anchor, anchored, with_new
from fgnav.uncertainty._region import Region
from fgnav.uncertainty._tracker import Step


def smoothed_regions(steps: Sequence[Step], exponent: float) -> list[Region]:
    """For each step, the part of its region from which the later anchors can be reached.

    Nothing is carried back through a search, or a step that forgot its anchors: odometry has not
    kept to its bounds there.
    """
    regions, later = [step.region for step in steps], tuple[Anchor, ...]()
    is_anchor = [i == 0 or step.anchors is not steps[i - 1].anchors for i, step in enumerate(steps)]
    for index in reversed(range(len(steps))):
        step, found = steps[index], None
        if step.anchors and not is_anchor[index]:
            continue
        if step.anchors:
            both = step.anchors[-1], *later
            found = anchored(step.region, NO_ROWS, step.odometer, both, exponent)
        regions[index] = found[0] if found else step.region
        if not found or len(step.anchors) == 1:
            later = ()
        elif not step.anchors[-1].derived:
            later = with_new(later, found[1]._replace(derived=False))
    for index, step in enumerate(steps):
        if step.anchors and step.move and not is_anchor[index]:
            regions[index] = regions[index - 1].grow(step.move)
    return regions
