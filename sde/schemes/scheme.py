"""What every scheme offers: a step, its moments, and its region of stability."""

from __future__ import annotations

import abc
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from ...engine.caching import built_once, lazy
from ...engine.checks import Array
from ...engine.compiler import Program, Record
from ...engine.compiler.formula import Symbolic, ca, column, split
from ..dynamics import Dynamics
from ..holds import CUBIC, shifted
from ..integrals.sampler import Sampler
from ..integrals.words import Term

# A step is taken to reach this many standard deviations of its noise.
REACH = 3


class Point(Record):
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
        if self.slope.shape[0] == self.u.shape[0]:
            return Point(self.t + elapsed, x, self.u + elapsed * self.slope, self.slope, self.p)
        u, *derivatives = shifted([self.u, *split(self.slope, *[self.u.numel()] * CUBIC)], elapsed)
        return Point(self.t + elapsed, x, u, column(*derivatives), self.p)


class Proposal(Record):
    """A step, as if there were no bounds. All but `x` and `gaussian` are known before the noise is drawn."""

    x: Symbolic
    gaussian: Symbolic  # the step without the terms that need the model to be smooth
    mean: Symbolic  # of the Gaussian step
    cov: Symbolic  # the same
    reach: Symbolic  # how far the noise may take each state from there
    response: Symbolic  # the time over which each state adds up a steady push: the step, unless the state is fast


class LocalError(Record):
    """What a step may be wrong by in each state. It does not depend on the noise, so it may decide the step."""

    mean: Symbolic
    variance: Symbolic
    # Variance that is misplaced in the same way at any step longer than the fast modes, so halving cannot show it.
    unresolved: Symbolic


class StepMoments(NamedTuple):
    """A step's mean, the mean's Jacobian, the response to the `leading` normals, and the covariance."""

    mean: Symbolic
    jacobian: Symbolic
    response: Symbolic
    cov: Symbolic


@dataclass(frozen=True)
class Scheme(abc.ABC):
    """A rule for one step of a model. It serves all parameters, inputs and step sizes."""

    name: ClassVar[str]

    dynamics: Dynamics
    order: float
    accuracy: str

    @property
    @abc.abstractmethod
    def terms(self) -> tuple[Term, ...]:
        """The iterated integrals that a step needs."""

    @property
    def normals(self) -> int:
        """How many standard normals a step needs beside the integrals."""
        return 0

    @property
    @abc.abstractmethod
    def cost(self) -> float:
        """About how many operations a step takes, apart from its random numbers."""

    def prepare(self, program: Program, point: Point, h: Symbolic, differentiable: bool = False) -> Any:
        """Do the work of a step that needs loops. A derivative of the step holds the result fixed."""
        return None

    @abc.abstractmethod
    def propose(
        self, prepared: Any, point: Point, h: Symbolic, integrals: Symbolic, normals: Symbolic, estimate: bool
    ) -> tuple[Proposal, LocalError | None]:
        """Take a step of length h with this noise, and `estimate` its error if asked."""

    @abc.abstractmethod
    def moments(self, program: Program, point: Point, h: Symbolic) -> StepMoments:
        """Return the moments of a step."""

    def misled(self, point: Point, h: Symbolic) -> Symbolic:
        """Tell whether the step rests on derivatives in time that do not hold for its length."""
        return ca.SX(0)

    @abc.abstractmethod
    def amplification(self, z: Array) -> Array:
        """Return the factor by which a step multiplies the mode dx = k x dt, for z = k h."""

    @lazy
    def sampler(self) -> Sampler:
        """The source of the terms' integrals."""
        return _sampler(self.terms, self.dynamics.noises, self.accuracy)

    def increments(self, integrals: Symbolic) -> Symbolic:
        """Return each noise's increment, from the terms' integrals."""
        places = {term: index for index, term in enumerate(self.terms)}
        singles = (((noise,),) for noise in range(1, self.dynamics.noises + 1))
        return column(*(integrals[places[term]] if term in places else 0 for term in singles))


_sampler = built_once(Sampler)
