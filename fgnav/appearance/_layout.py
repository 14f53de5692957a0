"""How the training positions lie: as grids that cover an area, or as routes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay, KDTree

from fgnav.core.arrays import Floats, Ints, finite_array
from fgnav.errors import InputError

FEWEST_PLACES = 16  # four by four, so that some are left to interpolate when a fifth is held out
_HEADING_TOLERANCE = math.radians(5)
_NEIGHBOURHOOD = 24  # places; enough to reach past a second pass beside the first
_FEW = 30  # places; fewer do not show whether they cover an area
_LARGEST_RADIANS = 7  # a heading beyond this, a little over a full turn, is in degrees
PASS_GAP = 8  # usual steps; a longer one is a jump from one pass to another
_ROW_SEARCH = 128  # places; enough to reach the next row


@dataclass(frozen=True)
class Traversal:
    """One region's `images`, by index, with their `positions` (n, 2) and `headings` (n,)."""

    name: str
    images: Ints
    positions: Floats
    headings: Floats
    headings_known: bool


@dataclass(frozen=True)
class GridLayout:
    """A grid's `images`, by index, each with its place (`at`) and its turn from `heading`.

    Places that all but coincide share a number in `spots`, and are held out together.
    """

    name: str
    heading: float
    images: Ints
    turns: Floats
    at: Ints
    places: Floats
    spots: Ints
    spacing: float


def split_regions(
    positions: Floats, headings: ArrayLike, regions: str | Sequence[str]
) -> list[Traversal]:
    """A traversal for each name, with its images in the order given."""
    count = len(positions)
    _require_places(count, count, "")
    each = headings if np.ndim(headings) else np.full(count, headings)
    angles = finite_array(each, "headings", (count,))
    unwrapped = abs(angles[0]) <= _LARGEST_RADIANS and np.abs(np.diff(angles)).max() < 1
    if np.abs(angles).max() > _LARGEST_RADIANS and not unwrapped:
        raise InputError(f"headings are in radians, but one is {angles[np.abs(angles).argmax()]:g}")
    # The default says that the camera looks along y, which on a route nobody means.
    known = bool(np.ndim(headings) or angles[0] != math.pi / 2)
    names = np.array([regions] * count if isinstance(regions, str) else regions, dtype=str)
    if names.shape != (count,):
        raise InputError(f"there are {count} positions but {names.size} names of regions")
    traversals = []
    for name in dict.fromkeys(names.tolist()):
        images = np.flatnonzero(names == name)
        different = len(np.unique(positions[images], axis=0))
        _require_places(len(images), different, f"region {name!r}: ")
        traversals.append(Traversal(name, images, positions[images], angles[images], known))
    return traversals


def as_grids(traversal: Traversal) -> list[GridLayout]:
    """A group for each direction in which the camera looks.

    Raises:
        InputError: The headings or the positions are not those of a grid.
    """
    directions, groups = _directions(traversal.headings), []
    for direction in directions:
        rays = np.exp(1j * traversal.headings[direction])
        heading = float(np.angle(rays.sum()))
        turns = np.angle(rays * np.exp(-1j * heading))
        label = traversal.name + (f"@{round(math.degrees(heading))}" if len(directions) > 1 else "")
        if np.abs(turns).max() > _HEADING_TOLERANCE:
            raise InputError(
                f"region {label!r}: the headings spread over {np.degrees(np.ptp(turns)):.0f} "
                "degrees; a grid needs the camera to look one way, to within 5"
            )
        layout = _grid_layout(traversal.positions[direction], f"region {label!r}: ")
        groups.append(GridLayout(label, heading, traversal.images[direction], turns, *layout))
    return groups


