"""What every scheme offers: a step, its moments, and its region of stability."""

from __future__ import annotations

import abc
from dataclasses import dataclass
from typing import NamedTuple

from ...engine.caching import built_once, lazy
from ...engine.checks import Array
from ...engine.compiler.formula import Symbolic
from ..dynamics import Dynamics
from ..integrals.sampler import Sampler
from ..integrals.words import Term


class Point(NamedTuple):
    """The arguments of a scheme's coefficients."""

    t: Symbolic
    x: Symbolic
    u: Symbolic
    slope: Symbolic
    p: Symbolic

    @property
    def arguments(self) -> tuple[Symbolic, ...]:
        """The model's (t, x, u, p)."""
        return self.t, self.x, self.u, self.p

    def after(self, elapsed: Symbolic, x: Symbolic) -> Point:
        """Return the point at a later time and another state."""
        return Point(self.t + elapsed, x, self.u + elapsed * self.slope, self.slope, self.p)


class Step(NamedTuple):
    """The state after a step, and whether the policy for bounds and singular points touched it."""

    x: Symbolic
    touched: Symbolic


@dataclass(frozen=True)
class Scheme(abc.ABC):
    """A rule for one step of a model. It serves all parameters, inputs and step sizes."""

    dynamics: Dynamics
    order: float
    accuracy: str

    @property
    @abc.abstractmethod
    def terms(self) -> tuple[Term, ...]:
        """The iterated integrals that a step needs."""

    @abc.abstractmethod
    def step(self, point: Point, h: Symbolic, integrals: Symbolic) -> Step:
        """Take a step of length h, with these values of the terms' integrals."""

    @abc.abstractmethod
    def moments(self, point: Point, h: Symbolic) -> tuple[Symbolic, Symbolic]:
        """Return the next state's mean, and a matrix S for which its covariance is S S'."""

    @abc.abstractmethod
    def amplification(self, z: Array) -> Array:
        """Return the factor by which a step multiplies the mode dx = k x dt, for z = k h."""

    @lazy
    def sampler(self) -> Sampler:
        """The source of the terms' integrals."""
        return _sampler(self.terms, self.dynamics.noises, self.accuracy)


_sampler = built_once(Sampler)
