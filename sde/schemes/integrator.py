"""A whole step: the scheme's proposal, kept within the bounds and ended at the stop, with a verdict on its length."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...engine.caching import built_once, lazy
from ...engine.checks import Array
from ...engine.compiler import Builder, Program
from ...engine.compiler.formula import Formula, Symbolic, ca, column, entries, split, symbols
from ...engine.floats import HUGE
from ..dynamics import Dynamics
from ..edges import find_edges
from .bounds import conserving, reflected, skewed, walls
from .nearby import Nearby, hidden_edges, look_around, probed_errors, unforeseen, whole_model
from .scheme import REACH, LocalError, Point, Proposal, Scheme
from .stopping import NORMALS_FOR_STOPPING, stopped

# What a step may be wrong by is a power of the local tolerance, since each kind of error adds up differently over
# a run. These factors were set so that one tolerance gives about the same error from each kind.
_ROUGH = 1 / 4
_CROSSING, _CROSSING_IN_NOISE = 1 / 2, 1 / 100
_STOPPING = 1 / 2
_COMPOUNDING = 1 / 2
# The share of the room between two bounds that a step may reach.
_ROOM = 1
# The error that a step may leave in a state that forgets it at once.
_FORGOTTEN = 0.005
# A normal takes about as long as this many operations.
_NORMAL_COST = 50


class Step(NamedTuple):
    """A path's state after a step, whether bounds or roots changed the step, and its error over what is allowed."""

    state: Symbolic
    touched: Symbolic
    error: Symbolic
    unresolved: Symbolic  # as in `LocalError`
    retained: Symbolic  # about the share of each state's variance that outlasts the step


# A step's error may be this share of a state without noise, until that has faded to the second share of its unit.
_FADING, _FADED = 1e-3, 1e-12


class Allowance(NamedTuple):
    """Each state's error in a step may be the local tolerance times its unit. Both are held as reciprocals."""

    strictness: Symbolic
    per_unit: Symbolic