def covers_an_area(positions: Floats) -> bool:
    """Whether the positions have neighbours all round, or lie in rows that fill their outline."""
    centred = np.unique(positions, axis=0) - positions.mean(axis=0)
    path = centred[_chained(centred)]
    step = usual_step(path)
    if len(path) < _FEW and _steps(positions).sum() > 1.5 * _steps(path).sum():
        return True  # too few to judge, but not in the order of a drive
    # One place for each half step, or the jitter of a stop would count as an area.
    path = path[np.sort(np.unique(path // (step / 2), axis=0, return_index=True)[1])]
    width = math.sqrt(12 * np.linalg.eigvalsh(np.cov(path.T))[0].clip(0))
    tree, arc = KDTree(path), np.concatenate([[0], _steps(path).cumsum()])
    distances, near = tree.query(path, min(_ROW_SEARCH, len(path)))
    # A path through an area runs beside itself. One round a bend does not.
    beside = np.abs(arc[near] - arc[:, None]) > 2.5 * distances + step / 2
    has_other_row = (beside & (distances < max(3 * step, width / 2))).any(axis=1)
    if has_other_row.mean() < 0.6:
        return False
    # In an area, a place's neighbours spread about equally in both directions.
    around = path[near[:, :_NEIGHBOURHOOD]]
    lengths = np.linalg.svd(around - around.mean(axis=1, keepdims=True), compute_uv=False)
    if np.median(lengths[:, 1] / lengths[:, 0]) > 0.55:
        return True
    # Rows that are far apart still fill their outline if most of it is near one of them.
    triangles = centred[Delaunay(centred).simplices]
    areas = np.abs(np.linalg.det(triangles[:, 1:] - triangles[:, :1]))
    gaps = tree.query(triangles.mean(axis=1))[0]
    gap = np.quantile(gaps, 0.75, weights=areas, method="inverted_cdf")
    return bool(width > 1.5 * step and gap < max(width / 8, step))


def as_route(traversal: Traversal) -> Traversal:
    """The traversal in the order of travel. Unknown headings become the direction of travel."""
    order, chain = np.arange(len(traversal.images)), _chained(traversal.positions)
    given, chained = (np.median(_steps(traversal.positions[each])) for each in (order, chain))
    extent = np.linalg.norm(np.ptp(traversal.positions, axis=0))
    if given > 4 * chained and given > extent / 10:  # the table was shuffled
        order = chain
    positions, headings = traversal.positions[order], traversal.headings[order]
    if not traversal.headings_known:
        headings = _travel_directions(positions)
    return Traversal(
        traversal.name, traversal.images[order], positions, headings, traversal.headings_known
    )


def usual_step(positions: Floats) -> float:
    """The median distance between successive positions, without stops and jumps."""
    steps = _steps(positions)
    # Weighted by length, so that stops do not count; the clip keeps a jump from outweighing all.
    weights = steps.clip(max=np.sort(steps)[-min(8, len(steps))]) + 1e-300
    return float(np.quantile(steps, 0.5, weights=weights, method="inverted_cdf")) or 1e-12


def _steps(positions: Floats) -> Floats:
    return np.asarray(np.linalg.norm(np.diff(positions, axis=0), axis=1))


def _travel_directions(positions: Floats) -> Floats:
    """(n,): from a step behind to a step ahead, within the pass."""
    step, lengths = usual_step(positions), _steps(positions)
    moves = np.diff(positions, axis=0) * (lengths <= PASS_GAP * step)[:, None]
    path = np.vstack([[0, 0], moves.cumsum(axis=0)]) @ [1, 1j]
    arc = np.concatenate([[0], np.linalg.norm(moves, axis=1).cumsum()])
    return np.asarray(np.angle(np.interp(arc + step, arc, path) - np.interp(arc - step, arc, path)))


def _chained(positions: Floats) -> Ints:
    """An order that starts at an outermost position, and always goes on to the nearest left."""
    tree, left = KDTree(positions), np.ones(len(positions), bool)
    near = tree.query(positions, min(16, len(positions)))[1]
    order = [int(np.linalg.norm(positions - positions.mean(axis=0), axis=1).argmax())]
    for _ in range(len(positions) - 1):
        left[last := order[-1]] = False
        options = near[last][left[near[last]]]
        if not len(options):
            options = np.flatnonzero(left)
        order.append(options[np.square(positions[options] - positions[last]).sum(axis=1).argmin()])
    return np.array(order)


def _directions(angles: Floats) -> list[Ints]:
    """The indices of each cluster of headings."""
    order = np.argsort(angles % math.tau)
    ordered = angles[order] % math.tau
    gaps = np.diff(ordered, append=ordered[0] + math.tau) > 2 * _HEADING_TOLERANCE
    clusters = (np.cumsum(gaps) - gaps) % max(gaps.sum(), 1)
    return [np.sort(order[clusters == cluster]) for cluster in np.unique(clusters)]


def _grid_layout(positions: Floats, prefix: str) -> tuple[Ints, Floats, Ints, float]:
    """Each image's place, the places, their spots, and the usual distance between neighbours."""
    places, at = np.unique(positions, axis=0, return_inverse=True)
    _require_places(len(positions), len(places), prefix)
    centred = places - places.mean(axis=0)
    length, breadth = np.linalg.svd(centred, compute_uv=False)
    if breadth < 0.02 * length:
        raise InputError(f"{prefix}the positions lie on one line; a grid must cover an area")
    triangles = centred[Delaunay(centred).simplices]
    sides = np.linalg.norm(triangles - np.roll(triangles, 1, axis=1), axis=2)
    spacing = float(np.quantile(sides.max(axis=1), 0.75)) / math.sqrt(2)
    pairs = KDTree(places).query_pairs(spacing / 10, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(places),) * 2)
    count, spots = connected_components(links, directed=False)
    if count < FEWEST_PLACES:  # unbroken rows, whose images are much closer than the rows are
        spots = np.unique(centred // spacing, axis=0, return_inverse=True)[1].ravel()
    return at.ravel(), places, spots, spacing


def _require_places(images: int, places: int, prefix: str) -> None:
    if places < FEWEST_PLACES:
        found = f"{places} positions are too few"
        if places < images:
            found = f"the positions are duplicates: {images} images stand at only {places}"
        raise InputError(f"{prefix}{found}; a map needs at least {FEWEST_PLACES} different ones")
