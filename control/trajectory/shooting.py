"""Take a plan through one period by a Runge-Kutta rule, and with it the derivatives by the period's start."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...engine.compiler import Program
from ...engine.compiler.factors import lower_upper, semidefinite_root, solve_lower_upper
from ...engine.compiler.formula import Symbolic, ca, column, entries, nonzero, symbols
from ...engine.compiler.matrices import Matrix, product
from ...engine.floats import HUGE, TINY
from ...sde.advance import Attempt, advance_on_grid
from ...sde.schemes.steps import Interval
from .schedule import Period, interval_layout
from .stages import PeriodVariables, Stages


class _Tableau(NamedTuple):
    """Node i is ``y + h * (leads[i] * k[i - 1] + own * k[i])``, and the step adds ``h * weights @ k``."""

    leads: tuple[float, ...]
    own: float
    weights: tuple[float, ...]


_CLASSICAL = _Tableau((0, 1 / 2, 1 / 2, 1), 0, (1 / 6, 1 / 3, 1 / 3, 1 / 6))
# Alexander's (1977) rule of order 2, which damps fast modes at once. Its positive weights keep the cost convex.
_GAMMA = 1 - math.sqrt(1 / 2)
_IMPLICIT = _Tableau((0, 1 - _GAMMA), _GAMMA, (1 - _GAMMA, _GAMMA))
_NEWTON_STEPS = 20
_NEWTON_TOLERANCE = 1e-10, 1e-5  # in double and in single precision


class Sensitivities:
    """A point's `slopes` by the period's (z, u, noise), and the `hessian` of its cost by the same.

    The Hessian is Gauss and Newton's: it leaves out the curvature of the dynamics, and where the cost is concave.
    """

    def __init__(self, program: Program, stages: Stages) -> None:
        self._program, self._stages = program, stages
        self.columns = stages.size + stages.parts.u + stages.parts.noise
        self.slopes = Matrix.empty(program, sum(stages.parts), self.columns)
        self.hessian = Matrix.empty(program, self.columns, self.columns)

    def start(self, length: Symbolic) -> None:
        """Begin a period of this length."""
        stages = self._stages
        z, u, noise = symbols(stages.size, stages.parts.u, stages.parts.noise)
        point = stages.opening(z, u, noise / ca.sqrt(length))
        self.slopes.clear()
        self.slopes.put(ca.jacobian(column(*point), column(z, u, noise)))
        self.hessian.clear()

    def rows_of(self, matrix: Symbolic) -> Matrix:
        """Return ``matrix @ slopes``."""
        (kept,), result = self._program.keep(matrix), Matrix.empty(self._program, matrix.shape[0], self.columns)
        with result.spans() as start:
            result.put_span(start, kept @ self.slopes.span(start))
        return result

    def add_squares(self, rows: Matrix) -> None:
        """Add the Hessian of half the sum of the squares that have these slopes."""
        product(rows.T, rows, out=self.hessian, plus=self.hessian)


def convex_root(value: Symbolic, variables: Symbolic) -> Symbolic:
    """Return rows R for which R'R is a value's Hessian, less any direction in which that is concave."""
    hessian = finite_slopes(ca.hessian(value, variables)[0])
    used = np.flatnonzero(nonzero(hessian).any(axis=0)).tolist()
    rows = ca.SX(len(used), variables.numel())
    if used:
        rows[:, used] = semidefinite_root(hessian[used, used], hessian[used, used]).T
    return rows


def finite_slopes(slopes: Symbolic) -> Symbolic:
    """Count an infinite slope, as of a root at zero, as none."""
    slopes = ca.sparsify(ca.SX(slopes))
    kept = (each if each.is_constant() else ca.if_else(ca.fabs(each) < HUGE, each, 0) for each in slopes.nonzeros())
    return ca.SX(slopes.sparsity(), column(*kept))


def derived(function: Callable[[Symbolic], Sequence[Symbolic]], at: Symbolic) -> list[Symbolic]:
    """Call a function with plain symbols, by which it can differentiate, and put a vector in their place."""
    (plain,) = symbols(at.numel())
    return ca.substitute([ca.SX(each) for each in function(plain)], [plain], [at])


class Shooting:
    """Carries a plan through the intervals of its schedule, and with `linear` its derivatives too."""

    def __init__(self, program: Program, stages: Stages, origin: Symbolic, linear: Sensitivities | None = None) -> None:
        self._program = program
        self._stages = stages
        self._origin = origin
        self._linear = linear
        self._rule = _IMPLICIT if stages.implicit else _CLASSICAL
        self._moving = stages.places.x + stages.places.cost

    def through(self, first: PeriodVariables, period: Period, p: Symbolic, curvatures: Symbolic) -> PeriodVariables:
        """Return the point at the end of the period. Derivatives are for the pass that takes the periods backwards."""
        program, stages = self._program, self._stages
        fixed = set(stages.places.shift + stages.places.noise)
        point = program.variable(column(*first))
        # What is known to be zero must cost nothing.
        seen = column(*(0 if place in fixed else entry for place, entry in enumerate(entries(point))))

        def attempt(interval: Interval, elapsed: Symbolic, length: Symbolic) -> Attempt:
            t, h, known = program.keep(
                self._origin + interval.start + elapsed,
                length * stages.point(seen).running,
                interval.inputs + elapsed * interval.slopes,
            )

            def rates(share: Symbolic, at: Symbolic) -> Symbolic:
                return stages.rates(t + share * h, stages.point(at), known + share * h * interval.slopes, p, curvatures)

            def arguments(at: PeriodVariables, share: Symbolic) -> tuple[Symbolic, ...]:
                return stages.arguments(t + share * h, at, known + share * h * interval.slopes, p)

            change, slopes = self._step(seen, h, rates)
            return Attempt(ca.SX(0), lambda taken, forced: self._finish(point, seen, change, slopes, arguments, h))

        with program.loop(period.intervals, "segments"):
            port = "intervals_back" if self._linear else "intervals"
            interval = interval_layout(stages.task).read(program, port, shared=True)
            advance_on_grid(program, functools.partial(attempt, interval), interval.step, interval.steps, judged=False)
        return stages.point(seen)

    def _placed(self, moving: Symbolic) -> Symbolic:
        """Return a change of x and the cost as one of the whole point."""
        whole = ca.SX.zeros(sum(self._stages.parts))
        whole[self._moving] = moving
        return whole

    def _step(
        self, point: Symbolic, h: Symbolic, rates: Callable[[Symbolic, Symbolic], Symbolic]
    ) -> tuple[Symbolic, Matrix | None]:
        """Return a step's change of x and the cost, and the slopes of that."""
        program, rule, linear, size = self._program, self._rule, self._linear, len(self._moving)
        rate, change = (program.variable(ca.SX.zeros(size)) for _ in range(2))
        slopes = [Matrix.empty(program, size, linear.columns) for _ in range(2)] if linear else []
        with program.loop(len(rule.leads)) as node:
            lead, weight = program.keep(*(_chosen(node, values) for values in (rule.leads, rule.weights)))
            (at,) = map(column, program.keep(point + self._placed(h * lead * rate)))
            if rule.own:
                at = self._solved(at, h, lambda at: rates(lead + rule.own, at))
            if linear:
                rate_here = self._carry(at, h, lead, weight, node == 0, lambda at: rates(lead + rule.own, at), *slopes)
            else:
                rate_here = program.variable(rates(lead + rule.own, at))
            program.set((rate, rate_here), (change, change + h * weight * rate_here))
        return change, slopes[1] if slopes else None

    def _solved(self, base: Symbolic, h: Symbolic, rates: Callable[[Symbolic], Symbolic]) -> Symbolic:
        """Return an implicit node by Newton's method, or NaN."""
        program, states, own = self._program, self._stages.parts.x, h * self._rule.own
        x, going = program.variable(base[:states]), program.variable(1)
        steps, at = program.variable(0), column(x, base[states:])
        tolerance = program.by_precision(*_NEWTON_TOLERANCE)
        with program.loop_while(ca.logic_and(going, steps < _NEWTON_STEPS), _NEWTON_STEPS):
            rate, jacobian = derived(lambda at: (rates(at), finite_slopes(ca.jacobian(rates(at), at))), at)
            factors = lower_upper(ca.SX.eye(states) - own * jacobian[:states, :states])
            move = program.variable(solve_lower_upper(factors, base[:states] + own * rate[:states] - x))
            size = ca.fabs(x) + ca.fabs(x - base[:states]) + tolerance * ca.norm_1(x)
            large = ca.sum1(ca.fabs(move) > tolerance * size + TINY) > 0
            program.set((x, ca.if_else(going, x + move, x)), (going, ca.logic_and(going, large)), (steps, steps + 1))
        program.set((x, ca.if_else(going, math.nan, x)))
        return at

    def _carry(
        self,
        at: Symbolic,
        h: Symbolic,
        lead: Symbolic,
        weight: Symbolic,
        first: Symbolic,
        rates: Callable[[Symbolic], Symbolic],
        rate_slopes: Matrix,
        change_slopes: Matrix,
    ) -> Symbolic:
        """Return the rates at a node. Update their slopes and those of the step's change, and add to the Hessian."""
        program, linear, states, own = self._program, self._linear, self._stages.parts.x, h * self._rule.own
        assert linear

        def expanded(at: Symbolic) -> list[Symbolic]:
            rate = rates(at)
            return [rate, finite_slopes(ca.jacobian(rate, at)), convex_root(rate[-1], at)]

        rate, jacobian, root = derived(expanded, at)
        rate, jacobian, root = program.keep(rate, jacobian, root * ca.sqrt(h * weight))
        if self._rule.own:
            (factors,) = program.keep(lower_upper(ca.SX.eye(states) - own * jacobian[:states, :states]))
        else:
            factors = None
        rows = Matrix.empty(program, root.shape[0], linear.columns)
        with rows.spans() as start:
            slope = linear.slopes.span(start) + self._placed(ca.if_else(first, 0, h * lead * rate_slopes.span(start)))
            if factors is not None:
                slope[:states] += solve_lower_upper(factors, own * (jacobian @ slope)[:states])
            slope = program.variable(slope)
            rate_slope = program.variable(column(jacobian @ slope))
            rate_slopes.put_span(start, rate_slope)
            change_slopes.put_span(start, ca.if_else(first, 0, change_slopes.span(start)) + h * weight * rate_slope)
            rows.put_span(start, root @ slope)
        if root.shape[0]:
            linear.add_squares(rows)
        return column(rate)

    def _finish(
        self,
        point: Symbolic,
        seen: Symbolic,
        change: Symbolic,
        change_slopes: Matrix | None,
        arguments: Callable[[PeriodVariables, Symbolic], tuple[Symbolic, ...]],
        h: Symbolic,
    ) -> None:
        """Take the step, or its share up to the stop, and keep the state within its bounds."""
        program, stages, size = self._program, self._stages, seen.numel()
        places = self._moving + stages.places.stop

        def moved(both: Symbolic) -> Symbolic:
            before, step = stages.point(both[:size]), self._placed(both[size:])
            share, stop = ca.SX(1), column()
            if boundary := stages.task.dynamics.stop:
                first = boundary.symbolic(*arguments(before, 0))
                last = boundary.symbolic(*arguments(stages.point(both[:size] + step), 1))
                crossed = ca.fmax(first, last) > 0
                share = ca.if_else(first > 0, 0, ca.if_else(crossed, first / (first - last - TINY), 1))
                stop = column(before.stop[0] + share * h, ca.logic_and(before.running, ca.logic_not(crossed)))
            return column(stages.task.dynamics.space.project((both[:size] + share * step)[self._moving]), stop)

        if self._linear and change_slopes:
            slopes = self._linear.slopes
            (jacobian,) = program.keep(
                *derived(lambda at: [finite_slopes(ca.jacobian(moved(at), at))], column(seen, change))
            )
            with slopes.spans() as start:
                following = jacobian @ column(slopes.span(start), change_slopes.span(start))
                program.store([slopes.at(place, start) for place in places], following, wide=True)
        program.set((point[places], moved(column(seen, change))))


def _chosen(index: Symbolic, values: Sequence[float]) -> Symbolic:
    return sum((ca.if_else(index == place, value, 0) for place, value in enumerate(values)), ca.SX(0))
