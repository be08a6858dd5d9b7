"""The two passes of the iterative linear-quadratic method (Todorov and Li, 2005; Tassa, Mansard and Todorov, 2014).

Backwards, each period's cost is expanded along the plan, and Riccati's recursion gives a step and a gain.
Forwards, those make a new plan. Each period's costs are discounted to its own start.
"""

from __future__ import annotations

from typing import NamedTuple

from ...engine.compiler.formula import Symbolic, ca, column
from ...engine.compiler.matrices import Matrix, elementwise, product, read, write_rows
from ...engine.compiler.statements import Index
from ...engine.floats import HUGE, SMALL
from ..limits import clipped
from .box import minimise_in_box
from .multipliers import Multipliers
from .schedule import Period
from .shooting import Sensitivities, Shooting, convex_root, derived, finite_slopes
from .stages import PeriodVariables
from .workspace import Workspace

# Round-off must not make the inputs' Hessian singular.
_CONDITIONING = 1e-12, 1e-6  # in double and in single precision


class Rollout(NamedTuple):
    """A plan's cost with and without the penalties, the sum of its terms' sizes, and its largest scaled constraint."""

    total: Symbolic
    cost: Symbolic
    size: Symbolic
    breach: Symbolic


class Promise(NamedTuple):
    """The plan's total cost, which a share a of the steps should change by ``a * slope + a**2 * curvature``."""

    total: Symbolic
    slope: Symbolic
    curvature: Symbolic


