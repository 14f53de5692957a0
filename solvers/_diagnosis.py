"""Finds out why a graph cannot be solved."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import gtsam
import numpy as np

from fgnav.core.arrays import Floats
from fgnav.core.values import key_name
from fgnav.errors import FactorError, UnderconstrainedError
from fgnav.solvers._record import Factor, constant_factor, graph_of

# The smallest singular value, with columns scaled to length 1, that counts as information.
_RANK_TOLERANCE = 1e-9
_LISTED = 6


def describe(factor: Factor) -> str:
    keys = [key_name(key) for key in factor.keys()]
    shown = keys if len(keys) <= _LISTED else [*keys[:2], "...", keys[-1]]
    return f"{getattr(factor, 'name', type(factor).__name__)}({', '.join(shown)})"


def faulty_factor(factors: Sequence[Factor], values: gtsam.Values) -> FactorError | None:
    """The error of the newest factor that cannot be linearised at `values`, if there is one."""
    for factor in reversed(factors):
        try:
            linear = factor.linearize(values)
            finite = linear is None or np.isfinite(_entries(linear)).all()
        except Exception as cause:
            reason = " ".join(f"{type(cause).__name__}: {cause}".split())
            error = FactorError(f"{describe(factor)} raised {reason}", factor=factor)
            error.__cause__ = cause
            return error
        if not finite:
            return FactorError(f"{describe(factor)} gave NaN or infinity", factor=factor)
    return None


def _entries(linear: gtsam.GaussianFactor) -> Any:
    # A hard constraint has no finite information, and a singular Hessian no Jacobian.
    if isinstance(linear, gtsam.HessianFactor):
        return linear.augmentedInformation()
    return linear.augmentedJacobian()


def free_variable(
    factors: Sequence[Factor], values: gtsam.Values, name: Callable[[int], str]
) -> UnderconstrainedError | None:
    """The error for a variable that can move without changing any residual, if there is one."""
    if not (dimensions := dict(sorted(values.dims().items()))):
        return None
    direction = _null_direction(graph_of(factors).linearize(values), values, dimensions)
    if direction is None:
        return None
    starts = np.cumsum([0, *dimensions.values()])[:-1]
    shares = np.sqrt(np.add.reduceat(direction**2, starts))
    keys = list(dimensions)
    key = keys[int(np.argmax(shares))]
    moving = int(np.count_nonzero(shares > 1e-4 * shares.max()))
    return underconstrained(key, factors, name, _likely_cause(key, factors, values, moving))


def underconstrained(
    key: int, factors: Sequence[Factor], name: Callable[[int], str], cause: str
) -> UnderconstrainedError:
    own = tuple(factor for factor in factors if key in factor.keys())
    listing = ", ".join(describe(factor) for factor in own[:_LISTED]) or "none"
    more = f" and {len(own) - _LISTED} more" if len(own) > _LISTED else ""
    message = f"{name(key)} is underconstrained: {cause}. Its factors: {listing}{more}"
    return UnderconstrainedError(message, key=key, factors=own)


def _null_direction(
    linear: gtsam.GaussianFactorGraph, values: gtsam.Values, dimensions: dict[int, int]
) -> Floats | None:
    """One step of inverse iteration, by one QR elimination, which keeps J's precision.

    With D the lengths of J's columns and r random, minimise |J x|^2 + e^2 |D x - r|^2. That keeps
    r's part in the null space, and shrinks a part with the singular value s by e^2 / s^2.
    """
    ends = np.cumsum(list(dimensions.values()))
    columns = dict(zip(dimensions, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
    system, squares = gtsam.GaussianFactorGraph(), np.zeros(ends[-1])
    blocks = []
    for factor in (linear.at(i) for i in range(linear.size()) if linear.exists(i)):
        keys = list(factor.keys())
        if isinstance(factor, gtsam.HessianFactor):
            # GTSAM's own conversion throws on a singular Hessian, as those of smart factors are.
            strengths, axes = np.linalg.eigh(factor.information())
            rows = (axes * np.sqrt(strengths * (strengths > 1e-13 * strengths[-1]))).T
        else:
            rows = factor.jacobian()[0]
        if isinstance(factor, gtsam.HessianFactor) or gtsam.JacobianFactor(factor).isConstrained():
            factor = _plain_factor(keys, rows, values, dimensions)
        system.push_back(factor)
        blocks.append((rows, np.concatenate([columns[key] for key in keys])))
        squares[blocks[-1][1]] += np.sum(rows**2, axis=0)
    if not squares.all():
        return np.asarray(squares == 0, dtype=float)
    lengths, shift = np.sqrt(squares), 0.01 * _RANK_TOLERANCE
    # So large that the factors' own residuals, which are in the system too, do not count.
    target = 1e60 * np.random.default_rng(0).normal(size=len(lengths))
    for key, own in columns.items():
        unit = gtsam.noiseModel.Unit.Create(len(own))
        system.add(key, shift * np.diag(lengths[own]), shift * target[own], unit)
    try:
        step = system.optimize(gtsam.EliminateQR).vector(list(dimensions))
    except RuntimeError:
        return None
    step /= np.linalg.norm(lengths * step)
    change = np.sqrt(sum(np.sum((block @ step[own]) ** 2) for block, own in blocks))
    return lengths * step if change < _RANK_TOLERANCE else None


def _plain_factor(
    keys: list[int], rows: Floats, values: gtsam.Values, dimensions: dict[int, int]
) -> gtsam.JacobianFactor:
    """Python has no constructor for a `JacobianFactor` on more than three keys."""
    blocks = np.hsplit(rows, np.cumsum([dimensions[key] for key in keys])[:-1])
    return constant_factor(keys, blocks).linearize(values)


def _likely_cause(key: int, factors: Sequence[Factor], values: gtsam.Values, moving: int) -> str:
    import networkx as nx

    links = nx.Graph()
    rows: Counter[int] = Counter()
    for factor in factors:
        nx.add_path(links, factor.keys())
        rows.update(dict.fromkeys(factor.keys(), factor.dim()))
    dimension = values.dims()[key]
    if rows[key] < dimension:
        return f"it has {dimension} unknowns but only {rows[key]} measurements"
    group = nx.node_connected_component(links, key)
    if not any(factor.size() == 1 and factor.keys()[0] in group for factor in factors):
        return f"no prior anchors its group of {len(group)} linked variables"
    if moving > 1:
        return (
            f"{moving} variables can move together without changing any residual, as when "
            "scale or heading is not measured"
        )
    return "its factors do not measure one of its directions, as with parallel rays"
