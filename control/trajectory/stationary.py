"""The cost to go without end, by planning at the operating point for longer and longer."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...engine.checks import Array
from ...engine.floats import LARGE, TINY
from ..equilibrium import roles
from ..forecast import Forecast
from ..laws import Affine
from .neighbourhood import expanded
from .optimiser import EXPORT, FROM_NEARBY, CostToGo, Optimiser, Start
from .schedule import Span

# It is built up in blocks of so many periods, until it changes by less than this share.
BLOCK, _MOST_BLOCKS, _STATIONARY = 200, 300, 1e-4


class Stationary(NamedTuple):
    """The ending, the first row of a plan and the law that serve at the operating point when there is no end."""

    cost_to_go: CostToGo
    row: Array
    law: Affine

    def settled(self, optimiser: Optimiser, forecast: Forecast, plans: Array, moving: bool) -> Stationary:
        """Go on from this and a block's plans, under a forecast of one row.

        If the point is `moving`, it goes to where the plans come to rest, which is the operating point of that row.
        """
        stages = optimiser.stages
        role = roles(stages.task)
        span = Span(forecast.times[0], BLOCK, BLOCK * optimiser.timing.period, final=False, follows=True)
        schedule = optimiser.schedule(forecast, span)
        found = self
        x = self.law.centres[0]
        # No input can change what the states beyond its reach cost among themselves, and that may have no limit.
        steered = np.isin(range(stages.size), [*np.flatnonzero(role.steered), *stages.places.held])
        counts = np.vstack([np.ones(stages.size), steered, np.logical_or.outer(steered, steered)])
        seen = stages.places.x + stages.places.held
        follows = np.append(~role.idle, np.ones(stages.parts.held, bool))
        for _ in range(_MOST_BLOCKS):
            start = Start(x, np.zeros((0, 0)))
            after = found.cost_to_go
            plans = optimiser.solve(schedule, start, plans, FROM_NEARBY.replace(iterations=200), after).plans
            law, endings, *_ = expanded(
                optimiser, plans[..., 0], optimiser.solve(schedule, start, plans, EXPORT, after)
            )
            if not (np.abs(endings[0]) < LARGE).all():
                break
            ending = endings[0] * counts
            found = Stationary(
                CostToGo(ending[None], forecast.values), plans[0, :, 0], Affine(*(each[:1] for each in law))
            )
            rest = np.where(follows, optimiser.parts(plans).z[BLOCK // 2, seen, 0], x) if moving else x
            still = (np.abs(rest - x) <= _STATIONARY**2 * (np.abs(x) + np.abs(x - self.law.centres[0])) + 1e-12).all()
            if still and np.abs(ending - after.endings[0])[1:].max() <= _STATIONARY * np.abs(ending[1:]).max() + TINY:
                break
            x = rest
        return found
