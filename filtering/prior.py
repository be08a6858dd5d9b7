"""What is known about the state at the start."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..engine import checks
from ..engine.checks import Array, Vector
from ..engine.compiler import random_key, standard_normals
from ..engine.compiler.formula import Formula
from ..engine.compiler.tracing import trace
from ..engine.errors import InputError
from ..engine.pickling import Portable
from ..sde import Model
from ..sde.model import parameter_values
from .algebra import is_covariance, root

# Numbers, or a function of the parameter dict that gives them.
Moment = Vector | Callable[[dict[str, float]], Vector]


@dataclass(frozen=True, eq=False)
class Prior(Portable):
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

    mean: Moment
    cov: Moment | None = None
    _: KW_ONLY
    sd: Moment | None = None
    start: float | None = None

    def __post_init__(self) -> None:
        if self.cov is not None and self.sd is not None:
            raise InputError("Give the prior either cov or sd, not both.")
        if self.start is not None:
            checks.number("start", self.start)

    @classmethod
    def uniform(cls, low: ArrayLike, high: ArrayLike, *, start: float | None = None) -> Prior:
        """Return a prior in which each state is uniform between its `low` and `high`.

        Parameters
        ----------
        low, high : array_like, shape (state,)
        start : float, optional
            The time at which the prior holds.

        Returns
        -------
        Prior
        """
        low, high = checks.array("low", low), checks.array("high", high)
        if low.shape != high.shape or (low > high).any():
            raise InputError(f"low and high need the same shape and low <= high, not {low} and {high}.")
        return UniformPrior((low + high) / 2, sd=(high - low) / math.sqrt(12), start=start)

    @classmethod
    def from_samples(cls, samples: ArrayLike, *, start: float | None = None) -> Prior:
        """Return a prior that gives equal weight to each sample.

        Parameters
        ----------
        samples : array_like, shape (sample, state)
        start : float, optional
            The time at which the prior holds.

        Returns
        -------
        Prior
        """
        samples = checks.array("samples", samples)
        if samples.ndim not in (1, 2) or not samples.size:
            raise InputError(f"samples has shape {samples.shape}, but must be samples by states.")
        samples = samples.reshape(len(samples), -1)
        return SampledPrior(samples.mean(axis=0), np.cov(samples.T, ddof=0), start=start, samples=samples)

    def draw(self, model: Model, count: int, seed: int | None = None) -> Array:
        """Draw states from the prior.

        Parameters
        ----------
        model : sde.Model
            Gives the parameter values and the bounds.
        count : int
        seed : int, optional

        Returns
        -------
        ndarray, shape (count, state)
        """
        count = checks.count("count", count)
        checks.memory("The draws", count * len(model.states), "Ask for fewer.")
        return self.traced(model).draw(model, checks.seed(seed), 0, count).T

    def traced(self, model: Model) -> TracedPrior:
        """Return the prior as formulas of a model's parameters. It serves itokit's own methods, and may change.

        Parameters
        ----------
        model : sde.Model

        Returns
        -------
        TracedPrior
        """
        return TracedPrior.of(model, self)


@dataclass(frozen=True, eq=False, kw_only=True)
class UniformPrior(Prior):
    """A prior in which some states, by default all, are uniform with the given mean and sd."""

    uniform_states: tuple[int, ...] | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class SampledPrior(Prior):
    """A prior that gives equal weight to each of some (sample, state) samples."""

    samples: Array = field(repr=False)


@dataclass(frozen=True)
class TracedPrior:
    """A prior whose mean and covariance are formulas of the parameters."""

    mean: Formula
    cov: Formula
    time: float | None
    uniform_states: tuple[int, ...]
    samples: Array | None = field(compare=False)

    @classmethod
    def of(cls, model: Model, prior: Any) -> TracedPrior:
        """Trace and check a prior. A plain state counts as one that is known exactly."""
        if isinstance(prior, TracedPrior):
            return prior
        if not isinstance(prior, Prior):
            prior = Prior(checks.vector("A prior that is a plain state", prior, model.states))
        size = len(model.states)

        def given(name: str, p: Any) -> Any:
            moment = getattr(prior, name)
            value: Any = moment(p) if callable(moment) else moment
            value = checks.in_order(f"Its {name}", value, model.states)
            wanted, value = (size, size) if name == "cov" else (size,), np.asarray(value, dtype=object)
            if value.shape != wanted and not (value.size == 1 and (size == 1 or name == "sd")):
                raise InputError(f"Its {name} has shape {value.shape}, but {size} states need {wanted}.")
            return np.broadcast_to(value.ravel() if value.size == 1 else value, wanted)

        def covariance(p: Any) -> Any:
            if prior.cov is not None:
                return given("cov", p)
            return np.zeros((size, size)) if prior.sd is None else np.diag(given("sd", p) ** 2)

        mean = trace("the prior", lambda p: given("mean", p), model.params)
        flat = tuple(prior.uniform_states or range(size)) if isinstance(prior, UniformPrior) else ()
        samples = prior.samples if isinstance(prior, SampledPrior) else None
        start = cls(mean, trace("the prior", covariance, model.params), prior.start, flat, samples)
        start.moments(model)
        if prior.sd is not None and (given("sd", model.params).astype(float) < 0).any():
            raise InputError("The prior's sd must not be negative.")
        return start

    def traced(self, model: Model) -> TracedPrior:
        """Serve as a `Distribution` for a simulation."""
        return self

    def moments(self, model: Model) -> tuple[Array, Array]:
        """Return the mean and covariance at the model's parameter values."""
        mean = checks.array("The prior's mean", self.mean(parameter_values(model)))
        cov = checks.array("The prior's covariance", self.cov(parameter_values(model)))
        if not is_covariance(cov):
            raise InputError("The prior's cov must be symmetric and positive semi-definite. Check its entries.")
        for name, value, clipped, variance in zip(model.states, mean, model.space.project(mean), np.diag(cov)):
            if abs(value - clipped) > 3 * math.sqrt(variance):
                raise InputError(f"The prior puts {name!r} at {value:g}, outside its bounds {model.bounds[name]}.")
        return mean, (cov + cov.T) / 2

    def draw(self, model: Model, seed: int, first: int, count: int, purpose: str = "prior") -> Array:
        """Return the draws from `first` on, as (state, draw)."""
        mean, cov = self.moments(model)
        if self.samples is not None:
            # Going through a shuffled list uses every sample equally often.
            order = np.random.default_rng(random_key(seed, purpose)).permutation(len(self.samples))
            return model.space.project(self.samples[order[np.arange(first, first + count) % len(order)]]).T
        normals = standard_normals(len(mean), count, key=random_key(seed, purpose), first_path=first)
        if self.uniform_states:
            from scipy.special import erf

            normals[list(self.uniform_states)] = math.sqrt(3) * erf(normals[list(self.uniform_states)] / math.sqrt(2))
        return model.space.plus(mean[:, None], np.einsum("ij,jn->in", root(cov), normals), axis=0)
