"""Totals that a model conserves, such as a mass, which a bound must not create or destroy."""

from typing import Any

import numpy as np

from ..engine.caching import built_once, remembered
from ..engine.checks import Array
from ..engine.compiler.formula import Formula, Symbolic, ca, column, symbols
from ..engine.errors import NumericalError
from .dynamics import Dynamics

# The model is sampled at this many states for each state and noise, over this many decades of size.
_SAMPLES, _DECADES = 8, 3
_ROUND_OFF = 1e-10
# A weight above this is positive beyond the tolerances of a linear program.
_PLAINLY_POSITIVE = 1e-3


def conserved_totals(dynamics: Dynamics, p: Array) -> Array:
    """Return (total, state) weights that span the conserved totals in which a bounded state has a part.

    A total has no negative weights. So a clock is not held back because a ramp beside it has reached its bound.
    """
    if dynamics.states == 1 or not dynamics.space.bounded:
        return np.zeros((0, dynamics.states))
    return _totals(dynamics, tuple(p.tolist()))


@remembered
def _totals(dynamics: Dynamics, p: tuple[float, ...]) -> Array:
    motions = _sample_motions(dynamics, np.array(p))
    sizes = np.abs(motions).max(axis=1, initial=0)
    bounded, among = np.isfinite(dynamics.space.lower) | np.isfinite(dynamics.space.upper), sizes > 0
    among[dynamics.states - dynamics.ledgers :] = False
    motions = motions / np.where(among, sizes, 1)[:, None]
    if len(weights := _unchanged(motions, among)):
        among = _in_a_total(weights)
        weights = _unchanged(motions, among)
    if not (among & bounded).any():
        return weights[:0]
    weights = weights / np.where(among, sizes, 1)
    return weights / np.abs(weights).max(axis=1, keepdims=True)


@remembered
def _sample_points(dynamics: Dynamics) -> tuple[Array, Array, Array]:
    """Return (t, x, u) at random points within the bounds. They serve all parameter values."""
    random, count = np.random.default_rng(0), _SAMPLES * (dynamics.states + 4)
    lower, upper = (np.array(ends)[:, None] for ends in (dynamics.space.lower, dynamics.space.upper))
    size = 10 ** (random.uniform(-_DECADES, _DECADES, count) + random.uniform(-1, 1, (dynamics.states, count)))
    with np.errstate(all="ignore"):
        kinds = [np.isfinite(upper - lower), np.isfinite(lower), np.isfinite(upper)]
        inside = [lower + (upper - lower) * random.random(size.shape), lower + size, upper - size]
        x = np.select(kinds, inside, size * random.choice([-1, 1, 1], size.shape))
    return size[:1], x, 10 ** random.uniform(-1, 1, (dynamics.sizes[2], count))


def _sample_motions(dynamics: Dynamics, p: Array) -> Array:
    """Return the drift and the noise's columns at the sample points, as (state, sample)."""
    point = *_sample_points(dynamics), p
    motions = np.hstack([dynamics.drift(*point), dynamics.diffusion(*point).reshape(dynamics.states, -1)])
    motions = motions[:, np.isfinite(motions).all(axis=0) & motions.any(axis=0)]
    return motions / np.abs(motions).max(axis=0, initial=0)


def _unchanged(motions: Array, among: Array) -> Array:
    """Return a basis of the weights on these states that no motion changes."""
    if among.sum() < 2:
        return np.zeros((0, len(among)))
    _, strengths, directions = np.linalg.svd(np.linalg.qr(motions[among].T, mode="r"))
    still = directions[np.count_nonzero(strengths > _ROUND_OFF * strengths[0]) :]
    weights = np.zeros((len(still), len(among)))
    weights[:, among] = np.where(np.abs(still) > _ROUND_OFF, still, 0)
    return weights


def _in_a_total(basis: Array) -> Array:
    """Tell which states have a weight in some combination that has no negative one."""
    involved = np.count_nonzero(basis, axis=0) > 0
    # The combination that is nearest to equal weights usually has them all, and saves the linear program.
    if (basis.sum(axis=1) @ basis[:, involved] > _PLAINLY_POSITIVE).all():
        return involved
    from scipy.optimize import linprog

    count, states = basis.shape
    bounds = [(None, None)] * count + [(0, 1)] * states
    gains = np.append(np.zeros(count), -np.ones(states))
    found = linprog(gains, np.hstack([-basis.T, np.eye(states)]), np.zeros(states), bounds=bounds)
    if not found.success:
        raise NumericalError(
            f"The totals that the model conserves could not be found: {found.message} Use units in which the states "
            "are of like size, or drop a bound that no path reaches."
        )
    return found.x[count:] > 1 / 2


@built_once
def fluxes(drift: Formula) -> Formula:
    """Return the drift's additive terms, as (state, flux). A term that two states share flows from one to the other."""
    point = symbols(*drift.sizes)
    values, needs = drift.values(*point), drift.dependencies()
    terms: list[dict[Any, Symbolic]] = []  # for each node, what each flux adds to it
    for index, (name, *operands) in enumerate(drift.nodes):
        own = {abs(operands[0]) if name == "const" else (index,): values[index]}
        if name in ("add", "sub"):
            left, right = (terms[operand] for operand in operands)
            sign = 1 if name == "add" else -1
            own = {flux: left.get(flux, 0) + sign * right.get(flux, 0) for flux in left | right}
        elif name in ("neg", "twice"):
            own = {flux: (-1 if name == "neg" else 2) * value for flux, value in terms[operands[0]].items()}
        elif name == "div" and needs[operands[1]] <= {3}:
            own = {flux: value / values[operands[1]] for flux, value in terms[operands[0]].items()}
        elif name == "mul":
            factor, scaled = sorted(operands, key=lambda each: (bool(needs[each] - {3}), bool(needs[each])))
            if needs[factor] <= {3}:
                own = {flux: value * values[factor] for flux, value in terms[scaled].items()}
        terms.append(own)
    rows = [terms[output] for output in drift.outputs]
    names = list({flux: None for row in rows for flux in row})
    return Formula.of(point, ca.horzcat(*(column(*(row.get(flux, 0) for row in rows)) for flux in names)), matrix=True)
