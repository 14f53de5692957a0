"""The cost of driving: absolute, for the length in a cell, and differential, from cell to cell."""

import ctypes
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import ArrayLike, NDArray

from fgnav.core.arrays import Floats, finite_array, positive
from fgnav.errors import InputError
from fgnav.planning._collision import SOLID, advance
from fgnav.planning._compile import borrowing, subroutine
from fgnav.planning._map import DISTANCE_MARGIN, Map

_UNUSED = np.zeros((1, 1))  # stands for a missing layer, so that the kernels have one signature
_CHECKED_PAIRS = 2000  # of neighbouring cells, on which a user's function is tried in Python
_CHORD_TURN = 0.1  # radians: an arc is priced along chords that turn by at most this
# A cell's centre is about this much farther from a wall than the map's lower bound says.
_CENTRE_OFFSET = DISTANCE_MARGIN + 0.5
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double, ctypes.c_double)


@dataclass(frozen=True, kw_only=True, eq=False)
class Costs:
    """The weights of a route's costs, and a differential cost of your own.

    Attributes:
        length_weight: On the length times the map's cost factor.
        climb_weight: On the height that is gained; going down is free.
        closeness_weight: On the length, in full at the minimum clearance and falling linearly to
            nothing at the preferred one.
        transition: `transition(a, b)` is the cost, zero or more, of going from a cell whose value
            is a into one whose value is b; infinity forbids it. Numba compiles it if it can.
        values: (rows, columns), the cells' values for `transition`; by default the map's heights.
        transition_weight: On `transition`, whose unit is a length.

    Raises:
        InputError: If a weight is negative, or `length_weight` is zero.
    """

    length_weight: float = 1.0
    climb_weight: float = 1.0
    closeness_weight: float = 1.0
    transition: Callable[[float, float], float] | None = None
    values: ArrayLike | None = None
    transition_weight: float = 1.0

    def __post_init__(self) -> None:
        positive(self.length_weight, "length_weight")
        for name in ("climb_weight", "closeness_weight", "transition_weight"):
            not_negative(getattr(self, name), name)


def not_negative(value: float, name: str) -> float:
    if not 0 <= value < math.inf:
        raise InputError(f"{name} must be zero or a positive number, not {value}")
    return float(value)


class CostField(NamedTuple):
    """All costs of a query, in map cells."""

    factor: Floats  # by cell, or (1, 1) if all cells have the same
    least: float  # the smallest factor of a free cell
    uniform: bool  # whether all that a line costs is `least` times its length
    rastered: bool  # whether it depends on more than the length and the closeness to walls
    distances: NDArray[np.float32]
    preferred: float  # the value in `distances` from which closeness costs nothing
    ramp: float  # the preferred clearance less the minimum one
    closeness_weight: float
    height: Floats
    climb_weight: float
    values: Floats
    transition: int  # the address of a C function, or 0
    transition_weight: float


