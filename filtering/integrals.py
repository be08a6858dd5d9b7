"""Sensors that read an integral since their last reading.

The filter carries each integral as one more state, and the variance of its error as another. Both start again from
zero after a reading. What is left is an ordinary sensor, so every filter can take it.
"""

from __future__ import annotations

import copy
import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ..engine.caching import exclusive
from ..engine.compiler.formula import Formula, ca, column, dependence, symbols
from ..sde import Model
from .distributions import count_formulas
from .prior import TracedPrior
from .sensors import SensorBank


class Setup(NamedTuple):
    """A model with its sensors and its prior."""

    model: Model
    sensors: SensorBank
    prior: TracedPrior


@exclusive
def with_integrals(given: Setup) -> Setup:
    """Return the setup whose last states are the integrals that the sensors read."""
    model, bank, prior = given
    integrated = np.flatnonzero(bank.integrated).tolist()
    if not integrated:
        return given
    accounts = [(sensor, "integral") for sensor in integrated]
    accounts += [(sensor, "variance") for sensor in integrated if not bank.counts[sensor]]
    t, x, u, p = point = symbols(*model.dynamics.sizes)
    y, totals = symbols(1, len(accounts))
    longer = [t, column(x, totals), u, p]

    def widened(formula: Formula) -> Formula:
        return Formula.of(longer, formula.symbolic(*point))

    values, sds = list(map(widened, bank.values)), list(map(widened, bank.sds))
    dispersions = [each and widened(each) for each in bank.dispersions]
    densities = [each and Formula.of([y, *longer], each.symbolic(y, *point)) for each in bank.densities]
    rates = []
    for place, (sensor, kind) in enumerate(accounts):
        if kind == "variance" and _is_logged(model, bank, sensor):
            rates.append(1)
            sds[sensor] = Formula.of(longer, bank.sds[sensor].symbolic(*point) * ca.sqrt(ca.fabs(totals[place])))
            continue
        if kind == "variance":
            rates.append(bank.sds[sensor].symbolic(*point) ** 2)
            sds[sensor] = Formula.of(longer, ca.sqrt(ca.fabs(totals[place])))
            continue
        rates.append(bank.values[sensor].symbolic(*point))
        values[sensor] = Formula.of(longer, totals[place])
        if bank.counts[sensor]:
            sds[sensor], densities[sensor] = count_formulas(values[sensor], dispersions[sensor])
    sensors = dataclasses.replace(
        bank,
        values=tuple(values),
        sds=tuple(sds),
        densities=tuple(densities),
        dispersions=tuple(dispersions),
        integrated=(False,) * len(values),
        owners=tuple(sensor for sensor, _ in accounts),
    )
    drift = Formula.of(longer, column(model.dynamics.drift.symbolic(*point), *rates))
    noise = ca.vertcat(model.dynamics.diffusion.symbolic(*point), ca.SX(len(accounts), len(model.noises)))
    names = tuple(f"{kind} of {bank.names[sensor]}" for sensor, kind in accounts)
    return Setup(
        _longer(model, names, drift, Formula.of(longer, noise, matrix=True)), sensors, _padded(prior, len(names))
    )


def _is_logged(model: Model, bank: SensorBank, sensor: int) -> bool:
    """Tell whether a sensor's sd is an accuracy that comes with the reading, and so holds for the span before it."""
    point, sd = symbols(*model.dynamics.sizes), bank.sds[sensor]
    signals = model.dynamics.driving | (dependence(bank.value(*point), point[2]).sum(axis=0) > 0)
    return not (sd.uses(0) or sd.uses(1) or (dependence(sd.symbolic(*point), point[2])[0] & signals).any())


def _longer(model: Model, names: tuple[str, ...], drift: Formula, diffusion: Formula) -> Model:
    longer, count, dynamics = copy.copy(model), len(names), model.dynamics
    longer.states = model.states + names
    longer.bounds = model.bounds | dict.fromkeys(names, (-math.inf, math.inf))
    space = dynamics.space.extended(count)
    longer.dynamics = dataclasses.replace(dynamics, drift=drift, diffusion=diffusion, space=space, ledgers=count)
    return longer


def _padded(prior: TracedPrior, count: int) -> TracedPrior:
    """Return the prior with so many more states, which start at exactly zero."""
    (p,) = symbols(*prior.mean.sizes)
    return dataclasses.replace(
        prior,
        mean=Formula.of([p], column(prior.mean.symbolic(p), ca.SX(count, 1))),
        cov=Formula.of([p], ca.diagcat(prior.cov.symbolic(p), ca.SX(count, count)), matrix=True),
        samples=None if prior.samples is None else np.pad(prior.samples, ((0, 0), (0, count))),
    )