@dataclass(frozen=True)
class Integrator:
    """What a compiled loop is made for: the scheme, whether it chooses its steps, and the number of conserved totals.

    A path's state is the model's, followed by the time at which it stopped if the model has a stop. A step's draw
    is the scheme's integrals, followed by plain normals for the scheme, the walls and the stop.
    """

    scheme: Scheme
    adaptive: bool = False
    totals: int = 0
    grid_first: bool = False  # keep to the table's steps, which is quicker, until their error is too large

    @property
    def dynamics(self) -> Dynamics:
        """The model."""
        return self.scheme.dynamics

    @property
    def width(self) -> int:
        """The length of a path's state."""
        return self.dynamics.states + (self.dynamics.stop is not None)

    @lazy
    def draw_sizes(self) -> tuple[int, int, int, int]:
        """The lengths of the parts of a draw."""
        for_walls = 2 if walls(self.dynamics) else 0
        return len(self.scheme.terms), self.scheme.normals, for_walls, NORMALS_FOR_STOPPING if self.dynamics.stop else 0

    @property
    def cost(self) -> float:
        """About how many operations a step takes."""
        return self.scheme.cost + _NORMAL_COST * (self.scheme.sampler.normals + sum(self.draw_sizes[1:]))

    def started(self, x: Array) -> Array:
        """Return the (state, path) states of paths that start at x."""
        return np.vstack([x, np.full((1, x.shape[1]), np.inf)]) if self.dynamics.stop else x

    def with_normals(self, program: Program, integrals: Symbolic) -> Symbolic:
        """Complete a draw."""
        return column(integrals, program.normals(sum(self.draw_sizes[1:])))

    def step(
        self,
        builder: Builder,
        prepared: Any,
        point: Point,
        h: Symbolic,
        draw: Symbolic,
        totals: Symbolic,
        allowance: Allowance | None = None,
    ) -> Step:
        """Take a step, with what the scheme has `prepared`. With an allowance, judge its length too."""
        dynamics = self.dynamics
        integrals, normals, for_walls, for_stop = split(draw, *self.draw_sizes)
        proposal, error = self.scheme.propose(prepared, point, h, integrals, normals, allowance is not None)
        error = error or LocalError(*[ca.SX.zeros(dynamics.states)] * 3)
        if allowance:
            in_mean, in_variance = unforeseen(dynamics, point, h, proposal)
            error = error.replace(mean=error.mean + in_mean, variance=error.variance + in_variance)
        has_edges = bool(find_edges(whole_model(dynamics)).sides.outputs) and allowance is not None
        may_mislead = allowance is None and not self.scheme.misled(point, h).is_zero()
        if not (dynamics.space.bounded or dynamics.singular or dynamics.stop or has_edges or may_mislead):
            ratio = ca.SX(0)
            if allowance:
                ratio = _smooth_error(error, allowance, proposal, h) + self._compounding(point, proposal, allowance)
                ratio = ca.fmax(ratio, self._fading(point, proposal, error, allowance))
            return Step(proposal.x, ca.SX(0), ca.mmax(ratio), error.unresolved, _retained(proposal, h))
        if not (dynamics.space.bounded or dynamics.stop):
            proposal = proposal.replace(cov=ca.SX(dynamics.states, dynamics.states))
        x, gaussian, mean, cov, reach, *errors = builder.keep(*list(proposal)[:-1], *error)
        proposal = Proposal(column(x), column(gaussian), column(mean), cov, reach, proposal.response)
        error = LocalError(*errors)
        near = Nearby(*builder.keep(*look_around(self.scheme, point, h, proposal)))

        free = builder.rarely(near.rough, lambda: skewed(dynamics, proposal, near.vanishing), proposal.x)
        free, x = map(column, builder.keep(free, reflected(dynamics, point, free, proposal.cov, for_walls)))
        pushed = ca.sum1(x != free) > 0 if dynamics.space.bounded else ca.SX(0)
        if self.totals:
            inside = x
            x = builder.rarely(
                pushed, lambda: conserving(builder, dynamics, point, h, free, inside, proposal.cov, totals), x
            )
        state = column(*stopped(builder, dynamics, point, h, x, proposal.cov, for_stop)) if dynamics.stop else x
        ratio = self._error(builder, point, h, proposal, error, near, allowance) if allowance else ca.SX(0)
        return Step(state, ca.logic_or(near.rough, pushed), ratio, error.unresolved, _retained(proposal, h))

    def _compounding(self, point: Point, proposal: Proposal, allowance: Allowance) -> Symbolic:
        """Noise in proportion to a state must be followed however small the state is, or its sign could change."""
        rates = _noise_rates(self.dynamics).symbolic(*point.arguments)
        rates = ca.if_else(rates < HUGE, rates, 0) if self.dynamics.singular else rates
        return (rates * proposal.response) ** 3 * (ca.fmin(allowance.strictness, 1 / _FORGOTTEN) * (1 / _COMPOUNDING))

    def _fading(self, point: Point, proposal: Proposal, error: LocalError, allowance: Allowance) -> Symbolic:
        """Without noise, a state that decays to zero must go on decaying, however small it has become."""
        followed = ~self.dynamics.structure.noisy & (self.scheme.name == "taylor" and self.scheme.order > 1)
        size = ca.fabs(point.x) + _FADED / allowance[1]
        shrinking = ca.fabs(proposal.mean) < ca.fabs(point.x)
        ratios = entries(column(ca.if_else(shrinking, error.mean / (_FADING * size), 0)))
        return column(*(ratio if is_followed else 0 for ratio, is_followed in zip(ratios, followed)))

    def _error(
        self,
        builder: Builder,
        point: Point,
        h: Symbolic,
        proposal: Proposal,
        error: LocalError,
        near: Nearby,
        allowance: Allowance,
    ) -> Symbolic:
        dynamics, (strictness, per_unit) = self.dynamics, allowance
        none = ca.SX.zeros(dynamics.states, 2)
        probed = builder.rarely(
            near.rough + ca.sum1(near.abrupt), lambda: probed_errors(dynamics, point, proposal, near), none
        )
        variance = ca.if_else(near.rough, probed[:, 0] / _ROUGH, error.variance)
        if dynamics.singular:
            # Whether a term is infinite shows in the step, but its square may overflow sooner.
            variance = ca.if_else(ca.logic_or(near.rough, variance < HUGE), variance, 0)
        share = _CROSSING_IN_NOISE if find_edges(dynamics.diffusion).switches.any() else _CROSSING
        abrupt = ca.fmax(probed[:, 1], hidden_edges(builder, dynamics, point, proposal, near))
        crossing = abrupt * (strictness * ca.sqrt(strictness) * (1 / share))
        travel = (proposal.reach / REACH) ** 2 + (proposal.mean - point.x) ** 2
        stopping = ca.if_else(near.stopping, travel * (ca.sqrt(strictness) * (1 / _STOPPING)), 0)
        ratio = (
            _smooth_error(error.replace(variance=variance), allowance, proposal, h)
            + (crossing + stopping) * per_unit**2
        )
        ratio += ca.if_else(near.rough, 0, self._compounding(point, proposal, allowance))
        ratio = ca.fmax(ratio, ca.if_else(near.rough, 0, self._fading(point, proposal, error, allowance)))
        # A step knows of one bound only, so it must not reach across the room between two.
        rooms = zip(
            entries(column(proposal.reach)), dynamics.space.lower, dynamics.space.upper, dynamics.structure.direct
        )
        crowding = [
            (reach / (_ROOM * (upper - lower))) ** 4
            for reach, lower, upper, noisy in rooms
            if noisy and 0 < upper - lower < math.inf
        ]
        return ca.mmax(column(ratio, *crowding))


def _smooth_error(error: LocalError, allowance: Allowance, proposal: Proposal, h: Symbolic) -> Symbolic:
    """A run lowers the tolerance because errors add up. A fast state forgets its own, and is held less tightly."""
    strictness, per_unit = allowance
    fast = ca.fmin(1 / ca.sqrt(strictness * _FORGOTTEN), 1)
    slow = [ca.is_equal(response, h) for response in entries(column(proposal.response))]
    weights = 1 if all(slow) else ca.fmax(ca.fmin(proposal.response / h, 1), fast)
    return column((error.mean + error.variance * per_unit) * per_unit * weights * strictness)


@built_once
def _noise_rates(dynamics: Dynamics) -> Formula:
    """Return how fast the noise compounds in each state, in a measure that does not depend on units."""
    _, x, _, _ = point = symbols(*dynamics.sizes)
    slopes = [ca.jacobian(noise, x) for noise in ca.horzsplit(dynamics.fields(*point))[1:]]
    return Formula.of(point, sum((ca.sum2(ca.fabs(each * each.T)) for each in slopes), 0 * x))


def _retained(proposal: Proposal, h: Symbolic) -> Symbolic:
    return ca.fmin(proposal.response / h, 1) ** 4
