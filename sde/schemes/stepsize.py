"""Choose the default step from the model, and refuse a step at which the scheme is unstable.

The error of a step is measured by taking it whole and in two halves on the same noise. It is then
added up over one time scale, and compared with how far the noise spreads each state in that time.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from ...engine.caching import built_once
from ...engine.checks import Array
from ...engine.compiler.formula import Formula, ca, column, symbols
from ...engine.errors import NumericalError, state_text
from ...engine.floats import TINY
from ..dynamics import Dynamics
from ..integrals.sampler import Sampler, balanced_normals
from ..integrals.words import degree
from .bounds import within_reach
from .method import Method
from .scheme import Point, Scheme
from .taylor import TaylorScheme

PROBES = 24
_MOST_STEPS_PER_SCALE = 4096
# A state without noise is measured against this share of its own movement.
_SHARE_OF_MOVEMENT = 0.02


class Choice(NamedTuple):
    """A step, the time scale that it was measured against, and any warnings."""

    step: float
    time_scale: float
    warnings: tuple[str, ...] = ()


def time_scale(scheme: Scheme, probes: Point, span: float) -> float:
    """Return the typical time scale at the probes, or `span` for a model that has none."""
    rate = float(np.median(scheme.dynamics.rate(*probes.arguments)))
    return 1 / rate if rate * span > 1e-6 else span


def choose_step(method: Method, scheme: Scheme, probes: Point, span: float, affordable: int = 1) -> Choice:
    """Return a step that meets the tolerance at the probes, whose fields have a last axis of points.

    The search gives up at a small share of the time scale, unless the span can afford more steps.
    """
    scale = time_scale(scheme, probes, span)
    if method.step:
        return Choice(method.step, scale)
    window = min(scale, span)
    fastest = float(np.quantile(scheme.dynamics.rate(*probes.arguments), 0.9))
    step = max(min(window, 1 / fastest if fastest else window), window / 64)
    if _within_reach(scheme)(*probes, window).any():
        # The halved steps below say nothing about clipping, so here the tolerance sets the step directly.
        step = window / float(np.clip(1.28 / method.tolerance, 16, _MOST_STEPS_PER_SCALE))
    power = scheme.order if method.path else min(math.floor(scheme.order + 0.5), 2)
    least = min(window / _MOST_STEPS_PER_SCALE, span / affordable)
    while (error := _error(scheme, probes, step, window, power)) > method.tolerance:
        if step <= least:
            warning = (
                f"Even at step {step:.3g} the estimated error is {error:.2g}, above the tolerance "
                f"{method.tolerance:g}. Use a higher order, or set the step yourself."
            )
            return Choice(step, scale, (warning,))
        shrink = np.clip(0.9 * (method.tolerance / error) ** (1 / power), 1 / 16, 0.8)
        step = max(step * float(shrink), least)
    if _within_reach(scheme)(*probes, step).mean() > 0.25 and scheme.dynamics.noises:
        warning = (
            "The state is often at a bound or at the zero of a root, where steps are Euler's and the tolerance is "
            f"not assured. Compare with a step well below {step:.3g}."
        )
        return Choice(step, scale, (warning,))
    return Choice(step, scale)


@built_once
def _within_reach(scheme: Scheme) -> Formula:
    t, x, u, p, slope, h = symbols(*scheme.dynamics.sizes, scheme.dynamics.sizes[2], 1)
    point = Point(t, x, u, slope, p)
    return Formula.of([*point, h], column(within_reach(scheme.dynamics, point, h)))


@functools.lru_cache(maxsize=32)
def _trial_integrals(sampler: Sampler) -> Array:
    size = 2 * sampler.noises + len(sampler.areas)
    count = max(32, 4 * size + 16)
    return sampler.two_halves(balanced_normals(2 * size, count, 0).reshape(2, size, count))


def _error(scheme: Scheme, probes: Point, h: float, window: float, power: float) -> float:
    """Estimate the error after `window`, relative to each state's spread, at the worst probe."""
    coefficients = cast(TaylorScheme, scheme).expansion.coefficients
    degrees = np.array([degree(term[0]) for term in scheme.terms])
    first, second, whole = _trial_integrals(scheme.sampler) * (h / 2) ** degrees[:, None]
    start = Point(*(np.asarray(field, dtype=float)[..., None] for field in probes))
    ramp = start.slope * np.reshape(scheme.dynamics.ramps, (-1, 1, 1))
    with np.errstate(all="ignore"):
        at_start = coefficients(*start)[..., 0]
        coarse, early = (np.einsum("stp,tn->spn", at_start, integrals) for integrals in (whole, first))
        middle = start._replace(slope=ramp).after(h / 2, start.x + early)
        fine = early + np.einsum("stpn,tn->spn", coefficients(*middle), second)
        usable = np.isfinite(at_start).all(axis=(0, 1)) & (_within_reach(scheme)(*probes, h)[0] == 0)
        usable &= np.isfinite(fine).all(axis=(0, 2)) | (not scheme.dynamics.singular)
        if not usable.any():
            return 0.0 if h <= window / 16 else math.inf
        coarse, fine, steps = coarse[:, usable], fine[:, usable], window / h
        change = fine - coarse
        spread = _spread(scheme, probes, window)[:, usable]
        spread = np.sqrt(np.mean(np.maximum(spread, fine.var(axis=-1) * steps), axis=1, keepdims=True))
        movement = np.abs(fine.mean(axis=-1)).max(axis=1, keepdims=True) * steps
        unit = np.hypot(spread, _SHARE_OF_MOVEMENT * movement) + 1e-12 * np.abs(start.x).max(axis=1) + TINY
        if scheme.accuracy == "path":
            scatter = change.std(axis=-1) * math.sqrt(steps)
        else:
            scatter = np.abs(fine.var(axis=-1) - coarse.var(axis=-1)) * steps / (2 * unit)
        errors = np.hypot(change.mean(axis=-1) * steps, scatter) / unit / (1 - 2**-power)
        worst = float(np.sqrt(np.mean(errors**2, axis=1)).max())
    return worst if math.isfinite(worst) else math.inf


