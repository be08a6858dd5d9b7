"""Chance constraints: each is tightened by its spread in the closed loop, and kept by a penalty with a multiplier.

The penalty is ``multiplier * width * exp((margin + caution * sd) / width)``, as in Kort and Bertsekas's (1972)
exponential method of multipliers. Its width is a share of the sd, so feedback meets an edge that is as soft as the
noise makes it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ...engine.compiler.formula import Symbolic, ca, column
from ...engine.compiler.matrices import Matrix, product, read, read_rows
from ...engine.compiler.statements import Index
from ...engine.floats import HUGE
from .workspace import Workspace

# Near the quantiles that matter, a Gaussian tail falls by a factor e in this share of an sd.
_SOFTNESS = 0.4
# Without noise, these shares of a constraint's scale stand for the width and for the sd.
FINEST_BLUR, _LEAST_SD = 2e-3, 5e-5
# Beyond this many widths the penalty goes on as a parabola, on which Newton's method is quicker.
_KNEE = 1
_MOST_GROWTH, _SHARPENING = 30, 3
# A multiplier stays within these multiples of the constraint's price.
_CHEAPEST, _DEAREST = 1e-5, 1e4
# Noise moves a contact from one period to the next, so each keeps this share of its neighbours' multipliers.
_FROM_NEIGHBOURS = 0.1
# The constraints are settled once none is this many widths too far, and no sd changes by this share.
_SETTLED = 0.03


class Penalty(NamedTuple):
    """A penalty with its first two derivatives, and how many widths its constraint is beyond the tightened edge."""

    value: Symbolic
    slope: Symbolic
    curvature: Symbolic
    excess: Symbolic


class Multipliers:
    """Prices the constraints, and updates the prices and the spreads between rounds."""

    def __init__(self, work: Workspace) -> None:
        self._work, self._blur = work, work.program.variable(work.effort.blur)

    def _sd(self, spreads: Symbolic) -> Symbolic:
        settings = self._work.settings
        return ca.sqrt(spreads**2 + settings.unseen**2 + (_LEAST_SD * settings.scales) ** 2)

    def penalty(self, period: Index, margins: Symbolic) -> Penalty:
        """Return the penalties on the constraints at the end of a period. A margin of minus HUGE does not count."""
        work, settings = self._work, self._work.settings
        multipliers, sd = work.get("multipliers", period), self._sd(work.get("spreads", period))
        width = ca.fmax(_SOFTNESS * sd, self._blur * settings.scales)
        excess = ca.fmax((margins + settings.caution * sd) / width, -100)
        growth, beyond = multipliers * ca.exp(ca.fmin(excess, _KNEE)), ca.fmax(excess - _KNEE, 0)
        parts = growth * width * (1 + beyond + beyond**2 / 2), growth * (1 + beyond), growth / width, excess
        return Penalty(*map(column, work.program.keep(*parts)))

    def update(self, where: Symbolic, learning: Symbolic, hurried: Symbolic, size: Symbolic) -> Symbolic:
        """Take the penalties' slopes as multipliers, and the gains' spreads. Tell whether all had settled."""
        work, program, prices = self._work, self._work.program, self._work.settings.prices
        unsettled, slack, previous = program.variable(0), program.variable(0), program.variable(0 * prices)
        covariance = read_rows(program, "covariance", work.stages.size, work.stages.size)
        with program.count(work.periods) as k:
            period, (_, _, margins) = work.period("periods"), work.path(k)
            old, spreads, penalty = work.get("multipliers", k), work.get("spreads", k), self.penalty(k, margins)
            factor = ca.fmin(penalty.slope / old, _MOST_GROWTH)
            factor = ca.exp(ca.log(factor) * ca.if_else(hurried, period.rigidity, 1))
            floor = ca.fmax(_FROM_NEIGHBOURS * ca.fmax(previous, work.get("multipliers", k + 1)), _CHEAPEST * prices)
            new = program.variable(ca.fmin(ca.fmax(old * factor, floor), _DEAREST * prices))
            fresh = self._spreads(k, period.start == 0, covariance)
            # A gain jumps as its input reaches a limit, so spreads that kept following the gains would never settle.
            # After the first rounds they only grow, and only where the constraint needs it.
            needed = ca.logic_and(fresh > spreads, margins + work.settings.caution * self._sd(fresh) > 0)
            needed = ca.logic_and(needed, work.effort.learning >= 0)
            fresh = ca.if_else(spreads == 0, fresh, (fresh + spreads) / 2)
            fresh = program.variable(ca.if_else(ca.logic_or(learning, needed), fresh, spreads))
            moving = ca.logic_or(penalty.excess > _SETTLED, ca.fabs(fresh - spreads) > _SETTLED * self._sd(spreads))
            matters = ca.logic_and(penalty.excess > -1, old < _DEAREST * prices)
            idle = ca.fmax(old - new, 0) * ca.fmin(-penalty.excess, 1) * penalty.slope / (penalty.curvature + 1 / HUGE)
            program.set(
                (unsettled, unsettled + ca.dot(moving, matters)),
                (slack, slack + ca.sum1(ca.fmax(idle, 0))),
                (previous, ca.fmin(old * factor, _DEAREST * prices)),
            )
            work.put("multipliers", k, new, where=where)
            work.put("spreads", k, fresh, where=where)
        sharp = self._blur <= FINEST_BLUR
        settled = program.variable(ca.logic_and(sharp, ca.logic_and(unsettled == 0, slack <= math.sqrt(1e-9) * size)))
        program.set((self._blur, ca.if_else(where, ca.fmax(self._blur / _SHARPENING, FINEST_BLUR), self._blur)))
        return settled

    def _spreads(self, period: Index, first: Symbolic, covariance: Matrix) -> Symbolic:
        """Carry the closed loop's covariance through a period, and return the sd of each constraint at its end."""
        work, size = self._work, self._work.stages.size
        closed, noise = work.matrix("closed", period), work.matrix("noise", period)
        joint = closed @ (closed @ covariance).T
        if noise.shape[1]:
            product(noise, noise.T, out=joint, plus=joint)
        kept = work.program.variable(ca.logic_not(ca.logic_and(first, work.effort.receding)))
        covariance.copy(joint.rows(0, size).columns(0, size) * kept)
        variances = column(*(read(joint.rows(row).columns(row)) for row in range(size, joint.shape[0])))
        return ca.if_else(ca.logic_and(variances > 0, variances < HUGE), ca.sqrt(variances), 0)
