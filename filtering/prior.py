"""What is known about the state at the start."""

from __future__ import annotations

import functools
import math
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from ..sde import InputError, Model, checks
from ..sde.checks import Array
from ..sde.ensemble import Starts
from ..sde.formula import Formula
from ..sde.machine import random_key, standard_normals
from ..sde.tracing import trace
from .algebra import is_covariance, root


@dataclass(frozen=True, eq=False)
class Prior:
    """The distribution of the first state: Gaussian, or from `Prior.uniform` or `Prior.from_samples`.

    Gaussian filters use its mean and covariance. Draws are clipped to the states' bounds.

    Parameters
    ----------
    mean : array_like or callable
        This and the next two may be functions of the parameter dict, so that they can be fitted.
    cov : array_like or callable, optional
    sd : array_like or callable, optional
        In place of `cov`, for independent states. With neither, the state is known exactly.
    start : float, optional
        The time at which the prior holds. By default that of the log's first row.
    """

    mean: Any
    cov: Any = None
    _: KW_ONLY
    sd: Any = None
    start: float | None = None
    _flat: tuple[int, ...] | None = field(default=(), repr=False)  # uniform states; None for all
    _samples: Array | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.cov is not None and self.sd is not None:
            raise InputError("Give the prior either cov or sd, not both.")
        if self.start is not None:
            checks.number("start", self.start)

    @classmethod
    def uniform(cls, low: Any, high: Any, *, start: float | None = None) -> Prior:
        """Return a prior in which each state is uniform between its `low` and `high`."""
        low, high = checks.array("low", low), checks.array("high", high)
        if low.shape != high.shape or (low > high).any():
            raise InputError(f"low and high need the same shape and low <= high, not {low} and {high}.")
        return cls((low + high) / 2, sd=(high - low) / math.sqrt(12), start=start, _flat=None)

    @classmethod
    def from_samples(cls, samples: Any, *, start: float | None = None) -> Prior:
        """Return a prior that gives equal weight to each row of a (sample, state) array."""
        samples = checks.array("samples", samples)
        if samples.ndim not in (1, 2) or not samples.size:
            raise InputError(f"samples has shape {samples.shape}, but must be samples by states.")
        samples = samples.reshape(len(samples), -1)
        return cls(samples.mean(axis=0), np.cov(samples.T, ddof=0), start=start, _samples=samples)

    def draw(self, model: Model, count: int, seed: int | None = None) -> Array:
        """Return `count` states, as (draw, state), at the model's parameter values."""
        count = checks.count("count", count)
        checks.memory("The draws", count * len(model.states), "Ask for fewer.")
        return Start.of(model, self).draw(model, checks.seed(seed), 0, count).T

    def _starts(self, model: Model, seed: int) -> Starts:
        """Let `sde.simulate`, which cannot import this package, draw from the prior."""
        return Start.of(model, self)._starts(model, seed)


@dataclass(frozen=True)
class Start:
    """A prior whose mean and covariance are formulas of the parameters."""

    mean: Formula
    cov: Formula
    time: float | None
    flat: tuple[int, ...]
    samples: Array | None = field(compare=False)

    @classmethod
    def of(cls, model: Model, prior: Any) -> Start:
        """Trace and check a prior. A plain state counts as one that is known exactly."""
        prior = (
            prior
            if isinstance(prior, Prior)
            else Prior(checks.vector("A prior that is a plain state", prior, model.states))
        )
        size = len(model.states)

        def given(name: str, p: Any) -> Any:
            value = getattr(prior, name)
            value = value(p) if callable(value) else value
            if hasattr(value, "keys"):
                return checks.vector(f"The prior's {name}", value, model.states)
            wanted, value = (size, size) if name == "cov" else (size,), np.asarray(value, dtype=object)
            if value.shape != wanted and not (value.size == 1 and (size == 1 or name == "sd")):
                raise InputError(f"Its {name} has shape {value.shape}, but {size} states need {wanted}.")
            return np.broadcast_to(value.ravel() if value.size == 1 else value, wanted)

        def covariance(p: Any) -> Any:
            if prior.cov is not None:
                return given("cov", p)
            return np.zeros((size, size)) if prior.sd is None else np.diag(given("sd", p) ** 2)

        mean = trace("the prior", lambda p: given("mean", p), model.params)
        flat = tuple(range(size)) if prior._flat is None else prior._flat
        start = cls(mean, trace("the prior", covariance, model.params), prior.start, flat, prior._samples)
        start.moments(model)
        if prior.sd is not None and (given("sd", model.params).astype(float) < 0).any():
            raise InputError("The prior's sd must not be negative.")
        return start

    def moments(self, model: Model) -> tuple[Array, Array]:
        """Return the mean and covariance at the model's parameter values."""
        mean = checks.array("The prior's mean", self.mean(model._values))
        cov = checks.array("The prior's covariance", self.cov(model._values))
        if not is_covariance(cov):
            raise InputError("The prior's cov must be symmetric and positive semi-definite. Check its entries.")
        for name, value, clipped, variance in zip(model.states, mean, model._dynamics.clip(mean), np.diag(cov)):
            if abs(value - clipped) > 3 * math.sqrt(variance):
                raise InputError(f"The prior puts {name!r} at {value:g}, outside its bounds {model.bounds[name]}.")
        return mean, (cov + cov.T) / 2

    def _starts(self, model: Model, seed: int) -> Starts:
        return functools.partial(self.draw, model, seed)

    def draw(self, model: Model, seed: int, first: int, count: int, purpose: str = "prior") -> Array:
        """Return the draws from `first` on, as (state, draw)."""
        mean, cov = self.moments(model)
        if self.samples is not None:
            # Going through a shuffled list uses every sample equally often.
            order = np.random.default_rng(random_key(seed, purpose)).permutation(len(self.samples))
            return model._dynamics.clip(self.samples[order[np.arange(first, first + count) % len(order)]].T)
        normals = standard_normals(len(mean), count, key=random_key(seed, purpose), first_path=first)
        if self.flat:
            from scipy.special import erf

            normals[list(self.flat)] = math.sqrt(3) * erf(normals[list(self.flat)] / math.sqrt(2))
        return model._dynamics.clip(mean[:, None] + np.einsum("ij,jn->in", root(cov), normals))