def _spread(scheme: Scheme, probes: Point, window: float) -> Array:
    """Return the variance that the noise adds to each state over the window, to second order."""
    return np.nan_to_num(_variance(scheme.dynamics)(*probes.arguments, window), posinf=0)


@built_once
def _variance(dynamics: Dynamics) -> Formula:
    *point, window = symbols(*dynamics.sizes, 1)
    noise = dynamics.diffusion.symbolic(*point)
    passed_on = ca.jacobian(dynamics.drift.symbolic(*point), point[1]) @ noise
    return Formula.of([*point, window], ca.sum2(noise**2 * window + passed_on**2 * window**3 / 3))


def require_stable(scheme: Scheme, names: Sequence[str], points: Point, h: float, margin: float = 1) -> None:
    """Raise if, at one of the points, the scheme amplifies a fast mode far more than the model does."""
    z = h * scheme.dynamics.eigenvalues(*points.arguments)[..., 0, :]
    if np.abs(z).max() <= 2 * margin:
        return
    with np.errstate(all="ignore"):
        growth = np.abs(scheme.amplification(z))
    unstable = (np.abs(z) > 2 * margin) & ((growth > 1) | (z.real > 0))
    if scheme.dynamics.singular:
        away_from_roots = _within_reach(scheme)(*points, h)[0, :, None] == 0
        unstable &= away_from_roots
    if unstable.any():
        point = int(np.flatnonzero(unstable.any(axis=-1))[0])
        rate = float(np.abs(z[point]).max()) / h
        state = state_text(names, points.x[:, point])
        raise NumericalError(
            f"The step {h:.3g} is unstable at time {points.t[0, point]:.12g}, state {state}: the fastest mode "
            f"there has a time scale of {1 / rate:.3g}. Use a step below that, or leave the step out. "
            "If no step helps, the model itself blows up."
        )
