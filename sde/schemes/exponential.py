"""The exponential scheme, which is of second order in law and stable for any stiffness of the drift.

The model is linearised at the start of the step, and that linear equation is solved exactly. What it leaves out
of the drift and of the noise is then added through the same propagators, so that fast modes damp it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...engine.caching import built_once, lazy
from ...engine.checks import Array
from ...engine.compiler import Program, matrices
from ...engine.compiler.factors import semidefinite_root
from ...engine.compiler.formula import Formula, Symbolic, ca, column, curvature, dependence, entries, symbols
from ...engine.compiler.matrices import AnyMatrix, Matrix
from ...engine.floats import HUGE, TINY
from ..dynamics import Dynamics
from ..integrals.words import Term, Word
from ..propagators import Propagator, propagator
from .scheme import REACH, LocalError, Point, Proposal, Scheme, StepMoments

# The remainder of the drift is taken at these shares of the step. The first and last are Radau's nodes.
_NODES = (1 / 3, 2 / 3, 1)
# Without a limit, round-off in R would count in a slow state.
_MOST_WIDENING = 2
_RARE_REACH = 6
# Steps that agree to this many bits share their matrices.
_SHARED_BITS = 36
# The products of matrices in a step whose time is doubled about eight times.
_PRODUCTS = 70


class LinearPart(NamedTuple):
    """The drift's Jacobian J and the noise B at the start of a step, with the matrices that follow from them."""

    jacobian: Symbolic
    nodes: tuple[Propagator, ...]  # up to each of the nodes
    loadings: AnyMatrix  # C = F1 B; the increment dW moves the state by C dW / h
    rest: AnyMatrix  # a root of R = Q - C C' / h, the linear noise that the increment does not explain