class Passes:
    """The array "ending" holds the cost to go after the plan: its centre, its gradient and its Hessian's rows."""

    def __init__(self, work: Workspace) -> None:
        self._work = work
        self._program = work.program
        self._stages = work.stages
        self.multipliers = Multipliers(work)
        size, known = work.stages.size, work.stages.parts.shift
        shift = self._program.shared("ending known", known) - work.known
        self._centre = self._program.shared("ending", size) + column(ca.SX.zeros(size - known), shift)
        self._gradient = self._program.shared("ending", size)
        self._hessian = Matrix.empty(self._program, size, size)
        with self._program.count(size) as row:
            self._hessian.rows(row).put(self._program.shared("ending", size).T)

    def forward(self, start: Symbolic, share: Symbolic) -> Rollout:
        """Follow the plan's feedback with a share of its steps, and leave the result as the trial path."""
        work, program, stages = self._work, self._program, self._stages
        z, worth, breach = program.variable(start), program.variable(1), program.variable(-HUGE)
        total, cost, size = (program.variable(0) for _ in range(3))
        with program.count(work.periods) as k:
            period, (planned, u, _) = work.period("periods"), work.path(k)
            (low, high), p = work.limits(z, period), work.params(period.start)
            u = u + share * work.get("step", k) + read(work.matrix("gains", k)) @ (z - planned)
            u = program.variable(clipped(u, low, high))
            first = stages.opening(z, u)
            end = Shooting(program, stages, work.span.origin).through(first, period, p, work.get("curvatures", k))
            own, margins = map(
                column, program.keep(self._own_cost(first, end, period), self._margins(first, end, period, p))
            )
            penalty = ca.sum1(self.multipliers.penalty(k, margins).value) if stages.constraints else 0
            work.put("trial", k, z, u, margins)
            program.set(
                (total, total + worth * (own + penalty) + 0 * ca.sum1(margins)),
                (cost, cost + worth * own),
                (size, size + worth * (ca.fabs(own) + penalty)),
                (breach, ca.mmax(column(breach, margins / work.settings.scales))),
                (worth, worth * period.decay),
                (z, end.z),
            )
        work.put("trial", work.periods, z, ca.SX.zeros(stages.parts.u + stages.constraints))
        last = program.variable(worth * self._ending(z)[0])
        # A state that has left the floats must spoil the cost, even one that does not read it.
        lost = ca.if_else(ca.norm_1(z) < HUGE, 0, float("nan"))
        return Rollout(*program.keep(total + last + lost, cost + last + lost, size + ca.fabs(last), breach))

    def _own_cost(self, first: PeriodVariables, end: PeriodVariables, period: Period) -> Symbolic:
        return end.cost + ca.sumsqr(self._moves(first, end, period)) / 2

    def _moves(self, first: PeriodVariables, end: PeriodVariables, period: Period) -> Symbolic:
        """Return values, half of whose squares are the costs of the moves."""
        if not self._stages.remembers:
            return column()
        return ca.sqrt(2 * self._work.settings.moves) * period.follows * first.running * (end.u - end.before)

    def _margins(self, first: PeriodVariables, end: PeriodVariables, period: Period, p: Symbolic) -> Symbolic:
        if not self._stages.constraints:
            return column()
        margins, counts = self._stages.margins(self._work.span.origin + period.end, end, period, p)
        return column(ca.if_else(counts * ca.logic_or(first.running, period.last), margins, -HUGE))

    def _terminal(self, z: Symbolic) -> Symbolic:
        """Return the task's terminal cost, where the horizon or the stop has come."""
        work, stages = self._work, self._stages
        point = stages.opening(z, ca.SX.zeros(stages.parts.u))
        cost = stages.task.terminal.symbolic(
            *stages.at_end(work.span.origin + work.span.length, point, work.known, work.params(work.span.length))
        )
        return ca.if_else(ca.logic_or(work.span.final, ca.logic_not(point.running)), cost, 0)

    def _ending(self, z: Symbolic) -> tuple[Symbolic, Symbolic, Symbolic]:
        """Return the cost after the plan; the gradient of the part that "ending" gives; and whether that counts."""
        running = self._stages.opening(z, ca.SX.zeros(self._stages.parts.u)).running
        counts = running * ca.logic_not(self._work.span.final)
        away = self._program.variable(self._stages.task.dynamics.space.minus(z, self._centre))
        bend = column(read(Matrix.of(self._program, away.T) @ self._hessian))
        value = self._terminal(z) + ca.if_else(counts, ca.dot(away, self._gradient + bend / 2), 0)
        return value, ca.if_else(counts, self._gradient + bend, 0), counts

    def backward(self, damping: Symbolic, where: Symbolic) -> Promise:
        """Set each period's step and gains, with a cost of `damping` on the square of each input's change."""
        work, program, stages, size = self._work, self._program, self._stages, self._stages.size
        # The cost to go: its Hessian's rows, then its gradient.
        value, last = Matrix.empty(program, size + 1, size), work.path(work.periods)[0]
        total, gradient, counts = self._ending(last)
        promise = Promise(program.variable(total), program.variable(0), program.variable(0))
        slope, root = derived(
            lambda z: (finite_slopes(ca.gradient(self._terminal(z), z)), convex_root(self._terminal(z), z)), last
        )
        value.rows(size).put(column(gradient + slope).T)
        value.rows(0, size).copy(self._hessian * counts)
        if root.shape[0]:
            rows = Matrix.of(program, root)
            product(rows.T, rows, out=value.rows(0, size), plus=value.rows(0, size))
        linear = Sensitivities(program, stages)
        with program.count(work.periods) as back:
            k, period = work.periods - 1 - back, work.period("periods_back")
            elementwise(lambda entry: entry * period.decay, value, out=value)
            curvatures = column(*(read(value.rows(i).columns(j)) for i, j in stages.noise_pairs))
            work.put("curvatures", k, curvatures, where=where)
            (z, u, _), p = work.path(k), work.params(period.start)
            linear.start(period.end - period.start)
            first = stages.opening(z, u)
            end = Shooting(program, stages, work.span.origin, linear).through(first, period, p, curvatures)
            cost, gradient, watched = self._expand(k, first, end, period, p, linear)
            carried = value @ linear.slopes.rows(0, size)
            product(linear.slopes.rows(0, size).T, carried.rows(0, size), out=linear.hessian, plus=linear.hessian)
            gradient = gradient + carried.rows(size)
            with program.when(work.effort.export):
                write_rows("models", gradient)
                write_rows("models", linear.hessian)
            gains, slope, curvature = self._choose(k, period, linear, gradient, damping, value, where)
            program.set(*((each, new + period.decay * each) for each, new in zip(promise, (cost, slope, curvature))))
            if watched:
                self._close_loop(k, gains, linear.slopes.rows(0, size), watched, where)
        return promise

    def _expand(
        self, k: Index, first: PeriodVariables, end: PeriodVariables, period: Period, p: Symbolic, linear: Sensitivities
    ) -> tuple[Symbolic, Matrix, Matrix | None]:
        """Add moves and penalties to the Hessian. Return the period's cost, its gradient and the constraints'."""
        stages, at = self._stages, column(*end)
        own, slopes, moves = derived(
            lambda at: (
                cost := self._own_cost(first, stages.point(at), period),
                ca.jacobian(cost, at),
                ca.jacobian(self._moves(first, stages.point(at), period), at),
            ),
            at,
        )
        if moves.shape[0]:
            linear.add_squares(linear.rows_of(moves))
        if not stages.constraints:
            return own, linear.rows_of(slopes), None
        penalty = self.multipliers.penalty(k, self._program.variable(self._margins(first, end, period, p)))

        def expanded(at: Symbolic) -> list[Symbolic]:
            margins = self._margins(first, stages.point(at), period, p)
            return [finite_slopes(ca.jacobian(margins, at)), convex_root(ca.dot(penalty.slope, margins), at)]

        normals, root = self._program.keep(*derived(expanded, at))
        linear.add_squares(linear.rows_of(ca.vertcat(ca.diag(ca.sqrt(penalty.curvature)) @ normals, root)))
        return own + ca.sum1(penalty.value), linear.rows_of(slopes + penalty.slope.T @ normals), linear.rows_of(normals)

    def _choose(
        self,
        k: Index,
        period: Period,
        linear: Sensitivities,
        gradient: Matrix,
        damping: Symbolic,
        value: Matrix,
        where: Symbolic,
    ) -> tuple[Matrix, Symbolic, Symbolic]:
        """Minimise a period's quadratic over its input, and leave the rest as the cost to go.

        Return the gains, and the slope and the curvature of the cost along the step.
        """
        work, program, size, inputs = self._work, self._program, self._stages.size, self._stages.parts.u
        (z, u, _), on_input = work.path(k), linear.hessian.rows(size, inputs)
        hessian, slope = read(on_input.columns(size, inputs)), column(read(gradient.columns(size, inputs)))
        conditioning = self._program.by_precision(*_CONDITIONING)
        hessian = (hessian + hessian.T) / 2 + ca.diag(damping + conditioning * ca.diag(hessian) + SMALL)
        hessian, (low, high) = program.variable(hessian), work.limits(z, period)
        best = minimise_in_box(program, hessian, slope, *program.keep(low - u, high - u))
        # An input at its slew limit moves with the one before it.
        limit = ca.if_else(best.step <= low - u, low > work.settings.lower, high < work.settings.upper)
        slewing = program.variable((1 - best.free) * limit)
        gains, residual = (Matrix.empty(program, inputs, size) for _ in range(2))
        with gains.spans() as start:
            push = on_input.span(start)
            tied = (
                slewing * linear.slopes.rows(self._stages.places.before[0], inputs).span(start)
                if self._stages.remembers
                else 0 * push
            )
            gain = program.variable(tied + best.response(push + hessian @ tied))
            gains.put_span(start, gain)
            residual.put_span(start, push + hessian @ gain)
        work.matrix("gains", k).copy(gains, where)
        work.put("step", k, best.step, where=where)
        square, row = value.rows(0, size), value.rows(size)
        product(linear.hessian.rows(0, size).columns(size, inputs), gains, out=square, plus=linear.hessian)
        if self._stages.remembers:
            product(gains.T, residual, out=square, plus=square)
        with row.spans() as start:
            row.put_span(
                start, gradient.span(start) + ca.dot(slope, gains.span(start)) + ca.dot(best.step, residual.span(start))
            )
        return gains, ca.dot(slope, best.step), ca.bilin(hessian, best.step, best.step) / 2

    def _close_loop(self, k: Index, gains: Matrix, states: Matrix, constraints: Matrix, where: Symbolic) -> None:
        """Keep what the covariance of the closed loop needs."""
        size, inputs, noises = self._stages.size, self._stages.parts.u, self._stages.parts.noise
        for first, rows in ((0, states), (size, constraints)):
            closed = product(rows.columns(size, inputs), gains, plus=rows)
            self._work.matrix("closed", k).rows(first, rows.shape[0]).copy(closed, where)
            if noises:
                self._work.matrix("noise", k).rows(first, rows.shape[0]).T.copy(
                    rows.columns(size + inputs, noises).T, where
                )
