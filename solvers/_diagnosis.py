"""Finds out why a graph cannot be solved."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import gtsam
import numpy as np

from fgnav.core.values import key_name
from fgnav.errors import FactorError, UnderconstrainedError
from fgnav.solvers._record import Factor, graph_of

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
            finite = linear is None or np.isfinite(linear.augmentedInformation()).all()
        except Exception as cause:
            reason = " ".join(f"{type(cause).__name__}: {cause}".split())
            error = FactorError(f"{describe(factor)} raised {reason}", factor=factor)
            error.__cause__ = cause
            return error
        if not finite:
            return FactorError(f"{describe(factor)} gave NaN or infinity", factor=factor)
    return None


def free_variable(
    factors: Sequence[Factor], values: gtsam.Values, name: Callable[[int], str]
) -> UnderconstrainedError | None:
    """The error for a variable that can move without changing any residual, if there is one."""
    dimensions = dict(sorted(values.dims().items()))
    direction = _null_direction(graph_of(factors).linearize(values), dimensions)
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
    linear: gtsam.GaussianFactorGraph, dimensions: dict[int, int]
) -> np.typing.NDArray[np.float64] | None:
    """Inverse iteration on [[eI, J], [J', -eI]], which unlike J'J keeps J's precision."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    jacobian = _sparse_jacobian(linear, dimensions)
    size = jacobian.shape[1]
    lengths = np.sqrt(jacobian.power(2).sum(axis=0))
    if not lengths.all():
        return np.asarray(lengths == 0, dtype=float)
    jacobian = jacobian @ sparse.diags_array(1 / lengths)
    height, shift = jacobian.shape[0], 0.1 * _RANK_TOLERANCE
    system = sparse.block_array(
        [
            [shift * sparse.eye_array(height), jacobian],
            [jacobian.T, -shift * sparse.eye_array(size)],
        ]
    )
    solve = splu(system.tocsc()).solve
    direction = np.random.default_rng(0).normal(size=size)
    for _ in range(4):
        direction = solve(np.concatenate([np.zeros(height), direction]))[height:]
        direction /= np.linalg.norm(direction)
    return direction if np.linalg.norm(jacobian @ direction) < _RANK_TOLERANCE else None


def _sparse_jacobian(linear: gtsam.GaussianFactorGraph, dimensions: dict[int, int]) -> Any:
    """GTSAM's own `sparseJacobian` throws on a singular Hessian factor, as smart factors are."""
    from scipy import sparse

    ends = np.cumsum(list(dimensions.values()))
    columns_of = dict(zip(dimensions, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
    blocks, columns = [], []
    for factor in (linear.at(i) for i in range(linear.size()) if linear.exists(i)):
        if isinstance(factor, gtsam.HessianFactor):
            strengths, axes = np.linalg.eigh(factor.information())
            block = (axes * np.sqrt(strengths * (strengths > 1e-13 * strengths[-1]))).T
        else:
            block = factor.jacobian()[0]
        blocks.append(block)
        columns.append(np.tile(np.concatenate([columns_of[k] for k in factor.keys()]), len(block)))
    widths = np.concatenate([[0], *(np.full(len(block), block.shape[1]) for block in blocks)])
    entries = np.concatenate([block.ravel() for block in blocks])
    shape = len(widths) - 1, ends[-1]
    return sparse.csr_array((entries, np.concatenate(columns), np.cumsum(widths)), shape=shape)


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