@dataclass(frozen=True)
class ExponentialScheme(Scheme):
    """x + F1 a + C dW / h + R^(1/2) z, and the remainders of the drift and the noise."""

    name = "exponential"

    @lazy
    def _derivatives(self) -> _Coefficients:
        return _derivatives(self.dynamics)

    @lazy
    def terms(self) -> tuple[Term, ...]:  # pyright: ignore[reportIncompatibleMethodOverride]
        singles = [(int(noise) + 1,) for noise in np.flatnonzero(self.dynamics.structure.loadings.any(axis=0))]
        doubles = [(int(inner) + 1, int(outer) + 1) for outer, inner in np.argwhere(self._derivatives.pairs)]
        return tuple((word,) for word in singles + doubles)

    @property
    def normals(self) -> int:
        return int(self._reached.sum()) * (2 if self._derivatives.pairs.any() else 1)

    @property
    def cost(self) -> float:
        states = self.dynamics.states
        products = 0 if self._derivatives.fixed else _PRODUCTS * states**2 * (states + 2)
        return products + 12 * states**2 + 6 * (len(self.dynamics.drift.nodes) + len(self.dynamics.diffusion.nodes))

    @property
    def _reached(self) -> Array:
        """Which states the linear equation's noise reaches."""
        structure = self.dynamics.structure
        return structure.influence @ structure.direct

    def prepare(self, program: Program, point: Point, h: Symbolic, differentiable: bool = False) -> LinearPart:
        dynamics, states = self.dynamics, self.dynamics.states
        jacobian = self._derivatives.jacobian.symbolic(*point.arguments)
        # At the zero of a root the slope is infinite. The remainder then does what the linear part cannot.
        jacobian = ca.if_else(ca.fabs(jacobian) < HUGE, jacobian, 0) if dynamics.singular else jacobian
        jacobian, noise = program.keep(jacobian, dynamics.diffusion.symbolic(*point.arguments))
        noise = ca.horzcat(noise, ca.SX(states, 0 if dynamics.noises else 1))

        def compute(h: Symbolic) -> list[AnyMatrix]:
            third = propagator(program, jacobian, noise, h / 3, dynamics.structure.influence)
            two_thirds = Propagator(*matrices.keep(program, *third.then(h / 3, third)))
            whole = Propagator(*matrices.keep(program, *third.then(h / 3, two_thirds)))
            loadings = whole.first @ matrices.hold(program, noise)
            rest = semidefinite_root(whole.cov - loadings @ loadings.T * (1 / h), whole.cov)
            return matrices.keep(program, *third, *two_thirds, *whole, loadings, rest)

        parts = _remembered(program, compute, h, jacobian, noise) if self._derivatives.fixed else compute(h)
        parts = [matrices.read(part) for part in parts] if differentiable else parts
        return LinearPart(jacobian, tuple(Propagator(*parts[n : n + 4]) for n in (0, 4, 8)), *parts[12:])

    def propose(
        self, prepared: LinearPart, point: Point, h: Symbolic, integrals: Symbolic, normals: Symbolic, estimate: bool
    ) -> tuple[Proposal, LocalError | None]:
        dynamics, derivatives, whole = self.dynamics, self._derivatives, prepared.nodes[-1]
        drift, noise = dynamics.drift.symbolic(*point.arguments), dynamics.diffusion.symbolic(*point.arguments)
        moves = [node.first @ drift for node in prepared.nodes]
        stages = [point.after(share * h, dynamics.space.project(point.x + move)) for share, move in zip(_NODES, moves)]

        # What the linear equation leaves out of the drift, on the mean path and from the noise about that path.
        bent = column(*(~dynamics.structure.linear | np.array(self._varies)).astype(float))
        remainders = [
            bent * (dynamics.drift.symbolic(*stage.arguments) - drift - prepared.jacobian @ move)
            for stage, move in zip(stages, moves)
        ]
        covs = [matrices.read(node.cov, derivatives.curved) for node in prepared.nodes]
        ito = [derivatives.drift_curvature.symbolic(*stage.arguments, cov) for stage, cov in zip(stages, covs)]

        def integrated(values: list[Symbolic]) -> Symbolic:
            """Integrate the line through the first and last node, against exp(J (h - s))."""
            slope = (values[2] - values[0]) / (2 * h / 3)
            return whole.first @ (values[2] - slope * h) + whole.second @ slope

        increments, (z, fresh) = self.increments(integrals), self._spread_out(normals)
        direct = prepared.loadings @ increments / h if dynamics.noises else 0
        # The nodes miss what happens while fast modes settle. That is the lag of the mean path times J's change.
        average = whole.second @ drift / h
        turned = ca.sparsify(
            derivatives.jacobian.symbolic(*stages[2].arguments) - derivatives.jacobian.symbolic(*point.arguments)
        )
        turned = ca.if_else(ca.fabs(turned) < HUGE, turned, 0) if dynamics.singular else turned
        settling = whole.first @ (turned @ (3 / 4 * moves[0] + moves[2] / 4 - average))
        mean = point.x + moves[2] + integrated(remainders) - settling
        gaussian = mean + direct + prepared.rest @ z

        # The noise is taken at the mean path's average, with the fast states at fresh values from their law.
        loadings = matrices.read(prepared.loadings, derivatives.loadings)[:, : dynamics.noises]
        sampled = dynamics.space.project(
            point.x + average + self._widening(prepared, loadings, h) * (prepared.rest @ fresh)
        )
        changed = dynamics.diffusion.symbolic(*point.after(h / 2, sampled).arguments) - noise
        bend = derivatives.noise_curvature.symbolic(*point.arguments, ca.sparsify(loadings @ loadings.T) / (2 * h))
        slopes = {
            noise: ca.sparsify(each.symbolic(*point.arguments)) for noise, each in derivatives.noise_slopes.items()
        }
        milstein = [slopes[outer] @ loadings[:, inner - 1] / h for inner, outer in self._doubles]
        first = len(self.terms) - len(milstein)
        higher = sum((term * integrals[first + n] for n, term in enumerate(milstein)), 0 * point.x)
        higher += (changed * derivatives.varying + bend) @ increments if dynamics.noises else 0
        x = gaussian + integrated(ito) + whole.first @ higher / h

        diagonal = np.eye(dynamics.states, dtype=bool)
        response = ca.fabs(column(ca.diag(matrices.read(whole.first, diagonal))))
        cov = matrices.read(whole.cov, np.outer(self._reached, self._reached) if self._confined else diagonal)
        variance = ca.fmax(column(ca.diag(cov)), 0) * column(*self._reached.astype(float))
        # A fast state forgets itself many times within a step, and so gets further than its sd suggests.
        tries = 1 + ca.sum2(ca.horzcat(noise, 0 * drift) ** 2) * h / (variance + TINY)
        # Nor does its end tell of a stop on the way, so even a rare one must be out of its reach.
        rare = (_RARE_REACH**2 - REACH**2) * (1 - ca.fmin(response / h, 1)) if dynamics.stop else 0
        reach = ca.sqrt(variance * (REACH**2 + 2 * ca.log(tries) + rare))
        proposal = Proposal(column(x), column(gaussian), mean, cov, reach, response)
        if not estimate:
            return proposal, None

        bending = whole.first @ (remainders[0] - 2 * remainders[1] + remainders[2])
        early, late = (dynamics.diffusion.symbolic(*stage.arguments) for stage in stages[::2])
        # A slow state sees the noise's trend over the step. A fast one ends with the noise of the start.
        stale = (1 - ca.fmin(response / h, 1)) ** 2 * _row_squares(late - noise)
        noise_error = response * (_row_squares(3 / 2 * (late - early), bend) + stale) / 3
        noise_error += (whole.first @ (ito[2] - ito[0])) ** 2
        if milstein:
            kicks = _row_squares(*milstein) * response * h / 2
            noise_error += kicks**2 / (kicks + variance + TINY)
        unresolved = _row_squares(turned @ matrices.read(prepared.loadings, derivatives.turning)) * response**2 / h
        return proposal, LocalError(ca.fabs(bending) + ca.fabs(settling), noise_error, unresolved)

    def moments(self, program: Program, point: Point, h: Symbolic) -> StepMoments:
        prepared, dynamics = self.prepare(program, point, h, differentiable=True), self.dynamics
        whole = prepared.nodes[-1]
        response = ca.horzcat(prepared.loadings / ca.sqrt(h), ca.SX(dynamics.states, dynamics.noises))
        mean = dynamics.space.project(point.x + whole.first @ dynamics.drift.symbolic(*point.arguments))
        return StepMoments(
            mean, whole.change + ca.SX.eye(dynamics.states), response[:, : self.sampler.leading], whole.cov
        )

    def amplification(self, z: Array) -> Array:
        return np.exp(z)

    @property
    def _confined(self) -> bool:
        return self.dynamics.space.bounded or self.dynamics.stop is not None

    @property
    def _varies(self) -> list[bool]:
        """Which states have a remainder even if their drift is linear: through a ramp, or a state at its bound."""
        return [self.dynamics.space.bounded or any(self.dynamics.degrees)] * self.dynamics.states

    @property
    def _doubles(self) -> list[Word]:
        return [term[0] for term in self.terms if len(term[0]) == 2]

    def _widening(self, prepared: LinearPart, loadings: Symbolic, h: Symbolic) -> Symbolic:
        """Return the factors that give R^(1/2) z' the variance which a state has on average within the step.

        The increment's own share is left out, as the double integrals bring it. This matters at steps of a few
        fast time scales.
        """
        read = np.diag(self._derivatives.loadings.any(axis=1))
        early, late = (column(ca.diag(matrices.read(node.cov, read))) for node in prepared.nodes[::2])
        explained = _row_squares(loadings) / h
        ratio = (3 / 4 * early + late / 4 - explained / 2) / (ca.fabs(late - explained) + TINY)
        return ca.sqrt(ca.fmin(ca.fmax(ratio, 0), _MOST_WIDENING**2))

    def _spread_out(self, normals: Symbolic) -> tuple[Symbolic, Symbolic]:
        """Return z and z', each with a normal for every state that the noise reaches."""
        places, both = np.flatnonzero(self._reached).tolist(), [ca.SX(self.dynamics.states, 1) for _ in range(2)]
        for index, normal in enumerate(entries(normals)):
            both[index // len(places)][places[index % len(places)]] = normal
        return both[0], both[1]


def _row_squares(*parts: Symbolic) -> Symbolic:
    return column(ca.sum2(ca.horzcat(ca.SX(parts[0].shape[0], 1), *parts) ** 2))


def _remembered(
    program: Program, compute: Callable[[Symbolic], list[AnyMatrix]], h: Symbolic, *fixed: Symbolic
) -> list[AnyMatrix]:
    """Compute the matrices only when the step or the inputs change, as they do not depend on the state."""
    # Dropping the last bits lets steps that differ by round-off count as equal.
    unit = ca.exp(math.log(2) * (ca.floor(ca.log(h) / math.log(2)) - _SHARED_BITS))
    varying = [entry for part in fixed for entry in part.nonzeros() if not entry.is_constant()]
    key = program.variable(column(ca.floor(h / unit + 1 / 2) * unit, *varying))
    last = program.cache(key.numel())
    with program.when(ca.sum1(key != last)):
        parts = compute(key[0])
        kept = [part if isinstance(part, Matrix) else matrices.cache(program, *part.shape) for part in parts]
        if not isinstance(parts[0], Matrix):
            matrices.assign(program, kept, parts)
        program.set((last, key))
    return kept


class _Coefficients(NamedTuple):
    """Formulas of (t, x, u, p), the curvatures also of a covariance; and arrays that tell which entries matter."""

    jacobian: Formula
    drift_curvature: Formula
    noise_slopes: dict[int, Formula]  # the Jacobian of each noise's column that has one, by its letter
    noise_curvature: Formula
    fixed: bool  # whether J and B are the same at all states
    varying: Array  # (state, noise): 1 where B may change within a step
    pairs: Array  # (i, j): noise j moves a state on which noise i depends
    curved: Array  # the entries of Q that the drift's curvature needs
    loadings: Array  # the entries of C that the noise's derivatives need
    turning: Array  # the entries of C on which a change of J acts


@built_once
def _derivatives(dynamics: Dynamics) -> _Coefficients:
    states, structure = dynamics.states, dynamics.structure
    t, x, u, _ = point = symbols(*dynamics.sizes)
    (flat,) = symbols(states**2)
    drift, noise, cov = (
        dynamics.drift.symbolic(*point),
        dynamics.diffusion.symbolic(*point),
        ca.reshape(flat, states, states),
    )
    jacobian, bend = ca.jacobian(drift, x), curvature(drift, x, cov)
    reads = dependence(noise, x).reshape(dynamics.noises, states, states).sum(axis=1) > 0
    loadings = np.pad(structure.influence @ structure.loadings, ((0, 0), (0, 0 if dynamics.noises else 1)))
    reached = loadings.any(axis=1)
    turns = dependence(jacobian, column(t, x, u)).any(axis=1).reshape(states, states).sum(axis=1) > 0
    return _Coefficients(
        Formula.of(point, jacobian, matrix=True),
        Formula.of([*point, flat], bend),
        {
            i + 1: Formula.of(point, ca.jacobian(noise[:, i], x), matrix=True)
            for i in range(dynamics.noises)
            if reads[i].any()
        },
        Formula.of([*point, flat], curvature(noise, x, cov), matrix=True),
        not (ca.depends_on(column(jacobian), x) or reads.any()),
        dependence(noise, column(t, x, u)).any(axis=1).reshape(dynamics.noises, states).T.astype(float),
        reads @ loadings[:, : dynamics.noises],
        dependence(bend, flat).any(axis=0).reshape(states, states).T & np.outer(reached, reached),
        loadings & (reads.sum(axis=0) > 0)[:, None],
        loadings & turns[:, None],
    )