class Transition:
    """A user's function as a C function, so that the cached kernels can call it."""

    def __init__(self, function: Callable[[float, float], float]) -> None:
        self._function = function
        self._error: BaseException | None = None
        self._callback = _CALLBACK(self._call)
        self.address = ctypes.cast(self._callback, ctypes.c_void_p).value or 0
        try:
            plain = getattr(function, "py_func", function)
            self._compiled = numba.cfunc("float64(float64, float64)", error_model="numpy")(plain)
            self.address = self._compiled.address
        except Exception:  # Numba refuses in many ways; Python then serves, slowly
            return

    def _call(self, a: float, b: float) -> float:
        if self._error is None:
            try:
                if (cost := float(self._function(a, b))) >= 0:
                    return cost
                self._error = InputError(f"transition({a}, {b}) must be zero or more, not {cost}")
            except BaseException as error:  # it cannot pass through the kernel
                self._error = error
        return math.inf

    def check(self, values: Floats) -> None:
        """Try the function on a sample of neighbouring cells, in both directions."""
        for a, b in ((values[:, 1:], values[:, :-1]), (values[1:], values[:-1])):
            differ = np.flatnonzero(a != b)
            for at in differ[:: len(differ) // _CHECKED_PAIRS + 1]:
                self._call(float(a.flat[at]), float(b.flat[at]))
                self._call(float(b.flat[at]), float(a.flat[at]))
        self.raise_error()

    def raise_error(self) -> None:
        error, self._error = self._error, None
        if error is not None:
            raise error


_transition = lru_cache(maxsize=16)(lambda costs: Transition(costs.transition))


def make_field(
    area: Map, costs: Costs, clearance: float, preferred: float
) -> tuple[CostField, Transition | None]:
    """The field, and the object that keeps its `transition` alive."""
    climb_weight = 0.0 if area.height is None else costs.climb_weight / area.resolution
    values, transition = _UNUSED, None
    if costs.transition is not None and costs.transition_weight > 0:
        given = area.height if costs.values is None else costs.values
        if given is None:
            raise InputError("a transition cost needs values, or a map with heights")
        values, transition = finite_array(given, "values", area.shape), _transition(costs)
        transition.check(values)
    factor = passable = np.full((1, 1), float(costs.length_weight))
    if area.cost is not None:
        factor = costs.length_weight * area.cost
        passable = factor[area._distances > -1] if area._distances.max() > -1 else factor
    rastered = bool(np.ptp(passable) > 0 or climb_weight or transition)
    closeness_weight = float(costs.closeness_weight) if preferred > clearance else 0.0
    field = CostField(
        factor,
        float(passable.min()),
        not (rastered or closeness_weight),
        rastered,
        area._distances,
        preferred - _CENTRE_OFFSET,
        preferred - clearance if closeness_weight else 1.0,
        closeness_weight,
        # Numba would compile anew for a read-only array.
        _UNUSED if area.height is None else area.height.copy(),
        climb_weight,
        values,
        transition.address if transition else 0,
        costs.transition_weight / area.resolution,
    )
    return field, transition


def block_maxima(layer: NDArray[Any], window: tuple[slice, slice]) -> NDArray[Any]:
    """As `layer[window]`, with the most of each block that is stepped over: thin things stay."""
    rows, columns = window
    part = layer[rows.start : rows.stop, columns.start : columns.stop]
    for axis in (0, 1):
        part = np.maximum.reduceat(part, np.arange(0, part.shape[axis], window[axis].step), axis)
    return part


def factors_in(
    area: Map, costs: Costs, clearance: float, preferred: float, window: tuple[slice, slice]
) -> Floats:
    """The cost of a unit of length in a window of cells, for a picture; NaN in obstacles."""
    distances = area._distances[window]
    factors = np.ones(distances.shape) if area.cost is None else block_maxima(area.cost, window)
    factors = factors * costs.length_weight
    if preferred > clearance:
        nearness = (preferred - _CENTRE_OFFSET - distances) / (preferred - clearance)
        factors += costs.closeness_weight * nearness.clip(0, 1)
    return np.where(distances == SOLID, np.nan, factors)


def _call_address(_: Any, address: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = context.get_value_type(numba.float64)
        function = cgutils.ir.FunctionType(double, [double, double])
        return builder.call(builder.inttoptr(arguments[0], function.as_pointer()), arguments[1:])

    return numba.float64(numba.int64, numba.float64, numba.float64), generate


_call = intrinsic(_call_address)


@subroutine
def _interpolate(height: Floats, x: float, y: float) -> float:
    """Bilinearly between the cells' centres, which are at (i + 1/2, j + 1/2)."""
    rows, columns = height.shape
    x, y = min(max(x - 0.5, 0.0), columns - 1.0), min(max(y - 0.5, 0.0), rows - 1.0)
    i, j = int(x), int(y)
    right, up = min(i + 1, columns - 1), min(j + 1, rows - 1)
    low = height[j, i] + (x - i) * (height[j, right] - height[j, i])
    high = height[up, i] + (x - i) * (height[up, right] - height[up, i])
    return float(low + (y - j) * (high - low))


@subroutine
def _at(layer: Any, i: int, j: int) -> float:
    """The value in column i and row j, or in the nearest cell."""
    return float(layer[min(max(j, 0), layer.shape[0] - 1), min(max(i, 0), layer.shape[1] - 1)])


@subroutine
def _closeness(field: CostField, distance: float) -> float:
    """w clip((preferred - d) / (preferred - clearance), 0, 1), at the distance d from a wall."""
    return field.closeness_weight * min(max((field.preferred - distance) / field.ramp, 0.0), 1.0)


@subroutine
def cell_factor(field: CostField, i: int, j: int) -> float:
    """The cost of a unit of length in column i and row j."""
    if not field.closeness_weight:
        return _at(field.factor, i, j)
    return _at(field.factor, i, j) + _closeness(field, _at(field.distances, i, j))


@subroutine
def sampled_closeness(
    field: CostField, ax: float, ay: float, bx: float, by: float, length: float
) -> float:
    """The cost of a segment's closeness to walls by the midpoint rule, which serves a search."""
    count, total = int(length / max(field.ramp / 2, 1.0)) + 1, 0.0
    dx, dy = (bx - ax) / count, (by - ay) / count
    for k in range(count):
        i, j = int(ax + (k + 0.5) * dx), int(ay + (k + 0.5) * dy)
        total += _closeness(field, _at(field.distances, i, j))
    return total * length / count


@subroutine
def _transition_cost(field: CostField, before: float, after: float) -> float:
    change = float(_call(field.transition, before, after))
    return field.transition_weight * change if change >= 0 else math.inf


@subroutine
def line_costs(field: CostField, ax: float, ay: float, bx: float, by: float) -> tuple[float, float]:
    """The absolute and the differential cost of a segment, over the map's own cells.

    K_a = sum_i a_i s_i, for the factor a_i of each cell and the length s_i within it, and
    K_d = sum_i k(d_i, d_i+1) over successive cells (Roth's equations 4 and 5).
    """
    dx, dy = bx - ax, by - ay
    length = math.sqrt(dx * dx + dy * dy)
    if field.uniform or length == 0:
        return field.least * length, 0.0
    i, j = math.floor(ax), math.floor(ay)
    level = _interpolate(field.height, ax, ay) if field.climb_weight else 0.0
    value, entered = _at(field.values, i, j), (i, j)
    per_x, per_y = 1 / dx, 1 / dy
    done = absolute = differential = 0.0
    while done < 1:
        if not field.rastered:
            beyond = _at(field.distances, i, j) - field.preferred - 2
            if beyond > 1:  # no wall is near enough to cost anything
                until = min(done + beyond / length, 1.0)
                absolute, done = absolute + (until - done) * field.least, until
                i, j = math.floor(ax + done * dx), math.floor(ay + done * dy)
                continue
        next_x = (i + (dx > 0) - ax) * per_x if dx != 0 else math.inf
        next_y = (j + (dy > 0) - ay) * per_y if dy != 0 else math.inf
        until = min(next_x, next_y, 1.0)
        absolute += (until - done) * cell_factor(field, i, j)
        if field.climb_weight:
            reached = _interpolate(field.height, ax + until * dx, ay + until * dy)
            differential += field.climb_weight * max(reached - level, 0.0)
            level = reached
        if field.transition and until - done > 1e-12 and (i, j) != entered:
            differential += _transition_cost(field, value, _at(field.values, i, j))
            value, entered = _at(field.values, i, j), (i, j)
        done = until
        if next_x <= next_y:
            i += 1 if dx > 0 else -1
        else:
            j += 1 if dy > 0 else -1
    # The cells at the ends always count, or a bend on a cell's edge would dodge the cost.
    i, j = math.floor(bx), math.floor(by)
    if field.transition and (i, j) != entered:
        differential += _transition_cost(field, value, _at(field.values, i, j))
    return absolute * length, differential


@borrowing
def line_cost(field: CostField, ax: float, ay: float, bx: float, by: float) -> float:
    absolute, differential = line_costs(field, ax, ay, bx, by)
    return absolute + differential


@borrowing
def piece_cost(
    field: CostField, x: float, y: float, heading: float, curvature: float, run: float
) -> float:
    """The cost of a line or an arc; an arc is priced along its chords, scaled to its length."""
    if field.uniform:
        return field.least * abs(run)
    count = int(abs(curvature * run) / _CHORD_TURN) + 1
    total = 0.0
    for _ in range(count):
        next_x, next_y, heading = advance(x, y, heading, curvature, run / count)
        absolute, differential = line_costs(field, x, y, next_x, next_y)
        chord = math.hypot(next_x - x, next_y - y)
        total += differential + (absolute * abs(run) / count / chord if chord > 0 else 0.0)
        x, y = next_x, next_y
    return total
