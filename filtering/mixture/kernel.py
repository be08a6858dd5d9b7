"""The compiled work of the mixture filter on one row: predict, split, correct and weigh each particle."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...engine.caching import built_once
from ...engine.compiler import Kernel, Program
from ...engine.compiler.factors import triangulate
from ...engine.compiler.formula import Symbolic, ca, column, dependence, finite, split, symbols
from ...engine.compiler.matrices import read, squared_lengths, variable
from ...sde.dynamics import Dynamics
from ...sde.schemes.scheme import Point
from ..kalman.belief import Belief
from ..kalman.bounds import cuts, log_mass
from ..kalman.correction import Corrector
from ..kalman.prediction import STALLED, Limits, Moments, Predictor
from ..rows import Signals
from ..sensors import SensorBank
from .splitting import BeforeSteps, Splitter, split_for_sensors


class Totals(NamedTuple):
    """What the kernel adds up over the particles, about their steps."""

    stalled: Any
    splits: Any
    forced: Any
    longest: Any


@built_once
def mixture_kernel(moments: Moments, bank: SensorBank, linked: bool) -> Kernel:
    """Return the kernel of one row. A particle that fails stays as it was, with no weight."""
    dynamics, sensors, singular = moments.dynamics, len(bank.names), moments.dynamics.singular or bank.singular
    program, (_, states, _, parameters) = Program(firm_zero=singular), dynamics.sizes
    allowed, eased, shortest = split(program.shared("settings", 3), 1, 1, 1)
    limits = Limits.layout().read(program, "limits", shared=True)
    p, sds = program.shared("p", parameters), program.shared("sds", states)
    begin, end = split(program.shared("gaps", 2), 1, 1)
    held, slopes, u, y, used, restarts = Signals.read(program.shared, dynamics, bank)
    belief, before = (Belief.empty(program, states, linked) for _ in range(2))
    belief.read("belief")
    belief.mark_origin()
    belief.restart(restarts)
    before.copy(belief)
    steps, stride, log_weight = split(program.read("carried", 4), 2, 1, 1)

    splitter = Splitter(belief, dynamics, singular)
    between = BeforeSteps(splitter, dynamics, allowed * eased, stride, shortest, sds)
    start = Point(begin, None, held, slopes, p)
    predictor = Predictor(belief, moments, steps, limits, None if moments.exact else between)
    account = predictor.predict(start, end)

    point = start.replace(t=end, u=u)
    gaussian = used * column(*np.isin(range(sensors), bank.gaussian).astype(float))
    split_for_sensors(splitter, bank, point, gaussian, allowed)
    corrector = Corrector(belief, dynamics, bank, unscented=True)
    expected = corrector.expect(point)
    residuals = program.variable(bank.wrapped(y - expected.values))
    # The states that move have met their walls already.
    still = [state for state in range(states) if state not in dynamics.walled]
    bounds = cuts(program, dynamics, point.replace(x=belief.own_mean()), still)
    mass = log_mass(belief, bounds)
    log_likelihood = corrector.update(residuals, gaussian).log_likelihood + log_mass(belief, bounds) - mass
    log_likelihood += _sample_for_others(splitter, dynamics, bank, point, y, used - gaussian)

    posterior, size = log_weight + log_likelihood, read(squared_lengths(belief.factor))
    sound = program.variable(finite(column(belief.own_mean(), size)) * (posterior < np.inf) * (account.unfinished == 0))
    before.copy(belief, sound)
    if linked:
        triangulate(variable(program, before.factor), out=before.factor)
    before.write("beliefs")
    program.write("steps", predictor.steps, between.stride)
    program.write("posterior", ca.if_else(sound, posterior, -np.inf))
    weight = ca.exp(log_weight)
    sums = ca.if_else(sound, weight * column(1, residuals, residuals**2 + expected.variances), 0)
    figures = Totals(account.unfinished == STALLED, splitter.splits, account.forced, account.longest)
    program.total("prediction", *figures, (1 - sound) * (log_weight > -np.inf), sums)
    return program.compile()


def _sample_for_others(
    splitter: Splitter, dynamics: Dynamics, bank: SensorBank, point: Point, y: Symbolic, used: Symbolic
) -> Symbolic:
    """Draw the states that the sensors with other errors than Gaussian read, and return their log-density."""
    (t, _, u, p), (x,) = point.arguments, symbols(dynamics.states)
    if not (others := bank.others):
        return 0
    reads = dependence(column(*(bank.own_log_density(sensor, y, t, x, u, p) for sensor in others)), x)
    for state in np.flatnonzero(reads.any(axis=0)).tolist():
        splitter.sample(state, ca.dot(used[others], column(*reads[:, state].astype(float))) > 0)
    drawn = dynamics.space.project(splitter.belief.own_mean())
    return sum(ca.if_else(used[sensor], bank.own_log_density(sensor, y, t, drawn, u, p), 0) for sensor in others)
